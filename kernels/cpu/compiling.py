"""How numba compiles a kernel, and what a kernel calls."""

import numba

from ..caching import cached_jit

_WITHOUT_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

kernel = cached_jit(nogil=True, error_model="numpy", fastmath={"contract"})
subroutine = numba.njit(error_model="numpy", fastmath={"contract"}, **_WITHOUT_WRAPPERS)
inlined = numba.njit(forceinline=True, error_model="numpy", fastmath={"contract"}, **_WITHOUT_WRAPPERS)
# A sum becomes vector code only if its order may change.
reduction = cached_jit(nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})
