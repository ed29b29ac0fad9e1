"""The tissue's coefficients, element by element."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
import scipy.sparse as sp

from gpu_bddc.fem.assembly import Assembler
from gpu_bddc.mesh.fibres import conductivity_tensors
from gpu_bddc.mesh.mesh import Block
from gpu_bddc.physics.materials import Materials

Conductivity = Literal["intra", "extra", "sum", "harmonic"]


class Conduction:
    def __init__(self, materials: Materials) -> None:
        self._materials = materials
        intra = materials.values("sigma_i")
        extra = materials.values("sigma_e")
        self._of_materials = {
            "intra": intra,
            "extra": extra,
            "sum": intra + extra,
            "harmonic": intra * extra / (intra + extra),
        }

    def capacity(self, block: Block) -> np.ndarray:
        """chi C_m: (elements,)."""
        return self._materials.on(block, "surface_to_volume") * self._materials.on(block, "capacitance")

    def sigma(self, which: Conductivity, block: Block) -> np.ndarray:
        """Along the fibre, the sheet and its normal: (elements, 3). A bath has its own, whichever is asked for."""
        in_tissue = self._of_materials[which][block.data["material"]]
        in_bath = self._materials.on(block, "sigma_bath")[:, None]
        return np.where(block.data["tissue"][:, None], in_tissue, in_bath)

    def stiffness(self, which: Conductivity, assembler: Assembler) -> sp.csr_array:
        return stiffness_of(partial(self.sigma, which), assembler)


def stiffness_of(sigma: Callable[[Block], np.ndarray], assembler: Assembler) -> sp.csr_array:
    """`sigma` gives a block's conductivities (elements, 3)."""
    return assembler.matrix(lambda block: (conductivity_tensors(assembler.points, block, sigma(block)), 0.0))
