"""The commands. Each imports the modules that it needs, so that the command line starts quickly."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

log = logging.getLogger("gpu_bddc")

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
mesh_app = typer.Typer(no_args_is_help=True, help="Look into mesh files.")
app.add_typer(mesh_app, name="mesh")

CaseFile = Annotated[Path, typer.Argument(metavar="CASE", help="A TOML case file, or openCARP's .par file.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Change a key; repeatable.")
]
ExecutorName = Annotated[str, typer.Option(metavar="auto|cuda|cpu|reference", help="auto takes a GPU if there is one.")]
Threads = Annotated[int | None, typer.Option(min=1, max=1024, help="For each rank; by default its share of the cores.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON alone.")]
Folder = Annotated[Path, typer.Argument(metavar="DIR")]
Triple = tuple[float, float, float] | None

_WITH_OPENCARPS_ARGUMENTS = {"allow_extra_args": True, "ignore_unknown_options": True}
_USUAL_PULSE = (0.0, 1.0, 52.0)
_USUAL_BEATS = 20


def _world() -> Any:
    from ..linalg import world

    comm = world()
    log.setLevel(logging.INFO if comm.is_root else logging.ERROR)
    return comm


class _Source(NamedTuple):
    case: Any
    stem: str
    folder: Path | None  # that it names for its results
    is_translated: bool = False


def _source(context: typer.Context, path: Path, overrides: list[str] | None) -> _Source:
    """The words that no option has taken are openCARP's arguments."""
    from ..case.opencarp.syntax import names_a_par_file
    from ..case.toml_file import load_case

    arguments = [str(path), *context.args]
    if unknown := [word for word in arguments if word.startswith("--")]:
        context.fail(f"No such option: {unknown[0]}")
    with _world().together():
        if names_a_par_file(arguments):
            from ..case.opencarp.translation import translate

            translation = translate(arguments, overrides or [])
            return _Source(translation.case, translation.files[0].stem, translation.folder, True)
        if context.args:
            context.fail(f"Got unexpected extra arguments ({' '.join(context.args)}); change a TOML case with --set")
        return _Source(load_case(path, overrides or []), path.stem, None)


def _show(figures: dict[str, Any], as_json: bool) -> None:
    if not _world().is_root:
        return
    if as_json:
        print(json.dumps(figures))
        return
    for key, value in figures.items():
        text = f"{value:.4g}" if isinstance(value, float) else value
        print(f"{key:24}{text}")


@app.command(context_settings=_WITH_OPENCARPS_ARGUMENTS)
def run(
    context: typer.Context,
    case: CaseFile,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default CASE.out, or the next free name.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the newest checkpoint in DIR.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in DIR.")] = False,
    overrides: Overrides = None,
    executor: ExecutorName = "auto",
    threads: Threads = None,
) -> None:
    """Simulate a case. After a .par file, -key value and +F FILE work as in openCARP."""
    source = _source(context, case, overrides)
    from ..case.opencarp.earlier_runs import as_begun
    from ..results.folder import checkpoints, saved_case
    from ..results.pictures import picture_of
    from ..study import simulation

    with _folder(out or source.folder, source.stem, resume or overwrite) as out:
        loaded = source.case
        if resume and source.is_translated and _world().broadcast(bool(checkpoints(out))):
            loaded = as_begun(loaded, _world().broadcast(saved_case(out)))
        results = simulation.run(loaded, out, resume=resume, overwrite=overwrite, executor=executor, threads=threads)
    if not _world().is_root:
        return
    if source.case.protocol:
        reentries = sum(row["verdict"] == "re-entry" for row in results.rows)
        log.info(
            "%d of %d trials have re-entered; the verdicts are in %s", reentries, len(results.rows), out / "summary.csv"
        )
        return
    summary = results.summary
    if "steps" in summary:
        message = "%d steps, %.1f iterations for each solve, %.0f%% activated"
        log.info(message, summary["steps"], summary["linear_iterations"], 100 * summary["activated_fraction"])
    elif "beats" in summary:
        log.info("%.0f%% activated by the %s scheme", 100 * summary["activated_fraction"], summary["eikonal_scheme"])
    else:
        log.info("%d iterations", summary["linear_iterations"])
    log.info("seconds: %s", ", ".join(f"{name} {seconds:.2f}" for name, seconds in summary["seconds"].items()))
    picture = picture_of(source.case.model)
    log.info("the results are in %s, and the %s map is %s", out, Path(picture.name).stem, out / picture.name)


@app.command()
def sweep(
    case: CaseFile,
    variants: Annotated[
        Path, typer.Argument(metavar="VARIANTS.csv", help="A column for each key, a row for each variant.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The variants that it holds already are not run again.")],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Run those again too.")] = False,
    resume: Annotated[bool, typer.Option("--resume", help="As for run. A sweep always resumes.")] = False,
    ranks_per_variant: Annotated[int, typer.Option(min=1, help="The other ranks take other variants.")] = 1,
    overrides: Overrides = None,
    executor: ExecutorName = "auto",
    threads: Threads = None,
) -> None:
    """Run a case for each row of a table, and compare their biomarkers in DIR/summary.csv."""
    from ..case.opencarp.syntax import names_a_par_file
    from ..study import sweeping

    if _world().rank % ranks_per_variant == 0:  # each team tells of its own variants
        log.setLevel(logging.INFO)
    source: Any = case
    if names_a_par_file([str(case)]):
        from ..case.opencarp.translation import translate

        source = translate([str(case)], []).case
    options: dict[str, Any] = {"overwrite": overwrite, "executor": executor, "threads": threads}
    sweeping.sweep(source, variants, out, overrides=overrides or [], ranks_per_variant=ranks_per_variant, **options)
    if _world().is_root:
        log.info("the biomarkers are in %s", out / "summary.csv")


@contextmanager
def _folder(named: Path | None, stem: str, latest: bool) -> Iterator[Path]:
    """One that is made here is removed again if the run leaves it empty."""
    from ..results.claim import default_folder

    if named:
        yield named
        return
    comm = _world()
    with comm.together():
        folder = default_folder(stem, latest) if comm.is_root else None
    try:
        yield comm.broadcast(folder)
    finally:
        with suppress(OSError):
            if folder:
                folder.rmdir()


@app.command(context_settings=_WITH_OPENCARPS_ARGUMENTS)
def solve(
    context: typer.Context,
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

    loaded = _source(context, case, overrides).case
    figures = single_solve.solve(loaded, export=export, seed=seed, executor=executor, threads=threads)
    _show(figures, as_json)


@app.command(context_settings=_WITH_OPENCARPS_ARGUMENTS)
def check(
    context: typer.Context,
    case: CaseFile,
    as_json: AsJson = False,
    overrides: Overrides = None,
    executor: ExecutorName = "auto",
    threads: Threads = None,
) -> None:
    """Validate a case, and show its sizes, resolution, memory and disk."""
    from ..study import preflight

    loaded = _source(context, case, overrides).case
    _show(preflight.check(loaded, executor=executor, threads=threads), as_json)


@app.command("import", context_settings=_WITH_OPENCARPS_ARGUMENTS)
def import_par(
    context: typer.Context,
    file: Annotated[str | None, typer.Argument(metavar="FILE.par", help="With -key value and +F FILE.")] = None,
    keys: Annotated[bool, typer.Option("--keys", help="Print the table of supported keys.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="For the comment on how to run it.")] = None,
    overrides: Overrides = None,
) -> None:
    """Print the TOML case that equals openCARP's parameters."""
    from ..case.opencarp.keys import manual
    from ..case.opencarp.translation import translate

    if not keys and file is None:
        context.fail("Missing argument 'FILE.par'.")
    with _world().together():
        text = manual() + "\n" if keys else translate([str(file), *context.args], overrides or []).toml(out)
    if _world().is_root:
        sys.stdout.buffer.write(text.encode())  # a case file is UTF-8, whatever the terminal


@app.command(context_settings=_WITH_OPENCARPS_ARGUMENTS)
def tune(
    context: typer.Context,
    case: CaseFile,
    velocity: Annotated[str, typer.Option(metavar="M/S[,M/S[,M/S]]", help="Along the fibre, the sheet, its normal.")],
    region: Annotated[int | None, typer.Option(help="Tune this region, counted from 0, and not the tissue.")] = None,
    spacing: Annotated[str | None, typer.Option(metavar="CM", help="Or with a unit; by default the mesh's.")] = None,
    as_json: AsJson = False,
    overrides: Overrides = None,
) -> None:
    """Find the conductivities that give a conduction velocity, at the case's resolution, step and cell model."""
    from ..case.units import convert
    from ..errors import InputError
    from ..study import tuning

    loaded = _source(context, case, overrides).case
    try:
        speeds = [convert(word, "m/s") for word in velocity.split(",")]
        length = convert(spacing, "cm")
    except ValueError as error:
        raise InputError(error) from None
    log.info("plane fronts of %s with %s, executor cpu", loaded.model, loaded.time.scheme)
    with _world().together():
        figures = tuning.tune(loaded, speeds, region, length) if _world().is_root else {}
    _show(figures, as_json)
    log.info("the conductivities are in mS/cm, ten times those in S/m")


@app.command(context_settings=_WITH_OPENCARPS_ARGUMENTS)
def homogenise(
    context: typer.Context,
    case: CaseFile,
    as_json: AsJson = False,
    overrides: Overrides = None,
    executor: ExecutorName = "auto",
    threads: Threads = None,
) -> None:
    """Find the Bidomain tissue that an EMI case's cells amount to, as keys of a case file."""
    from ..study import homogenising

    keys = homogenising.homogenise(_source(context, case, overrides).case, executor=executor, threads=threads)
    if as_json:
        _show(keys, as_json)
    elif _world().is_root:
        print(homogenising.as_table(keys))


@app.command()
def cell(
    model: Annotated[str, typer.Argument(help="A built-in name or openCARP's, or a CellML or .mmt file.")],
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="The plot goes beside it, as FILE.png.")],
    pulse: Annotated[
        Triple, typer.Option(metavar="START DURATION AMPLITUDE", help="In ms, ms and A/F; by default 0 1 52.")
    ] = None,
    end: Annotated[float | None, typer.Option(metavar="MS", help="Of a run with one pulse.")] = None,
    period: Annotated[float | None, typer.Option(metavar="MS", help="Pace at this cycle length.")] = None,
    beats: Annotated[int | None, typer.Option(min=1, help="So often; by default 20.")] = None,
    s2: Annotated[Triple, typer.Option(metavar="FIRST LAST STEP", help="Then restitution, at these intervals.")] = None,
    step: Annotated[float, typer.Option(metavar="MS")] = 0.01,
    parameters: Annotated[str, typer.Option(metavar="LIST", help="Changes, such as 'GNa*0.4,GKr-70%,Ko=8'.")] = "",
    state: Annotated[Path | None, typer.Option(metavar="FILE.sv", help="Start from this state.")] = None,
    save_state: Annotated[Path | None, typer.Option(metavar="FILE.sv", help="That after the pacing.")] = None,
    voltage_variable: str | None = None,
    stimulus_variable: str | None = None,
) -> None:
    """Simulate one cell: under one pulse, paced at a cycle length, or for its S1-S2 restitution."""
    from ..errors import InputError
    from ..ionic.pacing import Pacing
    from .cell import load_cell, one_pulse, paced

    if (end is None) == (period is None) or (period is None and (beats or s2 or save_state)):
        raise InputError("give either --end for one pulse, or --period, with which --beats, --s2 and --save-state go")
    with _world().together():
        if not _world().is_root:
            return
        loaded = load_cell(model, parameters, state, voltage_variable, stimulus_variable)
        start, duration, amplitude = pulse or _USUAL_PULSE
        if end is not None:
            one_pulse(loaded, (start, duration, amplitude), end, step, out)
        elif period is not None:
            if start:
                log.warning("with --period each beat begins with its pulse, so the pulse's START is not used")
            paced(loaded, Pacing(beats or _USUAL_BEATS, period, duration, amplitude, step), s2, out, save_state)


@mesh_app.command()
def info(file: Path, as_json: AsJson = False) -> None:
    """Show what a mesh file holds, in its own unit."""
    from ..mesh.formats import describe, read_mesh

    with _world().together():
        figures = describe(read_mesh(file)) if _world().is_root else {}
    _show(figures, as_json)


@app.command()
def report(
    folder: Folder,
    beat: Annotated[list[int] | None, typer.Option(help="Show this beat's maps, from 1; repeatable.")] = None,
) -> None:
    """Write DIR/report.html, one self-contained page about a run, a sweep or a protocol."""
    from ..results.report import write_report

    with _world().together():
        if _world().is_root:
            log.info("wrote %s", write_report(folder, beat))


@app.command()
def movie(
    folder: Folder,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help=".gif or .mp4; by default DIR/FIELD.gif.")] = None,
    field: Annotated[str, typer.Option(help="One that the frames have, or phase.")] = "v",
    fps: Annotated[float, typer.Option(min=0.1, max=50, help="Frames in a second.")] = 20,
    start: Annotated[float, typer.Option(metavar="MS")] = 0,
    end: Annotated[float, typer.Option(metavar="MS")] = float("inf"),
    every: Annotated[int, typer.Option(min=1, help="Take one frame in so many.")] = 1,
) -> None:
    """Draw a run's frames as a movie."""
    from ..results.movie import write_movie
    from ..results.reader import load_results

    with _world().together():
        if _world().is_root:
            path = out or folder / f"{field}.gif"
            write_movie(load_results(folder), path, field, fps, start, end, every)
            log.info("wrote %s", path)


@app.command()
def phase(
    folder: Folder,
    delay: Annotated[float | None, typer.Option(metavar="MS", help="By default that of the frames.")] = None,
    start: Annotated[float | None, typer.Option(metavar="MS", help="Of the dominant frequency.")] = None,
) -> None:
    """Write a run's phase maps, phase singularities and dominant frequency into its folder."""
    from ..results.phase_files import write_phase_files
    from ..results.reader import load_results

    with _world().together():
        if _world().is_root:
            write_phase_files(load_results(folder), delay, start)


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
