"""A case without time: one solve, and one frame of u_e."""

import logging
import time
from pathlib import Path

from ..physics.scheme import Problem, TiledScheme
from ..results.writer import ResultWriter
from .stimuli import Stimuli
from .summary import summary_of

log = logging.getLogger("gpu_bddc")


def solve_laplace(problem: Problem, folder: Path, start: float) -> None:
    """`start` is the performance counter when the set-up began. Collective."""
    model = problem.model
    stimuli = Stimuli(model)
    scheme = problem.set_up_scheme()
    assert not isinstance(scheme, TiledScheme)
    description = model.solvers.describe(scheme.solver)
    log.info("%(dofs)d unknowns, %(subdomains)d subdomains, %(solver)s", description)
    setup_seconds = time.perf_counter() - start

    stimuli.apply(0)
    scheme.advance(0.0, model.case.time.step)

    with model.watch("output"):
        writer = ResultWriter(folder, model, kept_frames=None)
        writer.save_frame(0.0)
    figures = {**description, "linear_iterations": model.solvers.log.iterations, "setup_seconds": setup_seconds}
    writer.finish(summary_of(model, figures))
