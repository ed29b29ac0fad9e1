"""Intercalated discs, the parts of a cell, and fibroblasts."""

from functools import cache

import numpy as np
import pytest

from gpu_bddc import InputError, Mesh, Simulation
from gpu_bddc.mesh.grids import slab
from tests.emi.strand_network import LENGTH, MODEL, PITCH, SIDE, SIGMA_E, SIGMA_I, activation_of_cells
from tests.helpers import SHARED, case, cells, needs_shared

NORMAL, WEAK = 0.0015, 0.15  # resistances of the junctions
NARROW, WIDE = 2e-6, 1e-2  # clefts
CELLS, STEP = 14, 0.004
CURRENT = {NORMAL: 600, WEAK: 150}


def live(tables, mesh=None, **keys):
    return Simulation(case(tables, **keys), executor="cpu", threads=1, mesh=mesh)


@cache
def speed(width, share, resistance, scheme="imex"):
    """From the middle of cell 5 to that of cell 10, in m/s. The generated row starts with a short cell."""
    simulation = live(
        {
            "model": "emi",
            "mesh": {"shape": "myocytes", "cells": [CELLS, 1, 1], "cell_size": [LENGTH, PITCH, PITCH]},
            "tissue": {"ionic_model": MODEL, "sigma_i": SIGMA_I, "sigma_e": SIGMA_E},
            "discs": {"cleft_width": width, "sodium_share": share, "resistance": resistance},
            "stimulus": [{"tags": [1], "current": CURRENT[resistance] / 0.75, "duration": 1}],
            "time": {"step": STEP, "end": 20, "scheme": scheme},
            "output": {"activation_threshold": -30},
        },
        mesh_length_spread=0,
    )

    def activation(cell):
        return simulation.maps["activation"][np.isclose(simulation.points[:, 0], (cell + 0.25) * LENGTH)].mean()

    while np.isnan(activation(10)) and simulation.time < 20:
        simulation.advance(2)
    return 50 * LENGTH / (activation(10) - activation(5))


@pytest.mark.parametrize("resistance", [NORMAL, WEAK])
@pytest.mark.parametrize("width", [NARROW, WIDE])
def test_a_strand_has_the_speed_of_a_network_of_resistors(width, resistance):
    times = activation_of_cells(CELLS, width, 1.0, resistance, STEP, 20, CURRENT[resistance])
    assert speed(width, 1.0, resistance) == pytest.approx(50 * LENGTH / (times[10] - times[5]), rel=0.03)


def test_a_narrow_cleft_slows_well_coupled_cells_and_speeds_up_weakly_coupled_ones():
    assert speed(NARROW, 1.0, NORMAL) < 0.85 * speed(WIDE, 1.0, NORMAL)
    assert speed(NARROW, 1.0, WEAK) > 1.5 * speed(WIDE, 1.0, WEAK)


def test_the_effect_of_a_cleft_vanishes_with_the_inverse_of_its_width():
    losses = [1 - speed(width, 1.0, NORMAL) / speed(WIDE, 1.0, NORMAL) for width in (1e-4, 4e-4)]
    assert 0 < losses[0] < 0.02 and losses[1] == pytest.approx(losses[0] / 4, rel=0.2)


@pytest.mark.parametrize("resistance", [NORMAL, WEAK])
def test_multirate_follows_the_plain_scheme_where_the_discs_have_all_channels(resistance):
    """Their own currents would carry those sites away between two solves."""
    assert speed(WIDE, 1.0, resistance, "multirate") == pytest.approx(speed(WIDE, 1.0, resistance), rel=0.006)


@pytest.mark.parametrize("share", [0.0, 0.6, 1.0])
def test_each_cell_keeps_its_channels_and_has_the_share_on_its_discs(share):
    tables = cells((3, 1, 1), "myocytes") | {"discs": {"cleft_width": NARROW, "sodium_share": share}}
    simulation = live(tables, tissue_ionic_model=MODEL, time_step=0.002, mesh_length_spread=0)
    of_discs, of_sides = simulation.model.membranes.areas
    density, x = simulation.get("G_Na") / 23, simulation.points[:, 0]
    assert of_discs.sum() == pytest.approx(4 * SIDE**2) and of_sides.sum() == pytest.approx(6 * SIDE * LENGTH)
    assert density @ (of_discs + of_sides) == pytest.approx((of_discs + of_sides).sum())
    middle = np.isclose(x, 1.25 * LENGTH)
    assert density[middle] == pytest.approx((1 - share) * (1 + SIDE / LENGTH))


def test_a_mesh_file_gets_the_discs_of_generated_cells_whichever_way_it_lies():
    tables = cells((4, 1), end=1.5) | {"discs": {"cleft_width": NARROW, "sodium_share": 0.9, "junctions": "ends"}}
    keys = {"tissue_ionic_model": MODEL, "time_step": 0.005, "solver_rtol": 1e-9, "output_probes": {}}
    generated = live(tables, **keys)
    mesh = generated.model.domain.mesh
    turned = mesh.points[:, :2] @ np.array([[0.6, 0.8], [-0.8, 0.6]])
    from_file = live(
        tables | {"mesh": {}}, Mesh(turned, {"triangle": mesh.blocks[0].nodes}, "cm", tags=mesh.column("tag")), **keys
    )
    for simulation in (generated, from_file):
        simulation.advance()
    assert np.ptp(generated.get("v")) > 50
    np.testing.assert_allclose(from_file.get("v"), generated.get("v"), atol=1e-3)


@needs_shared
def test_real_myocytes_get_discs_at_their_junctions():
    tables = SHARED / "cases/myocytes.toml"
    plain, with_discs = live(tables), live(tables, discs={"cleft_width": NARROW})
    with_discs.advance(4)
    assert len(with_discs.points) > len(plain.points) and np.isfinite(with_discs.maps["activation"]).mean() == 0.5


def test_regions_and_stimuli_choose_the_parts_of_a_cell():
    regions = [{"cell_part": part, "k": k} for part, k in (("sides", 1), ("ends", 2), ("discs", 3))]
    tables = cells((3, 1, 1), "myocytes") | {"discs": {"cleft_width": WIDE}, "region": regions}
    tables["stimulus"] = [{"cell_part": "discs", "tags": [2], "current": 1, "duration": 1}]
    simulation = live(tables, mesh_length_spread=0, mesh_elements_per_cell=8)
    k, x = simulation.get("k"), simulation.points[:, 0] / LENGTH
    to_an_end = np.abs(x[:, None] - [0, 0.75, 1.75, 3]).min(axis=1)
    assert (k[np.isclose(x, 0.75) | np.isclose(x, 1.75)] == 3).all() and (k == 3).sum() == 4 * 7**2
    assert (k[(to_an_end > 0.01) & (to_an_end < 0.07)] == 2).all() and (k[to_an_end > 0.13] == 1).all()

    simulation.advance(0.05)
    assert np.count_nonzero(simulation.model.membrane.populations[-1]["stimulus"]) == 2 * 7**2


def test_values_for_each_site_come_in_the_order_of_the_results():
    count = len(live(cells()).points)
    values = 8 + np.random.default_rng(0).random(count)
    simulation = live(cells(), tissue_k=values, tissue_initial={"v": -values})
    np.testing.assert_allclose([simulation.get("k"), -simulation.get("v")], [values, values])
    with pytest.raises(InputError, match=rf"nodes or of {count} sites of the membranes, and has 5 values"):
        live(cells(), tissue_k=values[:5])


def test_a_passive_fibroblast_and_its_myocyte_rest_as_two_leaks_in_series_do():
    """Each cell is far too small for a gradient, so the circuit has three resistors."""
    passive = {"ionic_model": "passive", "g": 2}
    tables = cells((1, 1, 1), "myocytes", end=8) | {"tissue": passive | {"sigma_i": 50, "sigma_e": 50}, "stimulus": []}
    simulation = live(tables, fibroblasts=passive | {"v_rest": -20, "gap_resistance": 0.1}, output_probes={})
    simulation.advance()

    junction = 25e-4 * 5e-4
    of_fibroblast, of_myocyte = 2 * junction + 2 * 5e-4**2, 2 * SIDE * LENGTH - junction
    current = 60 / (1 / (2 * of_fibroblast) + 0.1 / junction + 1 / (2 * of_myocyte))
    v, is_fibroblast = simulation.get("v"), simulation.get("v_rest") == -20
    assert v[is_fibroblast] == pytest.approx(-20 - current / (2 * of_fibroblast), abs=0.02)
    assert v[~is_fibroblast] == pytest.approx(-80 + current / (2 * of_myocyte), abs=0.02)


@pytest.mark.parametrize("where", [{"box": {"min": [0, 0, 0], "max": [1, 1, 1]}}, {"cell_part": "ends"}], ids=str)
def test_only_a_region_with_tags_changes_the_cells_of_fibroblasts(where):
    regions = [where | {"scale": {"G_Na": 0.5, "G_K1": 2}}, {"tags": [4], "parameters": {"G_K1": 0.1}}]
    tables = cells((2, 1, 1), "myocytes") | {"fibroblasts": {}, "region": regions}
    tables["tissue"] = {"ionic_model": "ten-tusscher-2006-epi", "sigma_i": 4, "sigma_e": 20}
    g = live(tables, output_probes={}).get("G_K1")
    assert np.unique(g[g < 1]) == pytest.approx([0.1, 0.4822]) and g.max() == pytest.approx(2 * 5.405)


def test_a_share_of_no_fibroblasts_is_the_tissue_without_them():
    tables = cells((3, 2, 1), "myocytes", end=0.2)
    control, without = live(tables, fibroblasts={"share": 0}), live(tables)
    control.advance(), without.advance()
    assert control.get("v") == pytest.approx(without.get("v"), abs=1e-6)


@pytest.mark.parametrize("bridging", [False, True])
def test_a_fibroblast_is_coupled_to_its_own_myocyte_alone_unless_it_bridges(bridging):
    tables = cells((4, 3, 2), "myocytes") | {"fibroblasts": {"share": 0.5, "bridging": bridging}}
    model = live(tables).model
    jumps, labels = model.interface.jumps, model.layout.label_of_unknown[model.interface.indices]
    pairs = np.sort([labels[jumps.inner], labels[jumps.outer]], axis=0)[:, jumps.conductance.diagonal() > 0]
    myocytes, fibroblasts = model.layout.cell_tags[np.unique(pairs[:, pairs[1] > 24], axis=1) - 1]
    assert len(set(fibroblasts)) == 12 == (fibroblasts == myocytes + 24).sum()
    assert (len(fibroblasts) > 12) == bridging


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"discs": {"cleft_width": NARROW, "sodium_share": 1}}, "discs.sodium_conductance: aliev-panfilov has no"),
        ({"discs": {"cleft_width": NARROW}, "mesh_cells": [1, 2, 1]}, "none that faces along the cells"),
        ({"region": [{"cell_part": "discs", "k": 1}]}, r"needs the table \[discs\]"),
        ({"region": [{"cell_part": "ends", "sigma_i": 1}]}, "and not sigma_i"),
        ({"region": [{"cell_part": "ends", "tags": [0], "k": 1}]}, "region.0 holds no site"),
        ({"ground": [{"cell_part": "ends"}]}, "ground.0 acts on the extracellular space"),
        ({"discs": {"cleft_width": 20}}, "20 cm is wider than a cell is long"),
        ({"discs": {"cleft_width": 0}}, "greater than 1e-30, not 0"),
        ({"fibroblasts": {}}, "needs mesh.shape 'myocytes'"),
    ],
    ids=str,
)
def test_what_cannot_be_meant_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        live(cells(), output_probes={}, **keys)


def test_a_cleft_holds_the_fluid_of_the_space_around_it():
    def lowest_ue(**keys):
        simulation = live(cells((3, 1, 1), "myocytes"), discs={"cleft_width": NARROW}, **keys)
        simulation.advance(0.5)
        return np.nanmin(simulation.get("ue"))

    assert lowest_ue(region={"tags": 0, "sigma_e": 2}) == pytest.approx(lowest_ue(tissue_sigma_e=2))
    assert lowest_ue(region={"tags": [1, 2, 3], "sigma_e": 2}) == pytest.approx(lowest_ue())


def test_the_cut_follows_a_strand_that_is_oblique_to_the_axes():
    grid = slab([0.06, 0.003, 0.003], [12, 3, 3], (0, 0), False).whole()
    x, y, z = grid.centres().T
    tags = (1 + x // 0.01).astype(int) * (np.maximum(np.abs(y - 0.0015), np.abs(z - 0.0015)) < 0.0005)
    points = grid.points @ np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    model = live(
        cells() | {"mesh": {}, "output": {}}, Mesh(points, {"hexahedron": grid.blocks[0].nodes}, "cm", tags=tags)
    ).model
    assert set(model.cut(model.grids()[0]).tags) == set(range(7))
