"""Electrodes, crossings and saved states, on several ranks and on the device."""

import numpy as np
import pytest

from bench.virtual import on_ranks
from gpu_bddc import run
from tests.helpers import SHEET, TRIANGLES, case, cells, isotropic, on_file, plane, tissue


def studies(folder):
    """Each saves a state at 0.5 ms, but for the Laplace solve."""
    (folder / "some.regele").write_text("\n".join(map(str, [40, *range(100, 140)])))
    (folder / "edge.vtx").write_text("9\n" + "".join(f"{13 * row} {row}\n" for row in range(9)))
    file = on_file(isotropic(), folder / "m.vtu", SHEET.points, {"triangle": TRIANGLES})
    file["mesh"] |= {"retag": {"elements": str(folder / "some.regele"), "tag": 3}}
    file["tissue"] |= {"bath_tags": [3], "sigma_e_factor": np.linspace(1, 2, len(TRIANGLES))}
    on_edge = {"vertices": str(folder / "edge.vtx"), "vertex_values": True, "voltage": 5}
    shock = plane(0) | {"kind": "extracellular", "total_current": -0.05, "duration": 0.7}

    output = {"every": 0.5, "states": [0.5], "beats": True, "crossings": {"up": {"threshold": 20}}}
    output["electrodes"] = {"e": [0.01, 0.002]}
    common = {"output": output, "solver_rtol": 1e-10, "time_end": 1}
    held = {"stimulus": [*file["stimulus"], on_edge | {"duration": 0.7}], "ground": plane(0.12)}
    return {
        "held": case(file | held, **common),
        "held multirate": case(file | held, time_scheme="multirate", time_accuracy=0.01, **common),
        "lead fields": case(file | {"model": "monodomain"}, **common, output_ecg="lead-fields", output_ue=True),
        "solved ecg": case(tissue(model="monodomain"), time_scheme="multirate", **common, output_ecg="solve"),
        "emi shock": case(cells((2, 2, 1)), stimulus=shock | {"balance": True}, **common),
        "emi held": case(
            cells((2, 2)), stimulus=plane(0) | {"voltage": 90, "duration": 0.7}, ground=plane(0.02), **common
        ),
        "laplace": case({key: file[key] for key in ("mesh", "tissue")} | {"model": "laplace"}, stimulus=on_edge),
    }


def assert_alike(found, expected, name, of_multirate):
    tolerance = of_multirate if expected.case["time"]["scheme"] == "multirate" else 1e-4
    for field in ["ue"] if name == "laplace" else ["v", "ue"]:
        frames = found.field(field)[-2:]
        assert np.nanmax(frames) - np.nanmin(frames) > 0.1
        np.testing.assert_allclose(frames, expected.field(field)[-2:], atol=tolerance, err_msg=name)
    if name != "laplace":
        assert found.ecg["e_mV"][-1] == pytest.approx(expected.ecg["e_mV"][-1], abs=tolerance), name


def check_runs_and_their_branches(names, run_there, folder):
    for name, study in studies(folder).items():
        if names and name not in names:
            continue
        expected = run(study, folder / f"{name} alone", executor="cpu", threads=1)
        found = run_there(study, folder / name)
        assert_alike(found, expected, name, of_multirate=1.0)  # whose sweeps depend on the tiles
        if name != "laplace":
            np.testing.assert_allclose(found.crossings["up"], expected.crossings["up"], atol=0.01, err_msg=name)
            branch = case(study.model_dump(), start={"state": str(found.folder / "state-0.5.h5")})
            assert_alike(run_there(branch, folder / f"{name} branch"), found, name, of_multirate=0.01)


@pytest.mark.parametrize("ranks", [2, 3])
def test_several_ranks_give_one_ranks_answer(ranks, tmp_path):
    def on_several(study, folder):
        return on_ranks(ranks, lambda comm: run(study, folder, executor="cpu", threads=1, comm=comm))[0]

    check_runs_and_their_branches(["held multirate", "emi shock"] if ranks == 2 else [], on_several, tmp_path)


@pytest.mark.cuda_host
def test_the_device_gives_the_cpus_answer(tmp_path):
    names = ["held multirate", "emi held"]
    check_runs_and_their_branches(names, lambda study, folder: run(study, folder, executor="cuda"), tmp_path)
