"""From the cells of an EMI case to the keys of a Bidomain tissue."""

import logging
from typing import Any

from ..domain.array_mesh import Mesh
from ..errors import InputError
from ..linalg import Communicator, Executor
from ..physics.model import HasCells
from .startup import CaseLike, opened

log = logging.getLogger("gpu_bddc")

_UNITS = {"sigma_i": "mS/cm", "sigma_e": "mS/cm", "surface_to_volume": "1/cm", "capacitance": "uF/cm^2"}
_ORDER_OF_A_SLAB = {2: (0, 1), 3: (0, 2, 1)}  # its fibres run along x, and a solid's sheets along z


def homogenise(
    case: CaseLike,
    *,
    executor: str | Executor = "auto",
    threads: int | None = None,
    comm: Communicator | None = None,
    mesh: Mesh | None = None,
) -> dict[str, Any]:
    """Keys of `tissue` for a slab that has the axes of the case's mesh. Every rank calls this."""
    with opened(case, executor, threads, comm, mesh, is_for_a_run=False) as problem:
        model = problem.model
        if not isinstance(model, HasCells):
            raise InputError(f"homogenise needs the cells of model 'emi', and this case is {model.case.model!r}")
        found = model.homogenised()

        for axis, inside, outside in zip("xyz", found.sigma_i, found.sigma_e):
            if inside is None:
                log.warning(
                    "one cell spans the mesh along %s, so no junction shows how it conducts: sigma_i is 0", axis
                )
            if not outside:
                log.warning("the extracellular space is closed along %s, and a tissue needs a sigma_e above 0", axis)
        if len(model.membrane.populations) > 1:
            log.warning("the membranes have several cell models or parameters, of which a tissue has one at a node")

    order = _ORDER_OF_A_SLAB[len(found.sigma_e)]
    return found._asdict() | {
        "sigma_i": [found.sigma_i[axis] or 0.0 for axis in order],
        "sigma_e": [found.sigma_e[axis] for axis in order],
    }


def as_table(keys: dict[str, Any]) -> str:
    """In TOML."""

    def written(value: Any) -> str:
        return f"[{', '.join(map(written, value))}]" if isinstance(value, list) else repr(float(f"{value:.5g}"))

    axes = "x, z, y" if len(keys["sigma_e"]) == 3 else "x, y"
    lines = [f"{key} = {written(value)}  # {_UNITS[key]}" for key, value in keys.items()]
    return "\n".join([f"[tissue]  # for a slab, whose conductivities are along {axes}", *lines])
