"""Small jobs for every kernel and both models, whose answers must agree between executors."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..case.toml_file import load_case
from ..fem.arrivals import Arrivals, Seeds
from ..fem.assembly import Assembler
from ..ionic.model import CellModel
from ..ionic.population import Population
from ..linalg import Executor, stop
from ..linalg.blocks import BlockBuilder, BlockProduct
from ..linalg.comm import SERIAL
from ..linalg.crossings import rows_at_start
from ..linalg.eikonal import PAIRS
from ..linalg.space import Space
from ..linalg.tally import Tally
from ..mesh import grids
from ..mesh.mesh import Block
from ..study.simulation import Simulation
from .tile_jobs import front_sums, tile_cells, tile_steps

Job = Callable[[Executor, int], np.ndarray]
"""job(executor, size) gives the same numbers on every executor."""


def _vectors(executor: Executor, size: int) -> np.ndarray:
    random = np.random.default_rng(size)
    kernels = executor.kernels
    rows = executor.array(random.normal(size=(7, size)))
    order = executor.indices(random.permutation(size))
    z, w, x, r, y = (rows[k] for k in range(2, 7))

    kernels.axpby(0.5, z, -2.0, w)
    kernels.multiply(z, w, y)
    kernels.gather(x, order, z)
    kernels.scatter(r, order, w)
    kernels.combine(rows[:5], executor.array(random.normal(size=5)), y)
    kernels.mix_rows(executor.array(random.normal(size=(3, 7))), rows)
    return executor.to_host(rows)


def _cg_steps(executor: Executor, size: int) -> np.ndarray:
    """On a diagonal matrix, with more iterations than the target needs."""
    random = np.random.default_rng(size)
    kernels = executor.kernels
    diagonal = executor.array(1 + random.random(size))
    owned = executor.array(np.ones(size), np.uint8)
    rows = executor.array(random.normal(size=(6, size)))
    z, w, p, s, x, r = (rows[k] for k in range(6))
    dots = executor.zeros(9)

    tally = Tally(executor, SERIAL)
    for square in (tally.rhs_square, tally.start_square):
        kernels.dots(rows[5:], r, owned, square)
    tally.set_limits([stop.RelativeResidual(0.1)], finds_change=True)
    tally.start()
    for _ in range(6):
        executor.copy(r, z)
        kernels.multiply(diagonal, z, w)
        kernels.cg_dots(r, z, w, s, owned, dots)
        kernels.cg_scalars(dots, tally.state)
        kernels.cg_update(tally.state, z, w, p, s, x, r)
    return np.concatenate([executor.to_host(rows).ravel(), executor.to_host(tally.state) / (1 + size)])


def _reductions(executor: Executor, size: int) -> np.ndarray:
    random = np.random.default_rng(size)
    rows = executor.array(random.normal(size=(6, size)))
    owned = executor.array(random.random(size) < 0.8, np.uint8)
    out = executor.zeros(4, 9)

    executor.kernels.dots(rows, rows[1], owned, out[0])
    executor.kernels.cg_dots(rows[0], rows[1], rows[2], rows[3], owned, out[1])
    executor.kernels.max_distance(rows[0], rows[1], out[2])
    executor.kernels.dense_product(rows, rows[2], out[3, :6])
    return executor.to_host(out)


def _crossings(executor: Executor, size: int) -> np.ndarray:
    v = np.random.default_rng(size).normal(size=(12, size))
    found = []
    for recovery, lists in ((0.9, False), (0.7, True), (0.0, True)):
        rows = executor.array(rows_at_start(v[0], 0.5, lists))
        for number, row in enumerate(v[1:]):
            executor.kernels.track_crossings(executor.array(row), number, 1.0, 0.5, recovery, 0.3, 0.2, rows)
        found.append(executor.to_host(rows))
    return np.nan_to_num(np.vstack(found), nan=-2.0, posinf=-3.0)


def _applied(executor: Executor, product: Any, rows: int, columns: int) -> np.ndarray:
    """Once in place of a y that must not be read, and once added to it."""
    x = executor.array(np.sin(np.arange(columns) + 1))
    y = executor.array(np.full(rows, np.nan))
    product(x, y, 2.0, False)
    product(x, y, -0.5, True)
    return executor.to_host(y)


def _sparse_values(random: np.random.Generator, shape: tuple[int, int], fraction: float) -> np.ndarray:
    return random.normal(size=shape) * (random.random(shape) < fraction)


def _sparse(executor: Executor, size: int) -> np.ndarray:
    random = np.random.default_rng(size)
    columns = 70
    found = []
    for fraction in (0.02, 0.2, 0.9):
        matrix = sp.csr_array(_sparse_values(random, (size, columns), fraction))
        found.append(_applied(executor, executor.kernels.sparse_product(matrix), size, columns))
    return np.array(found)


def _triangular(executor: Executor, size: int) -> np.ndarray:
    random = np.random.default_rng(size)
    sizes = (min(size, 300) + 1, 1, 37)
    whole = sp.block_diag([_sparse_values(random, (n, n), 0.3) / n for n in sizes], format="csr")
    whole.eliminate_zeros()
    x = executor.array(random.normal(size=sum(sizes)))
    diagonal = 1 + random.random(sum(sizes))
    starts = np.cumsum([0, *sizes])

    executor.kernels.triangular_solver(sp.csr_array(sp.tril(whole, -1)), diagonal, starts, True)(x)
    executor.kernels.triangular_solver(sp.csr_array(sp.triu(whole, 1)), diagonal, starts, False)(x)
    return executor.to_host(x)


def _blocks(dtype: Any, executor: Executor, size: int) -> np.ndarray:
    random = np.random.default_rng(size)
    length = 400
    largest = min(size, 300) + 1
    found = []
    for symmetric in (True, False):
        builder = BlockBuilder(executor, (length, length), symmetric, dtype)
        for height, width in ((largest, 5), (16, largest), (1, 1), (129, 131)):
            rows = random.permutation(length)[None, :height]
            block = random.normal(size=(1, height, width))
            if symmetric:
                builder.add(executor.array(block @ block.swapaxes(1, 2)), rows, rows)
            else:
                builder.add(executor.array(block), rows, random.permutation(length)[None, :width])
        batch = builder.batch()
        found += [_applied(executor, BlockProduct(executor, batch, flag), length, length) for flag in (False, True)]
    return np.array(found)


def _inverses(executor: Executor, size: int) -> np.ndarray:
    """Two are permuted, so that they need pivots. The third has unused rows in between."""
    random = np.random.default_rng(size)
    n = min(size, 150) + 1
    dense = random.normal(size=(3, n, n)) + 20 * np.eye(n)[random.permutation(n)]
    scales = 1 + random.random((3, n))
    dense[2] = 20 * np.eye(n) + random.normal(size=(n, n))
    scales[2, ::3] = 0
    blocks = executor.array(dense)
    found = executor.kernels.invert_blocks(blocks, scales), executor.kernels.solve_blocks(blocks, blocks[::-1] * 0.05)
    return np.array([executor.to_host(each) for each in found])


def _assembly(executor: Executor, size: int) -> np.ndarray:
    random = np.random.default_rng(size)

    def assembled(dimension: int, simplices: bool) -> np.ndarray:
        elements = [min(size, 40) + 1, 2, 2][:dimension]
        mesh = grids.slab(elements, elements, (0, 0), simplices).whole()
        blocks = mesh.blocks
        if blocks[0].kind == "hexahedron":
            blocks += [Block("wedge", blocks[0].nodes[:, [0, 1, 2, 4, 5, 6]]), Block("pyramid", blocks[0].nodes[:, :5])]
        factor = random.normal(size=(3, 3))
        assembler = Assembler(executor, mesh.points + 0.1 * random.random(mesh.points.shape), blocks)
        return assembler.matrix(lambda _: (factor @ factor.T, 3.0)).data

    kinds = ((1, False), (2, False), (2, True), (3, False), (3, True))
    return np.concatenate([assembled(dimension, simplices) for dimension, simplices in kinds])


def _eikonal(executor: Executor, size: int) -> np.ndarray:
    """Both schemes, on lines, sheets and solids with metrics of all kinds, and some scar."""
    random = np.random.default_rng(size)
    found = []
    for elements, simplices in (
        ([size + 1], False),
        ([size % 13 + 1, 3], False),
        ([size % 7 + 2, 3, 2], size % 2 == 0),
    ):
        mesh = grids.slab(elements, elements, (0, 0), simplices).whole()
        points = mesh.points + 0.2 * random.random(mesh.points.shape)
        factors = np.eye(3) + 0.3 * random.normal(size=(mesh.element_count, 3, 3))
        metrics = (factors @ factors.swapaxes(1, 2))[:, *np.transpose(PAIRS)].astype(np.float32, order="C")
        source = np.concatenate([points[0], [0.5], metrics[0]])
        metrics[5::9] = np.nan

        arrivals = Arrivals(Space(executor, SERIAL, mesh.ids), Assembler(executor, points, mesh.blocks))
        arrivals.measure(metrics)
        seeds = Seeds(np.array([0, len(points) - 1]), np.array([0.5, 2.0]))
        found += [arrivals.solve(seeds), arrivals.solve(seeds, np.array([source, source + 3 * np.eye(10)[0]]))]
    return np.nan_to_num(np.concatenate(found), posinf=-1.0)


def _cells(name: str, executor: Executor, size: int) -> np.ndarray:
    cells = Population(executor, CellModel(name), size, initial={"v": np.linspace(-160, 60, size)})
    cells.run("explicit", 0.01, 0.0, 3)
    return np.array([executor.to_host(cells[row]) for row in cells.rows])


KERNEL_JOBS: dict[str, tuple[Job, float]] = {
    "vectors": (_vectors, 1e-13),
    "cg steps": (_cg_steps, 1e-12),
    "reductions": (_reductions, 1e-12),
    "crossings": (_crossings, 1e-13),
    "tiles": (tile_steps, 1e-6),
    "thickened fronts": (front_sums, 1e-12),
    "eikonal fronts": (_eikonal, 1e-5),
    "sparse products": (_sparse, 1e-13),
    "triangular solves": (_triangular, 1e-12),
    "float64 blocks": (partial(_blocks, np.float64), 1e-13),
    "float32 blocks": (partial(_blocks, np.float32), 1e-5),
    "int16 blocks": (partial(_blocks, np.int16), 1e-5),
    "inverses": (_inverses, 1e-12),
    "assembly": (_assembly, 1e-12),
    "rogers-mcculloch": (partial(_cells, "rogers-mcculloch"), 1e-12),
    "ten tusscher": (partial(_cells, "ten-tusscher-2006-epi"), 1e-6),
    "ten tusscher in tiles": (tile_cells, 1e-5),
}
"""Each with the difference from the reference that is allowed, relative to the largest value."""

SMALL_CASES: dict[str, dict[str, Any]] = {
    "bidomain": {
        "model": "bidomain",
        "mesh": {"shape": "slab", "size": [0.08, 0.06, 0.03], "elements": [8, 6, 3]},
        "fibres": {"angles": [60, -30]},
        "tissue": {"ionic_model": "rogers-mcculloch", "sigma_i": [3, 0.3, 0.3], "sigma_e": [2, 1.4, 1.4]},
        "stimulus": [{"sphere": {"center": [0, 0, 0], "radius": 0.03}, "current": 2e5, "duration": 1}],
        "time": {"step": 0.05, "end": 0.25},
        "solver": {"subdomains": [2, 2, 1], "rtol": 1e-9},
    },
    "emi": {
        "model": "emi",
        "mesh": {"shape": "cross", "cells": [2, 1, 1], "cell_size": [0.01, 0.002, 0.002]},
        "tissue": {"ionic_model": "aliev-panfilov", "sigma_i": 3, "sigma_e": 20},
        "stimulus": [{"tags": [1], "current": 200, "duration": 1}],
        "time": {"step": 0.05, "end": 0.25},
        "solver": {"rtol": 1e-9},
    },
}
SMALL_CASES["multirate"] = SMALL_CASES["bidomain"] | {
    "model": "monodomain",  # whose answer does not hang on where a loose solve stops
    "time": {"scheme": "multirate", "mass": "blended", "step": 0.05, "end": 0.25},
}


def model_job(name: str, executor: Executor, steps: int) -> np.ndarray:
    case = load_case(SMALL_CASES[name])
    with Simulation(case, executor=executor, comm=SERIAL) as simulation:
        simulation.advance(steps * case.time.step)
        return np.nan_to_num(np.concatenate([simulation.get(name) for name in simulation.model.grid_of_field]))


def difference(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.abs(found - expected).max(initial=0) / np.abs(expected).max(initial=1e-300))
