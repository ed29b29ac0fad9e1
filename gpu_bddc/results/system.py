"""A linear system in files, for other solvers."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..substructure import SubdomainMatrix
from .storage import replacing


def export_system(folder: Path, matrix: SubdomainMatrix, vectors: dict[str, np.ndarray]) -> None:
    """Writes matrix.npz, nullspace.npy, and each of the vectors (..., size) under its name. Collective."""
    space = matrix.space
    whole = matrix.collect().sorted_indices()
    nullspace = matrix.nullspace[0] if len(matrix.nullspace) == 1 else matrix.nullspace
    arrays = {name: space.collect(values) for name, values in {"nullspace": nullspace, **vectors}.items()}
    with space.comm.together():
        if space.comm.is_root:
            _write(folder, whole, arrays)


def _write(folder: Path, matrix: sp.csr_array, arrays: dict[str, np.ndarray]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write into {folder}: {error.strerror}") from error
    with replacing(folder / "matrix.npz") as partial, partial.open("wb") as file:
        sp.save_npz(file, sp.csr_matrix(matrix), compressed=False)
    for name, values in arrays.items():
        with replacing(folder / f"{name}.npy") as partial, partial.open("wb") as file:
            np.save(file, values)
