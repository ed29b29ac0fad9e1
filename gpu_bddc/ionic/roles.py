"""Which variables of a Myokit model may be its voltage and its stimulus: by annotation, unit, name and behaviour."""

import re
from collections.abc import Callable
from functools import cache
from typing import Any

import myokit
import numpy as np

from .expression import TIME, Expr, V, substitute
from .marks import IS_COPY
from .program import evaluate
from .translate import FILES_STIMULUS

_VOLTAGE_NAME = re.compile(r"(v|v_?m|e|e_?m|voltage|potential)$", re.IGNORECASE)
_STIMULUS_NAME = re.compile(r"([ij]_?(st|stim\w*|app\w*|ext|inj\w*|pulse)|stim(ulus)?(_current)?)$", re.IGNORECASE)
_CURRENT_UNITS = [myokit.parse_unit(unit) for unit in ("A", "A/m^2", "A/m^3", "A/F", "1/s", "1")]

_OFF = 1e-6  # of a pulse's peak, so that a smooth one ends too
_LEAST_TIME_OFF = 0.1  # which a sine wave does not reach

Probe = Callable[[Any], tuple[Expr, Expr]]
"""For a variable: its value, and the slope of dv/dt with respect to it."""


def voltage_candidates(model: Any) -> list[Any]:
    states = list(model.states())
    annotated = [state for state in states if _is_annotated_voltage(state)]
    in_volts = [state for state in states if _is_in(state, [myokit.units.mV])]
    named = [state for state in in_volts or states if _VOLTAGE_NAME.match(state.name())]
    return annotated or named or in_volts or states


def likelier_voltage(voltage: Any) -> Any | None:
    """For one that only its name speaks for, a state that drives more of the others. Some models call a gate v."""
    if _is_annotated_voltage(voltage) or _is_in(voltage, [myokit.units.mV]):
        return None
    inputs = _input_finder()
    states = list(voltage.model().states())
    drivers = [source for state in states for source in set().union(*map(inputs, _references(state))) - {state}]
    likeliest = max(states, key=drivers.count)
    return likeliest if drivers.count(likeliest) > drivers.count(voltage) > 0 else None


class StimulusSearch:
    """Among the variables that dv/dt is made of. Its *terms* are the outermost of them that no state enters."""

    def __init__(self, voltage: Any, probe: Probe) -> None:
        self._voltage = voltage
        self._probe = cache(probe)
        self._inputs = _input_finder()
        reached = _reached([voltage], self._has_state)
        self._terms = [each for each in reached if not self._has_state(each)]
        self._currents = [each for each in reached if self._has_state(each)]

    def candidates(self) -> list[Any]:
        """A model may have none."""
        reached = _reached([self._voltage], lambda each: not _is_annotated_stimulus(each))
        annotated = [each for each in reached if _is_annotated_stimulus(each)]

        reached = _reached([self._voltage], lambda each: self._has_state(each) or not _is_named(each))
        named = [each for each in reached if _is_named(each) and self._is_paced(each) and not self._has_state(each)]
        outermost = [each for each in named if each in self._terms]
        found = (
            annotated
            or outermost
            or [each for each in named if self._is_additive(each)]
            or [each for each in self._currents if self._is_paced(each) and _is_named(each, "stim")]
            or [each for each in self._terms if self._is_paced(each) and self._is_pulse(each)]
            or [each for each in self._terms if _is_named(each)]
        )
        return list(dict.fromkeys(map(_source, found)))

    def doubts(self, stimulus: Any | None) -> list[str]:
        """About this one of the `candidates`, and about what stays in the model and might be a stimulus."""
        doubts = []
        if stimulus is not None and (reason := self._reason_to_doubt(stimulus)):
            doubts.append(
                f"{stimulus.qname()} is taken for the stimulus and switched off, though {reason}. "
                "To keep it, set `stimulus_variable` to 'none'"
            )
        clocked = set(self.reading("time", stimulus))
        others = [each for each in self._terms if each is not stimulus]
        timed = [term for term in others if clocked & {term, *_reached([term], lambda each: each is not stimulus)}]
        if kept := [each.qname() for each in timed if self._may_be_current(each)]:
            doubts.append(
                f"dv/dt depends on time through {', '.join(kept)}, which is not taken for the stimulus and stays on. "
                "If it is the stimulus, name it as `stimulus_variable`"
            )
        if _reads(self._voltage, "time"):
            doubts.append("dv/dt itself contains the time. A stimulus is switched off only if it is a variable")
        return doubts

    def reading(self, binding: str, stimulus: Any | None) -> list[Any]:
        """The variables of the rates that read the `time` or the `pace`, other than for the stimulus."""
        states = list(self._voltage.model().states())
        used = _reached(states, lambda each: each is not stimulus)
        others = [each for each in dict.fromkeys([*states, *used]) if each is not stimulus]
        return [each for each in others if _reads(each, binding, stimulus)]

    def _reason_to_doubt(self, stimulus: Any) -> str | None:
        if _is_annotated_stimulus(stimulus):
            return None
        if not self._is_paced(stimulus):
            value, _ = self._probe(stimulus)
            return "it is a steady current" if value.value else None
        if self._has_state(stimulus) or not self._is_additive(stimulus):
            return "its effect depends on the cell's state"
        is_evident = _is_named(stimulus) or any(source.binding() == "pace" for source in self._inputs(stimulus))
        return None if is_evident else "only its pulses in time speak for that"

    def _has_state(self, variable: Any) -> bool:
        return any(source.is_state() for source in self._inputs(variable))

    def _is_paced(self, variable: Any) -> bool:
        return any(source.binding() in ("time", "pace") for source in self._inputs(variable))

    def _is_additive(self, variable: Any) -> bool:
        """A conductance's effect on dv/dt depends on v, and a concentration's on itself."""
        _, effect = self._probe(variable)
        return not effect.names & {V.value, FILES_STIMULUS.value}

    def _may_be_current(self, term: Any) -> bool:
        return (term.unit() is None or _is_in(term, _CURRENT_UNITS)) and self._is_additive(term)

    def _is_pulse(self, term: Any) -> bool:
        """Whether it is a current that is off for some of the time, and never comes on for good."""
        if not self._may_be_current(term):
            return False
        # Every 0.1 ms for ten seconds, and then more and more sparsely for three hours.
        times = np.append(np.arange(0, 1e4, 0.1), np.geomspace(1e4, 1e7, 1000))
        value, _ = self._probe(term)
        size = np.abs(evaluate(substitute([value], {TIME: V}), times)[0])
        is_off = size <= _OFF * size.max()
        return bool(is_off.mean() > _LEAST_TIME_OFF and is_off[size.argmax() :].any())


def _input_finder() -> Callable[[Any], frozenset[Any]]:
    @cache
    def inputs(variable: Any) -> frozenset[Any]:
        """The states and the bound variables, such as time, that it depends on."""
        if variable.is_state() or variable.binding():
            return frozenset([variable])
        return frozenset().union(*map(inputs, _references(variable)))

    return inputs


def _references(variable: Any) -> list[Any]:
    return [*variable.refs_to(), *variable.refs_to(state_refs=True)]


def _reached(roots: list[Any], is_opened: Callable[[Any], bool]) -> list[Any]:
    """The variables in their definitions, and in those of the ones that are opened. The clock is none of them."""
    seen: set[Any] = set()
    unopened = list(roots)
    while unopened:
        new = set(unopened.pop().refs_to()) - seen
        seen |= new
        unopened += filter(is_opened, new)
    found = [each for each in seen if _source(each).binding() not in ("time", "diffusion_current")]
    return sorted(found, key=lambda each: each.qname())


def _source(variable: Any) -> Any:
    """A stimulus is replaced where it is defined, so that components which take it in other units all see ours."""
    while IS_COPY in variable.meta:
        (reference,) = variable.rhs().references()
        variable = reference.var()
    return variable


def _reads(variable: Any, binding: str, stimulus: Any | None = None) -> bool:
    return any(_source(each).binding() == binding for each in variable.refs_to() if each is not stimulus)


def _is_named(variable: Any, part: str = "") -> bool:
    return bool(_STIMULUS_NAME.match(variable.name())) and part in variable.name().lower()


def _is_annotated_voltage(variable: Any) -> bool:
    return variable.label() == "membrane_potential" or variable.meta.get("oxmeta") == "membrane_voltage"


def _is_annotated_stimulus(variable: Any) -> bool:
    return variable.label() == "stimulus_current" or variable.meta.get("oxmeta") == "membrane_stimulus_current"


def _is_in(variable: Any, units: list[Any]) -> bool:
    return variable.unit() is not None and any(myokit.Unit.can_convert(variable.unit(), unit) for unit in units)
