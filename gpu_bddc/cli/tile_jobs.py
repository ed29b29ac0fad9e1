"""The self-test's jobs for the kernels of `multirate` and of the thickened front."""

import numpy as np
import scipy.sparse as sp

from ..ionic.midpoint import ErrorControl
from ..ionic.model import CellModel
from ..ionic.population import Population
from ..linalg import Executor
from ..linalg.crossings import rows_at_start
from ..linalg.fronts import FRONT_ROWS, SUMS, Stencil
from ..linalg.indexing import offsets, round_up_divide
from ..linalg.tile_matrix import TilePacker
from ..linalg.tiles import SLOT_ROWS, TILE, Clocks, Sweeps, TileMatrix, Tiles


def tile_steps(executor: Executor, size: int) -> np.ndarray:
    """A ring of sites with random couplings. Random slopes stand in for the cells, and set the tiles' steps apart."""
    random = np.random.default_rng(size)
    count = min(round_up_divide(size, TILE), 20)
    tiles = _random_tiles(executor, count, random)
    kernels = executor.kernels.tile_kernels(tiles)
    slope = tiles.slots[SLOT_ROWS.index("slope")]
    maps, listed = (executor.array(rows_at_start(np.zeros(TILE * count), 0.01, lists)) for lists in (False, True))
    kicks = random.normal(size=TILE * count) * np.repeat(10.0 ** -(np.arange(count) % 4), TILE)

    origin = 0
    for tick, most in enumerate((4, 1, 2, 1, 4, 1, 2, 1)):
        if tick == 5:
            kernels.balance(0.1 * tick)
            kernels.rebase(0.1 * tick)
            origin = tick
        age = 0.1 * (tick - origin)
        kernels.plan(tick, most)
        kernels.track(0.1 * tick, age, 0.01, 0.5, 3.0, 0.2, listed)
        kernels.begin(0.1 * tick, age, 0.01, 0.9, 3.0, 0.2, maps)
        executor.kernels.axpby(np.cos(tick), executor.array(kicks), 1.0, slope)
        kernels.sweep(3, None if tick % 2 else lambda: None, age, 0.05, 0.2)  # with a halo, in two parts
        kernels.finish(age)

    v = executor.zeros(TILE * count)
    kernels.sample(executor.indices(random.permutation(len(v))), 1.0, v)
    cells_rows = tiles.slots[: SLOT_ROWS.index("diffusion rate")]
    found = [executor.to_host(array).ravel() for array in (v, maps, listed, tiles.owed, tiles.clocks.count, cells_rows)]
    return np.nan_to_num(np.concatenate(found), nan=-1.0, posinf=-2.0)


def _random_tiles(executor: Executor, count: int, random: np.random.Generator) -> Tiles:
    slots = np.arange(TILE * count)
    shifts = np.array([1, 7, -21, *range(48, 200, TILE)])[:, None]  # more columns than a GPU stages
    entries = -random.random((len(shifts), len(slots))) * np.where(shifts < 48, 1.0, 0.01)
    pairs = np.tile(slots, len(shifts)), ((slots + shifts) % max(len(slots), 1)).ravel()
    stiffness = sp.csr_array((entries.ravel(), pairs), (len(slots),) * 2)
    packer = TilePacker(len(slots))
    packer.add(stiffness, stiffness * -0.1, np.ones(len(slots)), slots)
    matrix = packer.finish()

    clocks = Clocks(*(executor.zeros(count) for _ in Clocks._fields))
    clocks.limit.fill(1.0)
    sweeps = Sweeps(
        inertia=executor.array(random.uniform(0.5, 1, len(slots) * (count % 2))),
        stiff=executor.array(np.full(len(slots), 6.0), np.float32),
        stiffest=executor.array(np.full(count, 6.0)),
        counts=executor.indices(random.integers(1, 4, (3, count))),
        horizons=executor.array(np.outer([0.1, 0.22, 0.6], np.ones(count))),
        wanted=executor.indices(np.zeros(count)),
        gains=executor.zeros(2, count),
        product=executor.zeros(len(slots)),
        residual=executor.xp.zeros(len(slots), np.float32),
        direction=executor.xp.zeros(len(slots), np.float32),
        change=executor.xp.zeros(len(slots), np.float32),
    )
    return Tiles(
        tick=0.1,
        accuracy=0.02,
        voltage_scale=20.0,
        least_mass=0.5,
        negligible=0.02,
        few_sweeps=2,
        slots=executor.zeros(len(SLOT_ROWS), len(slots)),
        due=executor.indices(np.zeros(count)),
        charge=executor.zeros(len(slots)),
        owed=executor.zeros(len(slots)),
        source=executor.array(0.01 * random.normal(size=(2, len(slots)))),
        clocks=clocks,
        matrix=TileMatrix(*map(executor.kernels.to_device, matrix)),
        sweeps=sweeps,
    )


def tile_cells(executor: Executor, size: int) -> np.ndarray:
    """Two tiles of another population come first, and every third of these sleeps. Some need substeps."""
    count = round_up_divide(size, TILE)
    cells = Population(executor, CellModel("ten-tusscher-2006-epi"), TILE * count)
    rows = np.full((len(SLOT_ROWS), TILE * (count + 2)), 0.01)
    rows[[SLOT_ROWS.index("v"), SLOT_ROWS.index("base")]] = np.linspace(-160, 60, rows.shape[1])
    slots = executor.array(rows)
    cells.tile_kernel(ErrorControl(2e-3, 1e-3, 100))(0.5, 0.2, slots, executor.indices((np.arange(count) + 1) % 3), 2)
    states = [executor.to_host(cells[row]) for row in cells.rows]
    return np.concatenate([executor.to_host(slots).ravel(), *states])


def front_sums(executor: Executor, size: int) -> np.ndarray:
    """Random rows, half of whose entries are 0, on a random stencil. Every third tile sleeps."""
    random = np.random.default_rng(size)
    count = min(round_up_divide(size, TILE), 20)
    slots = TILE * count
    rows = random.normal(size=(len(SLOT_ROWS) + len(FRONT_ROWS), slots + 8))
    rows *= random.random(rows.shape) < 0.5
    starts = offsets(random.integers(0, 9, slots)).astype(np.int64)
    columns = random.integers(0, max(slots, 1), starts[-1], dtype=np.int32)
    weights = random.normal(size=(starts[-1], 3)).astype(np.float32)
    stencil = Stencil(*map(executor.kernels.to_device, (starts, columns, weights)))

    sums, is_rising = executor.zeros(len(SUMS) * slots), executor.indices(np.ones(count))
    due = executor.indices((np.arange(count) + 1) % 3)
    executor.kernels.differentiate_front(stencil, executor.array(rows), due, 0.3, sums, is_rising)
    return np.concatenate([executor.to_host(sums), executor.to_host(is_rising)])
