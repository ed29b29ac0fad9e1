"""Where a thickened front is not the real one: python -m bench.thickened.limits spiral|isthmus|upstroke|capture"""

from collections.abc import Callable
from math import sqrt

import numpy as np
import typer

from gpu_bddc import Mesh, Simulation

from ..common import Row, show
from ..heartbeat import crossing_times
from .meshes import boxes

COARSE = 0.4  # mm
RESOLVED = (0.1, 0.04)  # along the fibres and across, with the blended mass: about 0.7 of the front's foot
RUNS = {
    "resolved": (RESOLVED, "plain", "blended"),
    "thickened": ((COARSE, COARSE), "thickened", "lumped"),
    "plain, lumped": ((COARSE, COARSE), "plain", "lumped"),
    "plain, consistent": ((COARSE, COARSE), "plain", "consistent"),
}
SHORT_APD = {"G_Kr": 2.0, "G_Ks": 2.0, "G_CaL": 0.5}  # so that a spiral fits into the sheet


def _simulation(
    run: str, size: tuple[float, float], tables: Row, scale: Row, kept: Callable[[np.ndarray], np.ndarray] | None = None
) -> Simulation:
    """Niederer's tissue in a sheet of so many mm, with fibres along x. `kept` chooses elements by their centres."""
    spacings, front, mass = RUNS[run]
    points, kind, nodes = boxes([np.linspace(0, length, round(length / h) + 1) for length, h in zip(size, spacings)])
    if kept:
        nodes = nodes[kept(points[nodes].mean(axis=1))]
    tissue = {"ionic_model": "ten-tusscher-2006-epi", "sigma_i": [1.7, 0.19], "sigma_e": [6.2, 2.4]}
    case = {
        **tables,
        "model": "monodomain",
        "tissue": tissue | {"front": front, "scale": scale},
        "time": {"scheme": "multirate", "step": 0.04, "mass": mass, **tables["time"]},
        "output": {"activation_threshold": -30, "speed_error": False, **tables.get("output", {})},
    }
    return Simulation(case, Mesh(points, {kind: nodes}, "mm", fibres=[1, 0, 0]), executor="cpu", threads=1)


def _pulse(corner: list[float], current: float = 70_000, start: float = 0) -> Row:
    return {"box": {"min": [0, 0], "max": corner}, "current": current, "duration": 2, "start": start}


def _least(succeeds: Callable[[float], bool], low: float, high: float) -> float | None:
    """To 1%. None if the highest fails."""
    if not succeeds(high):
        return None
    while high > 1.01 * low:
        middle = sqrt(low * high)
        low, high = (low, middle) if succeeds(middle) else (middle, high)
    return high


def spiral(run: str) -> Row:
    """A plain one needs more room than the real one does. So the coarse meshes also get a sheet of twice the size."""
    sheets = (1,) if run == "resolved" else (1, 2)
    return {f"{name}, sheet {size}": value for size in sheets for name, value in _spiral(run, size).items()}


def _spiral(run: str, size: int) -> Row:
    """The tail of a plane front is cut, in half of the sheet. The period is the mean at three corners, after a turn."""
    probes = {"a": [0.4, 0.16], "b": [6.0 * size, 0.16], "c": [6.0 * size, 2.24 * size]}
    tables = {"stimulus": [_pulse([0.2, 10])], "time": {"end": 1400 * size}, "output": {"probes": probes}}
    simulation = _simulation(run, (64 * size, 24 * size), tables, SHORT_APD)
    x, y, _ = simulation.points.T / size
    while simulation.time < 100 or simulation.get("v")[x < 3.2].max() > -70:
        simulation.advance(1.28)
    simulation.set("v", np.where(y < 1.21, np.maximum(simulation.get("v"), 0), simulation.get("v")))
    cut = simulation.time
    simulation.advance()

    traces = simulation.probes
    beats = [crossing_times(traces["time_ms"], traces[f"{name}.v_mV"], -30, 1) for name in probes]
    periods = np.concatenate([np.diff(each[each > cut + 1])[1:] for each in beats])
    return {"turns": len(periods) / len(probes), "period (ms)": float(periods.mean()) if len(periods) else None}


def isthmus(run: str) -> Row:
    """A strand along the fibres opens into a sheet. Half of each is simulated."""

    def crosses(width: float, factor: float) -> bool:
        tables = {"stimulus": [_pulse([0.12, 10], 100_000)], "time": {"end": 70}}
        simulation = _simulation(
            run, (12, 3.2), tables, {"G_Na": factor}, lambda at: (at[:, 0] > 6) | (at[:, 1] < width / 2)
        )
        simulation.advance()
        return bool(np.isfinite(simulation.maps["activation"][simulation.points[:, 0] > 1.1]).any())

    return {f"least G_Na for {w} mm": _least(lambda factor, w=w: crosses(w, factor), 0.03, 2) for w in (0.8, 1.6)}


def upstroke(run: str) -> Row:
    row = {}
    for name, size, corner in (("along", (16, COARSE), [0.12, 10]), ("across", (COARSE, 12), [10, 0.12])):
        tables = {
            "stimulus": [_pulse(corner)],
            "time": {"end": 160},
            "output": {"probes": {"p": [each / 16 for each in size]}},
        }
        simulation = _simulation(run, size, tables, {})
        simulation.advance()
        traces = simulation.probes
        row[f"dv/dt {name} (mV/ms)"] = float((np.diff(traces["p.v_mV"]) / np.diff(traces["time_ms"])).max())
    return row


def capture(run: str) -> Row:
    """The threshold of a pulse of 2 ms, on a square in the corner."""

    def captures(side: float, current: float) -> bool:
        simulation = _simulation(run, (6, 3.2), {"stimulus": [_pulse([side, side], current)], "time": {"end": 30}}, {})
        simulation.advance()
        return bool(np.isfinite(simulation.maps["activation"][simulation.points[:, 0] > 0.5]).any())

    sides = {0.6: 0.059, 1.4: 0.139}  # mm, midway between the coarse nodes
    return {f"{name} mm (uA/cm^3)": _least(lambda i, s=side: captures(s, i), 1e4, 1e5) for name, side in sides.items()}


def main(study: str) -> None:
    measure = {each.__name__: each for each in (spiral, isthmus, upstroke, capture)}[study]
    show(f"thickened-{study}", [{"front": run, **measure(run)} for run in RUNS])


if __name__ == "__main__":
    typer.run(main)
