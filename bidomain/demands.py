"""What must be known of a scheme before its tissue is built."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Demands:
    fields: int  # of the system that the engine solves, which sets the subdomains' size; 0 if there is none
    bytes_per_node: float  # a rough figure for a whole run, by which a mesh that cannot fit is refused
    cell_tasks: tuple[str, ...] = ("explicit",)  # the kernels to generate: see gpu_bddc.ionic.population.TASKS
    follows_fronts: bool = False  # whether its work lies where the fronts are, so that each rank needs many patches
