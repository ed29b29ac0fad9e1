"""Pore block: a drug multiplies the conductances of some currents, in every cell model that has them."""

import difflib
import logging
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from ..case.drug import Drug
from ..errors import InputError
from ..ionic.model import CellModel, factor_on, matches, plain_name

log = logging.getLogger("gpu_bddc")

_OTHER_NAMES = {"herg": "kr", "ncx": "naca"}
_OTHER_CONDUCTANCES = {"cal": ["pcal", "pca", "gsi"], "naca": ["knaca", "gncx"], "kur": ["factorkur"]}


def _acts(model: CellModel, name: str) -> bool:
    """Whether a factor on this variable reaches any rate. Some currents are only for output."""
    rates = model.equations({factor_on(name): np.ones(1)}).all_rates
    return any(factor_on(name) in rate.names for rate in rates)


def _is_in(model: CellModel, constant: str, currents: list[str]) -> bool:
    """Any of these currents. A model that does not name its current is believed."""
    factor = factor_on(constant)
    return not currents or any(factor in model.expression(each, {factor: np.ones(1)}).names for each in currents)


def _candidates(model: CellModel) -> list[str]:
    """By their names: currents, fluxes, conductances and permeabilities."""
    settable = (each for each in model.variables if each not in (model.voltage, *model.states))
    return [each for each in settable if plain_name(each).startswith(tuple("ijgp"))]


@cache
def target_of(model: CellModel, current: str) -> str | None:
    """The current's conductance if the model has one by a usual name, or else the variable that is named."""
    if "." in current:
        tiers = [matches(current, model.variables)]
    else:
        name = plain_name(current)
        ion = _OTHER_NAMES.get(name.removeprefix("i"), name.removeprefix("i"))
        conductances = [f"g{ion}", f"i{ion}max", *_OTHER_CONDUCTANCES.get(ion, [])]
        currents = [each for each in _candidates(model) if plain_name(each) == f"i{ion}"]
        tiers = [
            [each for each in model.parameters if plain_name(each) == wanted and _is_in(model, each, currents)]
            for wanted in conductances
        ]
        tiers += [currents, [each for each in _candidates(model) if plain_name(each) == name]]
    for tier in tiers:
        acting = [each for each in tier if each not in (model.voltage, *model.states) and _acts(model, each)]
        if len(acting) > 1:
            raise InputError(f"{model.name}: a drug's {current!r} is ambiguous; write one of {', '.join(acting)}")
        if acting:
            return acting[0]
    return None


def with_drugs(model: CellModel, parameters: dict, drugs: Sequence[Drug]) -> dict:
    """The factors of several drugs multiply, and so do those of the case's `scale`."""
    parameters = dict(parameters)
    for drug in drugs:
        targets = {current: target for current in drug.block if (target := target_of(model, current))}
        for current, target in targets.items():
            if twins := [other for other, each in targets.items() if each == target and other != current]:
                raise InputError(f"a drug blocks {current!r} and {twins[0]!r}, which are both {target}")
            parameters[factor_on(target)] = parameters.get(factor_on(target), 1.0) * drug.factor(current)
    return parameters


def describe_drugs(models: Iterable[CellModel], drugs: Sequence[Drug]) -> None:
    """Refuses a current that none of the models has."""
    models = list(models)
    for number, drug in enumerate(drugs):
        clauses = []
        for current in drug.block:
            targets = {model: target_of(model, current) for model in models}
            if not any(targets.values()):
                known = [each.rpartition(".")[2] for model in models for each in _candidates(model)]
                nearest = "".join(
                    f"; the nearest name is {each!r}" for each in difflib.get_close_matches(current, known, 1)
                )
                names = " or ".join(dict.fromkeys(model.name for model in models))
                raise InputError(f"drug.{number} blocks {current!r}, which is no current of {names}{nearest}")
            if lacking := sorted({model.name for model, target in targets.items() if model.states and not target}):
                log.warning("drug.%d leaves %s alone, in which it finds no %s", number, " and ".join(lacking), current)
            found = " and ".join(dict.fromkeys(filter(None, targets.values())))
            clauses.append(f"{found} by {drug.factor(current):.3g}")
        log.info("%s at %g uM multiplies %s", drug.name or f"drug.{number}", drug.concentration, ", ".join(clauses))
