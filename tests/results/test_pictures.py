import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import colormaps
from matplotlib.image import imread

from gpu_bddc.mesh.facets import outer_triangles
from gpu_bddc.mesh.grids import slab
from gpu_bddc.results.cell_pictures import CellPainter, read_cut
from gpu_bddc.results.pictures import Painter, save_figure
from gpu_bddc.results.report import write_report
from gpu_bddc.results.view import View
from tests.helpers import cells, tissue

FROM_ABOVE = np.array([0.0, 0.0, 1.0])


def surface(size, elements):
    mesh = slab(size, elements, (0, 0)).whole()
    return mesh.points, outer_triangles(mesh)


@given(elements=st.lists(st.integers(1, 60), min_size=2, max_size=2))
def test_a_rectangle_has_no_holes_and_shows_a_linear_field_exactly(elements):
    points, triangles = surface([4, 2], elements)
    view = View(points, triangles, FROM_ABOVE, room=(41, 100))
    assert view.covered.shape == (21, 41) and view.covered.all()
    y, x = np.indices((21, 41)) / 10
    np.testing.assert_allclose(view.interpolate(points @ [1, 3, 0]), (x + 3 * y).ravel(), atol=1e-9)


@given(seed=st.integers(0, 999))
def test_each_pixel_shows_the_nearest_of_triangles_that_cut_through_each_other(seed):
    random = np.random.default_rng(seed)
    points = random.random((24, 3))
    points[:, :2] = 30 * (points[:, :2] - points[:, :2].min(axis=0)) / np.ptp(points[:, :2], axis=0)
    triangles = np.arange(24).reshape(8, 3)

    y, x = np.indices((31, 31))
    pixels = np.stack([x.ravel(), y.ravel(), np.ones(x.size)])
    front = np.full(x.size, -np.inf)
    for corners in points[triangles]:
        weights = np.linalg.solve(np.vstack([corners[:, :2].T, np.ones(3)]), pixels)
        front = np.where(weights.min(axis=0) >= -1e-9, np.maximum(front, corners[:, 2] @ weights), front)

    view = View(points, triangles, FROM_ABOVE, room=(31, 31))
    assert np.array_equal(view.covered.ravel(), np.isfinite(front))
    np.testing.assert_allclose(view.interpolate(points[:, 2]), front[np.isfinite(front)], atol=1e-6)


def test_a_sheet_is_drawn_upright_in_its_colours_with_nan_in_grey(tmp_path):
    points, triangles = surface([1, 1], [10, 10])
    values = np.where(points[:, 1] > 0.55, np.nan, points[:, 0] > 0.45)
    save_figure(Painter(points, triangles).figure(values, "label", (0, 1)), tmp_path / "sheet.png")
    image = imread(tmp_path / "sheet.png")
    np.testing.assert_allclose(image[350, 80], colormaps["turbo"](0.0), atol=0.01)
    np.testing.assert_allclose(image[350, 370], colormaps["turbo"](1.0), atol=0.01)
    np.testing.assert_allclose(image[70, 220], [0.8, 0.8, 0.8, 1], atol=0.01)


@pytest.mark.parametrize("elements", [(30,), (400, 1), (4, 3), (4, 3, 2)])
def test_every_run_draws_its_activation(simulate, elements):
    image = imread(simulate(tissue(elements, end=1)).folder / "activation.png")
    without_colour_bar = image[:, :-110, :3]
    assert (np.ptp(without_colour_bar, axis=2) > 0.1).any()


@pytest.mark.parametrize("counts", [(3, 2), (3, 2, 2)])
def test_a_cut_through_crosses_has_their_areas_their_potentials_and_their_times(simulate, counts):
    """Through its middle, a cross fills three quarters of its box."""
    results = simulate(cells(counts, end=3))
    cut = read_cut(results.folder)
    (a, b), (c, d) = np.moveaxis(cut.corners[:, 1:] - cut.corners[:, :1], 0, 2)
    areas = np.bincount(cut.tags, np.abs(a * d - b * c) / 2)
    assert areas[1:][areas[1:] > 0] == pytest.approx([0.75 * 0.01 * 0.002] * 6, rel=1e-4)

    painter = CellPainter(cut, results.maps["activation"])
    np.testing.assert_allclose(painter.of_volume(results.points("ui")[:, 0]), cut.corners[..., 0], atol=1e-8)
    assert np.isfinite(painter.of_volume(results.field("ui", -1))).all(axis=1).tolist() == cut.is_cell.tolist()
    assert np.nanmax(np.abs(painter.of_sites(results.points()[:, 0]) - cut.corners[..., 0])) <= 0.0026
    assert "From cell to cell" in write_report(results.folder).read_text()
    assert (results.folder / "cells.png").exists()
