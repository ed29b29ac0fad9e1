"""For the first person with a GPU: the self-tests, and the headline cases on the GPU and on the CPU, as one file.

Each step is a process of its own, and the file is written after each. So a crash costs nothing, and is reported too.
"""

import json
import platform
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from gpu_bddc import Case, solve

from . import niederer
from .common import MYOCYTE, Row, case, cells, simulated, slab
from .whole_runs import SLAB, WALL

app = typer.Typer(add_completion=False)

FORMAT = 1
_BIN = Path(sys.executable).parent
_LONGEST_STEP = 3600  # seconds
_KEPT_CHARACTERS = 20_000  # of the end of each output
_MOST_DIFFERENCE = 0.05  # ms, between the GPU's and the CPU's activation times
_CUPY = "import cupy; cupy.show_config(_full=True)"


def studies(small: bool) -> dict[str, Case]:
    """Those whose name starts with `solve` go from zero to 1e-8. The others are whole runs."""
    solves = {"solver_rtol": 1e-8, "solver_share_identical": False}
    tiny = niederer.tables(0.02, (0.2, 0.16, 0.04))
    shrunk = {"mesh": tiny["mesh"], "output": {"every": 0, "probes": {"a": [0.1, 0.1, 0]}}} if small else {}
    short = {"time_end": 1.6} if small else {}
    large = niederer.tables(0.01) | {"time": {"step": 0.02, "end": 10, "mass": "consistent"}}
    large["output"]["probes"] = {"a": [0.3, 0.1, 0.1]}
    return {
        "solve: elliptic slab": case(slab([8 if small else 48] * 3), **solves),
        "solve: large elliptic slab": case(slab([10 if small else 99] * 3), **solves),
        "solve: myocytes": case(cells([2, 2, 1] if small else [5, 10, 10], "myocytes", MYOCYTE), **solves),
        "monodomain slab, multirate": case(SLAB | shrunk, time_scheme="multirate", **short),
        "large monodomain slab, split": case(large | shrunk, **short),
        "Bidomain wall, multirate": case(WALL | shrunk, time_scheme="multirate", **short),
        "Bidomain wall, split": case(WALL | shrunk, **short),
    }


def _figures(name: str, study: Case, executor: str) -> Row:
    if name.startswith("solve"):
        found = solve(study, executor=executor, repeats=5)
        return found | {"timed_seconds": found["solve_seconds"]}
    summary = simulated(study.model_dump(mode="json", exclude_unset=True), executor=executor).summary
    return summary | {"timed_seconds": summary["stepping_seconds"]}


@app.command(hidden=True)
def measure(name: str, executor: str, small: bool = False) -> None:
    if not small:
        _figures(name, studies(small=True)[name], executor)  # compiles the kernels
    print(json.dumps(_figures(name, studies(small)[name], executor)))


def _step(*command: object) -> Row:
    start = time.perf_counter()
    try:
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=_LONGEST_STEP)
        code, output, errors = done.returncode, done.stdout, done.stderr
    except (OSError, subprocess.TimeoutExpired) as error:
        code, output, errors = None, "", str(error)
    tails = {"output": output[-_KEPT_CHARACTERS:].splitlines(), "errors": errors[-_KEPT_CHARACTERS:].splitlines()}
    return {"ok": code == 0, "exit_code": code, "seconds": time.perf_counter() - start, **tails}


def _benchmark(name: str, small: bool) -> Row:
    found = {}
    for executor in ("cuda", "cpu"):
        step = _step(sys.executable, "-m", "bench.first_gpu", "measure", name, executor, *["--small"] * small)
        found[executor] = step | {"output": json.loads(step["output"][-1])} if step["ok"] else step
    if not all(step["ok"] for step in found.values()):
        return {"ok": False, **found}
    gpu, cpu = (step["output"] for step in found.values())
    return {"ok": _agree(gpu, cpu), "cpu_over_gpu": cpu["timed_seconds"] / gpu["timed_seconds"], **found}


def _agree(gpu: Row, cpu: Row) -> bool:
    if "residual" in gpu:
        return gpu["residual"] < 1e-7 and abs(gpu["iterations"] - cpu["iterations"]) <= 2
    pairs = [[each["probes"][name]["activation_ms"] for each in (gpu, cpu)] for name in cpu["probes"]]
    return all(a == b or (None not in (a, b) and abs(a - b) <= _MOST_DIFFERENCE) for a, b in pairs)


def _checks(small: bool) -> Iterator[tuple[str, Row]]:
    doctor = _BIN / "gpu-bddc", "doctor", "--require-gpu"
    yield "self-tests", _step(*doctor)
    if (_BIN / "mpiexec").exists() and not small:
        yield "self-tests on two ranks", _step(_BIN / "mpiexec", "-n", 2, *doctor)
    for name in studies(small):
        yield name, _benchmark(name, small)


@app.callback(invoke_without_command=True)
def main(
    context: typer.Context,
    out: Path = Path("gpu-report.json"),
    small: Annotated[bool, typer.Option("--small", help="Tiny cases, whose times say nothing.")] = False,
) -> None:
    if context.invoked_subcommand:
        return
    machine = {"nvidia-smi": ["nvidia-smi"], "lscpu": ["lscpu"], "cupy": [sys.executable, "-c", _CUPY]}
    machine["commit"] = ["git", "rev-parse", "HEAD"]
    report = {"format": FORMAT, "small": small, "platform": platform.platform(), "checks": {}}
    report["machine"] = {name: _step(*command) for name, command in machine.items()}

    for name, found in _checks(small):
        report["checks"][name] = found
        out.write_text(json.dumps(report, indent=1))
        ratio = f", and the CPU takes {found['cpu_over_gpu']:.3g} times as long" if "cpu_over_gpu" in found else ""
        print(f"{name}: {'ok' if found['ok'] else 'FAILED'}{ratio}", flush=True)
        if any("has no GPU" in line for line in found.get("errors", [])):
            print(found["errors"][-1])
            break
    print(f"Please send us {out}. It is plain text, and names this machine and its hardware.")
    raise typer.Exit(0 if all(found["ok"] for found in report["checks"].values()) else 1)


if __name__ == "__main__":
    app()
