"""Each hot kernel's time on the Bidomain wall, beside that of a plain copy."""

import itertools
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from bidomain.multirate.tiled_tissue import TiledTissue
from bidomain.tissue import Tissue
from gpu_bddc.linalg import Executor
from gpu_bddc.linalg.crossings import Detector, rows_at_start
from gpu_bddc.linalg.tally import Tally
from gpu_bddc.study.startup import opened

from ..bandwidth import KernelCalls, engine_calls
from .cases import wall
from .job import Context

_REPEATS = 9
_COPIED_BYTES = 1 << 30  # twenty times an H100's cache
_SMALL_COPIED_BYTES = 1 << 16
_VOLTAGES = (-85, 30)  # mV, over which the cells are spread, since they look their rates up in tables


def hot_kernels(context: Context) -> None:
    start = context.clock()
    with opened(
        wall(context.is_small, time_scheme="multirate", time_mass="blended"), context.executor, 1, None
    ) as problem:
        tissue = problem.model
        executor = tissue.executor
        prepare, calls = _tile_calls(tissue)
        calls |= engine_calls(tissue, problem.main_matrix()) | _vector_calls(tissue)

        # A read of this comes before every call. It empties the caches, and keeps a GPU busy during the launch.
        source = executor.zeros(1, (_SMALL_COPIED_BYTES if context.is_small else _COPIED_BYTES) // 8)
        source += executor.xp.arange(source.size)
        target = executor.zeros(source.size)
        distance = executor.zeros(1)

        def flush() -> None:
            prepare()
            executor.kernels.max_distance(source[0], target, distance)

        calls = {"copy": (partial(executor.xp.copyto, target, source[0]), 2 * source.nbytes)} | calls
        for work, _ in calls.values():
            flush()
            work()
        executor.kernels.synchronize()
        context.record(nodes=tissue.domain.node_count, setup_seconds=context.clock() - start)

        kernels = {}
        with context.turn():
            for name, (work, size) in calls.items():
                seconds = [_seconds_after(flush, work, executor) for _ in range(_REPEATS)]
                kernels[name] = {"seconds": float(np.median(seconds)), "bytes": int(size)}
                context.record(kernels=kernels)


def _seconds_after(flush: Callable[[], object], work: Callable[[], object], executor: Executor) -> float:
    flush()
    if executor.kernels.on_host:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start
    cuda = executor.xp.cuda
    before, after = cuda.Event(), cuda.Event()
    before.record()
    work()
    after.record()
    after.synchronize()
    return cuda.get_elapsed_time(before, after) / 1000


def _tile_calls(tissue: Tissue) -> tuple[Callable[[], None], KernelCalls]:
    """The first makes every tile due for one tick. The bytes are those of the rows that a kernel must read or write."""
    executor = tissue.executor
    membrane = tissue.membrane
    executor.copy(executor.array(np.linspace(*_VOLTAGES, len(membrane.v))), membrane.v)
    membrane.write("v", membrane.v)

    tiled = TiledTissue(membrane, tissue.unassembled_matrices(), tissue.case.time, tissue.watch)
    tiled.start(0, [Detector(0.0, 0.9, executor.array(rows_at_start(executor.to_host(membrane.v), 0.0, lists=False)))])
    tiles = tiled.tiles
    kernels = executor.kernels.tile_kernels(tiles)
    maps = executor.zeros(6, tiled.tiling.slots.size)
    step = tiles.tick
    ticks = itertools.count()

    def plan() -> None:
        kernels.plan(next(ticks), 1)

    def begin() -> None:
        kernels.begin(step, 0.0, 0.0, 0.9, 10.0, 0.01, maps)

    def prepare() -> None:
        plan()
        begin()
        tiles.sweeps.wanted.fill(1)

    row = tiles.sweeps.product.nbytes
    states = 2 * membrane.state_count * row
    matrix = sum(each.nbytes for each in tiles.matrix)
    return prepare, {
        "tiles: plan": (plan, 2 * sum(each.nbytes for each in tiles.clocks)),
        "tiles: begin": (begin, 16 * row),
        "tiles: ten Tusscher": (partial(tiled.cells.run, step, 0.0, tiles.slots, tiles.due), states + 17 * row),
        "tiles: first product": (partial(kernels.multiply, 0, 0.0), matrix + 6 * row),
        "tiles: later product": (partial(kernels.multiply, 1, 0.0), matrix + 1.5 * row),
        "tiles: relax": (partial(kernels.relax, 1, 0.0, 0.0, step), 5.5 * row),
        "tiles: finish": (partial(kernels.finish, 0.0), 13 * row),
        "ten Tusscher": (partial(membrane.run, "explicit", step, 0.0), states + 3 * row),
    }


def _vector_calls(tissue: Tissue) -> KernelCalls:
    """Those of CG, whose state is that of a solve under way, and of its guess."""
    executor = tissue.executor
    kernels = executor.kernels
    space = tissue.sites.space
    rows = executor.array(np.random.default_rng(0).random((17, space.size)))
    z, w, p, s, x, r = rows[:6]
    state = executor.array(np.full(len(Tally(executor, space.comm).state), 0.5))
    return {
        "axpby": (partial(kernels.axpby, 0.5, z, 0.5, w), 3 * z.nbytes),
        "CG's inner products": (partial(kernels.cg_dots, r, z, w, s, space.counted, executor.zeros(9)), 4 * z.nbytes),
        "CG's update": (partial(kernels.cg_update, state, z, w, p, s, x, r), 10 * z.nbytes),
        "guess (combine)": (partial(kernels.combine, rows[1:], executor.array(np.full(16, 0.01)), z), 18 * z.nbytes),
    }
