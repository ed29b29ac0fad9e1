"""The report."""

import re
import shutil

import numpy as np
import pytest

from gpu_bddc.results.cuts import CutPainter
from gpu_bddc.results.pictures import robust_limits, rows_figure
from gpu_bddc.results.report import write_report
from tests.helpers import cable, launch, tissue


@pytest.mark.process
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


def test_two_outliers_do_not_spoil_the_colours():
    apd = np.linspace(280, 300, 1000)
    assert robust_limits(apd) == (280, 300)
    assert robust_limits(np.append(apd, [3, 5, np.nan])) == pytest.approx((280, 300), abs=0.5)


def test_each_trace_has_a_row():
    time = np.arange(5.0)
    figure = rows_figure(time, {f"lead {k}": k * time for k in range(21)}, "ECG (mV)")
    assert [len(axes.lines) for axes in figure.axes] == [1] * 21


def test_a_cut_shows_the_values_on_its_plane(simulate):
    results = simulate(tissue((6, 4, 3)))
    cuts = CutPainter(results)
    for axis, middle in enumerate([0.03, 0.02, 0.015]):
        assert cuts._in_view(axis, results.points()[:, axis]) == pytest.approx(middle, abs=1e-5)


def test_any_beat_can_be_shown(simulate):
    tables = cable("aliev-panfilov") | {"stimulus": {"current": 1e5, "duration": 1, "count": 3, "period": 600}}
    folder = simulate(tables, time_end=1700, time_step=0.5, output_beats=True).folder
    assert "<option selected>3 of 3</option>" in write_report(folder).read_text()
    page = write_report(folder, [1, 2]).read_text()
    assert "2 of 3" in page and "3 of 3" not in page
