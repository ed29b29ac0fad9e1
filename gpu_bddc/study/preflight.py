"""Everything that can be checked before a run, without setting up its solver."""

from typing import Any

from ..linalg import Communicator, Executor
from ..memory import memory_limit
from ..physics.meshing import bytes_per_node
from .startup import CaseLike, opened
from .stimuli import Stimuli, first_tick


def check(
    case: CaseLike, *, executor: str | Executor = "auto", threads: int | None = None, comm: Communicator | None = None
) -> dict[str, Any]:
    """Raises InputError for a bad case; else gives its sizes, resolution and memory. Every rank calls this."""
    with opened(case, executor, threads, comm) as model:
        domain, table = model.domain, model.case.time
        Stimuli(model)
        for name, point in model.case.output.probes.items():
            domain.locate(model.outside.nearest(point), point, f"the probe {name!r}")
        for name, point in model.case.output.electrodes.items() if model.electrodes_in_mesh else ():
            domain.locate((0.0, 0), point, f"the electrode {name!r}")
        return {
            "model": model.case.model,
            "executor": model.executor.name,
            "nodes": domain.node_count,
            "elements": domain.element_count,
            "membrane_points": model.sites.space.global_size,
            "steps": first_tick(table.end, table.step),
            "bounding_box_cm": [domain.low.tolist(), domain.high.tolist()],
            "mean_edge_cm": domain.mean_edge,
            "front_width_cm": model.front_width,
            "memory_estimate_bytes": int(domain.node_count * bytes_per_node(model.case) + 3e8 * model.comm.size),
            "memory_limit_bytes": memory_limit(),
        }
