"""Whether some cells can take mixed precision: their tile kernel beside its own exact float64, under a clamp.

Both follow one waveform with the same steps. So they differ by rounding and by the table alone, and a drift shows
within a few beats.
"""

from collections.abc import Iterator

import numpy as np

from ..linalg.indexing import round_up_divide
from ..linalg.tiles import SLOT_ROWS, TILE
from ..remembered import remembered
from .lone_cells import States
from .midpoint import ErrorControl
from .population import Population
from .program import NARROW_GRID

_CONTROL = ErrorControl(tick=0.002, accuracy=0.002, whole_range=100.0)  # so that one substep more changes little
_REST = -85.0  # mV
_BEAT = ((35, 1, 50), (20, 19, 76), (0, 180, 360), (_REST, 100, 200), (_REST, 300, 600))  # to mV, in ms and steps
_EXTREMES = ((NARROW_GRID.low + 1, 20, 40), (NARROW_GRID.points[-1] - 1, 4, 200), (_REST, 40, 80))
_BEATS = 3

# Of a state's range plus a tenth of its value, as in midpoint.py; or of the largest dv/dt
_MOST_ERROR = 2e-3
_MOST_DRIFT = 1e-5  # in a beat, and so 1% in a thousand

# A switch, such as a release of calcium, magnifies any difference. So what this shift of v does is allowed too.
_SHIFT = 1e-4  # mV
_MARGIN = 3


def against_mixed_precision(cells: Population, values: States) -> str | None:
    """The reason for float64, if there is any. The cells are on the CPU, and `values` are their rows (cells,)."""
    if not cells.code.fits_tables:
        return "its v is not in mV"
    if cells.depends_on_time:
        return "it depends on time"
    program = cells.code.tile_program(False, True)
    identity = [repr(program.exact), list(values.items()), cells.ranges, cells.model.states]
    return remembered(["mixed precision", identity], lambda: _fault(cells, values))


def _fault(cells: Population, values: States) -> str | None:
    with np.errstate(all="ignore"):  # a cell may blow up
        runs = (True, 0.0), (False, 0.0), (True, _SHIFT)
        exact, *others = (np.array(list(_clamped(cells, values, *each))) for each in runs)
        scales = np.append(np.abs(exact[:, 0]).max(), cells.ranges)[:, None] + 0.1 * np.abs(exact)
        errors = np.nan_to_num((others - exact) / scales.clip(min=np.finfo(float).tiny), nan=np.inf)
        drifts = np.diff(errors[:, len(_BEAT) - 1 :: len(_BEAT)], axis=1)
    if not np.isfinite([exact, others[1]]).all():
        return "it blows up under the trial's clamp"

    names = ["dv/dt", *cells.model.states]
    for found, most, fault in ((errors, _MOST_ERROR, "make its {} wrong"), (drifts, _MOST_DRIFT, "let its {} drift")):
        of_mixed, of_shift = np.abs(found).max(axis=1)
        if (excess := (of_mixed / (most + _MARGIN * of_shift)).max(axis=1)).max() > 1:
            return f"float32 would {fault.format(names[excess.argmax()])}"
    return None


def _clamped(cells: Population, values: States, is_exact: bool, shift: float) -> Iterator[np.ndarray]:
    """For each piece of the waveform, the means (1 + states, cells) of the cells' own dv/dt and of their states."""
    tiles = round_up_divide(cells.size, TILE)
    filled = {name: np.resize(each, TILE * tiles) for name, each in values.items()}
    cells = cells.sample(cells.executor, TILE * tiles, filled)
    cells.is_mixed = True
    kernel = cells.tile_kernel(_CONTROL, is_exact=is_exact, may_give_up=False)  # which is for rare cases, and slow
    slots = np.zeros((len(SLOT_ROWS), cells.size))
    due = np.ones(tiles, np.int32)
    slope, states = slots[SLOT_ROWS.index("slope")], cells.states

    v = _REST
    for goal, duration, steps in (*_BEAT * _BEATS, *_EXTREMES):
        total = np.zeros((1 + len(states), cells.size))
        of_step = np.isin(SLOT_ROWS, ("tile step", "time left", "substep")) * duration / steps
        for rows in of_step + np.outer(np.linspace(v, goal, steps) + shift, np.isin(SLOT_ROWS, ("v", "base"))):
            slots[:] = rows[:, None]
            kernel(0.0, 0.0, slots, due, 0)
            total[0] += slope
            total[1:] += states
        v = goal
        yield total / steps
