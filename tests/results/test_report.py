"""The report."""

import re
import shutil

import pytest

from gpu_bddc.results.report import write_report
from tests.helpers import launch, tissue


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
