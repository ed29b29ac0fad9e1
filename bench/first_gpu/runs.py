"""Whole runs, of ours and of TorchCor. Only the stepping is within the turn."""

import logging
import sys
import time
from contextlib import ExitStack
from importlib.util import find_spec
from unittest.mock import MagicMock

import numpy as np

from gpu_bddc import load_results, run
from gpu_bddc.physics.model import Model
from gpu_bddc.simulation.parts import Observer
from gpu_bddc.simulation.simulation import Simulation
from gpu_bddc.study.run_folder import RunFolder
from gpu_bddc.study.startup import opened

from .. import cell_peers
from ..cells import write_slab
from ..whole_runs import TORCHCOR_RTOL, activation_times
from .cases import RUNS, Run, benchmark_slab
from .job import Context, OutOfTime, WrongAnswer

_TOLERANCE = 0.05  # of a fraction of the sites, which a front that is 2% off can move by as much
_FOR_TORCHCORS_FILES = ("pyvista", "wfdb")  # it imports them at once, but its solver uses neither


class _WithinTheTurn(Observer):
    def __init__(self, context: Context) -> None:
        self._context = context

    def observe(self, tick: int, is_due: bool) -> None:
        self._context.require_time()


def whole_run(context: Context, name: str) -> None:
    start = context.clock()
    logging.disable(logging.WARNING)  # of the tiny case's coarse mesh and short time
    run(RUNS[name].case(True), context.folder / "warm-up", executor=context.executor, threads=1)
    logging.disable(logging.NOTSET)
    context.record(warm_up_seconds=context.clock() - start)

    folder = context.folder / "results"
    start = context.clock()
    with opened(RUNS[name].case(context.is_small), context.executor, 1, None) as problem:
        model = problem.model
        simulation = Simulation(problem)
        output = RunFolder(simulation, folder)
        simulation.observers.append(_WithinTheTurn(context))
        model.executor.kernels.synchronize()
        setup_seconds = context.clock() - start
        context.record(nodes=model.domain.node_count, end_ms=model.case.time.end, setup_seconds=setup_seconds)

        with context.turn():
            stepping_seconds, has_ended = _step(context, simulation, model)
        if not has_ended:
            context.ran_out_of_time()
            if fault := model.membrane.fault():
                raise WrongAnswer(fault)
            return
        start = context.clock()
        output.finish(setup_seconds, stepping_seconds)
        context.record(output_seconds=context.clock() - start)
    _judge(context, RUNS[name])


def _step(context: Context, simulation: Simulation, model: Model) -> tuple[float, bool]:
    """The seconds, and whether the turn has lasted to the end of the run."""
    has_ended = True
    start = time.perf_counter()
    try:
        simulation.advance()
    except OutOfTime:
        has_ended = False
    model.executor.kernels.synchronize()
    seconds = time.perf_counter() - start

    context.record(stepping_seconds=seconds, reached_ms=simulation.time, step_ms=model.case.time.step)
    if not model.executor.kernels.on_host:
        context.record(device_bytes=model.executor.xp.get_default_memory_pool().total_bytes())
    return seconds, has_ended


def _judge(context: Context, expected: Run) -> None:
    results = load_results(context.folder / "results")
    summary = results.summary
    activated, repolarised = (
        float(np.isfinite(results.maps[name]).mean()) for name in ("activation", "repolarisation")
    )
    context.record(
        **{key: summary.get(key) for key in ("dofs", "solver", "linear_iterations", "skipped", "peak_memory_bytes")},
        activation_ms=[probe["activation_ms"] for probe in summary["probes"].values()],
        activated=activated,
        repolarised=repolarised,
    )
    fractions = (activated, repolarised), (expected.activated, expected.repolarised)
    if not context.is_small and not np.allclose(*fractions, rtol=_TOLERANCE, atol=0):
        raise WrongAnswer("the activated and repolarised fractions are {}, and on a CPU {}".format(*fractions))


def torchcor(context: Context, dtype: str) -> None:
    """The slab of our own runs. Its first steps compile, and so count as set-up."""
    sys.modules |= {name: MagicMock() for name in _FOR_TORCHCORS_FILES if find_spec(name) is None}
    try:
        import torch
        import torchcor.simulator  # noqa: F401
    except ImportError as error:
        return context.skip(f"TorchCor does not import: {error}")
    if context.executor == "cuda" and not torch.cuda.is_available():
        return context.skip("PyTorch finds no GPU")

    study = benchmark_slab(context.is_small, solver_rtol=TORCHCOR_RTOL)
    write_slab(study, context.folder)
    start = context.clock()
    try:
        with ExitStack() as stack:

            def before_step(number: int) -> None:
                if number == cell_peers.COMPILING_STEPS:
                    context.record(setup_seconds=context.clock() - start)
                    stack.enter_context(context.turn())
                context.require_time()

            found = cell_peers.torchcor(context.folder, context.executor, dtype, before_step)
    except OutOfTime:
        return context.ran_out_of_time()

    step = study.time.step
    context.record(
        nodes=int(np.prod(np.add(study.mesh.elements, 1))),
        step_ms=step,
        reached_ms=study.time.end,
        stepping_seconds=found["ms/step"] / 1000 * study.time.end / step,
        activation_ms=activation_times(found["traces"], step).tolist(),
    )
    return None
