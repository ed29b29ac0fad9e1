"""A simulation in memory: the time loop, and its variables in the order of the mesh's nodes."""

import logging
from collections.abc import Callable
from functools import cached_property, reduce
from math import inf, isfinite
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..case.limits import STEPS
from ..case.schema import Case
from ..errors import InputError, NumericalError
from ..linalg.backend import Array
from ..physics.model import Field, anatomy_fields
from ..physics.scheme import Problem
from ..physics.state import State, Variables
from ..physics.stepper import Forcing, Limits
from .clock import first_tick
from .crossings import Crossings
from .failures import explained
from .junction_currents import JunctionCurrents
from .maps import Maps
from .node_order import NodeOrder, as_values
from .parts import Observer, Source
from .recorder import Recorder
from .stimuli import Stimuli
from .stopping import StopWhenQuiet
from .traces import Table

log = logging.getLogger("gpu_bddc")


class Start(Protocol):
    """A state from which a simulation begins, in place of its cells' initial values."""

    tick: int

    def load_cells(self) -> np.ndarray:
        """Into the model's membrane. Gives the `phases` for `Crossings.begin`."""

    def potentials(self) -> np.ndarray: ...


class LocalPart(NamedTuple):
    """One rank's part of a variable. All three are (n,), and the last two are on the host."""

    values: Array
    nodes: np.ndarray  # its places in the arrays that `get` gives
    owned: np.ndarray  # of the ranks that share a node, one owns it


class Simulation:
    """The constructor does the set-up. Under MPI, all ranks make the same calls and read the same properties.

    `sources` drive it and `observers` watch it. `end` is the tick of `time.end`, or that at which `stop` has ended it.
    """

    def __init__(self, problem: Problem, start: Start | None = None) -> None:
        model = problem.model
        self.model = model
        self.case = model.case
        self._start = start

        # What can refuse the case comes before the scheme's costly set-up.
        variables = Variables(model)
        saved = variables.saved
        phases = start.load_cells() if start else None
        self._find_sources()
        self.crossings = Crossings(model)
        self.stepper = problem.set_up_stepper()

        self.description = self.stepper.describe()
        self.state = State(variables, self.stepper)
        self.recorder = Recorder(self.stepper, {name: variables.find(name) for name in saved})
        self.map_maker = Maps(model, self.crossings.threshold)
        self.observers: list[Observer] = []
        self._order = NodeOrder(model)
        self._first_potentials = model.potentials()[1].copy()
        self._first_v = model.membrane.v.copy()
        self._begin(phases, start.potentials() if start else None)

    def _find_sources(self) -> None:
        stimuli = Stimuli(self.model)
        self.sources: list[Source] = [stimuli]
        if self.model.purkinje:
            self.sources.append(JunctionCurrents(self.model.purkinje, stimuli.row))

    def _begin(self, phases: np.ndarray | None, potentials: np.ndarray | None) -> None:
        self._stop = StopWhenQuiet(self.model, self.crossings) if self.case.stop else None
        self.first_tick = self._start.tick if self._start else 0
        self._lift_stop(self.first_tick)
        self._failure: str | None = None
        self.model.solvers.restart_counts()
        self.crossings.begin(phases)
        self.go_on(self.first_tick, potentials)
        if self.has_time:
            self.recorder.begin()
        else:
            self.stepper.advance(Limits(1, 1, 1), self._forcing(), lambda tick: None)

    def _lift_stop(self, tick: int) -> None:
        """The quiet that `stop` waits for counts from this tick."""
        self.end = first_tick(self.case.time.end, self.case.time.step)
        self._last_change = tick

    def go_on(self, tick: int, potentials: np.ndarray | None, **counts: Any) -> None:
        """From this tick, with the membrane and the crossings as they are. `counts` are those of `Stepper.begin`."""
        for source in self.sources:
            source.begin(tick)
        self.stepper.begin(tick, self.crossings.detectors, **counts)
        if potentials is not None:
            self.stepper.restore(potentials)
        self._wanted = self.time, tick  # a time, and the tick that stands for it

    @property
    def has_time(self) -> bool:
        """A Laplace case has none, and is solved in the set-up."""
        return self.case.model != "laplace"

    @property
    def tick(self) -> int:
        return self.stepper.tick

    @property
    def time(self) -> float:
        """In ms."""
        return self.stepper.time if self.has_time else 0.0

    @property
    def has_stopped(self) -> bool:
        """Whether the case's `stop` has ended it before `time.end`."""
        return self.end < first_tick(self.case.time.end, self.case.time.step)

    # The time loop

    def advance(self, duration: float | None = None) -> None:
        """By so many ms, also beyond `time.end`. Without a duration, to `time.end`, or until the case's `stop` holds.

        It stops at the first time step that is not too early, and takes the excess off the next duration.
        """
        self._require_sound()
        if not self.has_time:
            raise InputError("model 'laplace' has no time to advance: it is solved already")
        target = self.end if duration is None else self._target(duration)
        horizon = target if target <= self.end else target + self.case.time.most_ticks  # of an open macro step
        for source in self.sources:
            source.prepare(horizon)

        self._failure = "was interrupted within a step"
        try:
            while self.tick < target:
                self._macro_step(target, may_stop=duration is None)
                target = self.end if duration is None else target
        except NumericalError:
            self._failure = "has failed"
            self.recorder.flush()
            raise
        self._failure = None

    def _target(self, duration: float) -> int:
        step = self.case.time.step
        if not (isinstance(duration, Real) and isfinite(duration) and 0 <= duration / step <= STEPS):
            raise InputError(f"advance takes a number of ms from 0 to {STEPS * step:g}, not {duration!r:.60}")
        wanted, its_tick = self._wanted
        wanted = float(duration) + (wanted if its_tick == self.tick else self.time)
        target = max(first_tick(wanted, step), self.tick)
        self._wanted = wanted, target
        self._lift_stop(self._last_change)
        if self.tick <= self.end < target:
            self._warn_of_a_late_clock(wanted)
        return target

    def _warn_of_a_late_clock(self, wanted: float) -> None:
        """The set-up has looked at the cells' own clocks only up to the end."""
        table = self.case.time
        for population in self.model.membrane.populations if table.is_multirate or table.adaptive else ():
            if population.depends_on_time and not population.changes_with_time(table.step, table.end):
                message = "%s depends on time, and beyond time.end a long step may miss a change: raise that to %g ms"
                log.warning(message, population.model.name, wanted)

    def _macro_step(self, target: int, may_stop: bool) -> None:
        tick = self.tick
        dues = [each.next_due(tick) for each in self.observers]
        last = self.end if tick < self.end else inf
        until = min([last, *(due for each, due in zip(self.observers, dues) if each.synchronises)])
        self._step(Limits(target, min([until, *dues]), until))

        tick = self.tick
        if self.crossings.are_due(tick) and (tick == until or self.stepper.all_steps_have_ended()):
            self.collect_crossings()
            if may_stop:
                self._stop_if_quiet()
        if tick in (until, self.end):
            self.synchronise()
        for each, due in zip(self.observers, dues):
            each.observe(tick, tick == due)

    def _stop_if_quiet(self) -> None:
        """With the crossings just collected."""
        may_stop = self.tick < self.end and not self.stepper.has_fronts_to_come()
        if self._stop and may_stop and self._stop.holds(self.time, self._quiet_from):
            log.info("the tissue is quiet, so the run ends at %g ms", self.time)
            self.end = self.tick

    def _forcing(self) -> Forcing:
        return reduce(Forcing.joined, [source.apply(self.tick) for source in self.sources])

    def _step(self, limits: Limits) -> None:
        model = self.model
        try:
            with model.watch("right-hand sides"):  # and whatever else the scheme does not name
                forcing = self._forcing()
                self.crossings.notice(forcing)
                self.stepper.advance(limits, forcing, self.recorder.record_between)
        except NumericalError as error:
            failed, cause = self.stepper.fault() or (self.tick, None)
            stimulated = any(source.was_on(failed) for source in self.sources)
            raise explained(error, model, cause, failed * self.case.time.step, stimulated) from error
        if not self.stepper.is_paused:
            with model.watch("probes and maps"):
                self.recorder.record()

    def _end_macro_step(self) -> None:
        """For whoever needs u_e or the traces up to this tick."""
        if self.stepper.is_paused and not self._failure:
            self.stepper.end_macro_step()
            self.recorder.record()

    @property
    def _quiet_from(self) -> int:
        return max(self.first_tick, self._last_change)

    def collect_crossings(self) -> None:
        with self.model.watch("probes and maps"):
            self.stepper.collect_crossings()
            self.crossings.collect(self.tick)

    def synchronise(self) -> None:
        """Make the cells' states and the crossings those of this tick."""
        self._end_macro_step()
        self.stepper.synchronise()
        self.collect_crossings()

    def reset(self) -> None:
        """Back to the start, with the case's own parameters, and with no maps or traces. The set-up is kept."""
        self.model.membrane.reset()
        if self.model.purkinje:
            self.model.purkinje.reset()
        phases = self._start.load_cells() if self._start else None
        self._begin(phases, self._start.potentials() if self._start else self._unspoilt_potentials())

    def _unspoilt_potentials(self) -> np.ndarray:
        """Those of the set-up. In EMI, v is a difference of them, and so they follow another case's v."""
        return self.model.potentials_after(self._first_potentials, self.model.membrane.v - self._first_v)

    def become(self, case: Case, start: Callable[[], Start] | None = None) -> None:
        """Start afresh as another case of the model's family, which has the set-up's own changes to its keys."""
        self.case = self.model.case = case
        self.observers.clear()
        self.model.cells.take(case)
        self._find_sources()
        self.crossings = Crossings(self.model)
        self.map_maker = Maps(self.model, self.crossings.threshold)
        self._start = start() if start else None
        self.reset()

    def _require_sound(self) -> None:
        if self._failure:
            raise InputError(f"this simulation {self._failure}, and can go on only after reset()")

    # Its variables

    @property
    def names(self) -> list[str]:
        """All that `get` takes. It also takes the whole names of a cell's variables, such as `ions.Ca_i`."""
        return list(self.state.variables.names)

    @cached_property
    def points(self) -> np.ndarray:
        """(nodes, 3), in cm: where v and the cells' variables live. In EMI those are the points of the membranes."""
        points = self._order.points(self.model.surface.name)
        points.flags.writeable = False
        return points

    @property
    def nodes(self) -> np.ndarray:
        """The mesh's node at each of the `points`, for a selection. In tissue that is its own place."""
        surface = self.model.surface
        nodes = self._order.whole(surface.field(self.model.sites.nodes.astype(float)))
        return np.where(np.isnan(nodes), np.arange(surface.size), nodes).astype(np.int64)

    def points_of(self, name: str) -> np.ndarray:
        """The `points` of any variable. Only EMI's `ue` and `ui` have other points."""
        return self._order.points(self.state.variables.grid_of(name))

    def get(self, name: str) -> np.ndarray:
        """A new array (nodes,), whole on every rank, with NaN where there is no such variable."""
        return self._order.whole(self._read(name))

    def set(self, name: str, values: Any) -> None:
        """v, a state or a parameter: one number, or one for each node. Those where it does not exist are ignored."""
        surface = self.model.surface
        with self.model.comm.together():
            whole = as_values(np, values, surface.size, name, "nodes")
        self._write(name, self.model.executor.array(whole[surface.numbers]))

    def get_local(self, name: str) -> LocalPart:
        """This rank's part, on its device. Do not write to it: v is the simulation's very array."""
        field = self._read(name)
        values = field.values.view()
        if isinstance(values, np.ndarray):
            values.flags.writeable = False
        return LocalPart(values, field.numbers.copy(), field.owned.copy())

    def set_local(self, name: str, values: Any) -> None:
        """As `set`, from a value for each of this rank's nodes, on its device or on the host."""
        with self.model.comm.together():
            own = as_values(self.model.executor.xp, values, len(self.model.surface.numbers), name, "nodes of this rank")
        self._write(name, own)

    def _read(self, name: str) -> Field:
        if self.state.variables.find(name).potential in ("ue", "ui"):
            self._end_macro_step()
        return self.state.read([name])[name]

    def _write(self, name: str, values: Array) -> None:
        self._require_sound()
        self._end_macro_step()
        self.state.write(name, values)
        self._lift_stop(self.tick)

    @property
    def maps(self) -> dict[str, np.ndarray]:
        """`activation`, `repolarisation` and `apd` in ms, and `velocity` in m/s, of each node's first beat so far."""
        if not self.has_time:
            return {}
        fields = self.map_maker.of_first_beat(self.stepper.rows_of_maps())
        return {name: self._order.whole(field) for name, field in fields.items()}

    @property
    def anatomy(self) -> dict[str, np.ndarray]:
        """A heart's `fibre` and `sheet` (nodes, 3), and its coordinates (nodes,). Empty without fibres.lv."""
        return {name: self._order.whole(field) for name, field in anatomy_fields(self.model).items()}

    @property
    def purkinje(self) -> dict[str, np.ndarray]:
        """The Purkinje system's graph, and its `activation` so far. Empty if there is none."""
        return self.stepper.purkinje()

    @property
    def probes(self) -> Table:
        """The columns of probes.csv so far."""
        return self._traces("probes")

    @property
    def ecg(self) -> Table:
        """The columns of ecg.csv so far."""
        return self._traces("ecg")

    def _traces(self, name: str) -> Table:
        self._end_macro_step()
        return self.recorder.table(name) if self.has_time else {}
