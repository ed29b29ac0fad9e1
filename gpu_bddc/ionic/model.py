"""A cell model from a built-in name, a Myokit file or a CellML file, in mV and ms and with its own pacing off."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import myokit

from ..errors import InputError
from .expression import STIMULUS, TIME, ZERO, Expr, V, constant, derivative, substitute, variable
from .files import BUILT_IN, read_model
from .roles import stimulus_candidates, voltage_candidates
from .translate import Translator

_FILES_STIMULUS = variable("applied")  # stands for the file's own stimulus current until its unit is known


@dataclass(frozen=True)
class Equations:
    """dv/dt = v_rate + stimulus, and d(state)/dt = rates[state]."""

    v_rate: Expr
    rates: dict[str, Expr]


class CellModel:
    """`parameters` and `states` are whole names, such as `slow.G_Ks`. `initial` has v and then the states."""

    def __init__(self, source: str | Path, voltage: str | None = None, stimulus: str | None = None) -> None:
        built_in = BUILT_IN.get(str(source).lower())
        self.name = str(source).lower() if built_in else Path(source).name
        self._presets = built_in.presets if built_in else {}
        self._model = read_model(built_in.path if built_in else Path(source))
        self._variables = {each.qname(): each for each in self._model.variables(deep=True)}
        self.parameters = [name for name, each in self._variables.items() if each.is_constant()]

        self._voltage = self._find_voltage(voltage)
        self._stimulus = self._find_stimulus(stimulus)
        self._mv_per_unit = _conversion_factor(self._voltage, myokit.units.mV)
        self._ms_per_unit = _conversion_factor(self._model.time(), myokit.units.ms)

        values = dict(zip(self._model.states(), self._model.initial_values(as_floats=True)))
        resting_v = self._mv_per_unit * values.pop(self._voltage)
        self.states = [state.qname() for state in values]
        self.initial = {"v": resting_v, **dict(zip(self.states, values.values()))}

    def resolve(self, name: str, names: Sequence[str], what: str, also_valid: Sequence[str] = ()) -> str:
        """The one of `names` that is meant by a whole name or by its last part, in any case."""
        exact = [known for known in names if known == name]
        by_last_part = [known for known in names if known.endswith(f".{name}")]
        in_any_case = [known for known in names if f".{known.lower()}".endswith(f".{name.lower()}")]
        found = exact or by_last_part or in_any_case
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{self.name}: the {what} {name!r} is ambiguous; write one of {', '.join(found)}")

        last_parts = [known.rpartition(".")[2] for known in names]
        nearest = difflib.get_close_matches(name, [*also_valid, *last_parts], n=1, cutoff=0.0)
        hint = f"; the nearest is {nearest[0]!r}" if nearest else ""
        raise InputError(f"{self.name} has no {what} {name!r}{hint}")

    def default(self, parameter: str) -> float:
        return self._presets.get(parameter, self._variables[parameter].eval())

    def equations(self, parameters: Mapping[str, Expr]) -> Equations:
        """With these constants (by whole name) replaced."""
        translate = Translator(self.name, self._replacements(parameters)).translate
        v_rate = translate(self._voltage.rhs()) * (self._mv_per_unit / self._ms_per_unit)

        # The effect of the file's stimulus on dv/dt gives its unit and sign, whatever the capacitance.
        effect = derivative(v_rate, _FILES_STIMULUS.value)
        v_rate, effect = substitute([v_rate, effect], {_FILES_STIMULUS: ZERO})
        in_files_unit = ZERO if effect is ZERO else STIMULUS / effect

        # States see the stimulus too, where it carries ions.
        rates = [translate(self._variables[name].rhs()) / self._ms_per_unit for name in self.states]
        rates = substitute(rates, {_FILES_STIMULUS: in_files_unit})
        return Equations(v_rate, dict(zip(self.states, rates)))

    def _replacements(self, parameters: Mapping[str, Expr]) -> dict[Any, Expr]:
        """What stands for those of the file's variables whose own definitions are not used."""
        known = {self._variables[name]: constant(value) for name, value in self._presets.items()}
        known |= {self._variables[name]: value for name, value in parameters.items()}
        for binding, bound in self._model.bindings():
            known[bound] = TIME / self._ms_per_unit if binding == "time" else ZERO
        known |= {self._variables[name]: variable(name) for name in self.states}
        known[self._voltage] = V / self._mv_per_unit
        if self._stimulus is not None:
            known[self._stimulus] = _FILES_STIMULUS
        return known

    def _find_voltage(self, name: str | None) -> Any:
        if name is None:
            return self._only(voltage_candidates(self._model), "voltage")
        states = [state.qname() for state in self._model.states()]
        return self._variables[self.resolve(name, states, "state")]

    def _find_stimulus(self, name: str | None) -> Any:
        if name is None:
            candidates = stimulus_candidates(self._voltage)
            return self._only(candidates, "stimulus") if candidates else None
        return self._variables[self.resolve(name, list(self._variables), "variable")]

    def _only(self, candidates: list[Any], role: str) -> Any:
        if len(candidates) != 1:
            names = ", ".join(sorted(candidate.qname() for candidate in candidates)) or "none"
            raise InputError(
                f"{self.name}: which variable is the {role}? Candidates: {names}. Name one as `{role}_variable`"
            )
        return candidates[0]


def _conversion_factor(quantity: Any, unit: Any) -> float:
    """From a Myokit variable's unit to `unit`, which is assumed where the file gives none."""
    if quantity.unit() is None or quantity.unit() == myokit.units.dimensionless:
        return 1.0
    if not myokit.Unit.can_convert(quantity.unit(), unit):
        raise InputError(f"the cell model's {quantity.qname()} is in {quantity.unit()}, which is not a kind of {unit}")
    return float(myokit.Unit.conversion_factor(quantity.unit(), unit))
