"""A sweep: the variants of a case, of which teams of ranks each take a share."""

import logging
import time
from collections.abc import Iterable, Mapping
from math import isfinite
from pathlib import Path
from typing import Any, NamedTuple

from ..case.schema import Case
from ..case.table import Table
from ..case.toml_file import tables_of, validated, with_overrides
from ..case.variants import Variants, is_label, variants_of
from ..domain.array_mesh import Mesh
from ..errors import InputError, NumericalError
from ..linalg import Communicator, Executor, world
from ..linalg.executor import choose_executor
from ..results.biomarkers import NAMES, biomarkers
from ..results.storage import writing
from ..results.study import RUNS, Row, Study, is_number, is_study, require_free, write_study
from .protocol import Programme, as_one_run
from .relatives import family_key, identity_key, lender_key
from .runner import Runner, kept_warnings
from .startup import CaseLike, loaded, require_a_case
from .study_folder import claimed, discard_runs, read_record, stored_record, write_record
from .verdicts import REENTRY

log = logging.getLogger("gpu_bddc")

_OF_A_PROTOCOL = ("trials", "reentries", "cycle_length_ms")
_BETWEEN_TABLES = 20  # times what it took to write summary.csv, before that is done again


class _Variant(NamedTuple):
    number: int
    case: Case
    one_run: Case


def sweep(
    case: CaseLike,
    variants: Any,
    out: str | Path,
    *,
    overrides: Iterable[str] | Mapping[str, Any] = (),
    overwrite: bool = False,
    ranks_per_variant: int = 1,
    executor: str | Executor = "auto",
    threads: int | None = None,
    comm: Communicator | None = None,
    mesh: Mesh | None = None,
) -> Study:
    """Run a case for each row of a table, and go on from what `out` holds already. Every rank calls this."""
    comm = comm or world()
    with comm.together():
        if not (isinstance(ranks_per_variant, int) and ranks_per_variant > 0 and comm.size % ranks_per_variant == 0):
            raise InputError(f"the ranks for a variant must divide the {comm.size} that there are")
        require_a_case(case)
        table = variants_of(variants)
    cases = _cases(case, list(overrides) if not isinstance(overrides, Mapping) else overrides, table, mesh, comm)
    if isinstance(executor, str):
        sound = next(each for each in cases if isinstance(each, Case))
        executor = choose_executor(executor, comm, threads, sound.solver.gpu_aware_mpi)

    folder = Path(out)
    with claimed(folder, comm):
        with comm.together():
            if comm.is_root:
                require_free(folder, "sweep")
        if overwrite and comm.broadcast(is_study(folder)):
            _require_a_set_up(cases, executor, comm)
        _Sweep(table, cases, folder, comm, overwrite).run(ranks_per_variant, executor)
        with comm.together():
            study = Study(folder)
            if all(row["status"] == "failed" for row in study.rows):
                raise InputError(f"every variant has failed; in the first, {study.rows[0]['message']}")
            return study


def _require_a_set_up(cases: list[Case | str], executor: Executor, comm: Communicator) -> None:
    """Before earlier results are deleted: a misspelt parameter shows only there."""
    errors = []
    for case in (each for each in cases if isinstance(each, Case)):
        try:
            with kept_warnings():
                Runner([as_one_run(case)], executor, comm)
            return
        except InputError as error:
            errors.append(error)
    raise InputError(f"no variant is valid; in the first, {errors[0]}")


def _number_at(case: Case | str, key: str) -> float | None:
    """In the base unit. Three equal conductivities count as one."""
    value: Any = case
    for part in key.split("."):
        if isinstance(value, list | tuple):
            value = dict(zip(map(str, range(len(value))), value))
        entries = dict(value) if isinstance(value, Table | dict) else {}
        value = entries.get(part, entries.get(part.lower()))
    if isinstance(value, list | tuple) and value and all(each == value[0] for each in value):
        value = value[0]
    return value if is_number(value) and isfinite(value) else None


def _cases(
    source: CaseLike, overrides: Any, table: Variants, mesh: Mesh | None, comm: Communicator
) -> list[Case | str]:
    """Each variant's case, or what is wrong with it. Refuses a table of which no row makes a case."""
    cases: list[Case | str] = []
    for row in table.rows:
        try:
            with comm.together():
                tables, name, home = tables_of(source)
                keys = {key: value for key, value in row.items() if not is_label(key)}
                own = validated(with_overrides(with_overrides(tables, overrides), keys), name, home)
                if own.model == "laplace":
                    raise InputError("model 'laplace' has no beats to compare in a sweep")
                as_one_run(own)
            trains = [each for each in (*own.stimulus, own.purkinje) if each is not None]
            if sum(len(each.start) * each.count for each in trains) > 1:  # for the last beat's biomarkers
                own.output = own.output.model_copy(update={"beats": True})
            cases.append(loaded(own, comm, mesh))
        except InputError as error:
            cases.append(str(error))
    if not any(isinstance(each, Case) for each in cases):
        raise InputError(f"no variant is valid; in the first, {cases[0]}")
    return cases


class _Sweep:
    """The first rank keeps the table. It learns of other teams' variants from their records."""

    def __init__(
        self, table: Variants, cases: list[Case | str], folder: Path, comm: Communicator, overwrite: bool
    ) -> None:
        self._table = table
        self._cases = cases
        self._folder = folder
        self._comm = comm
        self._next_table = 0.0
        self._varied = {key: [_number_at(each, key) for each in cases] for key in table.columns if not is_label(key)}
        self._found: dict[int, Row] = {}
        with comm.together():
            if comm.is_root:
                if overwrite:
                    discard_runs(folder, "sweep")
                for number, case in enumerate(cases):
                    if isinstance(case, str):
                        self._found[number] = {"status": "failed", "message": case}
                    elif row := read_record(self._folder_of(number), identity_key(case)):
                        self._found[number] = row
                self._write()
        done = comm.broadcast(set(self._found))
        self._left = [
            _Variant(k, case, as_one_run(case))
            for k, case in enumerate(cases)
            if isinstance(case, Case) and k not in done
        ]

    def _folder_of(self, number: int) -> Path:
        return self._folder / RUNS["sweep"] / f"{number:04d}"

    def run(self, team_size: int, executor: Executor) -> None:
        comm = self._comm
        teams = comm.size // team_size
        if comm.is_root:
            for number, case in enumerate(self._cases):
                if isinstance(case, str):
                    log.warning("variant %d is not valid: %s", number, case)
            side_by_side = f", {teams} at a time" * (teams > 1)
            log.info(
                "%d of %d variants are to be run%s, on %s", len(self._left), len(self._cases), side_by_side, executor
            )

        # Each team gets a run of the variants, in which those that can share a set-up stand together.
        keys = {each.number: (lender_key(each.one_run), family_key(each.one_run)) for each in self._left}
        ordered = sorted(self._left, key=lambda each: keys[each.number])
        subsets = (
            [comm.subset(tuple(range(k, k + team_size))) for k in range(0, comm.size, team_size)]
            if teams > 1
            else [comm]
        )
        number = comm.rank // team_size
        own = ordered[len(ordered) * number // teams : len(ordered) * (number + 1) // teams]
        team = subsets[number]
        assert team is not None
        try:
            self._run_all(own, keys, team, executor)
        except KeyboardInterrupt:
            if comm.is_root:
                self._write()
                log.info("interrupted: the same command goes on from the finished variants")
            raise

        comm.barrier()
        with comm.together():
            if comm.is_root:
                self._write()
                if failed := [str(k) for k, row in sorted(self._found.items()) if row["status"] == "failed"]:
                    log.warning(
                        "%d variants have failed, and summary.csv says why: %s", len(failed), ", ".join(failed[:20])
                    )

    def _run_all(
        self, left: list[_Variant], keys: dict[int, tuple[str, str]], team: Communicator, executor: Executor
    ) -> None:
        """A set-up that fails is tried for its first variant alone. One in which a run has blown up is dropped."""
        lender: tuple[str, Any] = "", None
        alone: set[int] = set()
        self._share, self._warned = len(left), set[str]()
        while left:
            first = left[0]
            key = keys[first.number]
            family = [first] if first.number in alone else [each for each in left if keys[each.number] == key]
            began = time.perf_counter()
            try:
                with kept_warnings() as of_set_up:
                    runner = Runner(
                        [each.one_run for each in family], executor, team, lender[1] if lender[0] == key[0] else None
                    )
            except (InputError, NumericalError) as error:
                if len(family) == 1:
                    self._record(left.pop(0), {"status": "failed", "message": str(error)}, [], team, len(left))
                alone.add(first.number)
                continue
            lender = key[0], runner.model
            if team.is_root:
                log.info("a set-up for %d variants took %.1f s", sum(runner.takes), time.perf_counter() - began)

            for variant in (each for each, is_taken in zip(family, runner.takes) if is_taken):
                left.remove(variant)
                began = time.perf_counter()
                with kept_warnings() as warnings:
                    try:
                        row, is_sound = {"status": "done", **self._figures(runner, variant, team)}, True
                    except (InputError, NumericalError) as error:
                        row, is_sound = {"status": "failed", "message": str(error)}, isinstance(error, InputError)
                row["seconds"] = round(time.perf_counter() - began, 3)
                self._record(variant, row, list(dict.fromkeys(of_set_up + warnings)), team, len(left))
                if not is_sound:
                    break

    def _figures(self, runner: Runner, variant: _Variant, team: Communicator) -> Row:
        folder = self._folder_of(variant.number)
        if variant.case.protocol:
            with team.together(), writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
            rows = Programme(variant.case, runner, folder, overwrite=True).run()
            cycles = [row["cycle_length_ms"] for row in rows if row["verdict"] == REENTRY]
            return dict(zip(_OF_A_PROTOCOL, (len(rows), len(cycles), min(cycles, default=None))))
        results = runner.run(variant.case, folder)
        with team.together():
            return dict(biomarkers(results)) if team.is_root else {}

    def _record(self, variant: _Variant, row: Row, warnings: list[str], team: Communicator, left: int) -> None:
        with team.together():
            if not team.is_root:
                return
            folder = self._folder_of(variant.number)
            row["message"] = "; ".join(filter(None, [row.get("message"), *warnings]))
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
            write_record(folder, identity_key(variant.case), row)

            for warning in (each for each in warnings if each not in self._warned):
                log.warning("variant %d: %s", variant.number, warning)
            self._warned |= set(warnings)
            outcome = f"took {row['seconds']:.1f} s" if row["status"] == "done" else f"failed: {row['message']}"
            log.info("[%d of %d] variant %d %s", self._share - left, self._share, variant.number, outcome)
            if self._comm.is_root and time.perf_counter() > self._next_table:
                self._write()

    def _write(self) -> None:
        began = time.perf_counter()
        rows = []
        for number, given in enumerate(self._table.rows):
            if number not in self._found and (record := stored_record(self._folder_of(number))):
                self._found[number] = record["row"]
            folder = self._folder_of(number).relative_to(self._folder).as_posix()
            rows.append({"folder": folder, **given, **self._found.get(number, {"status": "waiting"})})
        protocols = [bool(each.protocol) for each in self._cases if isinstance(each, Case)]
        figures = [*(NAMES if not all(protocols) else ()), *_OF_A_PROTOCOL * any(protocols)]
        columns = ["folder", *self._table.columns, "status", *figures, "seconds", "message"]
        write_study(self._folder, "sweep", columns, rows, self._varied)
        self._next_table = began + _BETWEEN_TABLES * (time.perf_counter() - began)
