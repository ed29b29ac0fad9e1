"""The PETSc side of the comparisons. It runs under a Python that has petsc4py, and prints JSON.

petsc_peer.py FOLDER RTOL single     one solve of rhs.npy from zero, with each preconditioner
petsc_peer.py FOLDER RTOL sequence   the rows of sequence.npy in turn, from start.npy
"""

import json
import sys
import time
from itertools import count, product
from operator import itemgetter
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

PREFIXES = count()
HYPRE = {"pc_type": "hypre", "pc_hypre_type": "boomeramg"}
TUNED = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "agg_nl": 1, "strong_threshold": 0.25}
PRECONDITIONERS = {
    "BoomerAMG tuned": HYPRE | {f"pc_hypre_boomeramg_{key}": value for key, value in TUNED.items()},
    "BoomerAMG": HYPRE,
    "GAMG": {"pc_type": "gamg", "mg_coarse_sub_pc_type": "svd"},
    "ICC": {"pc_type": "icc"} if PETSc.COMM_WORLD.size == 1 else {"pc_type": "bjacobi", "sub_pc_type": "icc"},
}
GUESSES = {
    "last solution": {},
    "Fischer 1": {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "1,20"},
    "POD": {"ksp_guess_type": "pod", "ksp_guess_pod_size": 12},
}


class System:
    def __init__(self, folder: Path, rtol: float) -> None:
        whole, comm, self.rtol = sp.load_npz(folder / "matrix.npz"), PETSc.COMM_WORLD, rtol
        size = whole.shape[0]
        self.own = slice(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)
        order = np.load(folder / "order.npy") if (folder / "order.npy").exists() else np.arange(size)
        self.order, rows = order[self.own], whole[order][:, order].sorted_indices()[self.own]
        self.matrix = PETSc.Mat().createAIJ(((rows.shape[0], size),) * 2, csr=(rows.indptr, rows.indices, rows.data))
        if order[1] - order[0] == size / 2:  # two interlaced fields, which AMG can then tell apart
            self.matrix.setBlockSize(2)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.null = self.vector(np.load(folder / "nullspace.npy"))
        self.null.normalize()

    def vector(self, values: np.ndarray) -> PETSc.Vec:
        vector = self.matrix.createVecRight()
        vector.array[:] = values[self.order]
        return vector

    def solver(self, options: dict, singular: bool) -> tuple[PETSc.KSP, float]:
        """CG also converges on a consistent system without projections, which can be faster: both are tried."""
        self.matrix.setNullSpace(PETSc.NullSpace().create(vectors=[self.null]) if singular else PETSc.NullSpace())
        ksp, prefix = PETSc.KSP().create(), f"p{next(PREFIXES)}_"
        for key, value in ({"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"} | options).items():
            PETSc.Options()[prefix + key] = value
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(self.matrix)
        ksp.setTolerances(rtol=self.rtol, max_it=3000)
        ksp.setFromOptions()
        start = time.perf_counter()
        ksp.setUp()
        return ksp, time.perf_counter() - start

    def residual(self, b: PETSc.Vec, x: PETSc.Vec) -> float:
        return (b - self.matrix * x).norm() / b.norm()


def single(system: System, folder: Path) -> list[dict]:
    b, found = system.vector(np.load(folder / "rhs.npy")), []
    for name, options in PRECONDITIONERS.items():
        for singular in (True, False):
            (ksp, setup), x, times = system.solver(options, singular), b.duplicate(), []
            ksp.setTolerances(max_it=3)
            start = time.perf_counter()
            ksp.solve(b, x)  # what cannot come within three times the best so far is cut short
            best = min([run["seconds"] for run in found], default=30)
            ksp.setTolerances(max_it=3 + int(3 * best / ((time.perf_counter() - start) / 4)))
            while len(times) < 5 and (not times or min(times) < 1.5 * best):
                start = time.perf_counter()
                ksp.solve(b, x)
                times.append(time.perf_counter() - start)
            if ksp.getConvergedReason() > 0 and system.residual(b, x) < 2 * system.rtol:
                found.append({"name": name, "seconds": min(times), "setup": setup, "iterations": ksp.its})
            ksp.destroy()
    return found


def sequence(system: System, folder: Path) -> list[dict]:
    """The fastest preconditioner over the first 10 steps that also lasts to the end; then its better guess."""
    rows, start = np.load(folder / "sequence.npy", "r"), np.load(folder / "start.npy")

    def trial(name: str, singular: bool, guess: str, steps: int, budget: float = np.inf) -> dict:
        ksp, setup = system.solver(PRECONDITIONERS[name] | GUESSES[guess], singular)
        ksp.setInitialGuessNonzero(True)
        ksp.setTolerances(max_it=3000 if name == "ICC" else 200)  # without projections, multigrid can stall
        x, seconds, iterations = system.vector(start), 0.0, 0
        for row in rows[:steps]:
            b, begin = system.vector(row), time.perf_counter()
            ksp.solve(b, x)
            seconds, iterations = seconds + _mean(time.perf_counter() - begin), iterations + ksp.its
            if ksp.getConvergedReason() <= 0 or seconds > budget:
                seconds = np.inf
                break
        ksp.destroy()
        figures = {"seconds": seconds, "setup": setup, "iterations": iterations / steps}
        return {"name": name, "singular": singular, "guess": guess, **figures}

    heats: list[dict] = []
    for singular, name in product((True, False), PRECONDITIONERS):
        best = min((heat["seconds"] for heat in heats), default=np.inf)
        heats.append(trial(name, singular, "last solution", 10, 1.3 * best))
    finals = (trial(h["name"], h["singular"], h["guess"], len(rows)) for h in sorted(heats, key=itemgetter("seconds")))
    plain = next(final for final in finals if final["seconds"] < np.inf)
    guessing = [trial(plain["name"], plain["singular"], guess, len(rows)) for guess in list(GUESSES)[1:]]
    return [plain, min(guessing, key=itemgetter("seconds"))]


def _mean(value: float) -> float:
    """Over the ranks, so that all decide alike."""
    values = PETSc.Vec().createMPI((1, None))
    values.array[0] = value
    return values.sum() / PETSc.COMM_WORLD.size


if __name__ == "__main__":
    where = Path(sys.argv[1])
    results = {"single": single, "sequence": sequence}[sys.argv[3]](System(where, float(sys.argv[2])), where)
    if PETSc.COMM_WORLD.rank == 0:
        print(json.dumps({"version": ".".join(map(str, PETSc.Sys.getVersion())), "runs": results}))
