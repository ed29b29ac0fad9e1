"""Which variables of a Myokit model may be its voltage and its stimulus: by annotation first, then unit and name."""

import re
from functools import cache
from typing import Any

import myokit

_VOLTAGE_NAME = re.compile(r"(v|v_?m|e|e_?m|voltage|potential)$", re.IGNORECASE)
_STIMULUS_NAME = re.compile(r"([ij]_?(st|stim\w*|app\w*|ext|inj\w*|pulse)|stim(ulus)?(_current)?)$", re.IGNORECASE)


def voltage_candidates(model: Any) -> list[Any]:
    states = list(model.states())
    annotated = [state for state in states if _is_annotated(state, "membrane_potential", "membrane_voltage")]
    in_volts = [state for state in states if _is_in_volts(state)]
    named = [state for state in in_volts or states if _VOLTAGE_NAME.match(state.name())]
    return annotated or named or in_volts or states


def stimulus_candidates(voltage: Any) -> list[Any]:
    """Among the terms of dv/dt that no state enters. A model may have none."""

    @cache
    def inputs(variable: Any) -> frozenset[Any]:
        """The states and the bound variables, such as time, that it depends on."""
        if variable.is_state() or variable.binding():
            return frozenset([variable])
        references = [*variable.refs_to(), *variable.refs_to(state_refs=True)]
        return frozenset().union(*map(inputs, references))

    terms = []
    seen: set[Any] = set()
    unopened = [voltage]
    while unopened:
        for variable in set(unopened.pop().refs_to()) - seen:
            seen.add(variable)
            if any(source.is_state() for source in inputs(variable)):
                unopened.append(variable)
            elif variable.binding() not in ("time", "diffusion_current"):
                terms.append(variable)

    annotated = [term for term in terms if _is_annotated(term, "stimulus_current", "membrane_stimulus_current")]
    paced = [term for term in terms if any(source.binding() in ("time", "pace") for source in inputs(term))]
    named = [term for term in paced or terms if _STIMULUS_NAME.match(term.name())]
    return annotated or named or paced


def _is_annotated(variable: Any, myokit_label: str, oxford_metadata: str) -> bool:
    return variable.label() == myokit_label or variable.meta.get("oxmeta") == oxford_metadata


def _is_in_volts(variable: Any) -> bool:
    return variable.unit() is not None and myokit.Unit.can_convert(variable.unit(), myokit.units.mV)
