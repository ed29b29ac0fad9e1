"""Balancing domain decomposition by constraints (Dohrmann 2003), on any number of levels."""

from typing import Literal

import numpy as np

from ..linalg.backend import Array
from ..linalg.linop import Factory, LinOp
from ..linalg.space import Space
from .coarse import ReplicatedSolver, merge_subdomains
from .decomposition import Decomposition
from .local import choose_local_solver
from .matrix import SubdomainMatrix
from .primal import Adaptive, Averages, PrimalSpace
from .scaling import Deluxe, Scaling, Stiffness
from .schur import Condensation
from .subassembled import SubassembledInverse

_ALWAYS_DIRECT = 800  # coarse unknowns
_ON_COARSE_LEVELS = Adaptive(3.0)  # cheap there, and it keeps the iterations near those of two levels


class Bddc(Condensation):
    """A preconditioner for a SubdomainMatrix. A Krylov solver that generates it iterates on the interface alone.

    primal, scaling   `Averages("vef")` and `Stiffness()` by default; `Deluxe()` with `Adaptive()`
    levels            2 solves the coarse problem directly; None adds levels until that is cheap
    local_solver      `dense`, `sparse`, by size (`auto`), or a factory that solves the Dirichlet problems
    coarse_solver     a factory that solves the coarsest problem
    narrow            store the preconditioner in int16 or float32 where that is safe
    share_identical   store equal blocks once
    explicit_schur    never touch an interior while iterating (dense local solver only)
    """

    def __init__(
        self,
        matrix: SubdomainMatrix,
        primal: PrimalSpace | None = None,
        scaling: Scaling | None = None,
        levels: int | None = None,
        local_solver: Literal["auto", "dense", "sparse"] | Factory = "auto",
        coarse_solver: Factory | None = None,
        narrow: bool = True,
        share_identical: bool = True,
        explicit_schur: bool = False,
    ) -> None:
        primal, adaptive = primal or Averages(), isinstance(primal, Adaptive)
        scaling = scaling or (Deluxe() if adaptive else Stiffness())
        decomposition = Decomposition(matrix)
        local = choose_local_solver(decomposition, local_solver, share_identical)
        super().__init__(local, explicit_schur, local_solver if isinstance(local_solver, Factory) else None)
        interface, constraints = decomposition.interface, primal.constraints(local)
        self.inverse = inverse = SubassembledInverse(
            local, constraints, scaling.weights(local), decomposition.copy_of, interface.size, narrow
        )
        self.levels, self.dense = 2, local.dense

        def generate_coarse_solver(coarse: SubdomainMatrix) -> LinOp:
            size, comm = coarse.space.global_size, coarse.space.comm
            if levels is None:  # a dense inverse may cost a quarter of what the coarse basis costs
                cheap = size <= _ALWAYS_DIRECT or 2 * size**2 <= comm.sum(inverse.up.bytes_read) / 2 <= 2e7
                last = cheap or self.subdomains <= 2 * comm.size or 2 * size > matrix.space.global_size
            else:
                last = levels <= 2
            if last:
                storage = (
                    np.float32 if narrow and not adaptive and comm.max(inverse.storage.itemsize) == 2 else np.float64
                )
                return ReplicatedSolver(coarse, storage, coarse_solver)
            below = Bddc(
                merge_subdomains(coarse),
                primal if adaptive else _ON_COARSE_LEVELS if matrix.symmetric else Averages(),
                Deluxe(),
                levels and levels - 1,
                coarse_solver=coarse_solver,
                narrow=narrow,
                share_identical=share_identical,
            )
            self.levels = below.levels + 1
            return below

        inverse.attach_coarse_solver(generate_coarse_solver)
        self.coarse_size = inverse.coarse_space.global_size
        self.reduced_preconditioner = _InterfaceBddc(interface, inverse)


class _InterfaceBddc(LinOp):
    def __init__(self, space: Space, inverse: SubassembledInverse) -> None:
        super().__init__(space)
        self._inverse = inverse

    def apply(self, b: Array, x: Array) -> None:
        self._inverse.apply(b, x)
        self.space.complete(x)
