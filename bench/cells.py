"""Cell models beside gotranx's C, and a monodomain slab beside TorchCor and finitewave, all on one core.

The peers: `python3 -m venv .venv-peers && .venv-peers/bin/pip install gotranx torchcor finitewave`, and gcc.
"""

import json
import os
import re
import subprocess
import tempfile
import time
from operator import itemgetter
from pathlib import Path

import numpy as np
import typer

from gpu_bddc import Case
from gpu_bddc.domain.generated_meshes import tissue_grid
from gpu_bddc.ionic.model import CellModel
from gpu_bddc.ionic.population import Population
from gpu_bddc.linalg import CpuExecutor

from . import niederer
from .common import ONE_THREAD, Row, case, show, simulated

app = typer.Typer(add_completion=False)


def peer(*arguments: object) -> Row:
    if not (python := Path(".venv-peers/bin/python")).exists():
        raise SystemExit(f"The peers were not found.\n{__doc__}")
    command = [python, "-P", Path(__file__).with_name("cell_peers.py"), *arguments]
    return json.loads(
        subprocess.check_output(list(map(str, command)), env=os.environ | ONE_THREAD, text=True).splitlines()[-1]
    )


def _ours(source: str | Path) -> Row:
    """10,000 cells in random order, from 1,000 phases of a beat; best of 30 runs of 10 steps, as for the peer."""
    model, executor, phases, seconds = CellModel(source), CpuExecutor(), [], []
    cell = Population(executor, model, 1, initial={"v": -30})
    for _ in range(1000):
        cell.run("explicit", 0.01, 0, 50)
        phases.append([cell[name][0] for name in model.initial])
    states = np.random.default_rng(0).permutation(np.tile(phases, (10, 1)))
    cells = Population(executor, model, len(states), initial=dict(zip(model.initial, states.T)))
    for _ in range(30):
        start = time.perf_counter()
        for _ in range(10):
            cells.run("explicit", 0.01, 0)
        seconds.append(time.perf_counter() - start)
    packed, scalar = (
        len(re.findall(rf"v?(add|sub|mul|div|fn?m\w+){kind}d\b", cells.kernels["explicit"].assembly())) for kind in "ps"
    )
    return {"ns/cell": 1e9 * min(seconds) / 10 / len(states), "vector / scalar instructions": f"{packed} / {scalar}"}


@app.command()
def models(ten_tusscher: Path, ohara_rudy: Path) -> None:
    """Takes Myokit's example files tentusscher-2006.mmt and ohara-2011.mmt."""
    rows = []
    for file, sources in ((ten_tusscher, ["ten-tusscher-2006-epi", ten_tusscher]), (ohara_rudy, [ohara_rudy])):
        with tempfile.TemporaryDirectory() as folder:
            theirs = peer("gotranx", folder, file)["ns"]
        for source in sources:
            rows.append(
                {
                    "model": Path(source).name,
                    **(ours := _ours(source)),
                    "gotranx": theirs,
                    "ratio": theirs / ours["ns/cell"],
                }
            )
    show("cell models", rows)


def write_slab(slab: Case, folder: Path) -> None:
    """Niederer's slab of tetrahedra for another code, with this case's mesh, time table, tolerance and probes."""
    mesh = tissue_grid(slab).whole()
    tetrahedra = mesh.blocks[0].nodes
    corner = np.flatnonzero(mesh.points.max(axis=1) <= 0.1500001)
    settings = {
        "elements": slab.mesh.elements,
        "spacing": slab.mesh.size[0] / slab.mesh.elements[0],
        "step": slab.time.step,
        "end": slab.time.end,
        "mass": slab.time.mass,
        "rtol": slab.solver.rtol,
        "initial": CellModel(slab.tissue.ionic_model).initial,
        "probes": [int(np.linalg.norm(mesh.points - point, axis=1).argmin()) for point in slab.output.probes.values()],
    }
    np.savetxt(folder / "slab.pts", 1e4 * mesh.points, header=str(len(mesh.points)), comments="")
    np.savetxt(folder / "slab.elem", tetrahedra, "Tt %d %d %d %d 1", header=str(len(tetrahedra)), comments="")
    np.savetxt(folder / "slab.lon", mesh.column("fibre"), "%g", header="1", comments="")
    np.savetxt(folder / "corner.vtx", corner, "%d", header=f"{len(corner)}\nintra", comments="")
    (folder / "slab.json").write_text(json.dumps(settings))


def slab_peer(code: str, slab: Case, *options: str) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        write_slab(slab, Path(folder))
        return peer(code, folder, *options)


@app.command()
def slab() -> None:
    """A step of `split` on Niederer's slab of 0.2 mm tetrahedra, with lumped mass. Best of 3."""
    tables = niederer.tables(0.02)
    keys = {"mesh_simplices": True, "time_mass": "lumped", "time_step": 0.02, "time_end": 8, "output_every": 8}

    def ours() -> Row:
        results = simulated(tables, 1, "cpu", **keys)
        milliseconds = 1000 * results.summary["stepping_seconds"] / results.summary["steps"]
        return {"ms/step": milliseconds, "above 0 mV": int((results.field("v", -1) > 0).sum())}

    rows = []
    for code in ("gpu-bddc", "torchcor", "finitewave"):
        runs = [ours() if code == "gpu-bddc" else slab_peer(code, case(tables, **keys)) for _ in range(3)]
        best = min(runs, key=itemgetter("ms/step"))
        rows.append({"code": code, "ms/step": best["ms/step"], "above 0 mV": best["above 0 mV"]})
    show("monodomain slab", [row | {"ratio": row["ms/step"] / rows[0]["ms/step"]} for row in rows])


if __name__ == "__main__":
    app()
