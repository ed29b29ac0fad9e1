"""Pictures from saved results: the last frame of v, and the ECG, where the run has them.

Run it with `python examples/draw.py FOLDER`. It draws FOLDER/v.png and FOLDER/ecg.png.
"""

import sys

import gpu_bddc
from gpu_bddc.results.pictures import Painter, trace_figure

results = gpu_bddc.load_results(sys.argv[1])
if len(results.times):
    painter = Painter(results.points(), results.triangles())
    figure = painter.figure(results.field("v", -1), f"v (mV) at {results.times[-1]:g} ms", colours="inferno")
    figure.savefig(results.folder / "v.png")
names = results.case["output"]["leads"]  # the standard twelve have their picture already
if names != "standard-12" and (leads := {name: results.ecg[f"{name}_mV"] for name in names}):
    trace_figure(results.ecg["time_ms"], leads, "ECG (mV)").savefig(results.folder / "ecg.png")
