"""Many real ranks on one machine: their answers and their memory. They may share cores, so nothing is timed."""

import json
import tempfile
from pathlib import Path

import meshio
import numpy as np
import typer

from gpu_bddc import load_case, load_results, run
from gpu_bddc.linalg import world
from gpu_bddc.memory import peak_memory
from gpu_bddc.mesh import grids

from .common import Row, launched, show, slab

app = typer.Typer(add_completion=False)

_FEW_STEPS = {"time.step": 0.02, "time.end": 0.06, "output.every": 0.04, "output.checkpoint_every": 0.04}


@app.command(hidden=True)
def child(case: str, overrides: str, out: str) -> None:
    """The case is a file, or its tables as JSON."""
    source = json.loads(case) if case.startswith("{") else case
    summary = run(load_case(source, json.loads(overrides)), out, executor="cpu", threads=1).summary
    peaks = world().gather(peak_memory() / 1e6)
    if world().is_root:
        print(json.dumps(summary | {"peaks": peaks}))


def _run(ranks: int, case: Path | Row, overrides: Row, out: Path) -> Row:
    source = json.dumps(case) if isinstance(case, dict) else case
    return launched(ranks, "bench.ranks", "child", source, json.dumps(overrides), out)


@app.command()
def answers(cases: list[Path], ranks: int = 32, end: float = 2.0) -> None:
    """The largest differences from one rank, at the end of runs whose solves go to 1e-9."""
    rows = []
    overrides = {"time.end": end, "output.every": end, "solver.rtol": 1e-9}
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            outs = {count: Path(folder, str(count)) for count in (1, ranks)}
            one, many = (_run(count, case, overrides, out) for count, out in outs.items())
            row = {"case": case.stem, "iterations": f"{one['linear_iterations']:.1f} / {many['linear_iterations']:.1f}"}
            for name in ("v", "ue"):
                expected, found = (load_results(out).field(name, -1) for out in outs.values())
                assert np.array_equal(np.isnan(expected), np.isnan(found))
                row[f"range of {name} (mV)"] = float(np.nanmax(expected) - np.nanmin(expected))
                row[f"difference in {name}"] = float(np.nanmax(np.abs(found - expected)))
        rows.append(row)
    show("ranks-answers", rows)


@app.command()
def memory(case: Path, refine: int = 3, ranks: int = 8) -> None:
    """The peaks of a few steps with frames and a checkpoint, against those of one rank."""
    with tempfile.TemporaryDirectory() as folder:
        overrides = _FEW_STEPS | {"mesh.refine": refine}
        (alone,), peaks = (_run(count, case, overrides, Path(folder, str(count)))["peaks"] for count in (1, ranks))
    row = {"one rank (MB)": alone, "each of many": np.rint(peaks).tolist(), "largest / one": max(peaks) / alone}
    show("ranks-memory", [row | {"largest / mean": max(peaks) / float(np.mean(peaks))}])


@app.command()
def files(side: int = 94, ranks: int = 8) -> None:
    """What the first rank holds beyond the others' mean, for a cube of 6 side^3 tetrahedra in random order."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, path in _cube_files(Path(folder), side).items():
            tables = slab([side] * 3) | {"model": "monodomain", "mesh": {"file": str(path), "unit": "cm"}, "fibres": {}}
            first, *others = _run(ranks, tables, _FEW_STEPS, Path(folder, name))["peaks"]
            beyond = 1e6 * (first - float(np.mean(others))) / (6 * side**3)
            rows.append({"file": name, "first (MB)": first, "others": np.mean(others), "bytes / element": beyond})
    show("ranks-files", rows)


def _cube_files(folder: Path, side: int) -> dict[str, Path]:
    cube = grids.slab([0.01 * side] * 3, [side] * 3, (60, -60), simplices=True).whole()
    block = cube.blocks[0][np.random.default_rng(0).permutation(cube.element_count)]
    fibres = block.data["fibre"]
    tags = np.ones(len(block), np.int32)

    text = {"comments": "", "fmt": "%.6g"}
    np.savetxt(folder / "text.pts", cube.points, header=str(len(cube.points)), **text)
    np.savetxt(folder / "text.lon", fibres, header="1", **text)
    np.savetxt(folder / "text.elem", block.nodes, "Tt %d %d %d %d 1", header=str(len(block)), comments="")
    for suffix, counts, table in (
        ("bpts", len(cube.points), cube.points.astype("<f4")),
        ("blon", f"1 {len(block)}", fibres.astype("<f4")),
        ("belem", len(block), np.column_stack([0 * tags, block.nodes, tags]).astype("<i4")),
    ):
        (folder / f"binary.{suffix}").write_bytes(f"{counts} 0 666".encode().ljust(1024, b"\0") + table.tobytes())

    mesh = meshio.Mesh(cube.points, [("tetra", block.nodes)], cell_data={"tag": [tags], "fibre": [fibres]})
    meshio.write(folder / "cube.xdmf", mesh, compression=None)
    meshio.write(folder / "cube.vtu", mesh)
    groups = {"gmsh:physical": [tags], "gmsh:geometrical": [tags]}
    meshio.write(folder / "cube.msh", meshio.Mesh(mesh.points, mesh.cells, cell_data=groups), "gmsh22")
    names = {"openCARP text": "text.pts", "openCARP binary": "binary.bpts"}
    names |= {"XDMF": "cube.xdmf", "VTU": "cube.vtu", "Gmsh": "cube.msh"}
    return {kind: folder / name for kind, name in names.items()}


if __name__ == "__main__":
    app()
