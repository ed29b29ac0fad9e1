import json
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import gpu_bddc
from tests.helpers import ROOT, cells, command, launch, one_error, tissue, toml

pytestmark = pytest.mark.process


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


def test_the_top_of_a_checkout_is_a_whole_package_whatever_is_installed():
    """-S leaves out the hook of an editable installation."""
    code = "import gpu_bddc.kernels.layout as layout; print(layout.__file__)"
    assert launch(sys.executable, "-S", "-c", code, cwd=ROOT).stdout.strip() == str(ROOT / "kernels/layout.py")


def test_the_version_and_the_public_names_can_be_found():
    done = command("--version")
    assert (done.returncode, done.stdout) == (0, f"gpu-bddc {gpu_bddc.__version__}\n")
    assert {"run", "Simulation", "__version__"} <= set(dir(gpu_bddc))


def test_a_script_or_a_folder_may_have_the_name_of_a_model(tmp_path):
    (tmp_path / "bidomain").mkdir()
    (tmp_path / "emi.py").write_text(
        "import gpu_bddc\n"
        f"for tables in {[cells(), tissue()]}:\n"
        "    print(gpu_bddc.check(tables, executor='reference')['model'])\n"
    )
    done = launch(sys.executable, "emi.py", cwd=tmp_path)
    assert done.stdout.split() == ["emi", "bidomain"], done.stderr


@pytest.mark.mpi
def test_one_rank_simulates_a_single_cell_for_all(tmp_path):
    done = command("cell", "aliev-panfilov", "--period", 50, "--beats", 2, "--out", tmp_path / "a.csv", ranks=3)
    lines = done.stderr.splitlines()
    assert done.returncode == 0 and lines and len(set(lines)) == len(lines)
    assert {path.name for path in tmp_path.iterdir()} == {"a.csv", "a.png"}
