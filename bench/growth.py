"""How time and memory grow with the problem and shrink with the ranks. Each run is a fresh set of processes."""

import json
from typing import Annotated

import typer

from gpu_bddc import solve
from gpu_bddc.linalg import world

from .common import MYOCYTE, Row, case, cells, launched, show, simulated, slab

app = typer.Typer(add_completion=False)


@app.command()
def one(
    model: str,
    size: tuple[int, int, int],
    executor: str = "auto",
    steps: int = 40,
    from_zero: Annotated[bool, typer.Option("--from-zero")] = False,
) -> None:
    """One run of a slab of elements (bidomain) or a block of myocytes (emi), with sharing off, on these ranks."""
    tables = cells(size, "myocytes", MYOCYTE) if model == "emi" else slab(size)
    keys = {"solver_share_identical": False}
    figures = dict(simulated(tables, 1, executor, time_end=steps * tables["time"]["step"], **keys).summary)
    if from_zero:
        figures["from_zero"] = solve(case(tables, solver_rtol=1e-8, **keys), executor=executor, threads=1)["iterations"]
    if world().is_root:
        print(json.dumps(figures))


def measure(model: str, size: tuple[int, int, int], ranks: int, *options: str) -> Row:
    found = launched(ranks, "bench.growth", "one", model, *size, "--executor", "cpu", *options)
    return {
        "model": model,
        "unknowns": found["dofs"],
        "ranks": ranks,
        "set-up (s)": found["setup_seconds"],
        "ms/step": 1000 * found["stepping_seconds"] / found["steps"],
        "iterations/step": found["linear_iterations"],
        "from zero to 1e-8": found.get("from_zero"),
        "peak MB": found["peak_memory_bytes"] / 1e6,
        "kB/unknown": found["peak_memory_bytes"] / 1e3 / found["dofs"],
    }


def growth() -> list[Row]:
    rows = [measure("bidomain", (n, n, n), 1, "--from-zero") for n in (45, 99)]
    rows += [measure("bidomain", (99, 99, 99), ranks) for ranks in (2, 4)]
    return rows + [measure("emi", size, 1, "--from-zero") for size in ((5, 10, 10), (10, 25, 20))]


@app.command()
def table() -> None:
    """From 100,000 to 1,000,000 nodes, from 1 to 4 ranks, and from 500 to 5,000 cells."""
    show("growth", growth())


@app.command()
def fibrosis() -> None:
    """Random patches of 2 elements a side, in which both conductivities are a million times lower."""
    tables, rows = slab([30, 30, 20]), []
    scar = {
        "random": {"share": 0.4, "size": 0.02},
        **{k: [1e-6 * x for x in tables["tissue"][k]] for k in ("sigma_i", "sigma_e")},
    }
    for scheme, primal in (("split", "vef"), ("split", "adaptive"), ("imex", "adaptive")):
        keys = {
            "time_scheme": scheme,
            "solver_primal": primal,
            "solver_scaling": "deluxe",
            "solver_max_iterations": 20_000,
        }
        found = solve(case(tables, region=[scar], **keys))
        rows.append(
            {
                "scheme": scheme,
                "primal": primal,
                **{k: found[k] for k in ("iterations", "condition", "residual", "coarse_dofs")},
            }
        )
    show("fibrosis", rows)


if __name__ == "__main__":
    app()
