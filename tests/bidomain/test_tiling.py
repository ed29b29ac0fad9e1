"""Tiles and their packed matrices, on any grid and with any regions."""

from unittest.mock import patch

import numpy as np
from gpu_bddc.kernels.reference.tiles import _unpacked
from hypothesis import given, settings
from hypothesis import strategies as st

from bidomain.multirate import matrices
from bidomain.multirate.tiling import Tiling
from gpu_bddc.linalg.tiles import TILE
from tests.helpers import problem_of, tissue


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 9), min_size=1, max_size=3), st.booleans(), st.integers(1, 9), st.booleans())
def test_tiles_hold_every_site_and_the_same_matrices(elements, simplices, border, is_assembled):
    tables = tissue(elements, model="monodomain")
    tables["region"] = [{"box": {"min": [0, 0, 0], "max": [0.01 * border, 9, 9]}, "ionic_model": "passive"}]
    model = problem_of(tables, "reference", mesh_simplices=simplices, time_mass="consistent").model
    tiling = Tiling(model.membrane)
    sites, slots = tiling.site_of_slot, tiling.slot_of_site
    assert np.array_equal(sites[slots], np.arange(model.sites.space.size))
    for members, first, end in zip(model.membrane.sites, tiling.first_tiles, tiling.first_tiles[1:]):
        assert set(sites[TILE * first : TILE * end]) == set(members)

    stiffness, lumped = model.stiffness("monodomain"), model.mass.sum(axis=1)
    given = matrices.Matrices.whole(model.mass, stiffness, False) if is_assembled else model.unassembled_matrices()
    with patch.object(matrices, "_SLOTS_AT_ONCE", 3 * TILE):
        _, packed, stiff, shares = matrices.pack(given, tiling)
    v = np.random.default_rng(0).normal(size=len(slots))
    for values, expected in ((packed.stiffness, stiffness @ v / lumped), (packed.mass, model.mass @ v / lumped - v)):
        np.testing.assert_allclose(_unpacked(packed, values) @ v[sites], expected[sites], atol=1e-6 * np.ptp(expected))

    dense = stiffness.toarray()
    np.testing.assert_allclose(stiff, (-2 * dense.clip(max=0).sum(axis=1) / lumped)[sites])
    membership = np.eye(tiling.tiles.size)[slots // TILE]
    weights = membership.T @ np.abs(dense) @ membership
    between = weights - np.diag(weights.diagonal())
    np.testing.assert_allclose(shares.toarray(), between / weights.sum(axis=1, keepdims=True), atol=1e-12)
    assert not shares.diagonal().any() and (shares.sum(axis=1) < 1).all()
