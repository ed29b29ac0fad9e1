"""The diffusion on the whole interface, with a preconditioner for ticks and one for long steps."""

from functools import cached_property, partial

from gpu_bddc.linalg import LinOp, stop
from gpu_bddc.linalg.krylov import KrylovSolver
from gpu_bddc.linalg.linop import Function, Projector
from gpu_bddc.substructure import Bddc

from ..tissue import CellTissue
from .diffusion import Diffusion, Rules

_ROUGH = 1e-2


class WholeDiffusion(Diffusion):
    """Collective."""

    def __init__(self, tissue: CellTissue, rules: Rules) -> None:
        self._tissue = tissue
        self._interface = interface = tissue.interface
        self.engine = interface.solver.preconditioner
        nullspace = tissue.layout.nullspace[:, interface.indices]
        onto_range = Projector(interface.space, nullspace, nullspace)
        super().__init__(
            self.engine.reduced_matrix,
            interface.jumps,
            interface.operators,
            self._preconditioner_for,
            rules,
            onto_range,
        )

    def is_for_long_steps(self, weight: float) -> bool:
        """Whether the weight is nearer to the second preconditioner's than to 1."""
        return weight**2 < self._tissue.weight_of_long_steps < 1

    def _preconditioner_for(self, weight: float) -> LinOp:
        return self._of_long_steps if self.is_for_long_steps(weight) else self._of_ticks

    @cached_property
    def _of_ticks(self) -> LinOp:
        return _on_interface(self._interface.solver)

    @cached_property
    def _of_long_steps(self) -> LinOp:
        """With the small coarse space, the engine has it. Otherwise it takes an engine of its own."""
        tissue = self._tissue
        if isinstance(self.engine, Bddc) and len(self.engine.preconditioners) > 1:
            return self.engine.preconditioners[1]
        with tissue.watch("solver set-up"):
            return _on_interface(tissue.solver(tissue.case.time.step / tissue.weight_of_long_steps))

    def start_from_potentials(self) -> None:
        """With no diffusion rate, all that the potentials lack is in the imbalance: loads + M u - (tick A + M) u."""
        interface = self._interface
        self.restart()
        interface.operators.across(interface.u, self.rows["v"])
        interface.operators.mass(interface.u, self.imbalance)
        interface.add_loads(self._tissue.membrane.holding, self.imbalance)
        self.engine.reduced_matrix.apply(interface.u, self._b)
        self._kernels.axpby(-1.0, self._b, 1.0, self.imbalance)


def _on_interface(solver: KrylovSolver) -> LinOp:
    """FETI-DP is no preconditioner of the interface, so a rough solve stands in for one."""
    if isinstance(solver.preconditioner, Bddc):
        return solver.preconditioner.reduced_preconditioner
    assert solver.inner is not None
    criteria: stop.Criteria = [
        stop.RelativeResidual(_ROUGH),
        *(each for each in solver.criteria if isinstance(each, stop.Iterations)),
    ]
    return Function(solver.inner.space, partial(solver.inner.apply, criteria=criteria))
