"""The studies of the four Bidomain papers, beside their figures. `--paper` takes their sizes, which need a cluster."""

from collections.abc import Sequence
from itertools import product
from typing import Annotated, Any

import numpy as np
import typer

from gpu_bddc import solve
from gpu_bddc.linalg import world
from gpu_bddc.results.pictures import trace_figure

from .common import RESULTS, Row, case, plot, show, simulated, slab

app = typer.Typer(add_completion=False)
Paper = Annotated[bool, typer.Option("--paper", help="The paper's sizes.")]
Sizes = Annotated[list[int] | None, typer.Option("--size", help="H/h; repeatable.")]

SPACES = ("v", "ve", "vef")
OPTIMALITY = {  # iterations / condition number for v, ve and vef
    "slab": {
        4: "26/8.4 11/1.9 9/1.7",
        8: "47/24.1 14/2.6 12/2.5",
        12: "66/42.9 18/3.2 15/3.2",
        16: "80/63.7 20/3.7 20/3.7",
    },
    "ellipsoid": {8: "50/30.1 17/4.3 16/4.0", 12: "66/54.6 19/5.4 18/4.9", 16: "80/80.6 21/6.3 21/5.7"},
}
MONOLITHIC = {4: (29, 14, 16), 8: (46, 15, 15), 12: (59, 17, 15)}
WEAK = {  # Newton iterations with BDDC, and linear ones with BDDC and FETI-DP
    "slab": {(4, 4, 2): (1.0, 22, 10), (8, 4, 2): (1.0, 27, 11), (8, 8, 2): (1.0, 32, 10)},
    "ellipsoid": {(4, 2, 4): (1.0, 30, 20), (4, 4, 4): (1.07, 37, 20), (4, 8, 4): (1.2, 26, 19)},
}
STRONG = {(4, 4, 2): (1.0, 27, 11), (8, 4, 2): (1.22, 32, 17), (8, 8, 2): (1.22, 37, 21), (8, 8, 4): (1.22, 22, 13)}
BLOCKS = {"jacobi": "132 / 127", "amg": "13 / 9", "schwarz": "7 / 5", "bddc": None}
NEWTON = {"time_scheme": "newton", "solver_levels": 2, "solver_rtol": 1e-8, "solver_scaling": "rho"}
CELL_MODELS = ("rogers-mcculloch", "luo-rudy-1991", "ten-tusscher-2006-epi")


def geometry(shape: str, elements: Sequence[int], size: Sequence[float] | None = None) -> Row:
    """A slab, or a piece of the ellipsoid's wall about as long and as wide, stimulated at its epicardial centre."""
    size = size or [0.01 * n for n in elements]
    tables = slab(elements) | {"mesh": {"shape": "slab", "elements": list(elements), "size": list(size)}}
    if shape == "ellipsoid":
        phi, theta = np.degrees([size[0] / 2.7 / 2, size[1] / 5 / 2]).tolist()
        inner = [2.7 - size[2], 2.7 - size[2], 5 - size[2] / 2]
        tables["mesh"] = {
            "shape": shape,
            "elements": list(elements),
            "phi": [-phi, phi],
            "theta": [-theta, theta],
            "inner": inner,
        }
        tables["stimulus"][0]["sphere"]["center"] = [2.7, 0, 0]
    return tables


def _newton_run(tables: Row, paper: bool, **keys: Any) -> Row:
    """Exact Newton, over the papers' 2 ms or over the first 0.25 ms."""
    summary = simulated(tables, time_end=2 if paper else 0.25, solver_newton="exact", **NEWTON | keys).summary
    return {
        "Newton": summary["newton_iterations"],
        "linear": summary["linear_iterations"],
        "s/step": summary["stepping_seconds"] / summary["steps"],
    }


@app.command()
def optimality(
    paper: Paper = False,
    sizes: Sizes = None,
    scaling: list[str] | None = None,
    shape: list[str] | None = None,
) -> None:
    """Iterations / condition estimate for the first Jacobian on 4×4×4 subdomains, with a random right-hand side."""
    rows, sizes = [], sizes or ([4, 8, 12, 16] if paper else [4, 8])
    shape, scaling = shape or list(OPTIMALITY), scaling or ["rho", "deluxe"]
    for name, weights, m in product(shape, scaling, sizes):
        tables = geometry(name, [4 * m] * 3, [0.32 if name == "slab" else 1.2] * 3)
        keys = NEWTON | {"solver_subdomains": [4, 4, 4], "solver_scaling": weights}
        found = {primal: solve(case(tables, solver_primal=primal, **keys)) for primal in SPACES}
        ours = {primal: f"{run['iterations']}/{run['condition']:.1f}" for primal, run in found.items()}
        rows.append({"shape": name, "scaling": weights, "H/h": m, **ours, "published": OPTIMALITY[name].get(m)})
    show("optimality", rows)
    lines = {
        f"{n} {w} {p}": [int(r[p].split("/")[0]) for r in rows if (r["shape"], r["scaling"]) == (n, w)]
        for n, w, p in product(shape, scaling, SPACES)
    }
    plot("optimality", sizes, lines, ("H/h", "iterations"))


def _scaling_row(tables: Row, boxes: Sequence[int], published: tuple, paper: bool) -> Row:
    row: Row = {"subdomains": int(np.prod(boxes))}
    for method in ("bddc", "fetidp"):
        found = _newton_run(tables, paper, solver_subdomains=list(boxes), solver_method=method)
        row |= {"Newton": found["Newton"], method: found["linear"], f"{method} s/step": found["s/step"]}
    return row | {"published Newton / bddc / fetidp": " / ".join(map(str, published))}


@app.command()
def weak(paper: Paper = False) -> None:
    """More subdomains of 16³ elements (4³ here). Iterations are means for each step and each solve."""
    m, rows = 16 if paper else 4, []
    for shape, studies in WEAK.items():
        rows += [
            {"shape": shape} | _scaling_row(geometry(shape, [m * b for b in boxes]), boxes, p, paper)
            for boxes, p in studies.items()
        ]
    show("weak scaling", rows)


@app.command()
def strong(paper: Paper = False) -> None:
    """One slab of 192×192×32 elements (24×24×8 here) in more and more subdomains."""
    tables = slab([192, 192, 32] if paper else [24, 24, 8])
    show("strong scaling", [_scaling_row(tables, boxes, published, paper) for boxes, published in STRONG.items()])


@app.command()
def ionic(paper: Paper = False) -> None:
    """Newton's iterations depend on the cell model, and the linear ones do not."""
    tables, rows = slab([192, 192, 32] if paper else [16, 16, 8]), []
    for name, published in zip(CELL_MODELS, ("1.25 / 17", "2.85 / 17", None)):
        found = _newton_run(tables, True, tissue_ionic_model=name, solver_subdomains=[4, 4, 2])
        rows.append({"cell model": name, **found, "published Newton / linear": published})
    show("ionic models", rows)


@app.command()
def ischemia(paper: Paper = False) -> None:
    """A transmural block in the middle, cutting through subdomains. The paper finds iterations much as without it."""
    m, rows = 14 if paper else 4, []
    block = {"box": {"min": [0.013 * m, 0.013 * m, 0], "max": [0.027 * m, 0.027 * m, 9]}, "sigma_i": [1.5, 0.05, 0.02]}
    changes = {CELL_MODELS[0]: {"scale": {"g": 0.7, "eta1": 0.7}}, CELL_MODELS[2]: {"K_o": 8, "scale": {"G_Na": 0.7}}}
    for (name, change), ischemic in product(changes.items(), (False, True)):
        keys = {
            "tissue_ionic_model": name,
            "region": [block | change] * ischemic,
            "solver_subdomains": [4, 4, 2],
            "solver_scaling": "deluxe",
        }
        rows.append(
            {"cell model": name, "ischemic": ischemic, **_newton_run(slab([4 * m, 4 * m, 2 * m]), paper, **keys)}
        )
    show("ischemia", rows)


@app.command()
def monolithic(paper: Paper = False, sizes: Sizes = None) -> None:
    """GMRES iterations for the non-symmetric Jacobian on 4×4×4 subdomains, with a random right-hand side."""
    rows = []
    for m, scaling in product(sizes or ([4, 8, 12] if paper else [4, 6]), ("rho", "deluxe")):
        keys = NEWTON | {"time_scheme": "monolithic", "solver_subdomains": [4, 4, 4], "solver_scaling": scaling}
        ours = {p: solve(case(slab([4 * m] * 3, 0.08 / m), solver_primal=p, **keys))["iterations"] for p in SPACES}
        rows.append({"H/h": m, "scaling": scaling, **ours, "published (deluxe)": MONOLITHIC.get(m)})
    show("monolithic", rows)


@app.command()
def blocks(paper: Paper = False) -> None:
    """Mean iterations over 10 steps at 1e-6 from the last solution, diagonal / factorized."""
    tables, rows = geometry("ellipsoid", [96, 48, 48] if paper else [32, 16, 16]), []
    for kind, published in BLOCKS.items():
        keys = {
            "time_scheme": "imex",
            "time_end": 0.5,
            "solver_blocks": kind,
            "solver_guess": "previous",
            "tissue_ionic_model": CELL_MODELS[1],
        }
        keys |= {"solver_subdomains": [2, 1, 1]} if kind == "jacobi" else {}
        found = [
            simulated(tables, solver_method=f"block-{form}", **keys).summary for form in ("diagonal", "factorized")
        ]
        rows.append(
            {
                "blocks": kind,
                "iterations": " / ".join(f"{s['linear_iterations']:.0f}" for s in found),
                "published": published,
            }
        )
    show("block preconditioners", rows)


@app.command()
def beat(paper: Paper = False) -> None:
    """A whole Luo-Rudy beat with 16 epicardial electrograms, with a fixed and with an adaptive step."""
    elements = [192, 96, 24] if paper else [24, 24, 4]
    spots = product(enumerate(np.linspace(0.2, 0.8, 4)), repeat=2)
    probes = {f"{i}{j}": (0.01 * np.array([x, y, 1]) * elements).tolist() for (i, x), (j, y) in spots}
    keys = {"tissue_ionic_model": CELL_MODELS[1], "time_end": 450, "time_scheme": "imex", "output_probes": probes}
    fixed, adaptive = runs = [simulated(slab(elements), time_adaptive=flag, **keys) for flag in (False, True)]
    rows = [
        {"step": name, **{k: r.summary[k] for k in ("steps", "linear_iterations", "stepping_seconds")}}
        for name, r in zip(("fixed", "adaptive"), runs)
    ]
    rows[1]["activation differs by (%)"] = 100 * float(
        np.abs(adaptive.maps["activation"] / fixed.maps["activation"] - 1).max()
    )
    rows[1]["APD differs by (ms)"] = float(np.abs(adaptive.maps["apd"] - fixed.maps["apd"]).max())
    show("whole beat", rows)
    if world().is_root:
        traces = {name: adaptive.probes[f"{name}.ue_mV"] for name in probes}
        trace_figure(adaptive.probes["time_ms"], traces, "u_e (mV)").savefig(RESULTS / "whole beat.png")


@app.command()
def newton(paper: Paper = False) -> None:
    """The fast variant of Newton's method beside the exact one."""
    tables = slab([64, 64, 32] if paper else [16, 16, 8])
    runs = {
        kind: simulated(tables, time_scheme="newton", solver_newton=kind, output_every=2) for kind in ("exact", "fast")
    }
    rows = [
        {"Newton": kind, **{k: r.summary[k] for k in ("newton_iterations", "linear_iterations", "stepping_seconds")}}
        for kind, r in runs.items()
    ]
    rows[1]["v differs by (mV)"] = float(np.abs(runs["fast"].field("v", -1) - runs["exact"].field("v", -1)).max())
    show("Newton variants", rows)


if __name__ == "__main__":
    app()
