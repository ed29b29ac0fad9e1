"""Balancing domain decomposition by constraints (Dohrmann 2003), on any number of levels.

The matrix is A = sum of R_i^T A_i R_i over the subdomains i. With I for interior and G for interface unknowns, the
Krylov solver iterates on the Schur complement S = A_GG - A_GI A_II^-1 A_IG, and the preconditioner of S is

    M^-1 = sum of R_i^T D_i N_i D_i^T R_i + Phi S_c^-1 Psi^T,     Phi = sum of R_i^T D_i Phi_i R_ci.

D_i are the weights. The other parts solve the Neumann problem under the primal constraints C_i:

    [S_i  C_i^T]^-1  =  [N_i      Phi_i]         S_c = sum of R_ci^T S_ci R_ci
    [C_i  0    ]        [Psi_i^T  -S_ci]

Psi is Phi for a symmetric matrix. The set-up is steps 1 to 6 of `Bddc._set_up`. A solve is:

    g = b_G - A_GI A_II^-1 b_I          Condensation.reduce            schur.py
    in each iteration:
        z = M^-1 r                      InterfaceInverse.apply         subassembled.py
        w = S z                         SchurComplement.apply          schur.py
    x_I = A_II^-1 (b_I - A_IG x_G)      Condensation.expand            schur.py

On a further level S_c takes the place of A, and S_c^-1 is one pass through these lines with x_G = M^-1 g.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ..linalg.backend import Array
from ..linalg.blocks import BlockProduct
from ..linalg.linop import Factory
from ..memory import return_free_memory
from .coarse import DENSE_INVERSE_LIMIT, CoarseSolver, ReplicatedSolver
from .constrained import solve_constrained_problems
from .decomposition import Decomposition
from .gathering import GatheredSolver, ranks_for
from .local import choose_local_solver
from .matrix import SubdomainMatrix
from .merging import merge_subdomains
from .modes import averages_and_modes
from .primal import Adaptive, Averages, PrimalSpace, default_scaling
from .reduced_primal import CoarseAdaptive
from .scaling import Deluxe, Scaling, Stiffness
from .schur import Condensation
from .soundness import refusing_singular, remedies_for, require_sound
from .subassembled import InterfaceInverse, LocalOperators, SubassembledInverse
from .windows import Window, Windows

_ALWAYS_DIRECT = 800  # coarse unknowns: an inverse this small is applied sooner than a level's calls are made
_LARGEST_BASIS_BYTES = 4e7  # with a larger one, a further level costs less than any dense inverse would save
_ON_COARSE_LEVELS = CoarseAdaptive(3.0, 1.6)  # cheap there, and it keeps the iterations near those of two levels
_BELOW_WEAK_COUPLING = CoarseAdaptive(8.0, 2.0)  # the first level's own condition number then hides theirs


class Bddc(Condensation):
    """A preconditioner for a SubdomainMatrix. A Krylov solver that generates it iterates on the interface alone.

    primal, scaling   `Averages("vef")` and `Stiffness()` by default; `Deluxe()` with `Adaptive()`
    levels            2 solves the coarse problem directly; None adds levels until that is cheap
    local_solver      `dense`, `sparse`, by size (`auto`), or a factory that solves the Dirichlet problems
    coarse_solver     a factory that solves the coarsest problem
    narrow            store the preconditioner in int16 or float32 where that is safe
    share_identical   store equal blocks once
    explicit_schur    never touch an interior while iterating (dense local solver only)

    `preconditioners` has the interface's M^-1, and then one for each of the other couplings in the matrix's `parts`.
    """

    _is_iterated_on = True
    _interior_storage: Any = np.float64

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
        primal = primal or Averages()
        scaling = scaling or default_scaling(primal)
        self.remedies = remedies_for(matrix, primal, narrow)
        with refusing_singular(matrix, primal):
            self._set_up(
                matrix, primal, scaling, levels, local_solver, coarse_solver, narrow, share_identical, explicit_schur
            )
        require_sound(matrix, primal, self, self.apply)

    def _set_up(
        self,
        matrix: SubdomainMatrix,
        primal: PrimalSpace,
        scaling: Scaling,
        levels: int | None,
        local_solver: str | Factory,
        coarse_solver: Factory | None,
        narrow: bool,
        share_identical: bool,
        explicit_schur: bool,
    ) -> None:
        # 1. Interiors, and the interface with its vertices, edges and faces.
        self.weakly_coupled = matrix.parts is not None and primal == Averages() and isinstance(scaling, Stiffness)
        decomposition = Decomposition(matrix, self.weakly_coupled)
        interface = decomposition.interface

        # 2. The Dirichlet solves A_II^-1, and with them S.
        local = choose_local_solver(decomposition, local_solver, share_identical)
        super().__init__(local, local_solver, self._interior_storage)
        if self._is_iterated_on:
            self.reduced_matrix = self._schur_complement(local, explicit_schur)
        self._windows = None
        if matrix.needs_windows and isinstance(self.interiors.inverse, BlockProduct):
            self._windows = Windows(decomposition, self.interiors.inverse)

        # 3. The primal constraints C_i.
        constraints = averages_and_modes(local) if self.weakly_coupled else primal.constraints(local)

        # 4. The weights D_i.
        weights = scaling.weights(local)

        # 5. The constrained Neumann solves N_i, the coarse bases Phi and Psi, and the coarse matrix S_c.
        operators, coarse_matrices = solve_constrained_problems(
            local, constraints, weights, decomposition.unknown_of_copy, interface.size, narrow
        )
        del local, weights  # they are folded into the operators, and the next level needs the room
        if matrix.is_disposable:
            matrix.forget_entries()

        # 6. S_c^-1: a direct solve, or BDDC again.
        adaptive = _BELOW_WEAK_COUPLING if self.weakly_coupled else _ON_COARSE_LEVELS
        coarse_levels = _CoarseLevels(primal, adaptive, levels, coarse_solver, narrow, share_identical)
        solvers = []
        while coarse_matrices:
            return_free_memory()
            solvers.append(
                (coarse_matrices[0].space, coarse_levels.solver(coarse_matrices.pop(0), operators, decomposition))
            )

        self._inverses = [SubassembledInverse(operators, *each) for each in solvers]
        self.preconditioners = [InterfaceInverse(interface, each) for each in self._inverses]
        self.inverse = self._inverses[0]
        self.reduced_preconditioner = self.preconditioners[0]
        coarse_space, coarse_inverse = solvers[0]
        self.coarse_size = coarse_space.global_size
        self.level_sizes = [matrix.space.global_size, *coarse_inverse.level_sizes]
        self.levels = len(self.level_sizes)

    @property
    def has_windows(self) -> bool:
        return self.weakly_coupled and self._windows is not None

    def window(self, marked: np.ndarray) -> Window:
        """The subdomains that have any of these unknowns (interface,). Collective."""
        assert self._windows is not None
        return self._windows.around(marked, self._inverses)


class _CoarseBddc(Bddc):
    """A CoarseSolver. It is applied in one pass, and so needs no S, and no exact interiors."""

    _is_iterated_on = False

    def __init__(self, matrix: SubdomainMatrix, interior_storage: Any, **options: Any) -> None:
        self._interior_storage = interior_storage
        super().__init__(matrix, **options)

    def start(self, b: Array) -> None:
        # g = b_G - A_GI A_II^-1 b_I, with one halo for the partial sums of both terms
        g, _ = self._reduced_vectors
        self.kernels.gather(b, self._to_interface, g)
        self._subtract_interiors(b, g, add=True)
        self.interface.start_halo_sum(g)

    def finish(self, b: Array, x: Array) -> None:
        g, interface_x = self._reduced_vectors
        self.interface.finish_halo_sum(g)
        self.reduced_preconditioner.apply(g, interface_x)
        self.expand(b, interface_x, x)

    def only_for(self, needed: np.ndarray) -> CoarseSolver:
        if self._windows is None:
            return self
        masks = needed[self.executor.hand_back(self._to_interiors)], needed[self.interface_indices]
        part = copy(self)
        part.interiors, part.reduced_preconditioner = self._windows.of_coarse_level(*masks, self.inverse)
        return part


@dataclass(frozen=True)
class _CoarseLevels:
    """The options of a level that bear on those below it. All methods are collective."""

    primal: PrimalSpace
    adaptive: Adaptive  # for the next level, unless `primal` is
    levels: int | None
    coarse_solver: Factory | None
    narrow: bool
    share_identical: bool

    def solver(self, coarse: SubdomainMatrix, operators: LocalOperators, fine: Decomposition) -> CoarseSolver:
        if self._stop_at(coarse, operators, fine):
            return ReplicatedSolver(coarse, self._storage(coarse, operators), self.coarse_solver)
        return self._next_level(coarse, operators, fine)

    def _stop_at(self, coarse: SubdomainMatrix, operators: LocalOperators, fine: Decomposition) -> bool:
        """Whether this coarse problem is solved directly."""
        if self.levels is not None:
            return self.levels <= 2
        size = coarse.space.global_size

        # A dense inverse, as half a square of float32, may cost a quarter of what Phi and Psi cost together.
        inverse_bytes = 2 * size**2
        basis_bytes = fine.comm.sum(operators.basis.bytes_read)
        affordable = 2 * inverse_bytes <= basis_bytes <= _LARGEST_BASIS_BYTES

        little_to_merge = fine.global_count <= 2 * fine.comm.size
        no_gain = affordable or little_to_merge or _is_hardly_smaller(coarse, fine)
        return size <= _ALWAYS_DIRECT or (no_gain and size <= DENSE_INVERSE_LIMIT) or fine.global_count <= 2

    def _storage(self, coarse: SubdomainMatrix, operators: LocalOperators) -> Any:
        """float32 is safe where int16 was for the local operators, unless the contrast called for adaptivity."""
        all_int16 = not coarse.space.comm.any(operators.storage != np.int16)
        return np.float32 if all_int16 and not isinstance(self.primal, Adaptive) else np.float64

    def _next_level(self, coarse: SubdomainMatrix, operators: LocalOperators, fine: Decomposition) -> CoarseSolver:
        primal = self.primal
        if not isinstance(primal, Adaptive):
            primal = self.adaptive if coarse.symmetric else Averages()
        ranks = ranks_for(coarse, fine.global_count, must_shrink=_is_hardly_smaller(coarse, fine))
        if 1 < ranks < fine.comm.size and isinstance(primal, CoarseAdaptive):  # on one rank, the end is near
            primal = replace(primal, threshold=_ON_COARSE_LEVELS.threshold, is_reduced=True)
        storage = self._storage(coarse, operators)

        def solver_for(matrix: SubdomainMatrix) -> CoarseSolver:
            merged = merge_subdomains(matrix)
            merged.needs_windows = fine.matrix.needs_windows and ranks == fine.comm.size
            return _CoarseBddc(
                merged,
                storage,
                primal=primal,
                scaling=Deluxe(),
                levels=None if self.levels is None else self.levels - 1,
                coarse_solver=self.coarse_solver,
                narrow=self.narrow,
                share_identical=self.share_identical,
            )

        return solver_for(coarse) if ranks == fine.comm.size else GatheredSolver(coarse, ranks, solver_for)


def _is_hardly_smaller(coarse: SubdomainMatrix, fine: Decomposition) -> bool:
    return 2 * coarse.space.global_size > fine.matrix.space.global_size
