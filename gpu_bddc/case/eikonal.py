"""The table `eikonal`, and the keys that a case can do without if an eikonal equation moves its fronts."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from .stimulus import STRENGTHS
from .table import Table, entry_of, filled, listed
from .units import Potential, Time, Unit

SCHEME = "reaction-eikonal"
NO_CELLS = "passive"

Delay = Annotated[float, Field(ge=0, allow_inf_nan=True), Unit("ms")]

_DEFAULTS: dict[str, dict[str, Any]] = {
    "time": {"step": 1.0, "end": 0.0},
    "tissue": {"ionic_model": NO_CELLS, "sigma_i": [3.4, 0.6], "sigma_e": [1.2, 0.8]},  # Roberts and Scher (1982)
}


class EikonalTable(Table):
    junction_delay: Delay = 7.0
    retrograde_delay: Delay = 3.0
    left_delay: Delay = 0.0
    right_delay: Delay = 0.0
    factored: bool = True
    action_potential: Annotated[list[tuple[Time, Potential]], Field(min_length=3), BeforeValidator(listed)] | None = (
        None
    )

    @model_validator(mode="after")
    def _is_an_action_potential(self) -> Self:
        if self.action_potential:
            times, v = np.transpose(self.action_potential)
            if (np.diff(times) <= 0).any():
                raise ValueError("the times of `action_potential` must ascend")
            if not abs(v[-1] - v[0]) < 0.05 * (v.max() - v[0]):
                raise ValueError("`action_potential` must rise from its first v, and come back to within 5% of that")
        return self


def with_eikonal_defaults(tables: dict[Any, Any]) -> dict[Any, Any]:
    """A stimulus only says where and when a front starts. The tables of any other case stay as they are."""
    is_the_model = str(entry_of(tables, "model")[1]).lower() == "eikonal"
    if not (is_the_model or str(entry_of(entry_of(tables, "time")[1], "scheme")[1]).lower() == SCHEME):
        return tables

    def source(stimulus: Any) -> Any:
        has_strength = any(entry_of(stimulus, key)[1] is not None for key in STRENGTHS)
        return filled(stimulus, {"duration": 1.0} | ({} if has_strength else {"current": 1.0}))

    tables = dict(tables)
    for name, defaults in _DEFAULTS.items() if is_the_model else ():
        key, table = entry_of(tables, name)
        tables[key] = filled({} if table is None else table, defaults)
    key, stimuli = entry_of(tables, "stimulus")
    return tables if stimuli is None else tables | {key: list(map(source, listed(stimuli)))}
