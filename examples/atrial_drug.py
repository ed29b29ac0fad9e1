"""One atrial re-entry, branched into a run without a drug and one with it: python examples/atrial_drug.py FOLDER"""

import sys
from pathlib import Path

import numpy as np

import gpu_bddc
from gpu_bddc.results.pictures import save_figure, trace_figure

CASE = Path(__file__).with_name("atrial-reentry.toml")
BLOCK_OF_POTASSIUM_CHANNELS = {"tissue.scale.G_K1": 0.8, "tissue.scale.G_Kr": 0.4, "tissue.scale.factor_Kur": 0.2}

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results/atrial-drug").resolve()
induced = gpu_bddc.run(CASE, folder / "induced", overwrite=True)

# The clock goes on from the state, so S1 and S2 lie in the past.
branch = {
    "start.state": str(folder / "induced/reentry.h5"),
    "output.states": {},
    "time.end": 1500,
    "stop.quiet_for": 150,
}
traces = {}
time = np.arange(0, 1500.0)
for name, drug in {"no drug": {}, "drug": BLOCK_OF_POTASSIUM_CHANNELS}.items():
    results = gpu_bddc.run(gpu_bddc.load_case(CASE, branch | drug), folder / name.replace(" ", "-"), overwrite=True)
    last = max(np.nanmax(beat["activation"]) for beat in results.beats)
    outcome = "goes on" if results.summary["quiet_at_ms"] is None else f"ends at {last:.0f} ms"
    print(f"{name}: the re-entry {outcome}; beats at the most active node: {len(results.beats)}")

    both = [np.concatenate([run.probes[key] for run in (induced, results)]) for key in ("time_ms", "corner.v_mV")]
    traces[name] = np.interp(time, *both, right=np.nan)
save_figure(trace_figure(time, traces, "v in a corner (mV)"), folder / "traces.png")
