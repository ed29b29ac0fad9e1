"""Each hot kernel's fraction of the read bandwidth of one core, and the bytes that an iteration moves."""

import time
from collections.abc import Callable
from functools import partial

import numba
import numpy as np

from gpu_bddc.physics.model import Model
from gpu_bddc.study.startup import opened
from gpu_bddc.substructure import SubdomainMatrix

from .common import Row, case, show, slab

KernelCalls = dict[str, tuple[Callable[[], object], int]]
"""By name: a call, and the bytes that it must move."""


@numba.njit(fastmath=True)
def _read(rows: np.ndarray) -> float:
    """Four streams at once, which one core reads faster than a single one."""
    total = 0.0
    for i in range(rows.shape[1]):
        total += (rows[0, i] + rows[1, i]) + (rows[2, i] + rows[3, i])
    return total


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def engine_calls(model: Model, matrix: SubdomainMatrix) -> KernelCalls:
    """The products of an iteration and of its guess."""
    executor = model.executor
    kernels = executor.kernels
    bddc = model.solvers.generate(matrix).preconditioner
    inverse = bddc.inverse.operators
    interface = bddc.reduced_matrix.space
    x, y, coarse = interface.zeros() + 1, interface.zeros(), executor.zeros(bddc.coarse_size) + 1
    products = {
        "Neumann blocks": (inverse.neumann, x, y),
        "interior inverses": (bddc.interiors.inverse, bddc.interiors.b + 1, bddc.interiors.x),
        "coarse basis": (inverse.basis, coarse, y),
        "its transpose": (inverse.cobasis, x, coarse.copy()),
    }
    calls = {
        f"{name} ({p.dtype})": (partial(p, a, b, 1.0, False), p.bytes_read + a.nbytes + b.nbytes)
        for name, (p, a, b) in products.items()
    }

    whole, basis = matrix.assembled(), executor.zeros(16, matrix.space.size) + 1
    sparse = partial(kernels.sparse_product(whole), basis[0], basis[1].copy(), 1.0, False)
    dots = partial(kernels.dots, basis, basis[0], matrix.space.counted, executor.zeros(16))
    return calls | {
        "sparse product": (sparse, 12 * whole.nnz + 16 * whole.shape[0]),
        "projection (dots)": (dots, basis.nbytes),
    }


def kernel_shares() -> list[Row]:
    """A read of 400 MB comes before every call: it empties the caches, and is the yardstick. Best of 15 for both."""
    stream, rows = np.ones((4, 12_500_000)), []
    with opened(case(slab([64, 64, 64]), solver_share_identical=False), "cpu", 1, None) as problem:
        matrix = problem.main_matrix()
        for name, (work, size) in engine_calls(problem.model, matrix).items():
            read, own = np.min([(_seconds(partial(_read, stream)), _seconds(work)) for _ in range(15)], axis=0)
            figures = {
                "bytes/node": size / matrix.space.size,
                "GB/s": size / own / 1e9,
                "read GB/s": stream.nbytes / read / 1e9,
            }
            rows.append({"kernel": name, **figures, "share (%)": 100 * figures["GB/s"] / figures["read GB/s"]})
    return rows


if __name__ == "__main__":
    show("bandwidth", kernel_shares())
