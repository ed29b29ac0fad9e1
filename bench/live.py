"""What it costs to steer a simulation from Python: short calls with reads, or with a set, beside one long call."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import typer

from gpu_bddc import Simulation

from .common import show


def _reading(simulation: Simulation) -> None:
    simulation.get("v")
    simulation.get("Ca_i")


def _setting(simulation: Simulation) -> None:
    _reading(simulation)
    simulation.set("G_Kr", simulation.get("G_Kr"))


def _timed(simulation: Simulation, piece: float, between: Callable[[Simulation], None]) -> tuple[float, np.ndarray]:
    simulation.reset()
    start = time.perf_counter()
    for _ in range(round(simulation.case.time.end / piece)):
        simulation.advance(piece)
        between(simulation)
    return time.perf_counter() - start, simulation.maps["activation"]


def main(case: Path = Path("examples/wedge.toml"), piece: float = 1.0, repeats: int = 3) -> None:
    """For a case whose cells have Ca_i and G_Kr. The ways take turns on one core, and each one's best time counts."""
    with Simulation(case, executor="cpu", threads=1) as simulation:
        ways = {
            "one call": (simulation.case.time.end, _reading),
            f"every {piece:g} ms, reading v and Ca_i": (piece, _reading),
            "and setting G_Kr": (piece, _setting),
        }
        rounds = [[_timed(simulation, *way) for way in ways.values()] for _ in range(repeats)]

    seconds = np.min([[each for each, _ in found] for found in rounds], axis=0)
    maps = [activation for _, activation in rounds[-1]]
    rows = [
        {"way": name, "seconds": own, "ratio": own / seconds[0], "activation (ms)": np.nanmax(np.abs(found - maps[0]))}
        for name, own, found in zip(ways, seconds, maps)
    ]
    show("live", rows)


if __name__ == "__main__":
    typer.run(main)
