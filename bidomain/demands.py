"""What must be known of a scheme before its tissue is built."""

from dataclasses import dataclass

_FRACTION_WITHOUT_SOLIDS = 0.45  # of the memory, since rows are shorter and interfaces smaller


@dataclass(frozen=True)
class Demands:
    fields: int  # of the system that the engine solves, which sets the subdomains' size; 0 if there is none
    bytes_per_node: float  # at the peak of a run on a solid
    cell_tasks: tuple[str, ...] = ("explicit",)  # the kernels to generate: see gpu_bddc.ionic.cell_code.TASKS
    follows_fronts: bool = False  # whether its work lies where the fronts are, so that each rank needs many patches

    def bytes_per_node_in(self, dimension: int) -> float:
        return self.bytes_per_node * (1.0 if dimension == 3 else _FRACTION_WITHOUT_SOLIDS)
