"""A cell model from a built-in name, a Myokit file or a CellML file, in mV and ms and with its own pacing off."""

import difflib
import math
import re
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import myokit
import myokit.formats

from ..errors import InputError
from ..text import read_text
from .expression import STIMULUS, TIME, ZERO, Expr, V, apply, constant, derivative, power, substitute, variable

BUILT_IN: dict[str, tuple[str, dict[str, float]]] = {
    **{
        name: (name, {})
        for name in ("rogers-mcculloch", "aliev-panfilov", "luo-rudy-1991", "mitchell-schaeffer", "passive")
    },
    "ten-tusscher-2006-epi": ("ten-tusscher-2006", {}),
    "ten-tusscher-2006-endo": ("ten-tusscher-2006", {"transient.G_to": 0.073, "transient.endocardial": 1}),
    "ten-tusscher-2006-mid": ("ten-tusscher-2006", {"slow.G_Ks": 0.098}),
}
_VOLTAGE_NAME = re.compile(r"(v|v_?m|e|e_?m|voltage|potential)$", re.IGNORECASE)
_STIMULUS_NAME = re.compile(r"([ij]_?(st|stim\w*|app\w*|ext|inj\w*|pulse)|stim(ulus)?(_current)?)$", re.IGNORECASE)


@dataclass(frozen=True)
class Equations:
    """dv/dt = v_rate + stimulus, and d(state)/dt = rates[state]."""

    v_rate: Expr
    rates: dict[str, Expr]


class CellModel:
    def __init__(self, source: str | Path, voltage: str | None = None, stimulus: str | None = None) -> None:
        self._presets: dict[str, float]
        file, self._presets = BUILT_IN.get(str(source).lower(), ("", {}))
        self.name = str(source).lower() if file else Path(source).name
        self._model = model = _parse(Path(__file__).parent / "models" / f"{file}.mmt" if file else Path(source))
        self._variables = {v.qname(): v for v in model.variables(deep=True)}
        self.parameters = [name for name, v in self._variables.items() if v.is_constant()]
        self._voltage = self._find_voltage(voltage)
        self._stimulus = self._find_stimulus(stimulus)
        self._mv, self._ms = _factor(self._voltage, myokit.units.mV), _factor(model.time(), myokit.units.ms)
        values = dict(zip(model.states(), model.initial_values(as_floats=True)))
        self.initial = {"v": self._mv * values.pop(self._voltage), **{s.qname(): x for s, x in values.items()}}
        self.states = list(self.initial)[1:]

    def resolve(self, name: str, names: Sequence[str], what: str, also_valid: Sequence[str] = ()) -> str:
        """The one of `names` that is meant by a whole name or by its last part, in any case."""
        for matches in (
            lambda n: n == name,
            lambda n: n.endswith(f".{name}"),
            lambda n: f".{n.lower()}".endswith(f".{name.lower()}"),
        ):
            if len(found := [n for n in names if matches(n)]) == 1:
                return found[0]
            if found:
                raise InputError(f"{self.name}: the {what} {name!r} is ambiguous; write one of {', '.join(found)}")
        nearest = difflib.get_close_matches(name, [*also_valid, *(n.rpartition(".")[2] for n in names)], 1, 0.0)
        raise InputError(
            f"{self.name} has no {what} {name!r}" + (f"; the nearest is {nearest[0]!r}" if nearest else "")
        )

    def default(self, parameter: str) -> float:
        return self._presets.get(parameter, self._variables[parameter].eval())

    def equations(self, parameters: Mapping[str, Expr]) -> Equations:
        """With these constants (by whole name) replaced."""
        known = {self._variables[name]: constant(value) for name, value in self._presets.items()}
        known |= {self._variables[name]: value for name, value in parameters.items()}
        known |= {v: TIME / self._ms if binding == "time" else ZERO for binding, v in self._model.bindings()}
        known |= {self._variables[name]: variable(name) for name in self.states} | {self._voltage: V / self._mv}
        applied = variable("applied")
        if self._stimulus is not None:
            known[self._stimulus] = applied

        def translate(expression: Any) -> Expr:
            kind = type(expression).__name__
            if kind == "Number":
                return constant(expression.eval())
            if kind == "Derivative":
                return translate(expression.var().rhs())
            if kind == "Name":
                if expression.var() not in known:
                    known[expression.var()] = translate(expression.var().rhs())
                return known[expression.var()]
            if kind not in _TRANSLATIONS:
                raise InputError(f"{self.name} uses {kind}, which is not supported")
            return _TRANSLATIONS[kind](*map(translate, expression))

        # The effect of the file's stimulus on dv/dt gives its unit and sign, whatever the capacitance.
        v_rate = translate(self._voltage.rhs()) * (self._mv / self._ms)
        v_rate, effect = substitute([v_rate, derivative(v_rate, "applied")], {applied: ZERO})
        rates = [translate(self._variables[name].rhs()) / self._ms for name in self.states]
        return Equations(
            v_rate, dict(zip(self.states, substitute(rates, {applied: ZERO if effect is ZERO else STIMULUS / effect})))
        )

    def _find_voltage(self, name: str | None) -> Any:
        states = list(self._model.states())
        if name is not None:
            return self._variables[self.resolve(name, [s.qname() for s in states], "state")]
        marked = [s for s in states if s.label() == "membrane_potential" or s.meta.get("oxmeta") == "membrane_voltage"]
        in_volts = [s for s in states if s.unit() is not None and myokit.Unit.can_convert(s.unit(), myokit.units.mV)]
        named = [s for s in in_volts or states if _VOLTAGE_NAME.match(s.name())]
        return self._only(marked or named or in_volts or states, "voltage")

    def _find_stimulus(self, name: str | None) -> Any:
        if name is not None:
            return self._variables[self.resolve(name, list(self._variables), "variable")]
        inputs = cache(
            lambda v: frozenset([v]) if v.is_state() or v.binding() else frozenset().union(*map(inputs, _references(v)))
        )  # type: ignore[var-annotated]
        found: dict[Any, None] = {}  # the terms of dv/dt that no state enters
        seen: set[Any] = set()
        stack = [self._voltage]
        while stack:
            for v in set(stack.pop().refs_to()) - seen:
                seen.add(v)
                if any(x.is_state() for x in inputs(v)):
                    stack.append(v)
                elif v.binding() not in ("time", "diffusion_current"):
                    found[v] = None
        marked = [
            v for v in found if v.label() == "stimulus_current" or v.meta.get("oxmeta") == "membrane_stimulus_current"
        ]
        paced = [v for v in found if any(x.binding() in ("time", "pace") for x in inputs(v))]
        named = [v for v in paced or found if _STIMULUS_NAME.match(v.name())]
        return self._only(marked or named or paced, "stimulus") if marked or named or paced else None

    def _only(self, candidates: list[Any], role: str) -> Any:
        if len(candidates) != 1:
            names = ", ".join(sorted(v.qname() for v in candidates)) or "none"
            raise InputError(
                f"{self.name}: which variable is the {role}? Candidates: {names}. Name one as `{role}_variable`"
            )
        return candidates[0]


def _references(variable: Any) -> list[Any]:
    return [*variable.refs_to(), *variable.refs_to(state_refs=True)]


def _factor(variable: Any, unit: Any) -> float:
    """From the variable's unit to `unit`, which is assumed where the file gives none."""
    if variable.unit() is None or variable.unit() == myokit.units.dimensionless:
        return 1.0
    if not myokit.Unit.can_convert(variable.unit(), unit):
        raise InputError(f"the cell model's {variable.qname()} is in {variable.unit()}, which is not a kind of {unit}")
    return float(myokit.Unit.conversion_factor(variable.unit(), unit))


def _parse(path: Path) -> Any:
    if not path.is_file():
        nearest = difflib.get_close_matches(path.name, BUILT_IN, 1, 0.0)[0]
        raise InputError(
            f"the cell model {str(path)!r} is neither a file nor built in; the nearest built-in is {nearest!r}"
        )
    return _parse_text(read_text(path), path)


@cache
def _parse_text(text: str, path: Path) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
            if text.lstrip().startswith("<"):
                (clean := Path(folder) / "model.cellml").write_text(re.sub(r"^\s*(<\?xml[^>]*>)?", "", text), "utf-8")
                model = myokit.formats.importer("cellml").model(str(clean))
            else:  # a protocol or a script is not even parsed
                model = myokit.parse_model(re.split(r"(?m)^\[\[(?:protocol|script)\]\]", text)[0])
            model.validate()
            return model
    except Exception as error:  # Myokit reports most faults as its own errors, but not all
        raise InputError(f"{path} is not a valid cell model: {' '.join(str(error).split())[:300]}") from error


def _piecewise(*parts: Expr) -> Expr:
    return parts[0] if len(parts) == 1 else apply("select", parts[0], parts[1], _piecewise(*parts[2:]))


def _function(name: str) -> Callable[..., Expr]:
    return lambda *arguments: apply(name, *arguments)


_TRANSLATIONS: dict[str, Callable[..., Expr]] = {
    **{
        kind: _function(kind.lower())
        for kind in ("Exp", "Sqrt", "Sin", "Cos", "ASin", "ATan", "Floor", "Less", "Equal")
    },
    "Plus": _function("add"),
    "Minus": _function("sub"),
    "Multiply": _function("mul"),
    "And": _function("mul"),
    "Abs": _function("fabs"),
    "Divide": lambda a, b: a / b,
    "Quotient": lambda a, b: apply("floor", a / b),
    "Remainder": lambda a, b: a - b * apply("floor", a / b),
    "Power": power,
    "PrefixPlus": lambda a: a,
    "PrefixMinus": lambda a: -a,
    "Log": lambda a, base=math.e: apply("log", a) / apply("log", base),
    "Log10": lambda a: apply("log", a) / math.log(10),
    "Tan": lambda a: apply("sin", a) / apply("cos", a),
    "ACos": lambda a: math.pi / 2 - apply("asin", a),
    "Ceil": lambda a: -apply("floor", -a),
    "More": lambda a, b: apply("less", b, a),
    "LessEqual": lambda a, b: 1 - apply("less", b, a),
    "MoreEqual": lambda a, b: 1 - apply("less", a, b),
    "NotEqual": lambda a, b: 1 - apply("equal", a, b),
    "Not": lambda a: 1 - a,
    "Or": lambda a, b: a + b - a * b,
    "If": _piecewise,
    "Piecewise": _piecewise,
}
