"""A_m: the part of Bidomain's diffusion that the tiles take implicitly.

With u_e eliminated, the diffusion is S = A_i - A_i (A_i + A_e)^-1 A_i. The rest, S - A_m, is explicit, so stiff modes
grow unless S < 2 A_m. The harmonic means give A_m = S for equal anisotropy, and are raised where S is much larger:

- for very unequal anisotropy;
- beside a bath, a ground or a region of higher sigma_e, which *shunt* the extracellular space and bring S towards A_i.
"""

from itertools import count

import numpy as np
import scipy.sparse as sp

from gpu_bddc.mesh.mesh import Block

from ..conduction import stiffness_of
from ..tissue import Tissue

_MOST_EXCESS = 1.3  # S over A_m; the margin is for the sweeps' remainder and for the extrapolation
_GROUND = 1e30  # mS/cm


def implicit_stiffness(tissue: Tissue) -> sp.csr_array:
    """(sites, sites). Collective."""
    conduction = tissue.conduction
    best_nearby = _best_conductor_nearby(tissue)

    def sigma(block: Block) -> np.ndarray:
        intra = conduction.sigma("intra", block)
        extra = conduction.sigma("extra", block)
        shunt = best_nearby[block.nodes].max(axis=1) - extra.max(axis=1)
        extra = extra + shunt.clip(min=0)[:, None]
        excess = _largest_excess((intra / (intra + extra))[:, : tissue.domain.dimension])
        return intra * extra / (intra + extra) * np.maximum(excess / _MOST_EXCESS, 1)[:, None]

    return stiffness_of(sigma, tissue.assembler)


def _largest_excess(fractions: np.ndarray) -> np.ndarray:
    """Of S over the harmonic means, among plane waves, from sigma_i / (sigma_i + sigma_e) (elements, directions)."""
    low = fractions.min(axis=1)
    high = fractions.max(axis=1)
    return (np.sqrt(low * high) + np.sqrt((1 - low) * (1 - high))) ** -2


def _best_conductor_nearby(tissue: Tissue) -> np.ndarray:
    """(sites,): the largest sigma_e within the layer's depth, plus that of a bath or a ground."""
    mesh = tissue.domain.mesh
    sites = tissue.sites
    is_tissue = mesh.column("tissue")
    extra = np.concatenate([tissue.conduction.sigma("extra", block).max(axis=1) for block in mesh.blocks])
    of_bath = tissue.outside.largest(np.where(is_tissue, 0, extra))
    of_bath[~tissue.extracellular.is_free] = _GROUND
    best = sites.largest(extra) + of_bath[tissue.node_of_site]

    # Each round carries it through one more layer, of those elements that are thin enough.
    depth = np.concatenate([_depth_in_elements(tissue, block) for block in mesh.blocks])
    for layers in count(1):
        of_elements = np.zeros(len(extra))
        for elements, corners in sites.corners:
            of_elements[elements] = best[corners].max(axis=1)
        spread = np.maximum(best, sites.largest(of_elements * (depth > layers)))
        if not tissue.comm.any((spread > best).any()):
            break
        best = spread
    return best


def _depth_in_elements(tissue: Tissue, block: Block) -> np.ndarray:
    """(elements,): how far sigma_i diffuses in a tick, over the first corner's least edge. No deeper mode is stiff."""
    first, *others = block.nodes.T
    points = tissue.domain.mesh.points
    shortest = np.min([np.linalg.norm(points[corner] - points[first], axis=1) for corner in others], axis=0)
    diffusivity = tissue.conduction.sigma("intra", block).max(axis=1) / tissue.conduction.capacity(block)
    return np.sqrt(diffusivity * tissue.case.time.step) / shortest
