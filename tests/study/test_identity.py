import pytest

from gpu_bddc import load_case
from gpu_bddc.domain.loading import plain_domain
from gpu_bddc.domain.materials import Materials
from gpu_bddc.linalg.comm import SERIAL
from gpu_bddc.study.identity import first_difference, identity, without_tags
from tests.helpers import tissue

CELLML = '<model xmlns="http://www.cellml.org/cellml/2.0#" xmlns:xlink="http://www.w3.org/1999/xlink">{}</model>'
NODES = "5 3 0 0\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0 0 1\n5 1 1 {}\n"


@pytest.fixture
def identity_of(tmp_path, cpu):
    def of(tags=(0, 0), height=1, model="aliev-panfilov"):
        (tmp_path / "a.node").write_text(NODES.format(height))
        (tmp_path / "a.ele").write_text("2 4 1\n1 1 2 3 4 {}\n2 2 3 4 5 {}\n".format(*tags))
        tables = tissue() | {"mesh": {"file": str(tmp_path / "a.node"), "unit": "mm"}, "fibres": {}, "stimulus": []}
        case = load_case(tables, {"tissue.ionic_model": model})
        domain = plain_domain(case, cpu, SERIAL)
        Materials(case, domain)  # gives each element its material
        return identity(case, domain, 0.0), case, domain

    return of


@pytest.mark.parametrize(("height", "difference"), [(1, None), (2, "mesh")])
def test_a_checkpoint_that_saw_no_tags_knows_its_mesh(identity_of, height, difference):
    stored, _, _ = identity_of()
    found, case, domain = identity_of(tags=(0.5, 3), height=height)
    assert first_difference(found, case, stored, case) == "mesh"
    assert first_difference(without_tags(found, stored, domain), case, stored, case) == difference


def test_a_changed_import_is_another_model(identity_of, tmp_path):
    model = tmp_path / "cell.cellml"
    model.write_text(CELLML.format('<import xlink:href="part.cellml"><component name="c" component_ref="c"/></import>'))
    (tmp_path / "part.cellml").write_text(CELLML.format('<component name="c"/>'))
    stored, case, _ = identity_of(model=str(model))
    (tmp_path / "part.cellml").write_text(CELLML.format('<component name="c"/><component name="d"/>'))
    assert first_difference(identity_of(model=str(model))[0], case, stored, case) == "model"
