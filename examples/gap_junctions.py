"""Conduction along irregular myocytes slows as gap junctions are lost.

Run it with `python examples/gap_junctions.py [FOLDER]`. It draws FOLDER/gap-junctions.png.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gpu_bddc

CASE = {
    "model": "emi",
    "mesh": {"shape": "myocytes", "cells": [16, 4, 2], "cell_size": ["100 um", "20 um", "20 um"], "seed": 1},
    "tissue": {"ionic_model": "luo-rudy-1991", "sigma_i": 3, "sigma_e": 20, "gap_resistance": "1.5 ohm*cm^2"},
    "stimulus": [{"box": {"min": [0, 0], "max": [0.03, 1, 1]}, "current": "100 uA/cm^2", "duration": 1}],
    "time": {"scheme": "multirate", "step": 0.01, "end": 10},
    "output": {"activation_threshold": -30, "every": 0},
}
FRACTIONS = [0, 0.2, 0.4]

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results/gap-junctions")
runs = [
    gpu_bddc.run(gpu_bddc.load_case(CASE, {"mesh.lost_junctions": s}), folder / f"lost-{s}", overwrite=True)
    for s in FRACTIONS
]
figure, latest = Figure((10, 3.6), layout="constrained"), max(np.nanmax(run.maps["activation"]) for run in runs)
panels = figure.subplots(len(FRACTIONS))
for axes, fraction, run in zip(panels, FRACTIONS, runs):
    (x, y, _), activation = run.points().T, run.maps["activation"]
    middle = (x > 0.05) & (x < 0.13) & np.isfinite(activation)
    speed = 10 / np.polyfit(x[middle], activation[middle], 1)[0]
    print(f"{fraction:.0%} of the junctions lost: {speed:.3f} m/s")
    dots = axes.scatter(10 * x, 10 * y, 4, activation, cmap="turbo", vmin=0, vmax=latest)
    axes.set(title=f"{fraction:.0%} of the junctions lost: {speed:.2f} m/s", aspect=1, yticks=[], xlim=(0, 1.6))
panels[-1].set_xlabel("mm")
figure.colorbar(dots, ax=panels, label="activation time (ms)")
figure.savefig(folder / "gap-junctions.png")
