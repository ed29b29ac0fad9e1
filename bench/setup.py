"""What a user waits for besides the solves: the set-up and its memory, a first run's compiling, and the threads.

PEER is another installation's gpu-bddc, such as an earlier release. Every run is a fresh process.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path

import typer

from gpu_bddc import Case, check

from . import niederer
from .common import MYOCYTE, ONE_THREAD, Row, case, cells, show, slab
from .heartbeat import OURS

app = typer.Typer(add_completion=False)

_SHORT = ("time.end=0.2", "output.every=0")


def summary(program: Path, path: Path, *keys: str, threads: int = 1, caches: Mapping[str, str] = {}) -> Row:
    """A run's, with the `wall` seconds of the whole command."""
    with tempfile.TemporaryDirectory() as folder:
        command = [program, "run", path, "--out", folder, "--executor", "cpu", "--threads", str(threads)]
        command += [f"--set={key}" for key in keys]
        start = time.perf_counter()
        subprocess.run(command, env=os.environ | ONE_THREAD | dict(caches), check=True, capture_output=True)
        return json.loads((Path(folder) / "summary.json").read_text()) | {"wall": time.perf_counter() - start}


def saved(tables: Row, path: Path) -> Path:
    """As TOML, whose values are written like JSON's, but for the sign after a key."""
    path.write_text(
        "\n".join(f"{key} = {json.dumps(value, separators=(', ', ' = '))}" for key, value in tables.items())
    )
    return path


@app.command()
def times(ventricle: Path, peer: Path = OURS, repeats: int = 3, refine: int = 2) -> None:
    """The ventricle, and 500 myocytes. The sides take turns, and each one's best counts."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        myocytes = saved(cells([5, 10, 10], "myocytes", MYOCYTE), Path(folder) / "myocytes.toml")
        for name, path, keys in (("ventricle", ventricle, (f"mesh.refine={refine}",)), ("500 myocytes", myocytes, ())):
            turns = [[summary(program, path, *keys, *_SHORT) for program in (peer, OURS)] for _ in range(repeats)]
            theirs, ours = (min(side, key=lambda run: run["setup_seconds"]) for side in zip(*turns))
            rows.append(
                {
                    "case": name,
                    "unknowns": ours["dofs"],
                    **{part: ours["seconds"][part] for part in ("mesh", "assembly", "solver set-up", "output")},
                    "set-up (s)": ours["setup_seconds"],
                    "the peer's": theirs["setup_seconds"],
                    "ratio": theirs["setup_seconds"] / ours["setup_seconds"],
                    "peak MB": ours["peak_memory_bytes"] / 1e6,
                    "the peer's MB": theirs["peak_memory_bytes"] / 1e6,
                }
            )
    show("set-up", rows)


@app.command()
def compiling(path: Path, peer: Path = OURS, repeats: int = 2) -> None:
    """How much longer a short run takes with empty caches than the next one does."""

    def delay(program: Path, threads: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": folder, "GPU_BDDC_CACHE": folder}
            first, second = (summary(program, path, *_SHORT, threads=threads, caches=caches) for _ in range(2))
            return first["wall"] - second["wall"]

    rows = []
    for threads in (1, 2):
        theirs, ours = map(min, zip(*[(delay(peer, threads), delay(OURS, threads)) for _ in range(repeats)]))
        rows.append({"threads": threads, "compiling (s)": ours, "the peer's": theirs, "ratio": theirs / ours})
    show("compiling", rows)


@app.command()
def start(peer: Path = OURS, repeats: int = 5) -> None:
    """The whole command for 20 ms in a cable of 101 nodes, with warm caches."""
    cable = niederer.tables(0.01, (1,)) | {"time": {"step": 0.02, "end": 20}}
    cable["mesh"]["size"] = ["10 mm"]
    with tempfile.TemporaryDirectory() as folder:
        path = saved(cable, Path(folder) / "cable.toml")
        theirs, ours = map(min, zip(*[[summary(each, path)["wall"] for each in (peer, OURS)] for _ in range(repeats)]))
    show("start", [{"whole run (s)": ours, "the peer's": theirs, "ratio": theirs / ours}])


@app.command()
def threads(path: Path, scheme: str = "split", repeats: int = 3, busy: bool = False) -> None:
    """The stepping on one thread and on two. If BUSY, another process keeps a core so."""
    with subprocess.Popen([sys.executable, "-c", f"while {busy}: pass"]) as other:
        try:
            turns = [
                [summary(OURS, path, f"time.scheme={scheme}", threads=count)["stepping_seconds"] for count in (1, 2)]
                for _ in range(repeats)
            ]
        finally:
            other.kill()
    one, two = map(min, zip(*turns))
    show("threads", [{"scheme": scheme, "busy": busy, "one (s)": one, "two (s)": two, "ratio": one / two}])


def _memory_cases(ventricle: Path, myocytes: Path) -> dict[str, Case]:
    return {
        "slab, split": case(slab([64, 64, 64])),
        "slab, imex": case(slab([40, 40, 40]), time_scheme="imex"),
        "slab, multirate": case(slab([64, 64, 64]), time_scheme="multirate"),
        "slab, monodomain": case(slab([100, 80, 64]), model="monodomain"),
        "sheet, split": case(slab([600, 500])),
        "ventricle, split": case(ventricle, mesh_refine=2),
        "ventricle, monodomain": case(ventricle, mesh_refine=2, model="monodomain", time_scheme="multirate"),
        "EMI mesh file": case(myocytes, mesh_refine=2),
        "EMI myocytes": case(cells([10, 10, 10], "myocytes", MYOCYTE)),
        "EMI crosses": case(cells([20, 10, 8], "cross", MYOCYTE)),
        "EMI sheet of crosses": case(cells([90, 90], "cross", (0.01, 0.01))),
        "EMI crosses, the paper's space": case(cells([20, 10, 8], "cross", MYOCYTE), solver_coarse_space="paper"),
    }


@app.command()
def memory(ventricle: Path, myocytes: Path) -> None:
    """The estimate of `check`, beside the peak of a run of 30 steps."""
    rows = []
    for name, system in _memory_cases(ventricle, myocytes).items():
        estimate = check(system, executor="cpu")["memory_estimate_bytes"]
        with tempfile.TemporaryDirectory() as folder:
            path = saved(system.model_dump(mode="json", exclude_defaults=True), Path(folder) / "case.toml")
            peak = summary(OURS, path, f"time.end={30 * system.time.step}")["peak_memory_bytes"]
        rows.append({"case": name, "estimate MB": estimate / 1e6, "peak MB": peak / 1e6, "ratio": estimate / peak})
    show("memory", rows)


if __name__ == "__main__":
    app()
