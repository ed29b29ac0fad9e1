"""Random small cases, each through a whole beat, beside the plain scheme at a quarter of its step.

python -m bench.soak [SEED ...] [--cells FILE ...] runs the seeds 0 to 199, or those given, and fails if any case does.
A case fails if it is less accurate than its scheme should be and has not warned of that, or if a linear solve has
missed its tolerance. The cell models are the built-in ones, and those of the files.
"""

import argparse
import json
import logging
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import Manager
from pathlib import Path
from unittest.mock import patch

import numpy as np

from gpu_bddc import InputError, NumericalError, load_results, run
from gpu_bddc.case.schema import USUAL_ACCURACY
from gpu_bddc.ionic.model import CellModel
from gpu_bddc.linalg import ConvergenceLogger, world
from gpu_bddc.linalg.comm import GIVING_WAY
from gpu_bddc.linalg.krylov import KrylovSolver

from .cell_census import is_accurate
from .common import ONE_THREAD
from .random_cases import draw
from .truth import as_a_truth

CASES = 200
TIME_OUT = 3600  # seconds for one run; the longest take many minutes, with more ranks than cores
MOST_OVER_TOLERANCE = 1.01  # the true residual differs by round-off from the one that the iteration carries

_HEIGHT = 100  # mV, that an error of v counts against, with the unit of the case's threshold
_OTHER_CONSTANTS = 3  # another scheme of first order may err so many times as much as the plain one, and 2% more
_ERROR_PER_RTOL = 1e4  # since a residual is mostly the resting potential's, and each step adds one
_WARNING = "shorten time.step"


@contextmanager
def true_residuals():
    """Gives a list that gets, for each solve, |b - A x| over what was asked for."""
    ratios = []
    apply = KrylovSolver.apply

    def checked(solver, b, x, *criteria):
        solver._loggers.append(log := ConvergenceLogger())
        apply(solver, b, x, *criteria)
        solver._loggers.remove(log)
        residual = solver.space.zeros()
        solver.matrix.apply(x, residual)
        residual -= solver._consistent_b if len(solver.nullspace) else b
        ratios.append(solver.space.norm(residual) / log.last.target)

    with patch.object(KrylovSolver, "apply", checked):
        yield ratios


def run_case(folder):
    """Runs its tables.json, and prints the most that a solve has left over its tolerance. Collective."""
    with true_residuals() as ratios:
        run(json.loads((folder / "tables.json").read_text()), folder / "out", executor="cpu", threads=1)
    if world().is_root:
        print(max(ratios, default=0))


def plain(tables, folder, finer):
    """The default scheme, at the case's step over `finer`. None if its cells blow up."""
    time_table = {key: tables["time"][key] for key in ("end", "mass")} | {"step": tables["time"]["step"] / finer}
    try:
        with as_a_truth():
            return run(tables | {"time": time_table, "solver": {}}, folder / f"plain{finer}", executor="cpu", threads=1)
    except NumericalError:
        return None


def errors(found, truth):
    """Relative ones. They are infinite if the two differ in which sites activate, or repolarise."""

    def largest(ours, expected, scale):
        if not np.array_equal(np.isnan(ours), np.isnan(expected)):
            return np.inf
        return float(np.nan_to_num(np.abs(ours - expected) / scale).max(initial=0))

    activation, apd = (truth.maps[name] for name in ("activation", "apd"))
    first_pulse = min(min(np.ravel(each["start"])) for each in truth.case["stimulus"])
    last = np.fmax.reduce(activation, initial=0)
    v = truth.field("v")
    height = 2 * abs(truth.summary["activation_threshold_mV"] - np.nanmin(v))
    return {
        "travel": largest(found.maps["activation"], activation, last - first_pulse * (last > first_pulse)),
        "APD90": largest(found.maps["apd"], apd, apd),
        "peak": largest(*(np.nanmax(each.probes["p.v_mV"], keepdims=True) for each in (found, truth)), height),
        "last v": largest(found.field("v")[-1], v[-1], height),
    }


def is_within_bounds(error, plain_error, tables):
    table = tables["time"]
    if table["scheme"] == "multirate":
        return is_accurate(error / max(table["accuracy"] / USUAL_ACCURACY, 1), plain_error)
    return error <= _OTHER_CONSTANTS * plain_error + 0.02 + _ERROR_PER_RTOL * tables["solver"]["rtol"]


def has_warned_of(faults, found, messages, scheme):
    """An implicit scheme warns of its front at most steps here, so that covers the travel only, to twice the figure."""
    warnings = [line for line in messages.splitlines() if _WARNING in line]
    if scheme == "multirate" or any("a front of" not in line for line in warnings):
        return bool(warnings) and np.isfinite(list(found.values())).all()
    stated = [float(figure) / 100 for line in warnings for figure in re.findall(r"([\d.]+)%", line)]
    return faults == ["travel"] and found["travel"] <= 2 * max(stated, default=0)


def examine(tables, ranks, folder):
    """Runs a case. Gives its figures, and what is wrong with it."""
    truth = plain(tables, folder, finer=4)
    if not truth:
        return {"the plain scheme": "blows up"}, []

    (folder / "tables.json").write_text(json.dumps(tables))
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
    command = ["timeout", "-k", 5, TIME_OUT, *launcher, sys.executable, "-m", "mpi4py", "-m", __spec__.name]
    environment = GIVING_WAY | os.environ | ONE_THREAD
    child = subprocess.run([*map(str, command), "--folder", folder], capture_output=True, text=True, env=environment)
    if child.returncode:
        if not plain(tables, folder, finer=1):
            return {"the plain scheme": "blows up"}, []
        return {}, [" ".join(child.stderr.splitlines()[-3:]) or "it hangs"]

    found = errors(load_results(folder / "out"), truth)
    figures = {name: f"{error:.2%}" for name, error in found.items()}
    figures |= {"activated": round(truth.summary["activated_fraction"], 2), "residual": round(float(child.stdout), 3)}

    # The plain scheme's own error only widens the bounds, so most cases need no run for it.
    faults = [name for name in found if not is_within_bounds(found[name], 0.0, tables)]
    if faults and (coarse := plain(tables, folder, finer=1)):
        expected = errors(coarse, truth)
        figures |= {name: f"{found[name]:.2%} (plain {expected[name]:.2%})" for name in faults}
        faults = [name for name in faults if not is_within_bounds(found[name], expected[name], tables)]
    if faults and has_warned_of(faults, found, child.stderr, tables["time"]["scheme"]):
        figures["warned"], faults = True, []
    return figures, faults + ["a solve missed its tolerance"] * (not float(child.stdout) <= MOST_OVER_TOLERANCE)


def try_seed(seed, files=()):
    """Whether the case of this seed passes, and a line about it."""
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        try:
            tables, ranks = draw(seed, Path(folder), files)
        except NumericalError as error:
            return True, f"{seed} ok: nothing to compare, since prepacing fails: {error}"
        try:
            figures, faults = examine(tables, ranks, Path(folder))
        except InputError as error:
            figures, faults = {}, [f"it is refused: {error}"]
    table = tables["time"]
    words = [tables["model"], table["scheme"], table["step"], Path(tables["tissue"]["ionic_model"]).stem]
    words += [tables["mesh"].get("shape", "file"), f"{ranks} ranks"]
    line = f"{seed} {'FAILED' if faults else 'ok'}: {', '.join(map(str, words))}"
    return not faults, f"{line}; {time.perf_counter() - start:.0f} s; {figures} {faults}"


def _usable(files):
    """Those that need no further keys."""
    for path in files:
        try:
            CellModel(path)
            yield path.resolve()
        except InputError as error:
            print(f"left out: {error}")


def _on_a_free_core(cores, files, seed):
    """Ranks that take turns on one core wait far less than ranks among those of other cases."""
    logging.disable(logging.WARNING)
    core = cores.get()
    os.sched_setaffinity(0, {core})
    os.environ["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "0"
    try:
        return try_seed(seed, files)
    finally:
        cores.put(core)


def soak(seeds, files):
    """Each case has a process of its own, since compiled kernels are never unloaded. For Linux."""
    failures = 0
    allowed = os.sched_getaffinity(0)
    with Manager() as manager, ProcessPoolExecutor(len(allowed), max_tasks_per_child=1) as pool:
        cores = manager.Queue()
        for core in allowed:
            cores.put(core)
        for passed, line in pool.map(partial(_on_a_free_core, cores, list(_usable(files))), seeds):
            print(line, flush=True)
            failures += not passed
    print(f"{failures} of {len(seeds)} cases failed")
    return failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=range(CASES))
    parser.add_argument("--cells", nargs="+", type=Path, default=[], help="CellML or Myokit files")
    parser.add_argument("--folder", type=Path, help="run the tables.json in it, as a child does")
    arguments = parser.parse_args()
    if arguments.folder is None:
        sys.exit(bool(soak(arguments.seeds, arguments.cells)))
    run_case(arguments.folder)


if __name__ == "__main__":
    main()
