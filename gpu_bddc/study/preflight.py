"""Everything that can be checked before a run, without setting up its solver."""

from pathlib import Path
from typing import Any

from ..domain.array_mesh import Mesh
from ..linalg import Communicator, Executor, world
from ..memory import memory_limit
from ..physics.state import Variables
from ..results.writer import igb_writer
from ..simulation.clock import first_tick
from ..simulation.recorder import locate_probes
from ..simulation.stimuli import Stimuli
from .eikonal import Eikonal
from .eikonal_run import checked
from .footprint import Footprint, free_disk
from .protocol import as_one_run
from .startup import CaseLike, device_load, loaded, opened
from .states import StartingState


def check(
    case: CaseLike,
    *,
    executor: str | Executor = "auto",
    threads: int | None = None,
    comm: Communicator | None = None,
    mesh: Mesh | None = None,
) -> dict[str, Any]:
    """Raises InputError for a bad case; else gives its sizes, resolution, memory and disk. Every rank calls this."""
    case = loaded(case, comm or world(), mesh)
    case = as_one_run(case)
    if case.model == "eikonal":
        return checked(Eikonal(case, executor=executor, threads=threads, comm=comm))
    with opened(case, executor, threads, comm) as problem:
        model = problem.model
        case = model.case
        domain = model.domain

        start = StartingState(case.start.state, model) if case.start else None
        if start:
            start.load_cells()
        Stimuli(model)
        variables = Variables(model)
        locate_probes(model)
        if model.electrodes_in_mesh:
            for name, point in case.output.electrodes.items():
                domain.require_near(point, model.outside.nearest(point).distance, f"the electrode {name!r}")
        with model.comm.together():
            igb_writer(model, {name: variables.grid_of(name) for name in variables.saved})
        footprint = Footprint(model, start.tick if start else 0)
        footprint.require_memory()
        footprint.warn_of_disk(Path())
        load = device_load(model)
        return {
            "model": case.model,
            "executor": model.executor.name,
            "nodes": domain.node_count,
            "elements": domain.element_count,
            "membrane_points": model.sites.space.global_size,
            "fields": variables.saved,
            "steps": first_tick(case.time.end, case.time.step) - (start.tick if start else 0),
            "frames": footprint.frames,
            "bounding_box_cm": [domain.low.tolist(), domain.high.tolist()],
            "mean_edge_cm": domain.mean_edge,
            "front_width_cm": model.front_width,
            "expected_speed_error": model.expected_speed_error,
            "memory_estimate_bytes": int(footprint.memory),
            "memory_limit_bytes": memory_limit(model.comm.node_size),
            "disk_estimate_bytes": int(footprint.disk),
            "disk_free_bytes": free_disk(Path()),
            **({"gpu_estimate_bytes": int(load.needed), "gpu_free_bytes": load.free} if load else {}),
        }
