"""With the sodium channels on the discs, a narrow cleft slows well coupled cells, and speeds up weakly coupled ones.

Run it with `python examples/ephaptic.py [FOLDER]`. It draws FOLDER/ephaptic.png, after Kucera, Rohr and Rudy (2002).
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gpu_bddc

STRAND = {
    "model": "emi",
    "mesh": {"shape": "myocytes", "cells": [20, 1, 1], "cell_size": ["100 um", "20 um", "20 um"], "length_spread": 0},
    "tissue": {"ionic_model": "luo-rudy-1991", "sigma_i": 6.67, "sigma_e": 6.67},
    "discs": {"cleft_width": "20 nm", "sodium_share": 1},
    "stimulus": [{"tags": [1], "current": 600, "duration": 1}],
    "time": {"scheme": "multirate", "step": 0.0025, "end": 40},
    "stop": {"quiet_for": 5},
    "output": {"activation_threshold": -30},
}
WIDTHS = [10, 14, 20, 28, 40, 56, 80, 160, 320, 1000]  # nm
COUPLINGS = {1: 600, 0.1: 300, 0.01: 150}  # of the normal conductance, each with a current that captures


def speed(width, coupling):
    """In m/s, from the seventh cell to the fifteenth."""
    keys = {"discs.cleft_width": f"{width} nm", "discs.resistance": f"{1.5 / coupling} ohm*cm^2"}
    simulation = gpu_bddc.Simulation(gpu_bddc.load_case(STRAND, keys | {"stimulus.0.current": COUPLINGS[coupling]}))
    simulation.advance()
    x, activation = simulation.points[:, 0], simulation.maps["activation"]
    return 0.8 / (activation[np.isclose(x, 0.1425)].mean() - activation[np.isclose(x, 0.0625)].mean())


figure = Figure((6, 3.6), layout="constrained")
axes = figure.subplots()
for coupling in COUPLINGS:
    speeds = [speed(width, coupling) for width in WIDTHS]
    print(f"{coupling:.0%} of the junctions' conductance: {np.round(speeds, 3)} m/s")
    axes.semilogx(WIDTHS, speeds, "o-", label=f"{coupling:.0%}")
axes.set(xlabel="width of the cleft (nm)", ylabel="speed (m/s)", ylim=(0, None))
axes.legend(title="gap junctions")

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results/ephaptic")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "ephaptic.png")
