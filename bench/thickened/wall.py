"""A wall with turning fibres, and its ECG: python -m bench.thickened.wall monodomain|bidomain [--scale 2]

A thickened front on elements of 0.5 mm, and plain fronts on finer ones, beside a resolved run. A larger wall is too
costly to resolve. Its reference is a thickened front on elements of 1/6 mm, which the small wall checks.
"""

import time
from typing import NamedTuple

import numpy as np
import typer

from gpu_bddc import Mesh, Simulation

from ..common import Row, show
from .meshes import boxes

SIZE = (12, 8, 4)  # mm
BATH = (0.25, 0.5, 1, 2, 3)  # mm: its layers, below the endocardium
COARSE = 0.5  # mm
RESOLVED = 0.0625
NEARLY_RESOLVED = 1 / 6, "thickened", 0.04, "lumped"
PLAIN = (0.5, 0.25, 1 / 6, 0.125, 0.1)
END = 64  # ms
ELECTRODES = {
    "monodomain": {"x": [4, 0.4, 0.2], "y": [0.6, 4, 0.2], "z": [0.6, 0.4, -3]},
    "bidomain": {"x": [1.2, 0.4, -0.6], "y": [0.6, 0.8, -0.6], "z": [0, 0, -0.6]},
}


class Outcome(NamedTuple):
    activation: np.ndarray  # at the nodes of the coarse mesh. One that is not reached counts as activated at the end.
    leads: np.ndarray  # (leads, times)
    set_up: float  # s
    stepping: float


def _mesh(spacing: float, has_bath: bool, scale: int) -> Mesh:
    axes = [np.linspace(0, length, round(length / spacing) + 1) for length in scale * np.array(SIZE)]
    if has_bath:
        axes[2] = np.concatenate([-scale * np.cumsum(BATH)[::-1], axes[2]])
    points, kind, nodes = boxes(axes)
    depth = points[nodes, 2].mean(axis=1) / (scale * SIZE[2])
    angles = np.radians(60 - 120 * depth)
    fibres = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    return Mesh(points, {kind: nodes}, "mm", fibres=fibres * (depth > 0)[:, None])


def run(model: str, spacing: float, front: str, step: float, mass: str = "lumped", scale: int = 1) -> Outcome:
    electrodes = {name: [scale * x for x in point] for name, point in ELECTRODES[model].items()}
    tables = {
        "model": model,
        "tissue": {
            "ionic_model": "ten-tusscher-2006-epi",
            "sigma_i": [1.7, 0.19],
            "sigma_e": [6.2, 2.4],
            "front": front,
        },
        "stimulus": [{"box": {"min": [0, 0, 0], "max": [0.174] * 3}, "current": 50_000, "duration": 2}],
        "time": {"scheme": "multirate", "step": step, "end": scale * END, "mass": mass},
        "output": {"activation_threshold": -20, "electrodes": electrodes, "speed_error": False},
    }
    mesh = _mesh(spacing, model == "bidomain", scale)
    began = time.process_time()
    simulation = Simulation(tables, mesh, executor="cpu", threads=1)
    set_up = time.process_time() - began
    simulation.advance()
    stepping = time.process_time() - began - set_up

    places = 10 * simulation.points / COARSE
    is_common = np.isclose(places, places.round()).all(axis=1) & (places[:, 2] >= 0)
    times, *traces = simulation.ecg.values()
    leads = np.array([np.interp(np.arange(0, scale * END, 0.1), times, each) for each in traces])
    activation = np.nan_to_num(simulation.maps["activation"][is_common], nan=scale * END)
    return Outcome(activation, leads, set_up, stepping)


def compared(found: Outcome, resolved: Outcome) -> Row:
    """The worst lead counts."""
    misses = found.activation - resolved.activation
    amplitudes = np.ptp(found.leads, axis=1) / np.ptp(resolved.leads, axis=1) - 1
    return {
        "activation, RMS (ms)": float(np.sqrt(np.mean(misses**2))),
        "correlation": min(float(np.corrcoef(*pair)[0, 1]) for pair in zip(found.leads, resolved.leads)),
        "amplitude (%)": 100 * float(max(amplitudes, key=abs)),
        "set-up (s)": found.set_up,
        "stepping (s)": found.stepping,
    }


def main(model: str, scale: int = 1) -> None:
    run(model, COARSE, "thickened", 0.08)  # fills the caches
    runs = [(COARSE, "thickened", step, "lumped") for step in (0.04, 0.08, 0.16)]
    if scale == 1:
        resolved = run(model, RESOLVED, "plain", 0.02, "blended")
        runs += [NEARLY_RESOLVED]
        runs += [(spacing, "plain", 0.04, mass) for spacing in PLAIN for mass in ("lumped", "blended", "consistent")]
    else:
        resolved = run(model, *NEARLY_RESOLVED, scale)
    rows = [
        dict(zip(("edge (mm)", "front", "step", "mass"), each)) | compared(run(model, *each, scale), resolved)
        for each in runs
    ]
    show(f"thickened-wall-{model}-{scale}", rows)


if __name__ == "__main__":
    typer.run(main)
