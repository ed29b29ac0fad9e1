"""A strand of myocytes as a network of resistors, after Kucera, Rohr and Rudy (2002). It shares only the cell model.

A cell is a cable, and so is the space beside it. A cleft is a square grid of resistors. Two of its edges lie in that
space, and the other two on the insulated boundary. Lengths are in cm, times in ms and conductances in mS.
"""

from itertools import count, product

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gpu_bddc.ionic.model import CellModel, factor_on
from gpu_bddc.ionic.population import Population
from gpu_bddc.linalg import CpuExecutor

LENGTH, PITCH, SIDE = 0.01, 0.002, 0.0015
SIGMA_I = SIGMA_E = 6.67
MODEL = "luo-rudy-1991"


def activation_of_cells(cells, width, share, resistance, step, end, current, segments=8, grid=3):
    """The time at which v passes -30 mV in the middle of each cell. The first gets the `current` for 1 ms."""
    numbers = {}
    counter = count()

    def node(*name):
        return numbers[name] if name in numbers else numbers.setdefault(name, next(counter))

    def in_cleft(cell, j, k):
        return node("outside", cell * segments) if 0 in (j, k) else node("cleft", cell, j, k)

    resistors, patches, middles = [], [], []  # a patch: inner node, outer node, area, whether on a disc, its cell
    dx, h = LENGTH / segments, SIDE / grid
    ends = [0.5, *[1] * (grid - 1), 0.5]
    for cell in range(cells):
        for i in range(segments + 1):
            inside, outside = node("cell", cell, i), node("outside", cell * segments + i)
            middles += [len(patches)] * (2 * i == segments)
            patches.append((inside, outside, 2 * SIDE * dx / (2 if i in (0, segments) else 1), False, cell))
            if i:
                resistors.append((node("cell", cell, i - 1), inside, SIGMA_I * SIDE**2 / dx))
                resistors.append(
                    (node("outside", cell * segments + i - 1), outside, SIGMA_E * (PITCH**2 - SIDE**2) / dx)
                )
        if not cell:
            continue
        left, right = node("cell", cell - 1, segments), node("cell", cell, 0)
        resistors.append((left, right, SIDE**2 / resistance))
        for j, k in product(range(grid + 1), repeat=2):
            area = ends[j] * ends[k] * h**2
            patches += [
                (left, in_cleft(cell, j, k), area, True, cell - 1),
                (right, in_cleft(cell, j, k), area, True, cell),
            ]
            resistors += [(in_cleft(cell, j - 1, k), in_cleft(cell, j, k), SIGMA_E * width * ends[k])] if j else []
            resistors += [(in_cleft(cell, j, k - 1), in_cleft(cell, j, k), SIGMA_E * width * ends[j])] if k else []

    inner, outer, areas, on_disc, owner = map(np.array, zip(*patches))
    first, second, conductances = map(np.array, zip(*resistors))
    identity = sp.eye_array(len(numbers), format="csr")
    across, along = identity[inner] - identity[outer], identity[first] - identity[second]
    matrix = across.T @ sp.diags_array(areas) @ across + step * along.T @ sp.diags_array(conductances) @ along
    solve = splu(sp.csc_array(matrix + identity[[1]].T @ identity[[1]])).solve  # with one node grounded

    of_discs, whole = np.bincount(owner, areas * on_disc)[owner], np.bincount(owner, areas)[owner]
    sodium = np.where(on_disc, share * whole / of_discs, (1 - share) * whole / (whole - of_discs)) if share else 1.0
    model = CellModel(MODEL)
    membrane = Population(
        CpuExecutor(), model, len(areas), {factor_on(model.resolve("G_Na", model.parameters, "")): sodium}
    )

    times = np.full(cells, np.nan)
    for tick in range(round(end / step)):
        before = membrane["v"][middles]
        membrane["stimulus"][:] = current * (owner == 0) * (tick * step < 1)
        membrane.run("explicit", step, tick * step)
        membrane["v"][:] = across @ solve(across.T @ (areas * membrane["v"]))
        after = membrane["v"][middles]
        is_new = np.isnan(times) & (after > -30)
        times[is_new] = step * (tick + (-30 - before[is_new]) / (after - before)[is_new])
        if np.isfinite(times[-1]):
            break
    return times
