"""The engine on a system of PDEs: linear elasticity of a free cube, which is pulled apart along x.

Run it with `python examples/elasticity.py`, or under `mpiexec -n 2`.

Each displacement component has its own label, so each gets its own averages. The default primal constraints, `vef`,
then keep these boxes from rotating. Vertices alone would not, and a single row or layer of boxes needs `Adaptive()`:
see the docstring of `SubdomainMatrix.from_subdomains`.
"""

from functools import reduce

import numpy as np
import scipy.sparse as sp

from gpu_bddc.linalg import Cg, ConvergenceLogger, CpuExecutor, stop, world
from gpu_bddc.substructure import Bddc, Deluxe, SubdomainMatrix

BOXES, CELLS = 3, 4  # subdomains along a side, and trilinear elements along a subdomain's side
YOUNG, POISSON = 1.0, 0.3
nodes, h = BOXES * CELLS + 1, 1 / (BOXES * CELLS)
mu = YOUNG / (2 * (1 + POISSON))
lam = 2 * mu * POISSON / (1 - 2 * POISSON)

# In one dimension: the integrals of phi_i' phi_j', of phi_i phi_j and of phi_i' phi_j.
difference = sp.eye_array(CELLS, CELLS + 1, k=1) - sp.eye_array(CELLS, CELLS + 1)
stiffness = difference.T @ difference / h
mass = sp.diags_array(abs(difference).sum(axis=0) * h / 2) - stiffness * h**2 / 6
mixed = difference.T @ abs(difference) / 2


def gradients(a, b):
    """The integrals of (d phi_i / d x_a) (d phi_j / d x_b) over a subdomain."""
    factors = {(True, True): stiffness, (True, False): mixed, (False, True): mixed.T, (False, False): mass}
    return reduce(sp.kron, [factors[axis == a, axis == b] for axis in range(3)])


# Every subdomain has the same Neumann matrix, of lambda div(u) div(w) + 2 mu strain(u) : strain(w).
laplacian = sum(gradients(a, a) for a in range(3))
local = sp.block_array(
    [[lam * gradients(a, b) + mu * (gradients(b, a) + (a == b) * laplacian) for b in range(3)] for a in range(3)]
)

# The unknowns are numbered by component, and then by node. The cube's centre is the origin.
grid = np.arange(3 * nodes**3).reshape(3, nodes, nodes, nodes)
points = np.indices(grid.shape[1:]).reshape(3, -1).T * h - 0.5
labels = np.repeat(np.arange(3), nodes**3)

# The null space of the whole body: three translations and three rotations.
translations = [labels == a for a in range(3)]
rotations = [np.cross(axis, points).T.ravel() for axis in np.eye(3)]
rigid_modes = np.array(translations + rotations, float)

comm, executor = world(), CpuExecutor()
sides = [slice(k * CELLS, (k + 1) * CELLS + 1) for k in range(BOXES)]
maps = [grid[:, i, j, k].ravel() for i in sides for j in sides for k in sides][comm.rank :: comm.size]
matrix = SubdomainMatrix.from_subdomains(
    executor, [local] * len(maps), maps, labels=labels, nullspace=rigid_modes, comm=comm
)

solver = Cg.factory(
    executor,
    preconditioner=Bddc.factory(executor, scaling=Deluxe()),
    criteria=[stop.RelativeResidual(1e-10), stop.Iterations(100)],
).generate(matrix)
log = ConvergenceLogger()
solver.add_logger(log)

# A unit tension on the faces x = -1/2 and x = 1/2. A rank's vectors hold the unknowns matrix.space.ids.
widths = h * np.r_[0.5, np.ones(nodes - 2), 0.5]
load = np.zeros(grid.shape)
load[0, 0] = -np.outer(widths, widths)
load[0, -1] = np.outer(widths, widths)
ids = matrix.space.ids
u = matrix.space.zeros()
solver.apply(executor.array(load.ravel()[ids]), u)

# The strain is uniform, and u is known up to a rigid motion. About the centre, the rigid modes are orthogonal.
exact = (points * [1, -POISSON, -POISSON] / YOUNG).T.ravel()
deviation = executor.to_host(u) - exact[ids]
for mode in rigid_modes:
    deviation -= mode[ids] * matrix.space.dot(executor.array(mode[ids]), u) / (mode @ mode)
error = comm.max(np.abs(deviation).max(initial=0))
if comm.rank == 0:
    print(f"{log.last.iterations} iterations, condition {log.last.condition:.2f}, largest error {error:.1e}")
