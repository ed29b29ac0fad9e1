"""With this folder on PYTHONPATH, a process's CuPy runs on the simulated device."""

from simulated_gpu import install

install()
