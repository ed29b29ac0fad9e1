"""Figures that are kept on disk are never taken from a damaged file."""

import pytest

from gpu_bddc.remembered import remembered


@pytest.mark.parametrize(
    "damage", [lambda text: text[:-3], lambda text: b"1.5", lambda text: b"", lambda text: b"\xff"]
)
def test_a_damaged_figure_is_measured_again_and_then_kept(tmp_path, monkeypatch, caplog, damage):
    monkeypatch.setenv("GPU_BDDC_CACHE", str(tmp_path))
    assert remembered("factor", lambda: 1000.0) == 1000
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))

    assert remembered("factor", lambda: 1000.0) == 1000
    assert "is damaged" in caplog.text
    assert remembered("factor", lambda: pytest.fail("it was not kept")) == 1000
