"""Weak scaling on virtual ranks, which count what they do; and the same solves on real ones."""

import json
import tracemalloc
from dataclasses import asdict
from typing import Any

import typer

from gpu_bddc import Case, solve
from gpu_bddc.linalg import world
from gpu_bddc.linalg.executor import choose_executor
from gpu_bddc.physics.scheme import build_problem
from gpu_bddc.study.single_solve import random_right_hand_side

from . import karolina
from .common import MYOCYTE, RESULTS, Row, case, cells, launched, show, slab
from .metered import MeteredKernels
from .virtual import VirtualCommunicator, on_ranks

app = typer.Typer(add_completion=False)

UNIT = {"bidomain": (16, 16, 16), "emi": (1, 4, 4)}  # elements, or myocytes: about 4,200 unknowns
VIRTUAL_RANKS = (8, 64, 512)


def case_of(model: str, units: int) -> Case:
    """For a power of two."""
    size = list(UNIT[model])
    for doubling in range(units.bit_length() - 1):
        size[doubling % 3] *= 2
    tables = cells(size, "myocytes", MYOCYTE) if model == "emi" else slab(size)
    return case(tables, solver_rtol=1e-8, solver_share_identical=False)


def counted_solve(study: Case, comm: VirtualCommunicator) -> Row:
    """From zero, for a random right-hand side. An iteration has an equal part of all that the solve does."""
    executor: Any = choose_executor("cpu", comm, threads=1)
    executor.kernels = kernels = MeteredKernels(executor.kernels)
    problem = build_problem(study, executor, comm)
    solvers = problem.model.solvers
    matrix = problem.main_matrix()
    solver = solvers.generate(matrix, guess="zero")
    b = random_right_hand_side(matrix, seed=0)
    x = matrix.space.zeros()
    set_up = asdict(comm.counts())

    kernels.counts.clear()
    solver.apply(b, x)
    of_solve = asdict(comm.counts()) | kernels.counts
    iterations = solvers.log.last.iterations
    memory = {name: of_solve[name] for name in ("held", "peak")}
    return {
        "level_dofs": solvers.describe(solver)["level_dofs"],
        "iterations": iterations,
        "set-up": set_up,
        "iteration": {name: count / iterations for name, count in of_solve.items()} | memory,
    }


def busiest(study: Case, ranks: int) -> Row:
    """Each count is that of the rank that has the most."""
    found = on_ranks(ranks, lambda comm: counted_solve(study, comm))
    for part in ("set-up", "iteration"):
        found[0][part] = {name: max(of_rank[part][name] for of_rank in found) for name in found[0][part]}
    return found[0]


@app.command()
def virtual(model: str, ranks: int) -> None:
    """One point of the study, as JSON."""
    busiest(case_of(model, 8), 2)  # loads the kernels, which belong to no rank
    tracemalloc.start()
    print(json.dumps({"model": model, "ranks": ranks, **busiest(case_of(model, ranks), ranks)}))


@app.command()
def real(model: str, units: int, executor: str = "auto") -> None:
    """The same solve for so many units, timed on the ranks that the launcher started, as JSON."""
    found = solve(case_of(model, units), executor=executor, threads=1, repeats=5)
    if world().is_root:
        print(json.dumps(found))


@app.command()
def table(again: bool = True) -> None:
    """The counts, and what they mean for Karolina. With --no-again, those of the last time are used."""
    kept = RESULTS / "scaling-counts.json"
    if again:
        points = [launched(1, "bench.scaling", "virtual", model, ranks) for model in UNIT for ranks in VIRTUAL_RANKS]
        RESULTS.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps(points, indent=1))
    points = json.loads(kept.read_text())

    for part in ("set-up", "iteration"):
        keys = ("model", "ranks", "iterations", "level_dofs")
        show(f"scaling-{part}", [{key: point[key] for key in keys} | point[part] for point in points])
    show("scaling-karolina", karolina.efficiencies(points))


if __name__ == "__main__":
    app()
