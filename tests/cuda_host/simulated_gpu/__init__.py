"""A CUDA device for real CuPy, on a machine without one.

CuPy's calls of the CUDA runtime, the driver and cuBLAS are answered here. NVRTC is the real one, and its PTX runs on
the host. Streams are lazy: nothing happens before the host waits for it, so a missing wait gives a wrong answer. With
SIMULATED_GPU_EAGER=1 everything happens at once, which shows a result that is overwritten too early.

SIMULATED_GPU_COUNT and SIMULATED_GPU_BYTES give the number of devices, and the memory of each.
"""

import os
import sys
from importlib.machinery import PathFinder


class _AroundCupy:
    """CuPy's modules look up their entry points as they are imported, so those are replaced just before."""

    def find_spec(self, name, path=None, target=None):
        found = PathFinder.find_spec(name, path) if name == "cupy" else None
        if found is None:
            return None
        load = found.loader.exec_module

        def load_on_simulated_device(cupy):
            from . import blas, driver, memory

            driver.take_over()
            blas.take_over()
            load(cupy)
            memory.watch_arrays(cupy)

        found.loader.exec_module = load_on_simulated_device
        return found


def install():
    os.environ["CUPY_COMPILE_WITH_PTX"] = "1"
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB comes as machine code
    sys.meta_path.insert(0, _AroundCupy())
