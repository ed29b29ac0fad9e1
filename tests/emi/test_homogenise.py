import tomllib

import numpy as np
import pytest

from gpu_bddc import InputError, Mesh, Simulation, homogenise
from gpu_bddc.mesh.grids import slab
from tests.helpers import case, cells, command, tissue, toml


@pytest.mark.parametrize("elements", [15, 20])
def test_layers_of_cells_conduct_as_resistors_in_series_and_side_by_side(elements):
    """Five cells of 100 um fill a third of a strip. Junctions and cytoplasm lie in series."""
    mesh = slab([0.05, 0.003], [elements, 6], (0, 0), True).whole()
    x, y, _ = mesh.centres().T
    tags = (1 + x // 0.01).astype(int) * (np.abs(y - 0.0015) < 0.0005)
    tables = cells() | {"mesh": {}, "stimulus": [], "output": {}}
    found = homogenise(
        case(tables), executor="cpu", mesh=Mesh(mesh.points, {"triangle": mesh.blocks[0].nodes}, "cm", tags=tags)
    )
    assert found["sigma_i"] == pytest.approx([1 / 3 / (1 / 3 + 0.0015 / 0.01), 0])
    assert found["sigma_e"] == pytest.approx([20 * 2 / 3, 0])
    assert (found["surface_to_volume"], found["capacitance"]) == pytest.approx((2 / 0.003, 1))


@pytest.mark.parametrize("shear", [0, 0.5])
def test_a_mesh_that_is_no_box_gets_a_warning(shear, caplog):
    mesh = slab([0.05, 0.003], [20, 6], (0, 0), True).whole()
    x, y, _ = mesh.centres().T
    tags = (1 + x // 0.01).astype(int) * (np.abs(y - 0.0015) < 0.0005)
    points = mesh.points + shear * mesh.points[:, :1] * [0, 1, 0]
    tables = cells() | {"mesh": {}, "stimulus": [], "output": {}}
    homogenise(case(tables), executor="cpu", mesh=Mesh(points, {"triangle": mesh.blocks[0].nodes}, "cm", tags=tags))
    assert ("of a box" in caplog.text) == bool(shear)


def test_few_cells_give_what_many_do_on_every_executor(executor):
    many = homogenise(case(cells((5, 4))), executor="cpu")
    assert homogenise(case(cells((2, 2))), executor=executor)["sigma_i"] == pytest.approx(many["sigma_i"], rel=0.01)


def test_cells_without_junctions_do_not_conduct():
    assert homogenise(case(cells((4, 3, 3)), mesh_lost_junctions=1), executor="cpu")["sigma_i"] == [0, 0, 0]


def test_a_bidomain_cable_with_the_values_has_the_speed_of_the_cells():
    def speed(tables):
        simulation = Simulation(case(tables), executor="cpu", threads=1)
        simulation.advance()
        x = simulation.points[:, 0]
        is_timed = (x > 0.1) & (x < 0.2)
        return 1 / np.polyfit(x[is_timed], simulation.maps["activation"][is_timed], 1)[0]

    box = {"min": [0, 0, 0], "max": [0.03, 1, 1]}
    common = {"stimulus": [{"box": box, "membrane_current": 100, "duration": 1}], "output": {}}
    common["time"] = {"step": 0.01, "end": 6}
    of_cells = cells((30, 2, 1), "myocytes") | common
    of_cells["tissue"] = {"ionic_model": "ten-tusscher-2006-epi", "sigma_i": 4, "sigma_e": 20}
    cable = {"model": "bidomain", "mesh": {"shape": "slab", "size": [0.3], "elements": [300]}} | common
    cable["tissue"] = of_cells["tissue"] | homogenise(case(of_cells), executor="cpu")
    assert speed(cable) == pytest.approx(speed(of_cells), rel=0.02)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_command_prints_the_keys_of_a_tissue(tmp_path, ranks):
    tables = cells((5, 3, 2), "myocytes") | {"discs": {"cleft_width": 2e-6}, "fibroblasts": {"share": 0.3}}
    tables["mesh"]["lost_junctions"] = 0.3
    (tmp_path / "c.toml").write_text(toml(tables))
    done = command("homogenise", "c.toml", "--executor", "cpu", ranks=ranks, cwd=tmp_path)
    printed, expected = tomllib.loads(done.stdout)["tissue"], homogenise(case(tables), executor="cpu")
    assert printed == {key: pytest.approx(value, rel=1e-4) for key, value in expected.items()}


def test_a_tissue_is_refused():
    with pytest.raises(InputError, match="needs the cells of model 'emi'"):
        homogenise(case(tissue()), executor="cpu")
