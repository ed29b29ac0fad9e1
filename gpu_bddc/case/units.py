"""Numbers in a case file: bare, in the project's units, or as text with any unit of the same kind."""

import re
from functools import cache, partial
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, WithJsonSchema

from ..remembered import remembered

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|inf\b|Infinity\b"
_FACTOR = r"[^\W\d_]+(?:(?:\^|\*\*)-?\d|⁻?[¹²³])?"
_QUANTITY = re.compile(rf"\s*({_NUMBER})\s*((?:1?\s*/\s*)?{_FACTOR}(?:\s*[*/·\s]\s*{_FACTOR})*)?\s*")


@cache
def _registry() -> Any:
    import pint  # slow to load, so its answers are remembered

    return pint.UnitRegistry()


def _measure(given: str, unit: str) -> float:
    zero, one = (_registry().Quantity(each, _registry().Unit(given)).to(unit).magnitude for each in (0.0, 1.0))
    if zero:
        raise ValueError(f"{given} is no multiple of {unit}")
    return float(one)


@cache
def _factor(given: str, unit: str) -> float:
    return remembered(["unit", given, unit], lambda: _measure(given, unit))


def convert(value: Any, unit: str) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number in {unit}")
    if not isinstance(value, str):
        return value
    if not (match := _QUANTITY.fullmatch(value)):
        raise ValueError(f"{value!r} is not a number followed by a unit such as {unit}")
    number, given_unit = match.groups()
    if not given_unit:
        return float(number)
    try:
        return float(number) * _factor(re.sub(r"^/", "1/", given_unit), unit)
    except Exception as error:  # pint has errors of many kinds
        raise ValueError(
            f"the unit of {value!r} is unknown, or not a kind of {unit} (units are case-sensitive)"
        ) from error


class Unit:
    """Marks a float as being in this unit."""

    def __init__(self, unit: str) -> None:
        self._unit = unit

    def __iter__(self) -> Any:
        yield BeforeValidator(partial(convert, unit=self._unit))
        yield WithJsonSchema({"type": ["number", "string"], "description": f"in {self._unit}, or text with a unit"})

    __is_annotated_types_grouped_metadata__ = True


LARGEST = 1e30
"""In size, of any quantity; its inverse is the least. Products of a few of them still fit a float."""

_MOST_DEGREES = 1e6

Factor = Annotated[float, Field(gt=-LARGEST, lt=LARGEST)]
Length = Annotated[float, Field(gt=-LARGEST, lt=LARGEST), Unit("cm")]
Size = Annotated[float, Field(gt=1 / LARGEST, lt=LARGEST), Unit("cm")]
Area = Annotated[float, Field(gt=1 / LARGEST, lt=LARGEST), Unit("cm^2")]
Time = Annotated[float, Field(ge=0, le=1e12), Unit("ms")]
Duration = Annotated[float, Field(ge=1e-9, le=1e12), Unit("ms")]
Voltage = Annotated[float, Unit("mV")]
Potential = Annotated[float, Field(gt=-LARGEST, lt=LARGEST), Unit("mV")]
Current = Annotated[float, Field(gt=-LARGEST, lt=LARGEST), Unit("uA")]
CurrentPerArea = Annotated[float, Field(gt=-LARGEST, lt=LARGEST), Unit("uA/cm^2")]
Conductivity = Annotated[float, Field(ge=0, lt=LARGEST), Unit("mS/cm")]
Capacitance = Annotated[float, Field(gt=1 / LARGEST, lt=LARGEST), Unit("uF/cm^2")]
PerLength = Annotated[float, Field(gt=1 / LARGEST, lt=LARGEST), Unit("1/cm")]
Resistance = Annotated[float, Field(gt=1 / LARGEST, allow_inf_nan=True), Unit("kohm*cm^2")]
Angle = Annotated[float, Field(ge=-_MOST_DEGREES, le=_MOST_DEGREES), Unit("degree")]
Concentration = Annotated[float, Field(ge=0, lt=LARGEST), Unit("uM")]
Speed = Annotated[float, Unit("m/s")]
