"""Counts on the simulated device, and a model of one A100 that is made from them. Nothing here is a measured time.

Run it with PYTHONPATH=tests/cuda_host. docs/performance.md explains the model.
"""

import gc
import json
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from gpu_bddc import Case
from gpu_bddc.linalg import world

from . import niederer
from .common import MYOCYTE, Row, case, cells, show, slab
from .device_counts import counted_run

app = typer.Typer(add_completion=False)

# Assumed. The rates are 80% of an A100's 1,555 GB/s, and of its 9.7 Tflop/s in multiply-adds.
BYTES_PER_SECOND = 1244e9
OPERATIONS_PER_SECOND = 3.9e12
SECONDS = {"kernels": 4e-6, "calls": 10e-6, "waits": 100e-6}  # after a wait, the device idles while Python decides

TORCHCOR = 2.0e8  # node-steps a second, as its authors publish for monodomain with ten Tusscher on one A100
SIZES = {"100,000": 1e5, "1 million": 1e6, "10 million": 1e7}


def wall(size: tuple[float, float, float], end: float, **keys: object) -> Case:
    """Niederer's tissue and stimulus at 0.2 mm, with rotating fibres."""
    tables = niederer.tables(0.02, size) | {"fibres": {"angles": [60, -30]}, "time": {"step": 0.02, "end": end}}
    tables["output"]["probes"] = {"centre": [length / 2 for length in size]}
    return case(tables, **({"model": "bidomain", "solver_share_identical": False} | keys))


@app.command()
def calls(as_json: Annotated[bool, typer.Option("--json")] = False) -> None:
    """Of the elliptic solves with 4 levels, on the ranks that were started.

    An iteration's are the difference between the default tolerance and a tight one, over that in the iterations.
    """
    keys = {"solver_levels": 4, "solver_subdomains": [8, 6, 2]}
    default, tight = (
        counted_run(wall((0.32, 0.24, 0.08), 2.4, **keys, **more)) for more in ({}, {"solver_rtol": 1e-10})
    )
    solves = default["engine"]
    further = Counter(tight["engine"])
    further.subtract(solves)

    row = {"ranks": world().size, "levels": default["levels"]}
    row |= {f"{name} for an iteration": further[name] / further["iterations"] for name in SECONDS}
    row |= {f"{name} for a solve": solves[name] / solves["solves"] for name in ("iterations", *SECONDS)}
    if not as_json:
        show("gpu-calls", [row])
    elif world().is_root:
        print(json.dumps(row))


def step_seconds(counted: Row, nodes: float) -> float:
    """Each kernel is bound by its bytes or by its operations, which grow with the nodes. Nothing overlaps."""
    busy = sum(max(each.bytes / BYTES_PER_SECOND, each.operations / OPERATIONS_PER_SECOND) for each in counted["ran"])
    latency = sum(counted["run"][name] * seconds for name, seconds in SECONDS.items())
    return (busy * nodes / counted["nodes"] + latency) / counted["ticks"]


@app.command()
def model(end: float = 10) -> None:
    """While a front crosses a wall of 6 x 4 x 2.4 mm, for `end` ms."""
    studies = {
        "monodomain, split": {"model": "monodomain"},
        "monodomain, multirate": {"model": "monodomain", "time_scheme": "multirate"},
        "Bidomain, split": {"solver_levels": 4},
        "Bidomain, multirate": {"solver_levels": 4, "time_scheme": "multirate"},
    }
    rows = []
    for name, keys in studies.items():
        counted = counted_run(wall((0.6, 0.4, 0.24), end, time_mass="consistent", **keys), with_traffic=True)
        node_steps = counted["nodes"] * counted["ticks"]
        rates = {label: nodes / step_seconds(counted, nodes) for label, nodes in SIZES.items()}
        rows.append(
            {"run": name, "levels": counted["levels"]}
            | {count: counted["run"][count] / counted["ticks"] for count in SECONDS}
            | {"bytes": sum(each.bytes for each in counted["ran"]) / node_steps}
            | {"operations": sum(each.operations for each in counted["ran"]) / node_steps}
            | {f"1e8 node-steps/s, {label}": rate / 1e8 for label, rate in rates.items()}
            | {"1 million, over TorchCor's published rate": rates["1 million"] / TORCHCOR}
        )
    show("a100", rows)


@app.command()
def memory(ventricle: Path, myocytes: Path) -> None:
    """The estimate of `check`, beside the peak of the arrays on the simulated device."""
    size = (1.2, 0.7, 0.48)
    studies = {
        "wall, split": wall(size, 0.04),
        "wall, multirate": wall(size, 0.04, time_scheme="multirate"),
        "wall, imex": wall(size, 0.04, time_scheme="imex"),
        "wall, monodomain": wall(size, 0.04, model="monodomain"),
        "slab of identical subdomains": case(slab([40, 40, 40]), time_end=0.1),
        "ventricle": case(ventricle, mesh_refine=1, time_step=0.02, time_end=0.04),
        "EMI mesh file": case(myocytes, mesh_refine=1, time_step=0.01, time_end=0.02),
        "EMI myocytes": case(cells([5, 6, 6], "myocytes", MYOCYTE), time_end=0.02),
    }
    rows = []
    for name, study in studies.items():
        gc.collect()  # the last case's arrays
        counted = counted_run(study)
        figures = {"estimate MB": counted["estimate"] / 1e6, "peak MB": counted["peak"] / 1e6}
        rows.append(
            {"case": name, "nodes": counted["nodes"], **figures, "ratio": counted["estimate"] / counted["peak"]}
        )
    show("gpu-memory", rows)


if __name__ == "__main__":
    app()
