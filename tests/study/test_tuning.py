import numpy as np
import pytest

from gpu_bddc import InputError, NumericalError
from gpu_bddc.mesh.grids import slab
from gpu_bddc.study.tuned_tissue import tuned_tissue
from gpu_bddc.study.tuning import tune
from tests.helpers import case, cells, on_file

SHEET = {
    "model": "monodomain",
    "mesh": {"shape": "slab", "size": [1.2, 0.6], "elements": [40, 30]},
    "tissue": {"ionic_model": "luo-rudy-1991", "sigma_i": [1.7, 0.19], "sigma_e": [6.2, 2.4]},
    "time": {"step": 0.02, "end": 35, "scheme": "multirate", "mass": "blended"},
}


def speed_along(axis, results):
    x = results.points()[:, axis]
    in_the_middle = np.abs(x / x.max() - 0.6) < 0.2
    return 10 / np.polyfit(x[in_the_middle], results.maps["activation"][in_the_middle], 1)[0]


def test_tuned_speeds_are_met_on_the_cases_own_mesh(simulate):
    tuned = tune(case(SHEET), [0.7, 0.3], None, None)
    assert tuned["spacing_cm"] == [0.03, 0.02, 0.02]
    assert np.divide(tuned["sigma_i"], tuned["sigma_e"]) == pytest.approx([1.7 / 6.2, 0.19 / 2.4, 0.19 / 2.4], rel=1e-3)
    for axis, (wanted, corner) in enumerate([(0.7, [0.12, 1]), (0.3, [2, 0.06])]):
        stimulus = {"box": {"min": [0, 0], "max": corner}, "membrane_current": 50, "duration": 2}
        results = simulate(SHEET, tissue_sigma_i=tuned["sigma_i"], tissue_sigma_e=tuned["sigma_e"], stimulus=stimulus)
        assert speed_along(axis, results) == pytest.approx(wanted, rel=0.01)


def test_a_tuned_speed_is_met_on_a_file_of_long_tetrahedra(simulate, tmp_path):
    mesh = slab([1.2, 0.06, 0.06], [30, 3, 3], (0, 0), True).whole()
    tables = on_file(SHEET, tmp_path / "m.vtu", mesh.points, {"tetra": mesh.blocks[0].nodes})
    tuned = tune(case(tables, time_mass="lumped"), [0.6], None, None)
    stimulus = {"box": {"min": [0, 0, 0], "max": [0.12, 1, 1]}, "membrane_current": 50, "duration": 2}
    keys = {f"tissue_{key}": tuned[key] for key in ("sigma_i", "sigma_e")}
    assert speed_along(0, simulate(tables, time_mass="lumped", stimulus=stimulus, **keys)) == pytest.approx(
        0.6, rel=0.01
    )


def test_a_fine_file_of_a_model_without_units_gets_the_exact_conductivity(tmp_path):
    mesh = slab([0.02, 0.02], [10, 10], (0, 0), True).whole()
    tables = on_file(SHEET, tmp_path / "m.vtu", mesh.points, {"triangle": mesh.blocks[0].nodes})
    cell = {"ionic_model": "modified-mitchell-schaeffer", "V_min": 0, "V_max": 1, "tau_close": 400}
    keys = {"region": cell, "tissue_monodomain_sigma": "intracellular", "tissue_sigma_e": 1, "tissue_sigma_i": 1}
    tuned = tune(case(tables, **keys), [0.3], 0, None)
    assert tuned["spacing_cm"] == [0.002] * 3
    assert tuned["sigma_i"][0] == pytest.approx(1400 * 2 * 0.3 * (0.03 / (1 - 2 * 0.13)) ** 2, rel=0.02)


def test_a_wide_front_is_tuned_on_a_cable_that_is_long_enough(simulate):
    tables = SHEET | {"mesh": {"shape": "slab", "size": [20], "elements": [200]}}
    keys = {"tissue_ionic_model": "aliev-panfilov", "tissue_sigma_i": 2, "tissue_sigma_e": 2, "time_step": 0.1}
    tuned = tune(case(tables, **keys), [0.6], None, None)
    stimulus = {"box": {"min": [0], "max": [2]}, "membrane_current": 30, "duration": 2}
    keys |= {f"tissue_{key}": tuned[key] for key in ("sigma_i", "sigma_e")}
    assert speed_along(0, simulate(tables, time_end=300, stimulus=stimulus, **keys)) == pytest.approx(0.6, rel=0.01)


def test_what_cannot_be_tuned_says_why():
    with pytest.raises(InputError, match="emi"):
        tune(case(cells()), [0.5], None, None)
    with pytest.raises(InputError, match="no region 2"):
        tune(case(SHEET), [0.5], 2, None)
    with pytest.raises(NumericalError, match="excitable"):
        tune(case(SHEET, tissue_ionic_model="passive", time_step=0.5), [0.1], None, 0.1)


CABLE = {
    "model": "monodomain",
    "mesh": {"shape": "slab", "size": [1.2], "elements": [60]},
    "tissue": {"ionic_model": "mitchell-schaeffer", "sigma_i": 1.7, "sigma_e": 6.2},
    "stimulus": {"box": {"min": [0], "max": [0.12]}, "membrane_current": 50, "duration": 2},
    "time": {"step": 0.05, "end": 35},
}


@pytest.mark.parametrize(
    "keys",
    [
        {"tissue_sigma_i_factor": [0.5] * 60, "tissue_sigma_e_factor": 0.2},
        {"region": [{"capacitance": 1.5}]},
    ],
)
def test_factors_and_regions_that_cover_all_tissue_count(simulate, caplog, keys):
    tuned = tune(case(CABLE, **keys), [0.4])
    assert not caplog.text
    results = simulate(CABLE, tissue_sigma_i=tuned["sigma_i"], tissue_sigma_e=tuned["sigma_e"], **keys)
    assert speed_along(0, results) == pytest.approx(0.4, rel=0.01)


def test_a_region_is_tuned_with_its_own_factor_and_the_regions_below_it(caplog):
    regions = [{"capacitance": 2}, {"box": {"min": [0.9], "max": [2]}, "sigma_i": 1}]
    found = tuned_tissue(case(CABLE, region=regions, tissue_sigma_i_factor=[1] * 45 + [0.3] * 15), 1, [1] * 3, True)
    assert (found.capacitance, found.sigma_i[0], found.sigma_i_factor, caplog.text) == (2, 1, 0.3, "")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"tissue_sigma_i_factor": [1] * 40 + [0.3] * 20}, "ranges from 0.3 to 1"),
        ({"region": {"box": {"min": [0.9], "max": [2]}, "capacitance": 2}}, "25% of the elements"),
        ({"region": {"sigma_i": 1}}, "belong in the one that sets them"),
        ({"region": {"box": {"min": [0.9], "max": [2]}, "bath": True}, "model": "bidomain"}, "beside the bath"),
        ({"start": {"state": "paced.h5"}}, "start.state"),
        ({"mesh_size": [1, 1, 1], "mesh_elements": [2, 2, 2], "fibres": {"direction": [1, 0, 0]}}, "without sheets"),
        ({"mesh": {"file": "absent.vtu", "unit": "cm"}}, "is not looked at"),
    ],
)
def test_what_one_cable_cannot_stand_for_is_warned_of(caplog, keys, words):
    tuned_tissue(case(CABLE, **keys), None, [0.6, 0.4, 0.2], needs_mesh=False)
    assert words in caplog.text
