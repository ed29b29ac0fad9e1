"""Cell models: one statement in Myokit or CellML, from which the kernels of all executors are generated."""
