"""A strand whose calcium drives an active tension, and whose tension acts back on a potassium current.

The tension follows a Hill curve of calcium with a delay. The feedback stands for any mechano-electric one: it is an
illustration, and is fitted to no data. Run it with `python examples/active_tension.py`, or under `mpiexec -n 2`.
"""

import numpy as np

import gpu_bddc
from gpu_bddc.linalg import world

LARGEST_TENSION = 60  # kPa
HALF_ACTIVATION = 6e-4  # mM
DELAY = 30  # ms
COUPLING_STEP = 2  # ms

x = np.linspace(0, 10, 101)
mesh = gpu_bddc.Mesh(x, {"line": np.column_stack([np.arange(100), np.arange(1, 101)])}, unit="mm")
case = {
    "model": "monodomain",
    "tissue": {"ionic_model": "ten-tusscher-2006-epi", "sigma_i": 1.7, "sigma_e": 6.2},
    "stimulus": [{"nodes": np.flatnonzero(x <= 1), "current": "50 mA/cm^3", "duration": 2}],
    "time": {"scheme": "multirate", "step": 0.02, "end": 400},
}

with gpu_bddc.Simulation(case, mesh=mesh) as simulation:
    for gain in (0, 2):
        simulation.reset()
        conductance = simulation.get("G_Kr")
        tension = np.zeros(len(x))
        peak = 0.0
        while simulation.time < 400:
            simulation.advance(COUPLING_STEP)

            # dT/dt = (T_max Ca^2 / (Ca^2 + Ca_50^2) - T) / delay
            steady = LARGEST_TENSION / (1 + (HALF_ACTIVATION / simulation.get("Ca_i")) ** 2)
            tension = steady + (tension - steady) * np.exp(-COUPLING_STEP / DELAY)
            peak = max(peak, tension.max())
            simulation.set("G_Kr", conductance * (1 + gain * tension / LARGEST_TENSION))

        apd = simulation.maps["apd"].mean()
        if world().rank == 0:
            print(f"gain {gain}: peak tension {peak:.1f} kPa, mean APD90 {apd:.1f} ms")
