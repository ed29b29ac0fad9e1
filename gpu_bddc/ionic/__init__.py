"""Cell models: one statement in Myokit or CellML, from which the kernels of all executors are generated."""

from .myokit_import import import_myokit

import_myokit()
