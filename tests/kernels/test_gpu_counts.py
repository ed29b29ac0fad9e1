"""What a run asks of the driver, counted on the simulated device."""

import json
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

from gpu_bddc.cli import doctor
from gpu_bddc.cli.self_test import SMALL_CASES
from gpu_bddc.linalg import CudaExecutor
from gpu_bddc.linalg.comm import SERIAL
from gpu_bddc.simulation.simulation import Simulation
from gpu_bddc.study import single_solve
from gpu_bddc.study.run_folder import RunFolder
from gpu_bddc.substructure import SubdomainMatrix, coarse
from tests.helpers import HARNESS, ROOT, launch, problem_of, simulated_only, tissue

pytestmark = [pytest.mark.cuda_host, simulated_only]


@pytest.mark.mpi
@pytest.mark.parametrize(("ranks", "most_calls", "most_waits"), [(1, 2, 0.5), (2, 25, 6)])
def test_an_iteration_takes_few_calls_and_waits(ranks, most_calls, most_waits):
    done = launch(sys.executable, "-m", "bench.a100", "calls", "--json", ranks=ranks, cwd=ROOT, env=HARNESS)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["levels"] == 4
    assert 0 < found["calls for an iteration"] <= most_calls
    assert found["waits for an iteration"] <= most_waits
    if ranks == 1:
        assert 1 <= found["waits for a solve"] <= 2


def stepped(tables, folder, **keys):
    """The counts of a run without its set-up, and its main solves."""
    from simulated_gpu import driver, streams

    problem = problem_of(tables, "cuda", output_every=0, **keys)
    simulation = Simulation(problem)
    RunFolder(simulation, folder)
    streams.counts.clear()
    driver.downloads.clear()
    simulation.advance()
    return streams.counts.copy(), problem.model.solvers.log.solves


def test_a_step_of_monodomains_multirate_is_one_graph_and_no_wait(tmp_path):
    tables = tissue(model="monodomain")
    short, long = (stepped(tables, tmp_path / str(end), time_scheme="multirate", time_end=end)[0] for end in (2, 6))
    assert long["waits"] == short["waits"]
    assert 0 < long["graphs"] - short["graphs"] <= 80


def test_bidomains_multirate_waits_only_where_it_solves(tmp_path, monkeypatch):
    from simulated_gpu import streams

    from bidomain.multirate.tiled_tissue import TiledTissue

    advance, macro_steps = TiledTissue.advance, []

    def counted_advance(self, macro_step, *arguments):
        before = streams.counts["waits"]
        advance(self, macro_step, *arguments)
        if not self._executor.kernels.on_host:  # as the set-up's trials are
            macro_steps.append((macro_step.end - macro_step.first, streams.counts["waits"] - before))

    monkeypatch.setattr(TiledTissue, "advance", counted_advance)
    counts, solves = stepped(tissue(end=3), tmp_path, time_scheme="multirate", time_step=0.01, solver_subdomains=[3, 2])
    ticks, waits = np.sum(macro_steps, axis=0)
    assert ticks == 300 > 3 * solves and waits == 0
    assert counts["waits"] <= 3 * solves


@pytest.mark.parametrize("name", ["bidomain", "emi"])
def test_a_step_copies_only_scalars_to_the_host(name, tmp_path):
    from simulated_gpu import driver

    stepped(SMALL_CASES[name], tmp_path, output_probes={"p": [0, 0.001, 0.001]})
    assert len(driver.downloads) > 1 and max(driver.downloads) <= 1024


@pytest.mark.parametrize("dense_limit", [3000, 10])
def test_the_coarsest_solve_spreads_over_many_thread_blocks(dense_limit, monkeypatch):
    from simulated_gpu import launches

    monkeypatch.setattr(coarse, "DENSE_INVERSE_LIMIT", dense_limit)
    line = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(12, 12))
    grid = sp.csr_array(sp.kronsum(sp.kronsum(line, line), line))
    executor, size = CudaExecutor(), grid.shape[0]
    solver = coarse.ReplicatedSolver(SubdomainMatrix(executor, SERIAL, grid, np.arange(size)), None)
    expected = np.sin(np.arange(size))
    b, x = executor.array(grid @ expected), executor.zeros(size)

    executor.kernels.synchronize()
    with launches.metered() as ran:
        solver.start(b)
        solver.finish(b, x)
        np.testing.assert_allclose(x.get(), expected, atol=1e-10)
    assert len(ran) <= 40
    assert sum(each.bytes / each.blocks for each in ran) < sum(each.bytes for each in ran) / 10  # the longest path


def test_a_clock_is_read_only_while_the_device_is_idle(monkeypatch):
    from simulated_gpu import streams

    def clock():
        before = streams.counts["waits"]
        streams.streams[0].wait()
        found_busy.append(streams.counts["waits"] > before)
        return float(len(found_busy))

    found_busy = []
    for module in (doctor, single_solve):
        monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=clock))
    doctor._bandwidth(CudaExecutor(), "float64")
    single_solve.solve(SMALL_CASES["bidomain"], executor="cuda", repeats=2)
    assert len(found_busy) == 8 and not any(found_busy)


def test_the_set_up_factorises_in_few_large_batches():
    from simulated_gpu import blas

    problem = problem_of(tissue((18, 18, 12)), "cuda", solver_subdomains=[6, 6, 4], solver_share_identical=False)
    blas.batches.clear()
    problem.set_up_scheme()
    counts = np.array([count for count, _ in blas.batches])
    assert len(counts) <= 16 and counts[counts >= 32].sum() >= 2 * 144
