"""The domain of a case of tissue by itself, for work that needs no model."""

import numpy as np

from ..case.schema import Case
from ..linalg import Communicator, Executor
from .domain import Domain
from .generated_meshes import generated_domain, require_room, tissue_grid
from .mesh_files import Cutting, file_domain

_BYTES_PER_NODE = 200  # beyond the mesh's own


def plain_domain(case: Case, executor: Executor, comm: Communicator) -> Domain:
    """With one subdomain for each rank, unless the case asks for others. Collective."""
    if not case.mesh.is_grid:
        return file_domain(case, executor, comm, lambda _: _BYTES_PER_NODE, lambda _: Cutting(np.ones(1)))
    require_room(executor, comm, case.mesh.voxels, case.mesh.voxels, _BYTES_PER_NODE)
    grid = tissue_grid(case)
    return generated_domain(case, comm, grid, [comm.size] + [1] * (len(grid.voxels) - 1))
