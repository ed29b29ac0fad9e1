import json

import pytest

from gpu_bddc import check, load_case, solve
from gpu_bddc.case.idle_keys import idle_keys
from gpu_bddc.case.opencarp.translation import translate
from tests.helpers import ROOT, case, cells, plane, tissue

BIDOMAIN = tissue()
MONODOMAIN = tissue(model="monodomain")
ON_A_FILE = BIDOMAIN | {"mesh": {"file": "heart.vtu", "unit": "cm"}, "fibres": {}}
LAPLACE = {"model": "laplace", "mesh": BIDOMAIN["mesh"], "stimulus": [plane(0) | {"voltage": 1}]}
ELECTRODE = {"output.electrodes": {"a": [0, 0, 1]}}
SHOCK = {"stimulus.0.kind": "extracellular"}
MULTIRATE = {"time.scheme": "multirate"}

# A case, a key with a value, and the settings under which that key is idle, and under which it acts.
ROWS = [
    (BIDOMAIN, "mesh.phi", [0, 90], {}, {"mesh": {"shape": "ellipsoid", "elements": [2, 2, 2]}}),
    (BIDOMAIN, "mesh.unit", "mm", {}, {"output.electrode_file": "a.pts"}),
    (BIDOMAIN, "mesh.cross_section", 0.1, {}, {"mesh.size": [1], "mesh.elements": [4]}),
    (cells(), "mesh.seed", 1, {}, {"mesh.lost_junctions": 0.1}),
    (cells(), "mesh.length_spread", 0.1, {}, {"mesh.shape": "myocytes"}),
    (BIDOMAIN, "fibres.angles", [10, 10], {"fibres.direction": [0, 1, 0]}, {}),
    (ON_A_FILE, "fibres.array", "f", {"fibres.file": "f.lon"}, {}),
    (ON_A_FILE, "fibres.direction", [0, 1, 0], {"fibres.endo": 1, "fibres.epi": 2, "fibres.base": 3}, {}),
    (BIDOMAIN, "tissue.sigma_bath", 3, {}, ELECTRODE),
    (ON_A_FILE, "tissue.sigma_bath", 3, {"model": "monodomain"}, {}),
    (BIDOMAIN, "tissue.gap_resistance", 1, {}, None),
    (cells(), "tissue.surface_to_volume", 500, {}, None),
    (LAPLACE, "tissue.ionic_model", "aliev-panfilov", {}, None),
    (BIDOMAIN | {"region": [{"tags": [1]}]}, "region.0.sigma_e", 20, {"region.0.bath": True}, {}),
    (BIDOMAIN, "stimulus.0.period", 10, {}, {"stimulus.0.count": 2}),
    (BIDOMAIN, "stimulus.0.balance", True, {}, SHOCK),
    (BIDOMAIN, "stimulus.0.balance", True, SHOCK | {"ground": plane(0)}, SHOCK),
    (BIDOMAIN, "time.adaptive", True, MULTIRATE, {}),
    (BIDOMAIN, "time.max_change", 2, {}, {"time.adaptive": True}),
    (BIDOMAIN, "time.max_step", 2, {}, MULTIRATE),
    (BIDOMAIN, "time.accuracy", 0.1, {}, MULTIRATE),
    (BIDOMAIN, "time.scheme", "imex", {"model": "monodomain"}, {}),
    (BIDOMAIN | {"stop": {"quiet_for": 1}}, "stop.not_before", 5, {}, {"time.end": 10}),
    (MONODOMAIN, "solver.scaling", "deluxe", {}, {"output.ue": True}),
    (BIDOMAIN, "solver.rtol", 1e-3, MULTIRATE, {}),
    (BIDOMAIN, "solver.blocks", "amg", {}, {"solver.method": "block-diagonal"}),
    (BIDOMAIN, "solver.threshold", 2, {}, {"solver.primal": "adaptive"}),
    (BIDOMAIN, "solver.restart", 5, {}, {"time.scheme": "monolithic"}),
    (BIDOMAIN, "solver.newton_rtol", 1e-6, {}, {"time.scheme": "newton"}),
    (BIDOMAIN, "output.ecg", "integral", {}, ELECTRODE),
    (BIDOMAIN, "output.ue", True, {}, {"model": "monodomain"}),
    (BIDOMAIN, "output.igb_names.v", "vm", {}, {"output.igb": True}),
    (MONODOMAIN, "output.igb_names.ue", "phie", {"output.igb": True}, {"output.igb": True, "output.ue": True}),
]


@pytest.mark.parametrize(("tables", "key", "value", "idle", "acting"), ROWS, ids=[row[1] for row in ROWS])
def test_a_key_is_named_only_where_it_is_idle(tables, key, value, idle, acting):
    assert list(idle_keys(load_case(tables, idle | {key: value}))) == [key]
    assert acting is None or not idle_keys(load_case(tables, acting | {key: value}))


def test_examples_and_spelled_out_defaults_have_none():
    for source in [BIDOMAIN, MONODOMAIN, LAPLACE, cells(), *(ROOT / "examples").glob("*.toml")]:
        given = load_case(source)
        assert not idle_keys(given) and not idle_keys(load_case(json.loads(given.model_dump_json()))), source


@pytest.mark.parametrize("keys", ["bidomain = 0\nbidm_eqv_mono = 0", "bidomain = 1", "bidomain = 2"])
def test_what_a_par_file_leaves_to_its_defaults_is_not_named(tmp_path, keys):
    regions = "num_gregions = 2\ngregion[1].num_IDs = 1\ngregion[1].ID[0] = 4\ngregion[1].g_mult = 2"
    (tmp_path / "a.par").write_text(f"meshname = heart\nimp_region[0].im = aliev-panfilov\n{keys}\n{regions}\n")
    assert not idle_keys(translate([str(tmp_path / "a.par")]).case)


def test_check_warns_in_one_line_and_a_single_solve_does_not(caplog):
    given = case(BIDOMAIN, time_scheme="multirate", time_adaptive=True, solver_rtol=1e-3, solver_restart=5)
    solve(given, executor="cpu")
    assert "no effect" not in caplog.text
    check(given, executor="cpu")
    (line,) = (message for message in caplog.messages if "no effect" in message)
    assert "time.adaptive, solver.rtol (multirate" in line and "solver.restart (only for GMRES)" in line


@pytest.mark.parametrize("scheme", ["imex", "newton"])
def test_monodomain_runs_its_plain_scheme_and_says_so(simulate, caplog, scheme):
    caplog.set_level("INFO", "gpu_bddc")
    results = simulate(MONODOMAIN, time_scheme=scheme)
    assert "scheme split" in caplog.text and f"monodomain runs 'split' for {scheme!r}" in caplog.text
    assert results.case["time"]["scheme"] == "split"
    assert (results.field("v") == simulate(MONODOMAIN).field("v")).all()
