"""As gap junctions are lost, conduction along myocytes slows, and parts from that of their homogenised tissue.

Run it with `python examples/gap_junctions.py [FOLDER]`. It draws FOLDER/gap-junctions.png.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gpu_bddc

LENGTH = 0.4  # cm
COMMON = {
    "stimulus": [{"box": {"min": [0, 0], "max": [0.04, 1, 1]}, "membrane_current": 100, "duration": 1}],
    "time": {"scheme": "multirate", "step": 0.01, "end": 60},
    "stop": {"quiet_for": 5},
    "output": {"activation_threshold": -30, "every": 0},
}
CELLS = COMMON | {
    "model": "emi",
    "mesh": {"shape": "myocytes", "cells": [40, 4, 3], "cell_size": ["100 um", "20 um", "20 um"], "seed": 1},
    "tissue": {"ionic_model": "luo-rudy-1991", "sigma_i": 4, "sigma_e": 20, "gap_resistance": "1.5 ohm*cm^2"},
}
SLAB = COMMON | {"model": "bidomain", "mesh": {"shape": "slab", "size": [LENGTH], "elements": [800]}}
LOST = [0, 0.2, 0.4, 0.5, 0.6, 0.625, 0.65, 0.675]


def speed(results):
    """In m/s, over the middle half. It is 0 if the front stops before the end of that."""
    x, activation = results.points()[:, 0], results.maps["activation"]
    is_timed = (np.abs(x - LENGTH / 2) < LENGTH / 4) & np.isfinite(activation)
    has_passed = np.isfinite(activation[x > 0.75 * LENGTH]).any()
    return 10 / np.polyfit(x[is_timed], activation[is_timed], 1)[0] if has_passed else 0.0


folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results/gap-junctions")
speeds = []
for lost in LOST:
    cells = gpu_bddc.load_case(CELLS, {"mesh.lost_junctions": lost})
    slab = SLAB | {"tissue": {"ionic_model": "luo-rudy-1991"} | gpu_bddc.homogenise(cells)}
    cases = {"cells": cells, "slab": slab}
    speeds.append(
        [speed(gpu_bddc.run(case, folder / f"{name}-{lost}", overwrite=True)) for name, case in cases.items()]
    )
    print("{:.0%} of the junctions lost: {:.3f} m/s cell by cell, and {:.3f} m/s in the slab".format(lost, *speeds[-1]))

figure = Figure((6, 3.6), layout="constrained")
axes = figure.subplots()
axes.plot(100 * np.array(LOST), speeds, "o-", label=["cell by cell (EMI)", "homogenised (Bidomain)"])
axes.set(xlabel="junctions lost (%)", ylabel="speed along the cells (m/s)", ylim=(0, None))
axes.legend()
figure.savefig(folder / "gap-junctions.png")
