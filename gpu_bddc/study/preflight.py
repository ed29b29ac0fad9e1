"""Everything that can be checked before a run, without setting up its solver."""

from typing import Any

from ..linalg import Communicator, Executor
from ..memory import memory_limit
from .clock import first_tick
from .recorder import locate_probes
from .startup import CaseLike, opened
from .stimuli import Stimuli

_BYTES_PER_RANK = 3e8  # the interpreter, its libraries and the compiled kernels
_BYTES_PER_ELEMENT = 140  # beyond the model's figure for a node. It tells with tetrahedra, which are six to a node.


def check(
    case: CaseLike, *, executor: str | Executor = "auto", threads: int | None = None, comm: Communicator | None = None
) -> dict[str, Any]:
    """Raises InputError for a bad case; else gives its sizes, resolution and memory. Every rank calls this."""
    with opened(case, executor, threads, comm) as problem:
        model = problem.model
        case = model.case
        domain = model.domain

        Stimuli(model)
        locate_probes(model)
        if model.electrodes_in_mesh:
            for name, point in case.output.electrodes.items():
                domain.require_near(point, 0.0, f"the electrode {name!r}")
        memory = domain.node_count * model.bytes_per_node + domain.element_count * _BYTES_PER_ELEMENT
        return {
            "model": case.model,
            "executor": model.executor.name,
            "nodes": domain.node_count,
            "elements": domain.element_count,
            "membrane_points": model.sites.space.global_size,
            "steps": first_tick(case.time.end, case.time.step),
            "bounding_box_cm": [domain.low.tolist(), domain.high.tolist()],
            "mean_edge_cm": domain.mean_edge,
            "front_width_cm": model.front_width,
            "memory_estimate_bytes": int(memory + _BYTES_PER_RANK * model.comm.size),
            "memory_limit_bytes": memory_limit(model.comm.node_size),
        }
