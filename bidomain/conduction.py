"""The tissue's coefficients, element by element."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
import scipy.sparse as sp

from gpu_bddc.case.schema import Case
from gpu_bddc.domain.materials import Materials
from gpu_bddc.fem.assembly import Assembler, Coefficients
from gpu_bddc.mesh.fibres import conductivity_tensors
from gpu_bddc.mesh.mesh import Block

Conductivity = Literal["intra", "extra", "sum", "monodomain"]


class Conduction:
    """`monodomain` is the harmonic mean of sigma_i and sigma_e, or sigma_i alone if the case says so."""

    def __init__(self, case: Case, materials: Materials) -> None:
        self._materials = materials
        self._intracellular_alone = case.tissue.monodomain_sigma == "intracellular"
        self._second_across = case.fibres.without_sheets == "second"
        stands_still = [kind.velocity is not None and not any(kind.velocity) for kind in materials.kinds]
        self.is_scar = np.array(stands_still) & case.has_eikonal_fronts  # (materials,): it has no sigma_i

    def capacity(self, block: Block) -> np.ndarray:
        """chi C_m: (elements,)."""
        return self.surface_to_volume(block) * self._materials.on(block, "capacitance")

    def surface_to_volume(self, block: Block) -> np.ndarray:
        return self._materials.on(block, "surface_to_volume")

    def sigma(self, which: Conductivity, block: Block, with_scars: bool = True) -> np.ndarray:
        """Along the fibre, the sheet and its normal: (elements, 3). A bath has its own, whichever is asked for."""
        intra = self._of_space("sigma_i", block)
        if with_scars and self.is_scar.any():
            intra[self.is_scar[block.data["material"]]] = 0
        extra = self._of_space("sigma_e", block)
        in_bath = self._materials.on(block, "sigma_bath") * block.data.get("sigma_e_factor", 1.0)
        return np.where(block.data["tissue"][:, None], self.combined(which, intra, extra), in_bath[:, None])

    def combined(self, which: Conductivity, intra: np.ndarray, extra: np.ndarray) -> np.ndarray:
        if which == "intra" or (which == "monodomain" and self._intracellular_alone):
            return intra
        if which == "extra":
            return extra
        total = intra + extra
        return total if which == "sum" else intra * extra / np.where(total > 0, total, 1.0)

    def _of_space(self, key: str, block: Block) -> np.ndarray:
        sigma = self._materials.on(block, key)
        if self._second_across:
            has_sheet = block.data["sheet"].any(axis=1) if "sheet" in block.data else False
            sigma[:, 2] = np.where(has_sheet, sigma[:, 2], sigma[:, 1])
        factor = block.data.get(f"{key}_factor")
        return sigma if factor is None else sigma * factor[:, None]

    def form(self, which: Conductivity, points: np.ndarray) -> Coefficients:
        return _form(partial(self.sigma, which), points)

    def stiffness(self, which: Conductivity, assembler: Assembler) -> sp.csr_array:
        return stiffness_of(partial(self.sigma, which), assembler)


def stiffness_of(sigma: Callable[[Block], np.ndarray], assembler: Assembler) -> sp.csr_array:
    """`sigma` gives a block's conductivities (elements, 3)."""
    return assembler.matrix(_form(sigma, assembler.points))


def _form(sigma: Callable[[Block], np.ndarray], points: np.ndarray) -> Coefficients:
    return lambda block: (conductivity_tensors(points, block, sigma(block)), 0.0)
