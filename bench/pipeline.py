"""The usual Bidomain pipeline on one core: our cell kernels, and PETSc's two solves in every step.

PETSc lives in another Python, and so in a child process. Only the cells' time and the child's own clock count, and
not the hand-over between them.
"""

import json
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from bidomain.schemes.split import Split
from bidomain.tissue import Tissue
from gpu_bddc import Case, load_results
from gpu_bddc.physics.scheme import Problem
from gpu_bddc.results.reader import Results
from gpu_bddc.results.system import export_system
from gpu_bddc.simulation.simulation import Simulation
from gpu_bddc.study.run_folder import RunFolder
from gpu_bddc.study.startup import opened

from .petsc import order_for_peer, peer_command


@dataclass(frozen=True)
class Settings:
    """Of the elliptic solve. `guess` is one of petsc_peer.GUESSES."""

    rtol: float
    guess: str
    singular: bool  # whether PETSc is told of the null space


class PetscSplit:
    """A Scheme with the equations of `Split`. The rows of `shared` are v*, v and u_e."""

    def __init__(self, tissue: Tissue, child: subprocess.Popen, shared: np.ndarray) -> None:
        self._tissue = tissue
        self._child = child
        self._shared = shared
        self.solver = tissue.parabolic_solver(tissue.stiffness("intra"), tissue.case.time.step)  # only described

    def advance(self, time: float, step: float) -> None:
        tissue = self._tissue
        self._shared[0] = tissue.react(time, step)
        print(file=self._child.stdin, flush=True)
        if not self._child.stdout.readline():
            raise RuntimeError(f"PETSc failed at {time:g} ms")
        tissue.membrane.v[:] = self._shared[1]
        tissue.extracellular.publish(np.array(self._shared[2]))


def _export(tissue: Tissue, folder: Path) -> np.ndarray:
    if tissue.has_bath or tissue.case.ground or any(s.kind != "transmembrane" for s in tissue.case.stimulus):
        raise SystemExit("The pipeline takes a case without bath, grounds or extracellular stimuli.")
    step = tissue.case.time.step
    export_system(folder, Split.main_matrix(tissue, step), {})
    order_for_peer(folder)
    sp.save_npz(folder / "intra.npz", tissue.stiffness("intra"))
    sp.save_npz(folder / "mass.npz", tissue.mass / step)
    shared = np.lib.format.open_memmap(folder / "shared.npy", "w+", float, (3, tissue.sites.space.size))
    shared[1] = tissue.membrane.v
    return shared


@contextmanager
def _child(folder: Path, settings: Settings) -> Iterator[subprocess.Popen]:
    command, environment = peer_command("pipeline_peer.py")
    arguments = [str(folder), json.dumps(vars(settings))]
    pipe = subprocess.PIPE
    with subprocess.Popen([*command, *arguments], stdin=pipe, stdout=pipe, env=environment, text=True) as child:
        yield child


def run_pipeline(case: Case, settings: Settings, folder: Path) -> Results:
    """Its `stepping_seconds` and `linear_iterations` are the pipeline's."""
    with opened(case, "cpu", 1, None) as problem:
        tissue = problem.model
        shared = _export(tissue, folder / "system")
        with _child(folder / "system", settings) as child:
            scheme = PetscSplit(tissue, child, shared)
            simulation = Simulation(Problem(tissue, lambda _: scheme))
            output = RunFolder(simulation, folder / "results")
            simulation.advance()
            theirs = json.loads(child.communicate()[0])
        seconds = tissue.watch.seconds
        seconds["parabolic solve"] = theirs["parabolic"]
        seconds["main solve"] = theirs["elliptic"]
        tissue.solvers.log.solves = theirs["solves"]
        tissue.solvers.log.iterations = theirs["iterations"]
        output.finish(theirs["setup"], seconds["membrane"] + theirs["parabolic"] + theirs["elliptic"])
    return load_results(folder / "results")
