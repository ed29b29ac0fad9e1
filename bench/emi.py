"""The studies of the EMI paper (BDDC for composite-DG cell-by-cell models in 3D), beside its figures."""

import numpy as np
import typer

from gpu_bddc import solve
from gpu_bddc.study.single_solve import random_right_hand_side
from gpu_bddc.study.startup import opened

from .common import Row, case, cells, plot, show

app = typer.Typer(add_completion=False)

SPACES = ("vef", "ve")
PUBLISHED = {  # iterations, condition number and coarse dimension, for vef and for ve
    (3, 3, 1): ((7, 2.32, 73), (14, 17.47, 40)),
    (3, 3, 2): ((7, 2.27, 207), (16, 12.23, 123)),
    (3, 3, 3): ((7, 2.26, 341), (15, 11.90, 206)),
    (4, 4, 4): ((7, 2.26, 919), (15, 11.71, 567)),
    (5, 5, 5): ((7, 2.26, 1929), (15, 11.39, 1204)),
    (6, 6, 6): ((7, 2.26, 3491), (15, 11.65, 2195)),
    (7, 7, 7): ((7, 2.26, 5725), (15, 11.70, 3618)),
}
AS_IN_THE_PAPER = {"solver_subdomains": "cells", "solver_levels": 2}


def _figures(found: Row) -> str:
    return f"{found['iterations']} / {found['condition']:.2f} / {found['coarse_dofs']}"


def _spread(values: list[float]) -> str:
    return f"{np.mean(values):.3g} ({min(values):.3g} to {max(values):.3g})"


@app.command()
def weak() -> None:
    """Iterations / condition estimate / coarse dimension as cells are added, at a tolerance of 1e-8."""
    rows, curves = [], {}
    for counts, published in PUBLISHED.items():
        rows.append({"cells": "×".join(map(str, counts))})
        for primal, figures in zip(SPACES, published):
            found = solve(case(cells(counts), solver_primal=primal, solver_rtol=1e-8, **AS_IN_THE_PAPER))
            rows[-1] |= {primal: _figures(found), f"{primal} published": " / ".join(map(str, figures))}
            curves.setdefault(primal, []).append(found["condition"])
            curves.setdefault(f"{primal} published", []).append(figures[1])
    show("EMI weak scaling", rows)
    plot("EMI weak scaling", [row["cells"] for row in rows], curves, ("cells", "condition estimate"))


def _random_study(name: str, largest: int, samples: int, sample) -> None:
    """The paper shows these as figures only: flat, and like its weak scaling."""
    rows, curves = [], {primal: [] for primal in SPACES}
    for n in range(3, largest + 1):
        rows.append({"cells": f"{n}×{n}×{n}"})
        for primal, published in zip(SPACES, PUBLISHED[n, n, n]):
            iterations, conditions = zip(*sample(n, primal, samples))
            rows[-1] |= {
                f"{primal} iterations": _spread(iterations),
                f"{primal} κ": _spread(conditions),
                f"{primal} κ published": published[1],
            }
            curves[primal].append(np.mean(iterations))
    show(name, rows)
    plot(name, [row["cells"] for row in rows], curves, ("cells", "mean iterations"))


@app.command()
def right_hand_sides(largest: int = 5, samples: int = 100) -> None:
    """Random right-hand sides in (-1, 1), at 1e-6."""

    def sample(n: int, primal: str, count: int):
        with opened(
            case(cells([n] * 3), solver_primal=primal, solver_guess="zero", **AS_IN_THE_PAPER), "auto", None, None
        ) as problem:
            model = problem.model
            matrix = problem.main_matrix()
            solver = model.solvers.generate(matrix)
            for seed in range(count):
                solver.apply(random_right_hand_side(matrix, seed), matrix.space.zeros())
                yield model.solvers.log.last.iterations, model.solvers.log.last.condition

    _random_study("EMI random right-hand sides", largest, samples, sample)


@app.command()
def conductivities(largest: int = 4, samples: int = 20) -> None:
    """One random conductivity in (1, 20) mS/cm for each cell and one for the space around them, at 1e-6."""

    def sample(n: int, primal: str, count: int):
        for outer, *inner in np.random.default_rng(n).uniform(1, 20, (count, n**3 + 1)).tolist():
            regions = [{"tags": tag, "sigma_i": sigma} for tag, sigma in enumerate(inner, 1)]
            found = solve(
                case(cells([n] * 3), region=regions, tissue_sigma_e=outer, solver_primal=primal, **AS_IN_THE_PAPER)
            )
            yield found["iterations"], found["condition"]

    _random_study("EMI random conductivities", largest, samples, sample)


def _refinement(name: str, tables: Row, sizes: list[int]) -> None:
    found = {
        p: [
            solve(case(tables, mesh_elements_per_cell=m, solver_primal=p, solver_rtol=1e-8, **AS_IN_THE_PAPER))
            for m in sizes
        ]
        for p in SPACES
    }
    bound = (1 + np.log(sizes)) ** 2 * found["vef"][0]["condition"] / (1 + np.log(sizes[0])) ** 2
    rows = [
        {"H/h": m, **{p: _figures(found[p][k]) for p in SPACES}, "C (1 + log H/h)²": bound[k]}
        for k, m in enumerate(sizes)
    ]
    show(name, rows)
    curves = {p: [run["condition"] for run in found[p]] for p in SPACES}
    plot(name, sizes, curves | {"C (1 + log H/h)²": bound}, ("H/h", "condition estimate"))


@app.command()
def refinement(finest: int = 16) -> None:
    """The paper finds growth as (1 + log H/h)² with vef, and nearly linear growth with ve."""
    _refinement("EMI refinement", cells([3, 3, 3]), list(range(4, finest + 1, 4)))


@app.command()
def convex(finest: int = 12) -> None:
    """Two and eight convex cells, where the paper finds polylogarithmic growth with vef, and on two cells with ve."""
    for counts in ([2, 1, 1], [2, 2, 2]):
        _refinement(f"EMI {np.prod(counts)} convex cells", cells(counts, "convex"), list(range(4, finest + 1, 4)))


if __name__ == "__main__":
    app()
