"""Everything that can be checked before a run, without setting up its solver."""

from typing import Any

from ..linalg import Communicator, Executor
from ..memory import memory_limit, memory_of_run
from ..physics.device_memory import peak_load
from .clock import first_tick
from .recorder import locate_probes
from .startup import CaseLike, opened
from .states import StartingState
from .stimuli import Stimuli


def check(
    case: CaseLike, *, executor: str | Executor = "auto", threads: int | None = None, comm: Communicator | None = None
) -> dict[str, Any]:
    """Raises InputError for a bad case; else gives its sizes, resolution and memory. Every rank calls this."""
    with opened(case, executor, threads, comm) as problem:
        model = problem.model
        case = model.case
        domain = model.domain

        first = StartingState(case.start.state, model).tick if case.start else 0
        Stimuli(model)
        locate_probes(model)
        if model.electrodes_in_mesh:
            for name, point in case.output.electrodes.items():
                domain.require_near(point, 0.0, f"the electrode {name!r}")
        memory = memory_of_run(domain.node_count, domain.element_count, model.bytes_per_node, model.comm.size)
        load = peak_load(model)
        return {
            "model": case.model,
            "executor": model.executor.name,
            "nodes": domain.node_count,
            "elements": domain.element_count,
            "membrane_points": model.sites.space.global_size,
            "steps": first_tick(case.time.end, case.time.step) - first,
            "bounding_box_cm": [domain.low.tolist(), domain.high.tolist()],
            "mean_edge_cm": domain.mean_edge,
            "front_width_cm": model.front_width,
            "memory_estimate_bytes": int(memory),
            "memory_limit_bytes": memory_limit(model.comm.node_size),
            **({"gpu_estimate_bytes": int(load.needed), "gpu_free_bytes": load.free} if load else {}),
        }
