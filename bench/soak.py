"""Random small cases, each through a whole beat and back to rest, with the true residual of every linear solve.

python -m bench.soak [SEED ...] runs the seeds 0 to 199, or those given, and fails if any case does.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from gpu_bddc import run
from gpu_bddc.linalg import ConvergenceLogger, world
from gpu_bddc.linalg.krylov import KrylovSolver

from .common import ONE_THREAD
from .random_cases import draw

CASES = 200
TIME_OUT = 1200  # seconds for one case; the longest take minutes, with more ranks than cores
MOST_OVER_TOLERANCE = 1.01  # the true residual differs by round-off from the one that the iteration carries
NEAR_REST = 10  # mV, a tenth of an action potential: the cells have repolarised


@contextmanager
def true_residuals():
    """Gives a list that gets, for each solve, |b - A x| over what was asked for."""
    ratios = []
    apply = KrylovSolver.apply

    def checked(solver, b, x):
        solver._loggers.append(log := ConvergenceLogger())
        apply(solver, b, x)
        solver._loggers.remove(log)
        residual = solver.space.zeros()
        solver.matrix.apply(x, residual)
        residual -= solver._consistent_b if len(solver.nullspace) else b
        ratios.append(solver.space.norm(residual) / log.last.target)

    KrylovSolver.apply = checked
    try:
        yield ratios
    finally:
        KrylovSolver.apply = apply


def examine(tables, folder):
    """Runs a case. Gives its figures, and what is wrong with it. Collective."""
    with true_residuals() as ratios:
        results = run(tables, folder, executor="cpu", threads=1)
    v = results.field("v")
    in_tissue = np.isfinite(v[0])
    figures = {
        "solves": len(ratios),
        "residual over tolerance": round(max(ratios, default=0), 3),
        "mV from rest": round(float(np.abs(v[-1] - v[0])[in_tissue].max()), 2),
    }
    faults = {
        "NaN": not np.isfinite(v[:, in_tissue]).all(),
        "not all activated": results.summary["activated_fraction"] < 1,
        "not all repolarised": not np.isfinite(results.maps["apd"][in_tissue]).all(),
        "not at rest": not figures["mV from rest"] < NEAR_REST,
        "a solve missed its tolerance": not np.max(ratios, initial=0) <= MOST_OVER_TOLERANCE,
    }
    return figures, [fault for fault, holds in faults.items() if holds]


def in_child(seed):
    """Whether the case of this seed passes, and a line about it."""
    with tempfile.TemporaryDirectory() as folder:
        tables, ranks = draw(seed, Path(folder))
        Path(folder, "tables.json").write_text(json.dumps(tables))
        launcher = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
        command = ["timeout", "-k", 5, TIME_OUT, *launcher, sys.executable, "-m", "mpi4py", "-m", __spec__.name]
        start = time.perf_counter()
        child = subprocess.run(
            [*map(str, command), "--folder", folder], capture_output=True, text=True, env=os.environ | ONE_THREAD
        )
    solver = tables["solver"]
    words = [tables["model"], tables["time"].get("scheme"), solver.get("method"), solver["guess"], solver["rtol"]]
    words += [tables["tissue"]["ionic_model"], tables["mesh"].get("shape", "file"), f"{ranks} ranks"]
    report = child.stdout.strip() or " ".join(child.stderr.splitlines()[-3:]) or "it hangs"
    passed = child.returncode == 0 and report.endswith("[]")
    line = f"{seed} {'ok' if passed else 'FAILED'}: {', '.join(str(word) for word in words if word)}"
    return passed, f"{line}; {time.perf_counter() - start:.0f} s; {report}"


def soak(seeds):
    """Those on one rank run side by side."""
    with tempfile.TemporaryDirectory() as folder:
        serial = [seed for seed in seeds if draw(seed, Path(folder))[1] == 1]
    failures = 0
    for group, workers in ((serial, os.cpu_count()), ([seed for seed in seeds if seed not in serial], 1)):
        with ThreadPoolExecutor(workers) as pool:
            for passed, line in pool.map(in_child, group):
                print(line, flush=True)
                failures += not passed
    print(f"{failures} of {len(seeds)} cases failed")
    return failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=range(CASES))
    parser.add_argument("--folder", type=Path, help="run the tables.json in it, as a child does")
    arguments = parser.parse_args()
    if arguments.folder is None:
        sys.exit(bool(soak(arguments.seeds)))

    logging.getLogger("gpu_bddc").setLevel(logging.ERROR)
    figures, faults = examine(json.loads((arguments.folder / "tables.json").read_text()), arguments.folder / "out")
    if world().is_root:
        print(figures, faults)


if __name__ == "__main__":
    main()
