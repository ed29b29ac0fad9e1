"""gpu-bddc beside PETSc's best of BoomerAMG (default and tuned), GAMG and ICC, on the very same systems.

The peer: `apt-get install python3-petsc4py-real python3-scipy` on Debian or Ubuntu. For another PETSc, which needs
hypre, set PETSC_PYTHON to a Python that has petsc4py, and PETSC_MPIEXEC to its launcher.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Annotated

import numpy as np
import scipy.sparse as sp
import typer
from scipy.sparse.csgraph import reverse_cuthill_mckee

from gpu_bddc import Case, solve
from gpu_bddc.linalg.graphs import partition_graph

from .common import MYOCYTE, ONE_THREAD, Row, case, cells, launched, show, slab

Ventricle = Annotated[Path | None, typer.Option(help="A case file with a ventricle, which is refined twice.")]
Myocytes = Annotated[Path | None, typer.Option(help="A case file with a mesh of cells, which is refined twice.")]


def peer_command(script: str, ranks: int = 1) -> tuple[list[str], dict[str, str]]:
    """What runs one of these scripts with PETSc, and its environment."""
    environment = os.environ | ONE_THREAD | {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    if "PETSC_PYTHON" not in os.environ:
        home = max(Path("/usr/lib/petscdir").glob("petsc*/*-real"), default=None)
        if home is None:
            raise SystemExit(f"PETSc was not found.\n{__doc__}")
        environment |= {"PETSC_DIR": str(home), "PYTHONPATH": str(home / "lib/python3/dist-packages")}
    launcher = [os.environ.get("PETSC_MPIEXEC", "/usr/bin/mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    python = os.environ.get("PETSC_PYTHON", "/usr/bin/python3")
    return [*launcher, python, str(Path(__file__).with_name(script))], environment


def peer(folder: Path, rtol: float, mode: str, ranks: int = 1) -> list[Row]:
    command, environment = peer_command("petsc_peer.py", ranks)
    output = subprocess.check_output([*command, str(folder), str(rtol), mode], env=environment, text=True)
    return json.loads(output.splitlines()[-1])["runs"]


def order_for_peer(folder: Path, ranks: int = 1) -> None:
    """PETSc gets what its user would give it: METIS's parts, and a banded order unless the given one is as good."""
    matrix = sp.csr_array(sp.load_npz(folder / "matrix.npz"))
    orders = [np.arange(matrix.shape[0]), reverse_cuthill_mckee(sp.csr_matrix(matrix), symmetric_mode=True)]
    rows, columns = matrix.nonzero()
    order = min(orders, key=lambda order: np.abs(np.argsort(order)[rows] - np.argsort(order)[columns]).mean())
    np.save(folder / "order.npy", order[np.argsort(partition_graph(matrix, ranks)[order], kind="stable")])


def single_solves(ventricle: Path | None = None, myocytes: Path | None = None) -> list[Row]:
    """One solve from zero to a true residual of 1e-8, on one core, with sharing off. Each side's best of 5."""
    settings = {"solver_rtol": 1e-8, "solver_share_identical": False}
    systems = {
        "elliptic slab": case(slab([48, 48, 48]), **settings),
        "coupled slab": case(slab([48, 48, 48]), time_scheme="imex", **settings),
        "EMI crosses": case(cells([10, 10, 8], "cross", MYOCYTE), **settings),
        "EMI myocytes": case(cells([5, 10, 10], "myocytes", MYOCYTE), **settings),
    }
    if ventricle:
        systems["ventricle"] = case(ventricle, mesh_refine=2, **settings)
    if myocytes:
        systems["EMI mesh file"] = case(myocytes, mesh_refine=2, **settings)
    return [_single(name, system) for name, system in systems.items()]


def _single(name: str, system: Case) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        ours = solve(system, export=folder, executor="cpu", threads=1, repeats=5)
        order_for_peer(Path(folder))
        runs = peer(Path(folder), system.solver.rtol, "single")
        if system.time.scheme == "imex":
            np.save(Path(folder) / "order.npy", np.arange(ours["dofs"]).reshape(2, -1).T.ravel())
            runs += peer(Path(folder), system.solver.rtol, "single")
    best = min(runs, key=lambda run: run["seconds"])
    gain = best["seconds"] - ours["solve_seconds"]
    return {
        "system": name,
        "unknowns": ours["dofs"],
        "iterations": ours["iterations"],
        "residual": ours["residual"],
        "seconds": ours["solve_seconds"],
        "set-up": ours["setup_seconds"],
        "PETSc's best": f"{best['name']}, {best['iterations']} iterations",
        "its seconds": best["seconds"],
        "its set-up": best["setup"],
        "ratio": best["seconds"] / ours["solve_seconds"],
        "ahead after solves": int(np.ceil((ours["setup_seconds"] - best["setup"]) / gain)) if gain > 0 else None,
    }


def travelling_fronts() -> list[Row]:
    """The main solves of 200 steps after the stimulus, at the default tolerance."""
    sharp = {  # an upstroke that is steep enough to make a front within so few cells
        "solver_share_identical": False,
        "tissue_ionic_model": "luo-rudy-1991",
        "stimulus": [cells([1])["stimulus"][0] | {"current": 400, "duration": 0.3}],
    }
    systems = {
        "Bidomain": case(slab([64, 64, 24]), solver_share_identical=False),
        "EMI crosses": case(cells([32, 5, 5], "cross", MYOCYTE), **sharp),
        "EMI myocytes": case(cells([20, 5, 5], "myocytes", MYOCYTE), **sharp),
    }
    return [_front(name, system, ranks) for name, system in systems.items() for ranks in (1, 2)]


def _front(name: str, system: Case, ranks: int) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "case.json").write_text(system.model_dump_json())
        ours = launched(ranks, "bench.front", folder)
        order_for_peer(Path(folder), ranks)
        plain, guessing = peer(Path(folder), system.solver.rtol, "sequence", ranks)
    return {
        "system": name,
        "ranks": ranks,
        **ours,
        "PETSc's best": f"{plain['name']}, {plain['iterations']:.1f} iterations",
        "its seconds": plain["seconds"],
        "ratio": plain["seconds"] / ours["seconds"],
        "KSPGuess": f"{guessing['guess']}, {guessing['iterations']:.1f} iterations",
        "ratio with it": guessing["seconds"] / ours["seconds"],
    }


def main(ventricle: Ventricle = None, myocytes: Myocytes = None, single: bool = True, fronts: bool = True) -> None:
    if single:
        show("single solves", single_solves(ventricle, myocytes))
    if fronts:
        show("travelling fronts", travelling_fronts())


if __name__ == "__main__":
    typer.run(main)
