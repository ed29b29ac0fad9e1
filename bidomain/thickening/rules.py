"""What each site does before a step, as expressions. gpu_bddc.linalg.fronts has the rows that they share with kernels.

`sensed` finds from v and dv/dt alone whether a site is in an upstroke, and sets its F and its clock. Where it is,
`steered` then adds what depends on the front's direction and curvature.
"""

from functools import reduce
from operator import mul

from gpu_bddc.ionic.expression import AGE, ZERO, Expr, Operand, apply, is_below, larger, select, smaller, variable
from gpu_bddc.linalg.fronts import AXES, SUMS

from .deficits import MONOMIALS

_UPPER_TRIANGLE = [f"{a} {b}" for a in range(3) for b in range(a, 3)]
DEFICITS = [f"deficit {number}" for number in range(len(MONOMIALS))]
OF_SENSING = ["largest factor", "foot time", "rest", "height", "held"]
OF_STEERING = [
    *SUMS,
    *(f"wall {axis}" for axis in AXES),
    "foot time",
    "least fraction",
    *(f"{name} {entry}" for name in ("root", "shape") for entry in _UPPER_TRIANGLE),
    *DEFICITS,
]

GROWTH = 2.0  # thickened foot times, in which F grows after a stimulus

_ONSET = 0.0004  # of the height in a foot time: the dv/dt at which the foot begins, at rest
_ONSET_GROWTH = 2500.0  # of that with the square of the depolarisation, so that a dome or a bump on a tail is no foot
_RISE_GROWTH = 100.0  # the same within an upstroke, which so ends at its peak
_MEMORY = 1.2  # thickened foot times after an upstroke. F falls to 1 in the last of them.
_FOOT = 0.06  # of the height, as are the next two
_ACTIVATED = 0.5
_REPOLARISED = 0.1
_HASTE = 0.5  # of the clock, while it makes up for lost time
_MOST_EARLY_DEBT = 10.0  # thickened foot times
_MOST_DRIFT = 1.5  # of the front's speed
_OF_SHADOWS = 0.7  # of the wall's term, where rays leave the wall. With all of it, a front could come in from outside.
_DEFICITS = (-3.0, 0.8)  # at least and at most
_TINY = 1e-30


def _clipped(x: Expr, low: Operand, high: Operand) -> Expr:
    return smaller(larger(x, low), high)


def _root(x: Expr) -> Expr:
    return apply("sqrt", x)


def _dot(first: list[Expr], second: list[Expr]) -> Expr:
    return sum(map(mul, first, second), ZERO)


def _times(matrix: str, vector: list[Expr]) -> list[Expr]:
    """A symmetric one, whose upper triangle has rows."""
    return [_dot([variable(f"{matrix} {min(a, b)} {max(a, b)}") for b in range(3)], vector) for a in range(3)]


def sensed() -> dict[str, Expr]:
    """The time that a cell loses is a debt. What it loses before it activates is repaid only once it has repolarised,
    and the rest on the plateau. So both its APD and its diastolic interval are right.
    """
    largest, foot_time, rest, height, held = map(variable, OF_SENSING)
    slope = variable("slope")
    step = variable("time left")  # of the states
    feet = step / (largest * foot_time)
    u = larger((variable("base") + slope * AGE - rest) / height, 0)

    calm = select(held, GROWTH, larger(variable("calm") - feet, 0))
    is_free = is_below(calm, GROWTH)
    growth = larger(1 - calm / GROWTH, 0)
    ceiling = 1 + (larger(largest * (1 - variable("thinning")), 1) - 1) * growth
    threshold = _ONSET * height / foot_time * (1 + select(variable("memory"), _RISE_GROWTH, _ONSET_GROWTH) * u * u)
    rise = select(variable("memory"), slope, smaller(slope, variable("diffusion rate")))
    rising = is_free * _clipped(largest * rise / threshold - 1, 0, 1)
    memory = is_free * larger(_MEMORY * rising, variable("memory") - feet)
    factor = 1 + (ceiling - 1) * smaller(memory, 1)

    lost = step * (1 - 1 / factor)
    is_early = is_below(u, _ACTIVATED)
    early = smaller(variable("early debt") + is_early * lost, _MOST_EARLY_DEBT * largest * foot_time)
    late = variable("late debt") + (1 - is_early) * lost
    room = select(memory, 0, is_free * _HASTE * step)
    of_late = smaller(late, room)
    of_early = is_below(u, _REPOLARISED) * smaller(early, room - of_late)
    return {
        "delay": 1 - 1 / factor - (of_late + of_early) / (step + _TINY),
        "factor": factor,
        "inertia": 1 / factor,
        "drift": ZERO,
        "rising": rising,
        "in foot": rising * is_early * is_below(factor * foot_time * slope, _FOOT * height),
        "trust": select(rising, variable("trust"), 0),
        "memory": memory,
        "calm": calm,
        "early debt": early - of_early,
        "late debt": late - of_late,
    }


def steered() -> dict[str, Expr]:
    """The normal is that in the metric, and the ray is D grad v / g. Both point the way the front goes.

    F must not change within an upstroke. So the `thinning` follows the normal in the foot alone, and counts from the
    next step on.
    """
    *gradient, curvature = map(variable, SUMS)
    rising = variable("rising")
    downhill = [-each for each in _times("root", gradient)]
    g = _root(_dot(downhill, downhill))
    normal = [each / (g + _TINY) for each in downhill]

    # As in `Thickening.fractions`
    shortfall = 1 - _dot(normal, _times("shape", normal))
    fraction = larger(_root(larger(1 - shortfall * shortfall, 0)), variable("least fraction"))
    thinning = variable("thinning") + variable("in foot") * (1 - fraction - variable("thinning"))

    monomials = [reduce(mul, [normal[axis] for axis in axes]) for axes in MONOMIALS]
    deficit = _dot(monomials, list(map(variable, DEFICITS))) / ((1 - thinning) * (1 - thinning))
    pace = 1 + rising * (1 / _root(_root(1 - _clipped(deficit, *_DEFICITS))) - 1)

    # An insulated wall bends the front too, within its last element.
    ray = _times("root", normal)
    outflow = _dot([variable(f"wall {axis}") for axis in AXES], ray)
    curvature -= outflow * select(is_below(outflow, 0), _OF_SHADOWS, 1)
    fastest = _MOST_DRIFT / _root(variable("foot time"))
    return {
        "delay": 1 - (1 - variable("delay")) * pace,
        "factor": variable("factor") * pace,
        "inertia": variable("inertia") / pace,
        "drift": rising * _clipped((variable("factor") - 1) * curvature, -fastest, fastest) * g,
        "trust": rising,
        "thinning": thinning,
        **{f"normal {axis}": each for axis, each in zip(AXES, normal)},
        **{f"ray {axis}": each for axis, each in zip(AXES, ray)},
        **dict.fromkeys(SUMS, ZERO),
    }
