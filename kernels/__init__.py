"""The kernels of the three executors. `gpu_bddc.linalg.backend` states what each one does."""
