"""A model, and no measurement, of a solve on Karolina's nodes, from the virtual ranks' counts.

docs/performance.md explains it. A *unit* of load is what one virtual rank has.
"""

from math import log, log2
from typing import NamedTuple

from .common import Row

NODES = (1, 2, 4, 8, 16, 32, 64)
STRONG_UNITS = 8192


class Hardware(NamedTuple):
    """Rates are one rank's, in bytes a second, and times are in seconds."""

    ranks_per_node: int
    weak_units: int  # of a rank
    memory_rate: float
    network_rate: float
    call: float
    exchange: float
    message: float
    hop: float  # of the log2(ranks) that a reduction takes
    gathered_size: float  # of a rank's part of a coarse level, over that on a virtual rank


HARDWARE = {
    "CPU": Hardware(128, 1, 300e9 / 128, 0.4e9, call=5e-6, exchange=10e-6, message=1e-6, hop=3e-6, gathered_size=1),
    "GPU": Hardware(8, 512, 1244e9, 10e9, call=4e-6, exchange=40e-6, message=1e-6, hop=3e-6, gathered_size=20),
}


def _at(ranks: float, counts: dict[int, float]) -> float:
    """Linear in the logarithm, through the two nearest of three points. Beyond the last, nothing shrinks."""
    first, second, third = sorted(counts)
    low, high = (first, second) if ranks < second else (second, third)
    value = counts[low] + (counts[high] - counts[low]) * log(ranks / low, high / low)
    return max(value, counts[third]) if ranks > third else value


def solve_seconds(points: list[Row], hardware: Hardware, ranks: int, units: float) -> float:
    """For so many units on each rank."""

    def counted(name: str, at: float) -> float:
        return _at(at, {point["ranks"]: (point | point["iteration"])[name] for point in points})

    # The number of levels, and with it of calls and messages, follows the size of the whole.
    whole = ranks * units
    latencies = sum(
        counted(name, whole) * seconds
        for name, seconds in (
            ("calls", hardware.call),
            ("exchanges", hardware.exchange),
            ("messages", hardware.message),
            ("collectives", hardware.exchange + hardware.hop * log2(ranks)),
        )
    )

    # The leaders stream the gathered levels on top of their own units.
    own = counted("streamed", min(point["ranks"] for point in points))
    streamed = units * own + min(units, hardware.gathered_size) * (counted("streamed", ranks) - own)
    sent = units ** (2 / 3) * counted("bytes", ranks)
    return counted("iterations", whole) * (latencies + streamed / hardware.memory_rate + sent / hardware.network_rate)


def efficiencies(points: list[Row]) -> list[Row]:
    """Against one node."""
    rows = []
    for model in dict.fromkeys(point["model"] for point in points):
        of_model = [point for point in points if point["model"] == model]
        for name, hardware in HARDWARE.items():
            rows += [
                {"model": model, "hardware": name, "study": study} | _study(of_model, hardware, study == "weak")
                for study in ("weak", "strong")
            ]
    return rows


def _study(points: list[Row], hardware: Hardware, is_weak: bool) -> Row:
    seconds = {}
    for nodes in NODES:
        ranks = nodes * hardware.ranks_per_node
        seconds[nodes] = solve_seconds(
            points, hardware, ranks, hardware.weak_units if is_weak else STRONG_UNITS / ranks
        )
    ideal = {nodes: seconds[1] / (1 if is_weak else nodes) for nodes in NODES}
    return {"ms on one node": 1000 * seconds[1]} | {str(nodes): ideal[nodes] / seconds[nodes] for nodes in NODES[1:]}
