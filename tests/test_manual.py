"""What the manual and the examples show must run."""

import re
import shlex
import sys

import numpy as np
import pytest

from gpu_bddc import check
from tests.helpers import BIN, ROOT, launch


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.name)
def test_the_examples_are_valid_and_resolved(path, simulate, caplog):
    assert check(path, executor="cpu")["steps"] > 100 and "too long" not in caplog.text
    assert np.nanmax(np.diff(simulate(path, time_end=0.5, output_every=0.5).field("v")[[0, -1]], axis=0)) > 5


@pytest.mark.process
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
