"""A run of a .par file that an earlier release began must go on as that release translated it."""

import logging

from ..schema import Case

log = logging.getLogger("gpu_bddc")


def as_begun(case: Case, stored: Case | None) -> Case:
    """The case to resume with, from today's translation and that in the folder. Only today's sets `border_cells`."""
    if stored is None or stored.tissue.border_cells == case.tissue.border_cells:
        return case
    log.warning(
        "an earlier release began this run, so it keeps the cells, regions and conductivities of its case.json, and "
        "its source of electrograms. A new run follows openCARP more closely"
    )
    of_output = {key: getattr(stored.output, key) for key in ("source", "activation_threshold", "igb_files")}
    return case.model_copy(
        update={
            "tissue": stored.tissue,
            "region": stored.region,
            "mesh": case.mesh.model_copy(update={"mixed_width": stored.mesh.mixed_width}),
            "output": case.output.model_copy(update=of_output),
        }
    )
