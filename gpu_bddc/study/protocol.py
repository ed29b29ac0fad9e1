"""Programmed stimulation: from each site an S1 train, and extra stimuli that come ever earlier. All is collective.

Each trial is a run of its own, which starts from a state that the trial with one pulse less has saved.
"""

import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..case.output import Crossing
from ..case.schema import Case, Start, Stop
from ..case.toml_file import validated
from ..errors import InputError
from ..linalg import Communicator, Executor
from ..linalg.executor import choose_executor
from ..physics.strengths import strength_of
from ..results.reader import Results
from ..results.study import RUNS, Row, Study, is_study, require_free, write_study
from ..simulation.crossings import Crossings
from ..simulation.node_order import NodeOrder
from . import verdicts
from .relatives import identity_key
from .runner import Runner, kept_warnings
from .study_folder import BRANCH, claimed, discard_runs, read_record, write_record
from .verdicts import NO_CAPTURE, NO_REENTRY, REENTRY, UNDECIDED

log = logging.getLogger("gpu_bddc")

COLUMNS = (
    *("folder", "site", "stimulus", "intervals_ms", "verdict", "cycle_length_ms", "cycles", "sustained"),
    *("first_return_ms", "x_cm", "y_cm", "z_cm", "warnings"),
)
_NEVER = 1e12  # ms
_RISES = "activation"
_MARGIN = 2.0  # ms before the earliest extra stimulus, at which a state is saved


def as_one_run(case: Case) -> Case:
    """The S1 train of the first site, with the others' electrodes in place. A case without a protocol stays."""
    if not (protocol := case.protocol):
        return case
    pulse = {"current": protocol.current, "duration": protocol.duration}
    sites = [site.model_dump(exclude={"name"}) | pulse | {"start": _NEVER} for site in protocol.site]
    sites[0]["start"] = protocol.train
    tables = case.model_dump(exclude_unset=True, exclude={"protocol"})
    tables["stimulus"] = [*tables.get("stimulus", []), *sites]
    tables["time"]["end"] = protocol.train[-1] + protocol.observe
    tables["output"] = tables.get("output", {}) | {"beats": True}
    try:
        return validated(tables, "[protocol]", Path()).model_copy(update={"mesh": case.mesh})
    except InputError as error:
        raise _of_sites(error, case) from None


def _of_sites(error: InputError, case: Case) -> InputError:
    """With the sites by their own keys, and not as the stimuli that they have become."""

    def renamed(found: re.Match) -> str:
        number = int(found[1]) - len(case.stimulus)
        return found[0] if number < 0 else f"protocol.site.{number}"

    return InputError(re.sub(r"\bstimulus\.(\d+)", renamed, str(error)))


class _Trial(NamedTuple):
    pulses: list[float]
    folder: Path
    row: Row


class Programme:
    """It goes past the trials that the folder has already, unless it is to `overwrite` them."""

    def __init__(self, case: Case, runner: Runner, folder: Path, overwrite: bool) -> None:
        assert case.protocol is not None
        self._protocol = case.protocol
        self._base = as_one_run(case)
        self._own_stimuli = len(case.stimulus)
        self._identity = identity_key(case)
        self._runner = runner
        self._comm: Communicator = runner.model.comm
        self._folder = folder
        self._rows: list[Row] = []
        self._warnings: set[str] = set()
        with self._comm.together():
            if overwrite and self._comm.is_root:
                discard_runs(folder, "protocol")
                write_study(folder, "protocol", COLUMNS, [])

    def run(self) -> list[Row]:
        if not self._comm.broadcast(is_study(self._folder)):
            self._write()
        for site in range(len(self._protocol.site)):
            for trial in self._trials_from(site):
                self._rows.append(trial.row)
                self._write()
                row = trial.row
                cycle = f", with a cycle of {row['cycle_length_ms']:.0f} ms" if row["verdict"] == REENTRY else ""
                at = f" at {row['intervals_ms']} ms" * bool(row["intervals_ms"])
                log.info("%s, %s%s: %s%s", row["site"], row["stimulus"], at, row["verdict"], cycle)
        if any(row["verdict"] == UNDECIDED for row in self._rows):
            log.warning("some trials have ended while a front was still under way: raise protocol.observe")
        return self._rows

    def _write(self) -> None:
        with self._comm.together():
            if self._comm.is_root:
                write_study(self._folder, "protocol", COLUMNS, self._rows)

    def _trials_from(self, site: int) -> Iterator[_Trial]:
        """A further stimulus follows the earliest one that has captured, unless any has started a re-entry."""
        protocol, name = self._protocol, self._protocol.names[site]
        yield (parent := self._trial(site, protocol.train, None, None))
        first = parent
        if parent.row["verdict"] == NO_CAPTURE:
            log.warning("%s: not every S1 captures; raise protocol.current or s1_period", name)
        for _ in range(protocol.extra_stimuli if parent.row["verdict"] == NO_REENTRY else 0):
            trials = []
            for interval in protocol.intervals:
                trials.append(self._trial(site, [*parent.pulses, parent.pulses[-1] + interval], parent, first))
                yield trials[-1]
                if trials[-1].row["verdict"] == NO_CAPTURE:
                    break
                if len(trials) > 1 and self._comm.is_root:
                    (trials[-2].folder / BRANCH).unlink(missing_ok=True)
            found = [trial.row["verdict"] for trial in trials]
            stimulus = trials[0].row["stimulus"]
            if found[0] == NO_CAPTURE:
                log.warning("%s: even the latest %s does not capture; raise protocol.longest", name, stimulus)
            elif found[-1] != NO_CAPTURE:
                log.warning("%s: even the earliest %s captures; lower protocol.shortest", name, stimulus)
            if REENTRY in found or UNDECIDED in found or NO_REENTRY not in found:
                return
            parent = trials[found.count(NO_REENTRY) - 1]

    def _trial(self, site: int, pulses: list[float], parent: _Trial | None, first: _Trial | None) -> _Trial:
        protocol, comm = self._protocol, self._comm
        intervals = [f"{each:g}" for each in np.diff(pulses[protocol.s1_count - 1 :])]
        relative = Path(RUNS["protocol"], "-".join([f"site{site}", *intervals]))
        folder = self._folder / relative
        with comm.together():
            row = read_record(folder, self._identity) if comm.is_root else None
        if row := comm.broadcast(row):
            return _Trial(pulses, folder, row)

        is_outside = self._outside_electrode(site)
        with kept_warnings() as warnings:
            results = self._runner.run(self._case_of(site, pulses, parent), folder)
        warnings = [each for each in warnings if "never" not in each and "rose through the threshold again" not in each]
        for warning in set(warnings) - self._warnings:
            log.warning("%s", warning)
        self._warnings |= set(warnings)

        with comm.together():
            if comm.is_root:
                row = {
                    "folder": relative.as_posix(),
                    "site": protocol.names[site],
                    "stimulus": f"S{1 + len(intervals)}",
                    "intervals_ms": ", ".join(intervals),
                    **self._judged(results, pulses, parent, first, is_outside),
                    "warnings": "; ".join(warnings),
                }
                write_record(folder, self._identity, row)
        return _Trial(pulses, folder, comm.broadcast(row))

    def _saved_at(self, pulses: list[float]) -> float:
        return pulses[-1] + self._protocol.shortest - _MARGIN

    def _case_of(self, site: int, pulses: list[float], parent: _Trial | None) -> Case:
        base, protocol = self._base, self._protocol
        stimuli = base.stimulus[: self._own_stimuli] + [
            each.model_copy(update={"start": pulses if number == site else [_NEVER]})
            for number, each in enumerate(base.stimulus[self._own_stimuli :])
        ]
        has_children = len(pulses) < protocol.s1_count + protocol.extra_stimuli
        output = {
            "states": {BRANCH: self._saved_at(pulses)} if has_children else {},
            "crossings": base.output.crossings | {_RISES: Crossing(threshold=Crossings(self._runner.model).threshold)},
        }
        not_before = self._saved_at(pulses) if has_children else pulses[-1]
        tables = {
            "stimulus": stimuli,
            "time": base.time.model_copy(update={"end": pulses[-1] + protocol.observe}),
            "output": base.output.model_copy(update=output),
            "stop": Stop(quiet_for=protocol.quiet_for, not_before=not_before, crossing=_RISES),
            "start": Start(state=(parent.folder / BRANCH).absolute()) if parent else None,
        }
        return base.model_copy(update=tables)

    def _outside_electrode(self, site: int) -> np.ndarray:
        """A mask (nodes,)."""
        model = self._runner.model
        marks = np.ones(model.sites.space.size)
        marks[strength_of(model, self._own_stimuli + site).indices] = 0
        is_outside = NodeOrder(model).whole(model.surface.field(marks)) > 0
        if not is_outside.any():
            raise InputError(f"protocol.site.{site} covers all the tissue, so no front can leave it")
        return is_outside

    def _judged(
        self, results: Results, pulses: list[float], parent: _Trial | None, first: _Trial | None, is_outside: np.ndarray
    ) -> dict[str, Any]:
        def beats_of(trial: _Trial | None, since: float) -> np.ndarray:
            return verdicts.beats_after((Results(trial.folder) if trial else results).crossings[_RISES], since)

        counts = is_outside & (verdicts.count(beats_of(first, -np.inf)) > 0)
        since = self._saved_at(parent.pulses) + _MARGIN / 2 if parent else -np.inf
        without = verdicts.count(beats_of(parent, since)) if parent else np.full(len(counts), len(pulses) - 1)
        goes_on = results.summary.get("quiet_at_ms") is None
        return verdicts.verdict(beats_of(None, since), without, counts, results.points(), goes_on)


def run_protocol(
    case: Case,
    folder: Path,
    resume: bool,
    overwrite: bool,
    executor: str | Executor,
    threads: int | None,
    comm: Communicator,
) -> Study:
    with claimed(folder, comm):
        with comm.together():
            if comm.is_root:
                require_free(folder, "protocol")
            if comm.is_root and is_study(folder) and not (resume or overwrite):
                raise InputError(
                    f"{folder} holds earlier results: choose another --out, or add --resume or --overwrite"
                )
        if isinstance(executor, str):
            executor = choose_executor(executor, comm, threads, case.solver.gpu_aware_mpi)
        if case.time.end and comm.is_root:
            log.warning("time.end has no effect beside [protocol], whose `observe` ends each trial")
        try:
            runner = Runner([as_one_run(case)], executor, comm)
        except InputError as error:
            raise _of_sites(error, case) from None
        Programme(case, runner, folder, overwrite).run()
        with comm.together():
            return Study(folder)
