"""u_e of a monodomain run, which does not act on v: from Bidomain's elliptic equation, or by its lead fields."""

import logging
from collections.abc import Iterator
from functools import partial

import numpy as np

from gpu_bddc.physics.solvers import Solvers

from .elliptic import Elliptic
from .geometry import nested_grids
from .tissue import Tissue

log = logging.getLogger("gpu_bddc")

_LEAD_TOLERANCE = 1e-9  # a lead field serves the whole run, and a far lead sees a tiny fraction of its source


class Recovery:
    """Its solves do not count among those of the time steps. Collective."""

    def __init__(self, tissue: Tissue) -> None:
        self._tissue = tissue
        solvers = Solvers(tissue.case.solver, tissue.executor, nested=partial(nested_grids, tissue.domain))
        with tissue.watch("solver set-up"):
            self._elliptic = Elliptic(tissue, solvers)
            self._elliptic.couple(tissue.source_stiffness())
        log.info("for u_e: %(dofs)d unknowns, %(solver)s", solvers.describe(self._elliptic.solver))

    def solve(self) -> None:
        with self._tissue.watch("solves for u_e"):
            self._elliptic.solve()

    def lead_weights(self, points: list[list[float]]) -> Iterator[np.ndarray]:
        """(sites,) for each point: times v, they give u_e at the nearest node."""
        tissue = self._tissue
        grounding = tissue.extracellular.grounding
        tolerance = min(_LEAD_TOLERANCE, tissue.case.solver.rtol)

        with tissue.watch("solves for u_e"):
            for point in points:
                # A unit current that is drawn off evenly measures against the mean of u_e.
                (on_owner,) = tissue.domain.electrode_weights(tissue.outside, [point]).toarray()
                density = tissue.outside.space.reduce(on_owner) / grounding.volume
                load = grounding.load_vector(density, balance=True, when="")
                yield self._elliptic.reciprocal(load, tolerance)
