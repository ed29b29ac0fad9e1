import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from gpu_bddc.domain.generated_meshes import round_boxes
from gpu_bddc.linalg.graphs import partition_graph
from gpu_bddc.mesh.bisection import bisect, ranks_of
from gpu_bddc.mesh.facets import outer_triangles
from gpu_bddc.mesh.grids import ellipsoid, slab
from gpu_bddc.mesh.metric import voxel_edges
from gpu_bddc.mesh.partition import inherited_subdomains, metis_subdomains
from gpu_bddc.mesh.refine import refine

SIZES = st.lists(st.integers(1, 5), min_size=1, max_size=3)


@given(elements=SIZES, simplices=st.booleans())
def test_refinement_keeps_the_measure_and_the_old_nodes_and_makes_the_finer_grid(elements, simplices):
    coarse = slab([2.0] * len(elements), elements, (0, 0), simplices).whole()
    fine, _ = refine(coarse)
    assert fine.measure() == pytest.approx(2 ** len(elements))
    assert np.array_equal(fine.points[: len(coarse.points)], coarse.points)
    assert len(fine.points) == np.prod(2 * np.array(elements) + 1)


@given(elements=SIZES, data=st.data())
def test_boxes_built_alone_make_up_the_whole_grid(elements, data):
    grid, boxes = slab(elements, elements, (0, 0)), [data.draw(st.integers(1, n)) for n in elements]
    parts, whole = [grid.build(boxes, np.array([k])) for k in range(np.prod(boxes))], grid.whole()
    assert sorted(row for part in parts for row in part.ids[part.blocks[0].nodes].tolist()) == sorted(
        whole.blocks[0].nodes.tolist()
    )
    assert all(np.array_equal(part.points, whole.points[part.ids]) for part in parts)


@given(parts=st.integers(1, 30), seed=st.integers(0, 99))
def test_metis_subdomains_keep_groups_apart(parts, seed):
    mesh = slab([1, 1], [8, 8], (0, 0)).whole()
    groups = np.random.default_rng(seed).integers(2, size=64)
    subdomain = metis_subdomains(mesh, groups, lambda *_: parts)
    assert all(np.ptp(groups[subdomain == k]) == 0 for k in np.unique(subdomain))


@given(count=st.integers(1, 200), parts=st.integers(1, 9))
def test_bisection_balances(count, parts):
    sizes = np.bincount(bisect(np.random.default_rng(count).random((count, 3)), np.ones(count), parts), minlength=parts)
    assert len(sizes) == parts and np.abs(sizes - count / parts).max() < 2


def test_a_closed_ellipsoid_has_the_volume_of_its_formula_and_fibres_in_its_wall():
    mesh = ellipsoid([64, 32, 2], (0, 360), (-60, 0), (1, 1, 2), (2, 2, 4), (75, -45)).whole()
    assert mesh.measure() == pytest.approx(2 * np.pi / 3 * (16 - 2) * np.sin(np.pi / 3), rel=0.005)
    assert np.abs((mesh.column("fibre") * mesh.column("sheet")).sum(axis=1)).max() < 1e-9
    assert len(outer_triangles(mesh)) == 2 * 2 * 64 * (32 + 2)


@given(st.integers(1, 9), st.integers(1, 400))
def test_patches_give_every_rank_as_much(ranks, patches):
    centres = np.random.default_rng(patches).random((3000, 3))
    sizes = np.bincount(ranks_of(centres, np.ones(3000), ranks, patches), minlength=ranks)
    assert sizes.tolist() == pytest.approx([3000 / ranks] * ranks, rel=0.05)


@pytest.mark.parametrize("axis", [0, 1])
def test_patches_share_a_plane_front_that_pieces_leave_to_half_of_the_ranks(axis):
    centres = np.random.default_rng(0).random((4000, 2))
    in_front = centres[:, axis] < 0.1
    met = [len(set(ranks_of(centres, np.ones(4000), 4, patches)[in_front])) for patches in (1, 64)]
    assert met[0] == 2 < met[1]


@given(refinements=st.integers(0, 2), parts=st.integers(1, 60), simplices=st.booleans())
def test_inherited_subdomains_keep_groups_apart_and_are_about_as_many_as_asked(refinements, parts, simplices):
    levels = [slab([1, 1], [8, 8], (0, 0), simplices).whole()]
    for _ in range(refinements):
        levels.append(refine(levels[-1])[0])
    groups = (levels[-1].centres()[:, 0] > 0.5).astype(int)
    subdomain = inherited_subdomains(levels, groups, np.array([parts - parts // 2, parts // 2]))
    assert all(np.ptp(groups[subdomain == k]) == 0 for k in np.unique(subdomain))
    assert parts / 2 <= len(np.unique(subdomain)) <= 2 * parts + 1


@pytest.mark.parametrize(
    ("voxels", "spacing", "sides"),
    [
        ([64, 64, 64], [1, 1, 1], [4, 4, 4]),
        ([64, 64, 64], [8, 1, 1], [1, 8, 8]),
        ([64, 64, 64], [1, 99, 1], [8, 1, 8]),
        ([64, 64, 64], [5, 1, 1], [1, 8, 8]),
        ([64, 64, 1], [1, 1, 1], [8, 8, 1]),
        ([64, 64, 4], [99, 99, 1], [4, 4, 4]),
        ([64, 64], [1, 4], [16, 4]),
    ],
)
def test_round_boxes_are_cubes_as_far_as_the_grid_allows(voxels, spacing, sides):
    assert np.divide(voxels, round_boxes(voxels, 64, np.array(spacing))).tolist() == sides


@pytest.mark.parametrize(
    ("size", "elements", "simplices", "sigma", "aspect"),
    [
        ([4.0, 1, 1], [18, 18, 18], False, None, 1),
        ([1.0, 1, 1], [18, 18, 18], False, [9, 1, 1], 3),
        ([1.0, 1], [60, 60], True, [9, 1, 1], 3),
    ],
    ids=["long elements", "fibres in a solid", "fibres in a sheet"],
)
def test_subdomains_of_a_read_mesh_are_round_in_the_metric(size, elements, simplices, sigma, aspect):
    mesh = slab(size, elements, [0, 0], simplices).whole()
    subdomain = metis_subdomains(mesh, np.zeros(mesh.element_count, int), lambda *_: 48, sigma and np.array(sigma))
    along, across = np.mean([mesh.centres()[subdomain == k, :2].std(axis=0) for k in np.unique(subdomain)], axis=0)
    assert 2 / 3 < along / across / aspect < 3 / 2


def test_a_voxel_is_short_along_its_fibres():
    grid, sigma = slab([2, 1, 1], [10, 10, 10], [90, 90]), np.array([9.0, 4, 1])
    assert voxel_edges(grid, sigma) == pytest.approx([0.2 / 1, 0.1 / 3, 0.1 / 2])
    assert voxel_edges(grid, sigma, [1, 0, 0]) == pytest.approx([0.2 / 3, 0.1 / 2.5**0.5, 0.1 / 2.5**0.5])


def test_metis_cuts_well_whatever_the_remainder_of_vertices_in_a_part():
    chain = sp.diags_array([1], offsets=[1], shape=(13, 13), dtype=int)
    graph = sp.coo_array(sp.kronsum(sp.kronsum(chain, chain), chain))
    for parts in range(90, 105):
        part = partition_graph(graph, parts)
        assert np.mean(part[graph.row] != part[graph.col]) < 0.4, parts
