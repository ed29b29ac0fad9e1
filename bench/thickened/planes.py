"""Plane fronts beside a resolved cable: python -m bench.thickened.planes speeds|beats

`speeds` tries each mesh with each cell, edge, ratio of conductivities and angle to the fibres, plain and thickened.
"""

import logging
from itertools import product
from math import sqrt
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from gpu_bddc import Mesh, Simulation

from ..common import Row, show
from .meshes import Arrays, boxes, cut_boxes, of_gmsh, of_meshpy, with_unit_edges

CELLS = ["ten-tusscher-2006-epi", "courtemanche-1998", "modified-mitchell-schaeffer"]
EDGES = (0.25, 0.4, 0.6)  # mm
RATIOS = (2, 9)
ANGLES = (0, 30, 60, 90)  # degrees, between the fibres and the front's normal
ACROSS = 0.176  # mS/cm
SHEET, BAR = (64, 16), (64, 5, 5)  # edges
MESHES = {
    "gmsh, triangles": lambda: of_gmsh(SHEET),
    "Triangle": lambda: of_meshpy(SHEET),
    "gmsh, tetrahedra": lambda: of_gmsh(BAR),
    "TetGen": lambda: of_meshpy(BAR),
    "grid of hexahedra": lambda: boxes([np.arange(n + 1.0) for n in (64, 10, 2)]),
    "grid of tetrahedra": lambda: with_unit_edges(*cut_boxes([np.arange(n + 1.0) for n in (80, 10, 2)])),
}
_LAUNCH, _TIMED = 0.1, (0.5, 0.85)  # of the length
_LEVEL = -30  # mV
_PATIENCE = 40  # ms without an arrival
_RESOLVED = {"step": 0.01, "accuracy": 0.05}
_CABLE = 0.01  # mm: under a fifth of any of the cells' feet across the fibres, which costs 0.3% of the speed at most


def _unit(degrees: float) -> np.ndarray:
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])


class Strip:
    """A front whose normal is at this angle to the fibres, and is such that it runs along x and meets no wall."""

    def __init__(self, arrays: Arrays, edge: float, ratio: float, angle: float, tissue: Row, **tables: Any) -> None:
        ray = _unit(0) + (ratio - 1) * np.cos(np.radians(angle)) * _unit(angle)
        turn = np.degrees(np.arctan2(ray[1], ray[0]))
        fibre, normal = _unit(angle - turn), _unit(-turn)
        points, kind, nodes = arrays
        self._sigma = ACROSS * (1 + (ratio - 1) * (fibre @ normal) ** 2)
        self._distances = points @ normal[: points.shape[1]] * edge / 10
        places = (self._distances - self._distances.min()) / np.ptp(self._distances)
        self._is_timed = (places > _TIMED[0]) & (places < _TIMED[1])
        self._is_launched = places < _LAUNCH

        sigma = [2 * ratio * ACROSS, 2 * ACROSS]
        case = {
            "model": "monodomain",
            "tissue": {"sigma_i": sigma, "sigma_e": sigma, "prepace": {"beats": 1}, **tissue},
            "time": {"scheme": "multirate", "step": 0.04, "end": 2000, **tables.get("time", {})},
            "output": {"activation_threshold": _LEVEL, "speed_error": False, **tables.get("output", {})},
        }
        mesh = Mesh(points * edge, {kind: nodes}, "mm", fibres=fibre)
        self.simulation = Simulation(case, mesh, executor="cpu", threads=1)

    def front(self) -> float:
        """Starts one. Gives its speed over the root of the conductivity along its normal, or 0 if it stops."""
        simulation = self.simulation
        simulation.set("v", np.where(self._is_launched, 0.0, simulation.get("v")))
        v = simulation.get("v")
        times = np.where(self._is_launched, simulation.time, np.nan)
        while np.isnan(times[self._is_timed]).any() and simulation.time < np.nanmax(times) + _PATIENCE:
            before, began = v, simulation.time
            simulation.advance(0.16)
            v = simulation.get("v")
            new = np.isnan(times) & (before < _LEVEL) & (v >= _LEVEL)
            times[new] = began + (simulation.time - began) * (_LEVEL - before[new]) / (v - before)[new]

        arrived = self._is_timed & np.isfinite(times)
        if arrived.sum() < 0.8 * self._is_timed.sum():
            return 0.0
        return 1 / np.polyfit(self._distances[arrived], times[arrived], 1)[0] / sqrt(self._sigma)

    def apd(self) -> float:
        """Of the first beat, once it is over."""
        while np.isnan(apds := self.simulation.maps["apd"][self._is_timed]).any():
            self.simulation.advance(5.12)
        return float(apds.mean())


def _cable(length: float, tissue: Row) -> Strip:
    """In mm, with the conductivity across the fibres."""
    return Strip(boxes([np.arange(round(length / _CABLE) + 1.0)]), _CABLE, 1, 0, tissue, time=_RESOLVED)


def speeds(cells: list[str]) -> list[Row]:
    """The extremes over edges, ratios and angles, in %. The miss is that of `expected_speed_error`, in points."""
    resolved = {cell: _cable(6, {"ionic_model": cell}).front() for cell in cells}
    rows = []
    for (name, make), cell in product(MESHES.items(), cells):
        arrays = make()
        row = {"mesh": name, "cell": Path(cell).stem}
        for front, angles in (("thickened", ANGLES), ("plain", (0, 90))):
            errors, misses = [], []
            for edge, ratio, angle in product(EDGES, RATIOS, angles):
                direction = {0: "along", 90: "across"}.get(angle)
                tissue = {"ionic_model": cell, "front": front}
                strip = Strip(arrays, edge, ratio, angle, tissue, output={"speed_error": bool(direction)})
                errors.append(100 * (strip.front() / resolved[cell] - 1))
                if direction:
                    misses.append(abs(100 * strip.simulation.expected_speed_error[direction] - errors[-1]))
            row |= {front: f"{min(errors):+.1f} to {max(errors):+.1f}", f"miss, {front}": max(misses)}
        rows.append(row)
        print(row, flush=True)
    return rows


def beats(cells: list[str]) -> list[Row]:
    """The extremes over edges and both directions, on Triangle's mesh with a ratio of 9.

    The premature beat starts 40 ms after the launched end has repolarised, in a cable as long in time as the strip;
    or as many times 40 ms as that cable needs to carry it.
    G_Na falls by `set`, after the front's constants have been found for the healthy cell.
    """
    arrays = of_meshpy((64, 8))

    def figures(strip: Strip, given: float | None) -> tuple[float, float, float, float]:
        strip.front()
        apd = strip.apd()
        for start in [given] if given else [0.32 * round((apd + interval) / 0.32) for interval in range(40, 400, 40)]:
            strip.simulation.reset()
            strip.front()
            strip.simulation.advance(start - strip.simulation.time)
            if premature := strip.front():
                break

        strip.simulation.reset()
        name = next(each for each in ("G_Na", "GNa", "g_Na", "tau_in") if each in strip.simulation.names)
        strip.simulation.set(name, strip.simulation.get(name) * (0.4 if name != "tau_in" else 1 / 0.4))
        return start, apd, premature, strip.front()

    rows = []
    for cell in cells:
        found = []
        for edge, angle in product(EDGES, (0, 90)):
            length = np.ptp(arrays[0][:, 0]) * edge / (3 if angle == 0 else 1)
            start, *expected = figures(_cable(length, {"ionic_model": cell}), None)
            _, *ours = figures(Strip(arrays, edge, 9, angle, {"ionic_model": cell, "front": "thickened"}), start)
            ratios = np.divide(
                ours[1:], expected[1:], out=np.where(ours[1:], np.inf, 1), where=np.array(expected[1:]) > 0
            )
            found.append([ours[0] - expected[0], *(100 * (ratios - 1))])
            print(cell, edge, angle, np.round(found[-1], 1), start, np.round(expected, 3), flush=True)
        spans = [f"{min(each):+.1f} to {max(each):+.1f}" for each in zip(*found)]
        rows.append({"cell": Path(cell).stem, **dict(zip(("APD90 (ms)", "premature (%)", "G_Na x 0.4 (%)"), spans))})
    return rows


def main(study: str, cells: Annotated[list[str] | None, typer.Argument()] = None) -> None:
    """CELLS are built-in names or files."""
    logging.getLogger("gpu_bddc").setLevel(logging.ERROR)
    show(f"thickened-{study}", {"speeds": speeds, "beats": beats}[study](cells or CELLS))


if __name__ == "__main__":
    typer.run(main)
