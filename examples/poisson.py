"""The engine on another PDE: Poisson's equation on the unit square, from SciPy subdomain matrices.

Run it with `python examples/poisson.py`, or under `mpiexec -n 2`.
"""

import numpy as np
import scipy.sparse as sp

from gpu_bddc.linalg import Cg, ConvergenceLogger, CpuExecutor, stop, world
from gpu_bddc.substructure import Bddc, Deluxe, SubdomainMatrix

BOXES, CELLS = 8, 12  # subdomains along a side, and bilinear elements along a subdomain's side
nodes, h = BOXES * CELLS + 1, 1 / (BOXES * CELLS)

# Every subdomain has the same Neumann matrix, a sum of Kronecker products of one-dimensional matrices.
difference = sp.eye_array(CELLS, CELLS + 1, k=1) - sp.eye_array(CELLS, CELLS + 1)
stiffness = difference.T @ difference / h
mass = sp.diags_array(abs(difference).sum(axis=0) * h / 2) - stiffness * h**2 / 6
local = sp.kron(stiffness, mass) + sp.kron(mass, stiffness)

comm, executor = world(), CpuExecutor()
grid = np.arange(nodes**2).reshape(nodes, nodes)
corners = [(i * CELLS, j * CELLS) for i in range(BOXES) for j in range(BOXES)]
maps = [grid[i : i + CELLS + 1, j : j + CELLS + 1].ravel() for i, j in corners[comm.rank :: comm.size]]
matrix = SubdomainMatrix.from_subdomains(executor, [local] * len(maps), maps, nullspace=np.ones(nodes**2), comm=comm)

solver = Cg.factory(
    executor,
    preconditioner=Bddc.factory(executor, scaling=Deluxe()),
    criteria=[stop.RelativeResidual(1e-10), stop.Iterations(100)],
).generate(matrix)
log = ConvergenceLogger()
solver.add_logger(log)

# -laplace(u) = 2 pi^2 u for u = cos(pi x) cos(pi y). A rank's vectors hold the unknowns matrix.space.ids.
x, y = np.array(np.divmod(matrix.space.ids, nodes)) * h
exact = np.cos(np.pi * x) * np.cos(np.pi * y)
area = h**2 * np.where(np.isclose(x * (1 - x), 0), 0.5, 1) * np.where(np.isclose(y * (1 - y), 0), 0.5, 1)
u = matrix.space.zeros()
solver.apply(executor.array(2 * np.pi**2 * area * exact), u)

mean = matrix.space.dot(executor.array(area), u)
error = comm.max(np.abs(executor.to_host(u) - mean - exact).max())
if comm.rank == 0:
    print(f"{log.last.iterations} iterations, condition {log.last.condition:.2f}, largest error {error:.1e}")
