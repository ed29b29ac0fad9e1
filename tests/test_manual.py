"""What the manual and the examples show must run."""

import re
import shlex
import sys
import tomllib

import numpy as np
import pytest

from gpu_bddc import check, homogenise, load_case
from gpu_bddc.domain.generated_meshes import tissue_grid
from tests.helpers import BIN, ROOT, case, launch

OF_CELLS = ROOT / "examples/myocytes.toml"
HEART = ROOT / "examples/heart.toml"
SCAR = ROOT / "examples/scar.toml"  # which the tests of protocols run
COARSER = {"left-ventricle": [48, 28, 15], "ventricle-in-bath": [28, 16, 12]}  # whose set-up would take too long


@pytest.mark.parametrize(
    "path", sorted({*ROOT.glob("examples/*.toml")} - {OF_CELLS, HEART, SCAR}), ids=lambda path: path.name
)
def test_the_examples_are_valid_and_resolved(path, simulate):
    example = load_case(path)
    assert (example.time.scheme, example.tissue.surface_to_volume) == ("multirate", 1400)
    keys = {"mesh_elements": COARSER.get(path.stem, example.mesh.elements)}
    figures = check(case(path, **keys), executor="cpu")
    longest = 0.06 if example.tissue.front == "thickened" else min(0.04, 2.6 * figures["front_width_cm"])
    assert figures["steps"] > 100 and longest_edge(example) <= longest
    v = simulate(path, time_end=0.5, output_every=0.5, **keys).field("v")
    assert np.nanmax(v[-1] - v[0]) > 5


def test_the_heart_has_a_normal_ecg_even_on_a_coarser_mesh(simulate):
    results = simulate(HEART, mesh_edge=0.14)
    figures, ecg = results.summary["ecg"], results.ecg
    assert 70 < figures["qrs_ms"] < 110 and 340 < figures["qt_ms"] < 440 and 0 < figures["axis_degrees"] < 90
    in_qrs = ecg["time_ms"] < figures["qrs_onset_ms"] + figures["qrs_ms"]
    r_waves = [ecg[f"V{number}_mV"][in_qrs].max() for number in (1, 3, 5)]
    assert r_waves == sorted(r_waves) and 0.5 < r_waves[-1] < 2.5
    assert all(ecg[f"{lead}_mV"][~in_qrs].sum() > 0 for lead in ("I", "II", "V4", "V5", "V6"))


def test_the_myocytes_amount_to_the_tissue_that_the_manual_shows():
    (shown,) = re.findall(r"(?ms)^(\[tissue\].*?)^```", (ROOT / "docs/cell-by-cell.md").read_text())
    found = homogenise(OF_CELLS, executor="cpu")
    assert tomllib.loads(shown)["tissue"] == {key: pytest.approx(value, rel=1e-4) for key, value in found.items()}


def longest_edge(example):
    """Within the tissue, which is the middle third of the ventricle in its bath."""
    grid = tissue_grid(example)
    starts = np.random.default_rng(0).random((10_000, len(grid.voxels)))
    if any(region.bath for region in example.region):
        starts[:, -1] = (1 + starts[:, -1]) / 3
    return max(
        np.linalg.norm(grid.place(starts + d) - grid.place(starts), axis=1).max()
        for d in np.diag(1 / np.array(grid.voxels))
    )


@pytest.mark.process
@pytest.mark.parametrize("page", ["tutorial.md", "python.md", "opencarp.md", "eikonal.md", "sweeps.md"])
def test_the_manuals_commands_and_examples_run(page, tmp_path):
    """A toml or csv block whose first line is `# NAME` is saved under that name."""
    blocks = re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (ROOT / "docs" / page).read_text())
    assert blocks
    for language, text in blocks:
        if language in ("toml", "csv"):
            (tmp_path / text.split()[1]).write_text(text)
        runs = [[sys.executable, "-c", text]] if language == "python" else []
        for line in text.splitlines() if language == "sh" else []:
            runs.append([str(BIN / w) if w in ("gpu-bddc", "mpiexec") else w for w in shlex.split(line, comments=True)])
        for arguments in runs:
            done = launch(*arguments, cwd=tmp_path)
            assert done.returncode == 0, (arguments, done.stderr)
