"""A cell model from a built-in name, a Myokit file or a CellML file, in mV and ms and with its own pacing off."""

import copy
import difflib
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import myokit
import numpy as np

from ..errors import InputError
from .expression import STIMULUS, TIME, ZERO, Expr, V, constant, derivative, substitute, variable, walk
from .files import BUILT_IN, read_model
from .marks import GUESSES, TIME_UNITS
from .program import evaluate_on
from .roles import StimulusSearch, likelier_voltage, voltage_candidates
from .translate import FILES_STIMULUS, Translator

log = logging.getLogger("gpu_bddc")

_REST_IN_VOLTS = -0.12, -0.03
_LARGEST_VOLTAGE = 200  # mV

Values = Mapping[str, float | np.ndarray]
"""By whole name: a number, or one for each cell (cells,)."""


def factor_on(parameter: str) -> str:
    """The name under which a factor on a constant stands among the parameters."""
    return f"factor on {parameter}"


def plain_name(name: str) -> str:
    """Without its component, underscores and capitals, in which authors differ."""
    return name.rpartition(".")[2].replace("_", "").lower()


def matches(name: str, names: Sequence[str]) -> list[str]:
    """Those of the whole `names` that this one fits best: as it is, as their last part, or so in any case."""
    exact = [known for known in names if known == name]
    by_last_part = [known for known in names if known.endswith(f".{name}")]
    in_any_case = [known for known in names if f".{known.lower()}".endswith(f".{name.lower()}")]
    return exact or by_last_part or in_any_case


@dataclass(frozen=True)
class Equations:
    """dv/dt = v_rate + stimulus, and d(state)/dt = rates[state]."""

    v_rate: Expr
    rates: dict[str, Expr]

    @property
    def all_rates(self) -> list[Expr]:
        return [self.v_rate, *self.rates.values()]


class CellModel:
    """`variables`, `parameters` and `states` are whole names, such as `slow.G_Ks`. `initial` has v and the states."""

    def __init__(self, source: str | Path, voltage: str | None = None, stimulus: str | None = None) -> None:
        built_in = BUILT_IN.get(str(source).lower())
        self.name = str(source).lower() if built_in else Path(source).name
        self.is_built_in = built_in is not None
        self.presets = built_in.presets if built_in else {}
        self._model = read_model(built_in.path if built_in else Path(source))
        self._variables = {each.qname(): each for each in self._model.variables(deep=True)}
        self.variables = list(self._variables)
        self.parameters = [name for name, each in self._variables.items() if each.is_constant()]

        self._time = TIME
        self._voltage = self._find_voltage(voltage)
        self.voltage = self._voltage.qname()
        self._mv_per_unit = _conversion_factor(self._voltage, myokit.units.mV)
        self._ms_per_unit = _conversion_factor(self._model.time(), myokit.units.ms)
        self.states = [state.qname() for state in self._model.states() if state is not self._voltage]

        self._is_guessed = {"voltage": voltage is None, "stimulus": stimulus is None}
        with self._of_limited_depth():
            self._stimulus = self._find_stimulus(stimulus)
        self.initial = {name: float(value) for name, value in self.initial_values({}).items()}

    def at_time_zero(self) -> "CellModel":
        """The same with its clock held, so that whatever depends on time stays as it is at 0 ms."""
        other = copy.copy(self)
        other._time = ZERO
        return other

    def log_choices(self) -> None:
        """One line on how a file was understood, and a warning for each guess that is doubtful."""
        if self.is_built_in:
            return
        stimulus = self._stimulus
        with self._of_limited_depth():
            search = StimulusSearch(self._voltage, self._probe)
            timed = ", ".join(each.qname() for each in search.reading("time", stimulus))
            doubts = [*self._model.meta[GUESSES].splitlines(), *self._doubts_of_voltage_and_time()]
            doubts += search.doubts(stimulus) if self._is_guessed["stimulus"] else []
            if paced := ", ".join(each.qname() for each in search.reading("pace", stimulus)):
                doubts.append(f"a file's protocol is not run, so `pace` is 0 in {paced}: use the time instead")

        time_units = self._model.meta.get(TIME_UNITS)
        choices = [
            f"the voltage is {self.voltage}, {_in_unit(self._voltage, 'mV')}",
            f"time is in {time_units}" if time_units else f"time is {_in_unit(self._model.time(), 'ms')}",
            "it has no stimulus" if stimulus is None else f"its stimulus {stimulus.qname()} is switched off",
            *[f"the dependence on time of {timed} is kept"] * bool(timed),
        ]
        log.info("%s: %s", self.name, "; ".join(choices))
        for doubt in doubts:
            log.warning("%s: %s", self.name, doubt)

    def _doubts_of_voltage_and_time(self) -> Iterator[str]:
        if self._is_guessed["voltage"] and (other := likelier_voltage(self._voltage)) is not None:
            yield (
                f"{self.voltage} is taken for the voltage by its name alone, though {other.qname()} drives more of "
                "the states. Name the right one as `voltage_variable`"
            )
        low, high = _REST_IN_VOLTS
        v = self.initial["v"]
        if low < v < high or abs(v) > _LARGEST_VOLTAGE:
            yield f"{self.voltage} starts at {v:g} mV, so check the unit that the file gives it"
        # A model without any units is dimensionless, and has no time scale to get wrong.
        if _has_unit(self._voltage) and not _has_unit(self._model.time()):
            yield "the voltage has a unit but time has none, and is taken to be in ms"

    def resolve(self, name: str, names: Sequence[str], what: str, also_valid: Sequence[str] = ()) -> str:
        """The one of `names` that is meant by a whole name or by its last part, in any case."""
        found = matches(name, names)
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{self.name}: the {what} {name!r} is ambiguous; write one of {', '.join(found)}")

        last_parts = [known.rpartition(".")[2] for known in names]
        nearest = difflib.get_close_matches(name, [*also_valid, *last_parts], n=1, cutoff=0.0)
        hint = f"; the nearest is {nearest[0]!r}" if nearest else ""
        raise InputError(f"{self.name} has no {what} {name!r}{hint}")

    def short_name(self, parameter: str) -> str:
        """Its last part, if that is enough for `resolve`."""
        last_part = parameter.rpartition(".")[2]
        is_unique = sum(known.endswith(f".{last_part}") for known in self.parameters) == 1
        return last_part if is_unique else parameter

    def constant(self, name: str, parameters: Mapping[str, float] | None = None) -> float:
        """The value that one of the `parameters` has, when these are given."""
        with self._of_limited_depth():
            return float(
                self._translator(parameters or {}, self._stimulus).translate(myokit.Name(self._variables[name])).value
            )

    def initial_values(self, parameters: Values) -> dict[str, float | np.ndarray]:
        """Of v and then the states. A file may state them in terms of its constants."""
        with self._of_limited_depth():
            translate = self._translator(parameters, self._stimulus).translate
            expressions = {"v": self._mv_per_unit * translate(self._voltage.initial_value())}
            expressions |= {name: translate(self._variables[name].initial_value()) for name in self.states}

        values: dict[str, float | np.ndarray] = {}
        for name, expression in expressions.items():
            inputs = {used: np.asarray(parameters[used]) for used in expression.names}
            values[name] = evaluate_on([expression], inputs)[0] if inputs else expression.value
            if not np.isfinite(values[name]).all():
                raise InputError(f"{self.name}: the initial value of {name} is not a finite number")
        return values

    def equations(self, parameters: Values) -> Equations:
        """A parameter that is a number is folded in, and an array becomes a variable of its name."""
        with self._of_limited_depth():
            translate = self._translator(parameters, self._stimulus).translate
            v_rate = translate(self._voltage.rhs()) * (self._mv_per_unit / self._ms_per_unit)
            rates = [translate(self._variables[name].rhs()) / self._ms_per_unit for name in self.states]
        for name, rate in zip(["v", *self.states], [v_rate, *rates]):
            if _is_never_finite(rate):
                raise InputError(f"{self.name}: a constant in the rate of {name} divides by zero, or is not a number")

        # States see the stimulus too, where it carries ions.
        rates = substitute(rates, {FILES_STIMULUS: _in_files_unit(v_rate)})
        (v_rate,) = substitute([v_rate], {FILES_STIMULUS: ZERO})
        return Equations(v_rate, dict(zip(self.states, rates)))

    def expression(self, name: str, parameters: Values) -> Expr:
        """Any of the `variables`, in the file's unit, from v, the states, the stimulus and the time."""
        with self._of_limited_depth():
            translate = self._translator(parameters, self._stimulus).translate
            v_rate = translate(self._voltage.rhs()) * (self._mv_per_unit / self._ms_per_unit)
            value = translate(myokit.Name(self._variables[name]))
        return substitute([value], {FILES_STIMULUS: _in_files_unit(v_rate)})[0]

    @contextmanager
    def _of_limited_depth(self) -> Iterator[None]:
        try:
            yield
        except RecursionError:
            raise InputError(f"{self.name}: its definitions are nested too deeply") from None

    def _translator(self, parameters: Values, stimulus: Any | None) -> Translator:
        given = {
            name: variable(name) if np.ndim(value) else constant(float(value)) for name, value in parameters.items()
        }
        factors = {each: given[factor_on(name)] for name, each in self._variables.items() if factor_on(name) in given}

        # What stands for those of the file's variables whose own definitions are not used
        known = {self._variables[name]: constant(value) for name, value in self.presets.items()}
        known |= {self._variables[name]: value for name, value in given.items() if name in self._variables}
        for binding, bound in self._model.bindings():
            known[bound] = self._time / self._ms_per_unit if binding == "time" else ZERO
        known |= {self._variables[name]: variable(name) for name in self.states}
        known[self._voltage] = V / self._mv_per_unit
        if stimulus is not None:
            known[stimulus] = FILES_STIMULUS
        return Translator(self.name, known, factors)

    def _find_voltage(self, name: str | None) -> Any:
        if name is None:
            return self._only(voltage_candidates(self._model), "voltage")
        states = [state.qname() for state in self._model.states()]
        return self._variables[self.resolve(name, states, "state")]

    def _find_stimulus(self, name: str | None) -> Any:
        if name is None:
            candidates = StimulusSearch(self._voltage, self._probe).candidates()
            return self._only(candidates, "stimulus") if candidates else None
        if name.lower() == "none" and not matches(name, self.variables):
            return None
        return self._variables[self.resolve(name, self.variables, "variable")]

    def _probe(self, term: Any) -> tuple[Expr, Expr]:
        """Its value, and the slope of dv/dt with respect to it."""
        v_rate = self._translator({}, term).translate(self._voltage.rhs())
        return self._translator({}, None).translate(myokit.Name(term)), derivative(v_rate, FILES_STIMULUS.value)

    def _only(self, candidates: list[Any], role: str) -> Any:
        if len(candidates) != 1:
            names = ", ".join(sorted(candidate.qname() for candidate in candidates)) or "none"
            raise InputError(
                f"{self.name}: which variable is the {role}? Candidates: {names}. Name one as `{role}_variable`"
            )
        return candidates[0]


def _in_files_unit(v_rate: Expr) -> Expr:
    """Our stimulus as the file's own, whose effect on dv/dt gives its unit and sign, whatever the capacitance."""
    (effect,) = substitute([derivative(v_rate, FILES_STIMULUS.value)], {FILES_STIMULUS: ZERO})
    return ZERO if effect is ZERO else STIMULUS / effect


def _is_never_finite(rate: Expr) -> bool:
    """Sums and products pass an infinity on. Any other operation may take it away."""
    nodes = walk([rate], descend=lambda node: node.operation in ("add", "sub", "mul"))
    return any(node.operation == "constant" and not math.isfinite(node.value) for node in nodes)


def _has_unit(quantity: Any) -> bool:
    return quantity.unit() not in (None, myokit.units.dimensionless)


def _in_unit(quantity: Any, assumed: str) -> str:
    return f"in {str(quantity.unit()).strip('[]')}" if _has_unit(quantity) else f"without a unit (taken as {assumed})"


def _conversion_factor(quantity: Any, unit: Any) -> float:
    """From a Myokit variable's unit to `unit`, which is assumed where the file gives none."""
    if not _has_unit(quantity):
        return 1.0
    if not myokit.Unit.can_convert(quantity.unit(), unit):
        raise InputError(f"the cell model's {quantity.qname()} is in {quantity.unit()}, which is not a kind of {unit}")
    return float(myokit.Unit.conversion_factor(quantity.unit(), unit))
