"""cuSPARSE's product of a CSR matrix and a vector, for CuPy's own CG. A descriptor is the arguments that made it."""

import ctypes

import scipy.sparse as sp
from cupy_backends.cuda import libs
from cupy_backends.cuda.api import runtime

from .blas import submit, vector_at


def spMV(_, operation, alpha, matrix, x, beta, y, *choices):
    rows, columns, entries, starts, indices, values, *types = matrix
    narrow = libs.cusparse.CUSPARSE_INDEX_32I
    assert types == [narrow, narrow, libs.cusparse.CUSPARSE_INDEX_BASE_ZERO, runtime.CUDA_R_64F]
    assert (operation, *(ctypes.c_double.from_address(address).value for address in (alpha, beta))) == (0, 1, 0)

    def work():
        pattern = vector_at(indices, entries, ctypes.c_int), vector_at(starts, rows + 1, ctypes.c_int)
        whole = sp.csr_array((vector_at(values, entries, ctypes.c_double), *pattern), (rows, columns))
        vector_at(y[1], y[0], ctypes.c_double)[:] = whole @ vector_at(x[1], x[0], ctypes.c_double)

    submit(work)


def take_over():
    cusparse = libs.cusparse
    cusparse.spMV = spMV
    cusparse.spMV_bufferSize = lambda *arguments: 0
    cusparse.createCsr = cusparse.createDnVec = lambda *arguments: arguments
    cusparse.create = cusparse.createMatDescr = lambda: 1
    cusparse.getVersion = lambda handle: 12500  # the real library asks for a driver, even for that
    cusparse.destroyMatDescr = cusparse.setMatType = cusparse.setMatIndexBase = lambda *arguments: None
    cusparse.destroy = cusparse.destroySpMat = cusparse.destroyDnVec = lambda handle: None
