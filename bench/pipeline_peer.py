"""PETSc's side of bench/pipeline.py: `pipeline_peer.py FOLDER SETTINGS`. It runs under a Python that has petsc4py.

For each line that it reads, it takes a step on FOLDER/shared.npy and prints a line. At the end it prints JSON.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from petsc_peer import GUESSES, PRECONDITIONERS, System

PARABOLIC_RTOL = 1e-6  # of a right-hand side that is mostly the resting potential


def ordered(system: System, matrix: sp.csr_matrix) -> PETSc.Mat:
    rows = sp.csr_matrix(matrix)[system.order][:, system.order].sorted_indices()
    rows.eliminate_zeros()
    return PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr, rows.indices, rows.data))


def diagonal_cg(matrix: PETSc.Mat) -> PETSc.KSP:
    ksp = PETSc.KSP().create()
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=PARABOLIC_RTOL)
    ksp.setUp()
    return ksp


def solve(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
    ksp.setInitialGuessNonzero(True)
    ksp.solve(b, x)
    if ksp.getConvergedReason() <= 0:
        raise SystemExit(f"PETSc did not converge: reason {ksp.getConvergedReason()}")


def main(folder: Path, rtol: float, guess: str, singular: bool) -> dict:
    system = System(folder, rtol)
    elliptic, setup = system.solver(PRECONDITIONERS["BoomerAMG tuned"] | GUESSES[guess], singular)
    elliptic.setTolerances(atol=1e-10 * system.matrix.getDiagonal().norm(), max_it=200)  # at rest, b is round-off
    mass = sp.load_npz(folder / "mass.npz")
    intra = sp.load_npz(folder / "intra.npz")
    parabolic = diagonal_cg(ordered(system, mass + intra))
    mass = ordered(system, mass)
    minus_intra = ordered(system, -intra)

    shared = np.load(folder / "shared.npy", "r+")
    v = system.vector(shared[1])
    ue = system.vector(shared[2])
    last_moved = v.copy()
    b = v.duplicate()
    figures = {"setup": setup, "parabolic": 0.0, "elliptic": 0.0, "solves": 0, "iterations": 0}
    for _ in sys.stdin:
        moved = system.vector(shared[0])

        # (M / step + A_i) v = M v* / step - A_i u_e, from the guess that diffusion adds what it did last time
        start = time.perf_counter()
        mass.mult(moved, b)
        minus_intra.multAdd(ue, b, b)
        v.maxpy([1, -1], [moved, last_moved])
        solve(parabolic, b, v)

        # (A_i + A_e) u_e = -A_i v
        middle = time.perf_counter()
        minus_intra.mult(v, b)
        solve(elliptic, b, ue)

        figures["elliptic"] += time.perf_counter() - middle
        figures["parabolic"] += middle - start
        figures["solves"] += 1
        figures["iterations"] += elliptic.its
        last_moved = moved
        shared[1, system.order] = v.array_r
        shared[2, system.order] = ue.array_r
        print(flush=True)
    return figures


if __name__ == "__main__":
    print(json.dumps(main(Path(sys.argv[1]), **json.loads(sys.argv[2]))))
