"""How u_e at a probe follows the v around it, which gives its sharp part at every tick without a solve."""

import numpy as np
import scipy.sparse as sp

from gpu_bddc.linalg.backend import Array
from gpu_bddc.physics.stepper import SharpParts

from ..elliptic import Elliptic
from ..tissue import Tissue
from .tiled_tissue import TiledTissue

_SITES = 1024  # about five elements around the probe in a solid. The field of all others changes smoothly.
_TOLERANCE = 1e-3  # what the weights lack is smooth too


def near_fields(tissue: Tissue, elliptic: Elliptic, nodes: list[int | None]) -> sp.csr_array:
    """The largest weights (probes, sites) of u_e = weights . v, on the sites that this rank owns. Collective.

    `nodes` are the probes' indices in `outside`, on their owners.
    """
    sites = tissue.sites.space

    rows = [sp.csr_array((0, sites.size))]
    for node in nodes:
        unit = np.zeros(tissue.outside.space.size)
        if node is not None:
            unit[node] = 1
        weights = elliptic.reciprocal(tissue.outside.space.reduce(unit), _TOLERANCE) * sites.owned

        least_kept = tissue.comm.combine(_largest(np.abs(weights)), _largest)[0]
        rows.append(sp.csr_array((weights * (np.abs(weights) >= least_kept))[None]))
    return sp.vstack(rows, "csr")


def _largest(*values: np.ndarray) -> np.ndarray:
    return np.sort(np.concatenate(values))[-_SITES:]


def sharp_parts_of(tiled: TiledTissue, of_ue: sp.csr_array, sites: list[int | None]) -> SharpParts:
    """v at the probes' `sites`, and the part of u_e that follows the v nearby, with weights (probes, sites)."""
    of_v = sp.lil_array(of_ue.shape)
    for number, site in enumerate(sites):
        if site is not None:
            of_v[number, site] = 1
    weights = sp.vstack([of_ue, of_v], "csr")

    executor = tiled.tiling.sites.executor
    used = np.unique(weights.indices)
    sample_v = tiled.sampler(used)
    v = executor.zeros(len(used))
    weigh = executor.kernels.sparse_product(sp.csr_array(weights[:, used]))

    def sample(time: float, out: Array) -> None:
        if len(used):
            sample_v(time, v)
            weigh(v, out[: weights.shape[0]], 1.0, False)

    return sample
