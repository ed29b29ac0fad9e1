"""EMI's `multirate` against its plain scheme, with a window that moves along a strand."""

from functools import cache

import numpy as np
import pytest

from gpu_bddc import Mesh, Simulation
from gpu_bddc.linalg.crossings import REST
from gpu_bddc.mesh.grids import slab
from tests.helpers import case, cells, plane, run_all

STRAND = cells((80, 2, 1), "myocytes") | {
    "tissue": {"ionic_model": "ten-tusscher-2006-epi", "sigma_i": 4, "sigma_e": 20},
    "stimulus": [{"box": {"min": [0, 0, 0], "max": [0.03, 1, 1]}, "current": 120, "duration": 1}],
    "time": {"step": 0.01, "end": 7, "scheme": "multirate"},
    "output": {
        "every": 0,
        "fields": ["v", "I_Na"],
        "probes": {"a": [0.25, 0.0005, 0.001], "b": [0.58, 0.0005, 0.001]},
        "electrodes": {"c": [0.2, 0, 0]},
    },
}
SHOCK = {"kind": "extracellular", "voltage": -30, "start": 2, "duration": 0.5}
VARIANTS = {
    "plain": {},
    "discs and fibroblasts": {
        "discs": {"cleft_width": 3e-6, "sodium_share": 0.6},
        "fibroblasts": {"share": 0.4, "initial": {"v": -80}},
    },
    "consistent mass": {"time_mass": "consistent"},
    "a ground, and a shock that starts a second front": {
        "ground": [plane(0.5)],
        "stimulus": [*STRAND["stimulus"], SHOCK | plane(0.8)],
    },
}


def finished(tables, executor="cpu", **keys):
    simulation = Simulation(case(tables, **keys), executor=executor, threads=1)
    simulation.advance()
    return simulation


@cache
def plain_scheme(variant):
    return finished(STRAND, time_scheme="imex", solver_rtol=1e-7, **VARIANTS[variant])


@pytest.mark.parametrize("variant", VARIANTS)
def test_fronts_and_traces_are_those_of_the_plain_scheme(variant, caplog):
    plain, simulation = plain_scheme(variant), finished(STRAND, **VARIANTS[variant])
    assert simulation.stepper.cell_steps < 0.9 * simulation.tick and not caplog.text
    is_clear = plain.maps["activation"] < 6.9
    assert np.abs(simulation.maps["activation"] - plain.maps["activation"])[is_clear].max() < 0.02
    for table in ("probes", "ecg"):
        for name, expected in getattr(plain, table).items():
            found = getattr(simulation, table)[name]
            assert np.abs(found - expected).max() < 0.2 + 0.1 * np.ptp(expected), name


def test_a_whole_beat_takes_few_solves_and_keeps_the_durations_of_unlike_cells():
    tables = cells((6, 1, 1), "myocytes", end=330) | {
        "tissue": {"ionic_model": "ten-tusscher-2006-epi", "sigma_i": 3, "sigma_e": 20, "gap_resistance": 0.05},
        "region": [{"tags": [4, 5, 6], "scale": {"G_Ks": 2}}, {"cell_part": "ends", "scale": {"G_Kr": 4}}],
        "stimulus": [{"tags": [1], "current": 100, "duration": 1}],
    }
    plain, simulation = (finished(tables, time_step=0.02, time_scheme=scheme) for scheme in ("imex", "multirate"))
    np.testing.assert_allclose(simulation.maps["apd"], plain.maps["apd"], atol=0.5, equal_nan=False)
    assert simulation.model.solvers.log.solves < 0.03 * simulation.tick


@pytest.mark.parametrize(
    "keys", [{"solver_method": "fetidp"}, {"solver_primal": "ve"}, {"solver_guess": "zero"}], ids=str
)
def test_any_solver_will_do(keys):
    tables = cells((6, 2, 1), "myocytes", end=12) | {"stimulus": [{"tags": [1, 2, 7, 8], "current": 60, "duration": 2}]}
    plain, simulation = finished(tables, solver_rtol=1e-8), finished(tables, time_scheme="multirate", **keys)
    np.testing.assert_allclose(simulation.maps["activation"], plain.maps["activation"], atol=0.03, equal_nan=False)


def test_a_window_gives_the_same_on_every_executor(executor, monkeypatch):
    for module in ("zones", "window_planner"):
        monkeypatch.setattr(f"emi.multirate.{module}.LEAST_OUTSIDE", 100)
    tables = cells((60, 1), end=0.6) | {"time": {"step": 0.02, "end": 0.6, "scheme": "multirate", "max_step": 0.4}}
    simulation, expected = finished(tables, executor), finished(tables, time_scheme="imex")
    assert simulation.stepper.cell_steps < 0.7 * simulation.tick
    np.testing.assert_allclose(simulation.get("v"), expected.get("v"), atol=1)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, 3])
def test_a_window_crosses_from_rank_to_rank(ranks, tmp_path):
    variant = "discs and fibroblasts"
    (results,) = run_all({"strand": case(STRAND, **VARIANTS[variant])}, ranks, tmp_path).values()
    expected = plain_scheme(variant).maps["activation"]
    assert results.summary["skipped"]["cell_steps"] > 0.1
    assert np.abs(results.maps["activation"] - expected)[expected < 6.9].max() < 0.02
    assert (results.folder / "cells.png").exists()


def test_thin_elements_keep_the_beat_and_the_charge():
    """A sleeve of 0.3 um around elements of 20 um weakens the preconditioner, so that CG's updates are tiny."""
    grid = slab([1, 1, 1], [30, 3, 3], (0, 0), True).whole()
    points = np.column_stack(
        [600 * grid.points[:, 0], np.interp(grid.points[:, 1:], [0, 1 / 3, 2 / 3, 1], [0, 0.3, 12.3, 12.6])]
    )
    x, y, z = grid.centres().T
    tags = (1 + 6 * x).astype(int) * (np.maximum(np.abs(y - 0.5), np.abs(z - 0.5)) < 1 / 6)
    mesh = Mesh(points, {"tetra": grid.blocks[0].nodes}, "um", tags=tags)
    tables = STRAND | {"mesh": {}, "output": {}, "time": {"step": 0.02, "end": 340, "scheme": "multirate"}}

    def run(**keys):
        simulation = Simulation(case(tables, **keys), mesh, executor="cpu", threads=1)
        simulation.advance()
        return simulation

    plain, found = run(time_scheme="imex").maps, run().maps
    assert np.abs(found["activation"] - plain["activation"]).max() < 0.02
    assert np.abs(found["apd"] - plain["apd"]).max() < 0.5
    capacitor = run(
        tissue={"ionic_model": "passive", "sigma_i": 4, "sigma_e": 20, "g": 0, "initial": {"v": -80}},
        stimulus=[{"tags": [1, 2], "current": 90, "duration": 1}],
    )
    assert capacitor.get("v") == pytest.approx(-50, abs=0.2)


def test_the_foot_of_a_front_does_not_pass_for_the_rest():
    """Courtemanche's cell repolarises so slowly that 0.1 mV in the rest is 1 ms of its APD."""
    keys = {
        "mesh_cells": [100, 1, 1],
        "tissue_ionic_model": "courtemanche-1998",
        "time_step": 0.02,
        "time_end": 12,
        "output": {},
    }
    rests = [finished(STRAND, time_scheme=scheme, **keys).crossings.rows()[REST] for scheme in ("imex", "multirate")]
    assert np.abs(np.subtract(*rests)).max() < 0.08
