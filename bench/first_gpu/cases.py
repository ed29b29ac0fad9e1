"""The report's cases, at full size and tiny. The tiny form needs the same kernels, and so serves as a warm-up."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from gpu_bddc import Case
from gpu_bddc.ionic.files import BUILT_IN

from .. import niederer
from ..common import MYOCYTE, Row, case, cells, slab

VENTRICLE = Path(__file__).parents[2] / "examples/left-ventricle.toml"
STEP = 0.02  # ms, in tissue
FINE_STEP = STEP / 4
SOLVE_RTOL = 1e-8

_REAL_ANATOMY = {"solver_share_identical": False}  # which has no identical subdomains
_TEN_TUSSCHER = "ten-tusscher-2006-epi"

Sized = Callable[[bool], Case]
"""The case, or with True its tiny form."""


def ventricle(small: bool) -> Case:
    return case(VENTRICLE, **({"mesh_elements": [40, 24, 12], "time_end": 0.4} if small else {}))


def wall(small: bool, **keys: object) -> Case:
    """40 x 25 x 8 mm of Niederer's tissue at 0.2 mm, with turning fibres: 1,038,366 nodes."""
    tables = niederer.tables(0.02, (0.2, 0.16, 0.04) if small else (4, 2.5, 0.8))
    tables |= {
        "model": "bidomain",
        "fibres": {"angles": [60, -30]},
        "time": {"step": STEP, "end": 1.6 if small else 40},
    }
    return case(tables, **_REAL_ANATOMY, **keys)


def myocytes(small: bool, **keys: object) -> Case:
    """4,000 cells in a strand of 4 x 0.2 x 0.2 mm, stimulated at one end: just over a million unknowns."""
    tables = cells([3, 2, 1] if small else [40, 10, 10], "myocytes", MYOCYTE)
    own = {"tissue_ionic_model": _TEN_TUSSCHER, "time_end": 0.6 if small else 5, "output_activation_threshold": -20}
    return case(tables, **_REAL_ANATOMY, **own, **keys)


def benchmark_slab(small: bool, **keys: object) -> Case:
    """Niederer's, on tetrahedra of 0.1 mm with consistent mass: 442,401 nodes. Its corners are probes."""
    size = (0.2, 0.16, 0.04) if small else (2, 0.7, 0.3)
    tables = niederer.tables(0.02 if small else 0.01, size)
    corners = {name: point for name, point in niederer.PROBES.items() if name != "P9"}
    probes = {"P1": corners["P1"]} if small else corners
    own = {"mesh_simplices": True, "time_step": STEP, "time_end": 1.6 if small else 45, "output_probes": probes}
    return case(tables, **(own | keys))


class Run(NamedTuple):
    """With the fractions of its sites that have activated, and repolarised, when a CPU has run it to its end."""

    case: Sized
    activated: float
    repolarised: float = 0.0


RUNS = {
    "left ventricle": Run(ventricle, 1.0, 1.0),
    "Bidomain wall, multirate": Run(partial(wall, time_scheme="multirate"), 0.109),
    "Bidomain wall, split": Run(wall, 0.114),
    "EMI myocytes, multirate": Run(partial(myocytes, time_scheme="multirate"), 0.659),
    "slab, multirate": Run(partial(benchmark_slab, time_scheme="multirate"), 1.0),
    "slab, split": Run(benchmark_slab, 1.0),
    "slab, split at a quarter of the step": Run(partial(benchmark_slab, time_step=FINE_STEP), 1.0),
}

SOLVES: dict[str, Sized] = {
    "elliptic slab": lambda small: case(slab([8 if small else 99] * 3), solver_rtol=SOLVE_RTOL, **_REAL_ANATOMY),
    "EMI myocytes": partial(myocytes, solver_rtol=SOLVE_RTOL),
}


def _piece(small: bool, model: str, cell: str = _TEN_TUSSCHER, **keys: object) -> Case:
    """A front leaves a corner. The subdomains are given, since a GPU would choose larger ones than a CPU."""
    tables = niederer.tables(0.02, (0.16, 0.08, 0.02) if small else (0.48, 0.32, 0.12))
    tables |= {"model": model, "fibres": {"angles": [60, -30]}, "time": {"step": STEP, "end": 0.2 if small else 2}}
    tables["stimulus"] = [{"box": {"min": [0, 0, 0], "max": [0.06] * 3}, "current": 7e5, "duration": 0.2}]
    tables["output"] = {"every": tables["time"]["end"] / 2}
    solver = {"solver_rtol": 1e-9, "solver_subdomains": [2, 2, 1] if small else [6, 4, 2]}
    return case(tables, tissue_ionic_model=cell, **(solver | keys))


def _implicit(small: bool, scheme: str) -> Case:
    """With a cell of one state, since the monolithic matrix grows with the square of their number."""
    return _piece(small, "bidomain", "rogers-mcculloch", time_scheme=scheme, time_step=0.05, solver_newton_rtol=1e-8)


def _cells(small: bool, shape: str, **keys: object) -> Case:
    tables = cells([2, 2, 1] if small else [6, 3, 3], shape, MYOCYTE)
    tables["stimulus"] = [{"box": {"min": [0, 0, 0], "max": [0.01, 1, 1]}, "current": 1500, "duration": 0.1}]
    tables["time"]["end"] = end = 0.1 if small else 1
    return case(tables, tissue_ionic_model=_TEN_TUSSCHER, solver_rtol=1e-10, output_every=end / 2, **keys)


def _laplace(small: bool) -> Case:
    mesh = slab([6 if small else 24] * 3)["mesh"]
    far_face: Row = {"box": {"min": [mesh["size"][0], 0, 0], "max": [1, 1, 1]}}
    corner = {"sphere": {"center": [0, 0, 0], "radius": 0.02}, "voltage": 100}
    return case({"model": "laplace", "mesh": mesh, "stimulus": corner, "ground": far_face})


def _cable(small: bool, cell: str, scheme: str) -> Case:
    tables = niederer.tables(0.01, (0.2 if small else 1,)) | {"time": {"step": STEP, "end": 0.2 if small else 5}}
    tables["stimulus"] = [{"box": {"min": [0, 0, 0], "max": [0.1] * 3}, "current": 7e5, "duration": 0.2}]
    tables["output"] = {"every": tables["time"]["end"] / 2}
    return case(tables, tissue_ionic_model=cell, time_scheme=scheme, solver_rtol=1e-10)


def _eikonal(small: bool) -> Case:
    tables = _piece(small, "monodomain").model_dump(exclude_unset=True, include={"mesh", "fibres", "stimulus"})
    return case(tables | {"model": "eikonal", "tissue": {"velocity": [0.6, 0.3, 0.2]}, "output": {"every": 1}})


_MULTIRATE = {"time_scheme": "multirate", "time_mass": "blended", "output_electrodes": {"far": [1, 1, 1]}}
_ONE_OF_EACH_FILE = {built_in.stem: name for name, built_in in reversed(BUILT_IN.items())}

COMPARISONS: dict[str, dict[str, Sized]] = {
    "monodomain": {
        "split": partial(_piece, model="monodomain"),
        "multirate": partial(_piece, model="monodomain", **_MULTIRATE),
    },
    "eikonal fronts": {
        "eikonal": _eikonal,
        "reaction-eikonal": partial(_piece, model="monodomain", time_scheme="reaction-eikonal"),
    },
    "Bidomain": {
        "split": partial(_piece, model="bidomain", solver_levels=3),
        "multirate": partial(_piece, model="bidomain", **_MULTIRATE),
    },
    "Bidomain, coupled": {"imex": partial(_piece, model="bidomain", time_scheme="imex"), "laplace": _laplace},
    "Bidomain, implicit": {scheme: partial(_implicit, scheme=scheme) for scheme in ("newton", "monolithic")},
    "Bidomain, other solvers": {
        "FETI-DP": partial(_piece, model="bidomain", solver_method="fetidp"),
        "adaptive constraints": partial(_piece, model="bidomain", solver_primal="adaptive"),
    },
    "EMI": {
        "split": partial(_cells, shape="myocytes"),
        "multirate": partial(_cells, shape="myocytes", time_scheme="multirate"),
        "the paper's coarse space": partial(_cells, shape="cross", solver_subdomains="cells"),
    },
    **{
        name: {scheme: partial(_cable, cell=name, scheme=scheme) for scheme in ("split", "multirate")}
        for name in sorted(_ONE_OF_EACH_FILE.values())
        if name != _TEN_TUSSCHER
    },
}
"""The cases of a group share a process."""
