import json
import re
import shlex
import shutil
import sys

import numpy as np
import pytest
import scipy.sparse as sp

from gpu_bddc import check
from gpu_bddc.results.report import write_report
from tests.helpers import BIN, ROOT, command, launch, one_error, tissue, toml


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "case.toml").write_text(toml(tissue()))
    return tmp_path


@pytest.mark.parametrize(
    ("overrides", "code", "word"),
    [
        (["solver.rtoll=1"], 2, "'rtol'"),
        (["time.step=3 mV"], 2, "3 mV"),
        (["mesh.file=absent.pts", "mesh.unit=um"], 2, "absent.pts"),
        (["solver.max_iterations=1"], 3, "did not converge"),
    ],
)
def test_a_fault_gives_one_line_and_its_exit_code(folder, overrides, code, word):
    one_error(command("run", "case.toml", *(f"--set={o}" for o in overrides), cwd=folder), code, word)


def test_solve_prints_json_alone_and_exports_its_system(folder):
    found = json.loads(command("solve", "case.toml", "--json", "--export", "system", cwd=folder).stdout)
    matrix = sp.load_npz(folder / "system/matrix.npz")
    b, x, null = (np.load(folder / f"system/{name}.npy") for name in ("rhs", "solution", "nullspace"))
    assert np.linalg.norm(b - matrix @ x) / np.linalg.norm(b) == pytest.approx(found["residual"], rel=1e-3)
    assert found["dofs"] == 117 and np.abs(matrix @ null).max() < 1e-12 and abs(null @ b) < 1e-12


def test_one_rank_needs_no_mpi_library(folder):
    code = "import sys; sys.modules['mpi4py'] = None; from gpu_bddc.cli import main; main()"
    assert launch(sys.executable, "-c", code, "run", "case.toml", cwd=folder).returncode == 0
    assert (folder / "case.out/activation.png").read_bytes().startswith(b"\x89PNG")


def test_lone_copies_from_a_foreign_launcher_are_refused(folder):
    one_error(command("run", "case.toml", cwd=folder, env={"OMPI_COMM_WORLD_SIZE": "4"}), 2, "4 processes", "alone")


def test_the_report_is_self_contained_keeps_names_as_text_and_animates_in_a_browser(simulate):
    name = "<script>document.title='x'</script>$\\frac$"
    page = write_report(
        simulate(tissue((6, 4, 2)), output_probes={name: [0], "b": [0.01]}, output_electrodes={"e": [1]}).folder
    )
    text = page.read_text()
    assert text.count("<script>") == 1 and "&lt;script&gt;" in text and not re.search(r'(src|href)="(?!data:)', text)
    if not shutil.which("chromium"):
        pytest.skip("chromium is not installed")
    record = "document.title += `|${clock.textContent} ${frames.map(frame => +!frame.hidden).join('')}`"
    watch = f"new MutationObserver(() => {record}).observe(clock, {{childList: true}});"
    page.write_text(text.replace("</script>", f"document.title = ''; {watch}</script>"))
    options = (
        "--headless --no-sandbox --disable-gpu --disable-background-networking --virtual-time-budget=3000 --dump-dom"
    )
    dom = launch("chromium", *options.split(), f"--user-data-dir={page.parent / 'profile'}", page.as_uri()).stdout
    assert "<title>|1 ms 010|2 ms 001|0 ms 100|" in dom


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.name)
def test_the_examples_are_valid_and_resolved(path, simulate, caplog):
    assert check(path, executor="cpu")["steps"] > 100 and "too long" not in caplog.text
    assert np.nanmax(np.diff(simulate(path, time_end=0.5, output_every=0.5).field("v")[[0, -1]], axis=0)) > 5


@pytest.mark.parametrize("page", ["tutorial.md", "python.md", "opencarp.md"])
def test_the_manuals_commands_and_examples_run(page, tmp_path):
    """A toml block whose first line is `# NAME` is saved under that name."""
    blocks = re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (ROOT / "docs" / page).read_text())
    assert blocks
    for language, text in blocks:
        if language == "toml":
            (tmp_path / text.split()[1]).write_text(text)
        runs = [[sys.executable, "-c", text]] if language == "python" else []
        for line in text.splitlines() if language == "sh" else []:
            runs.append([str(BIN / w) if w in ("gpu-bddc", "mpiexec") else w for w in shlex.split(line, comments=True)])
        for arguments in runs:
            done = launch(*arguments, cwd=tmp_path)
            assert done.returncode == 0, (arguments, done.stderr)
