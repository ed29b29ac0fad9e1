"""The commands. Each imports the modules that it needs, so that the command line starts quickly."""

import json
import logging
from pathlib import Path
from typing import Annotated, Any

import typer

log = logging.getLogger("gpu_bddc")

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
mesh_app = typer.Typer(no_args_is_help=True, help="Look into mesh files.")
app.add_typer(mesh_app, name="mesh")

CaseFile = Annotated[Path, typer.Argument(metavar="CASE", help="A TOML case file.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Change a key; repeatable.")
]
ExecutorName = Annotated[str, typer.Option(metavar="auto|cuda|cpu|reference", help="auto takes a GPU if there is one.")]
Threads = Annotated[int | None, typer.Option(min=1, max=1024, help="For each rank; by default its share of the cores.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON alone.")]


def _world() -> Any:
    from ..linalg import world

    comm = world()
    log.setLevel(logging.INFO if comm.is_root else logging.ERROR)
    return comm


def _load(path: Path, overrides: list[str] | None) -> Any:
    from ..case.toml_file import load_case

    with _world().together():
        return load_case(path, overrides or [])


def _show(figures: dict[str, Any], as_json: bool) -> None:
    if not _world().is_root:
        return
    if as_json:
        print(json.dumps(figures))
        return
    for key, value in figures.items():
        text = f"{value:.4g}" if isinstance(value, float) else value
        print(f"{key:24}{text}")


@app.command()
def run(
    case: CaseFile,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default CASE.out, or the next free name.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the newest checkpoint in DIR.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in DIR.")] = False,
    overrides: Overrides = None,
    executor: ExecutorName = "auto",
    threads: Threads = None,
) -> None:
    """Simulate a case."""
    loaded = _load(case, overrides)
    from ..study import simulation

    out = out or _world().broadcast(_default_folder(case.stem, resume or overwrite))
    results = simulation.run(loaded, out, resume=resume, overwrite=overwrite, executor=executor, threads=threads)
    summary = results.summary
    if _world().is_root:
        message = "%d steps, %.1f iterations for each solve, %.0f%% activated"
        log.info(message, summary["steps"], summary["linear_iterations"], 100 * summary["activated_fraction"])
        log.info("seconds: %s", ", ".join(f"{name} {seconds:.2f}" for name, seconds in summary["seconds"].items()))
        log.info("the results are in %s, and the activation map is %s", out, out / "activation.png")


def _default_folder(stem: str, latest: bool) -> Path:
    """The first of STEM.out, STEM-2.out, ... that is free, or with `latest` the last that is not."""
    folders = [Path(f"{stem}.out")]
    while folders[-1].exists():
        folders.append(Path(f"{stem}-{len(folders) + 1}.out"))
    return folders[-2] if latest and len(folders) > 1 else folders[-1]


@app.command()
def solve(
    case: CaseFile,
    as_json: AsJson = False,
    export: Annotated[Path | None, typer.Option(metavar="DIR", help="Write the system for another solver.")] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32, help="Of the right-hand side.")] = 0,
    overrides: Overrides = None,
    executor: ExecutorName = "auto",
    threads: Threads = None,
) -> None:
    """Solve the case's main linear system once."""
    from ..study import single_solve

    figures = single_solve.solve(_load(case, overrides), export=export, seed=seed, executor=executor, threads=threads)
    _show(figures, as_json)


@app.command()
def check(
    case: CaseFile,
    as_json: AsJson = False,
    overrides: Overrides = None,
    executor: ExecutorName = "auto",
    threads: Threads = None,
) -> None:
    """Validate a case, and show its sizes, resolution and memory."""
    from ..study import preflight

    _show(preflight.check(_load(case, overrides), executor=executor, threads=threads), as_json)


@app.command()
def cell(
    model: Annotated[str, typer.Argument(help="A built-in name, or a CellML or .mmt file.")],
    pulse: Annotated[
        tuple[float, float, float], typer.Option(metavar="START DURATION AMPLITUDE", help="In ms, ms and A/F.")
    ],
    end: Annotated[float, typer.Option(metavar="MS")],
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="The plot goes beside it, as FILE.png.")],
    step: Annotated[float, typer.Option(metavar="MS")] = 0.01,
    voltage_variable: str | None = None,
    stimulus_variable: str | None = None,
) -> None:
    """Simulate one cell under one pulse."""
    from ..ionic.model import CellModel
    from ..ionic.single_cell import trace
    from ..linalg import CpuExecutor
    from ..results.csv_files import write_csv
    from ..results.pictures import save_figure, trace_figure

    time, v = trace(CpuExecutor(), CellModel(model, voltage_variable, stimulus_variable), pulse, end, step)
    write_csv(out, {"time_ms": time, "v_mV": v})
    picture = out.with_suffix(".plot.png" if out.suffix == ".png" else ".png")
    save_figure(trace_figure(time, {"": v}, "v (mV)"), picture)
    log.info("executor cpu; wrote %s and %s", out, picture)


@mesh_app.command()
def info(file: Path, as_json: AsJson = False) -> None:
    """Show what a mesh file holds, in its own unit."""
    from ..mesh.formats import describe, read_mesh

    _show(describe(read_mesh(file)), as_json)


@app.command()
def report(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Write DIR/report.html, one self-contained page."""
    from ..results.report import write_report

    log.info("wrote %s", write_report(folder))


@app.command()
def schema() -> None:
    """Print the JSON schema of case files, for editors."""
    from ..case.schema import Case

    print(json.dumps(Case.model_json_schema(), indent=1))


@app.command()
def doctor(
    architecture: Annotated[
        str | None, typer.Option("--compile", metavar="sm_80", help="Compile every CUDA kernel.")
    ] = None,
    require_gpu: Annotated[bool, typer.Option("--require-gpu", help="A rank without a GPU is an error.")] = False,
    gpu_aware_mpi: Annotated[bool, typer.Option("--gpu-aware-mpi", help="Try handing MPI device memory.")] = False,
) -> None:
    """Show MPI, devices and versions. On each rank's GPU, test every kernel and both models."""
    from .doctor import examine

    examine(_world(), architecture, require_gpu, gpu_aware_mpi)
