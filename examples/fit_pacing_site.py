"""Recover a pacing site and a conduction speed from a twelve-lead ECG, with SciPy's least squares.

The ECG is simulated on a finer mesh than the fit's, and has noise. Run it with `python examples/fit_pacing_site.py`.
"""

import numpy as np
from scipy.optimize import least_squares

import gpu_bddc

LEADS = ["I", "II", "V1", "V2", "V3", "V4", "V5", "V6"]  # the others follow from these
ANISOTROPY = np.array([1, 0.5])
NOISE = 0.02  # mV
TRIED_SITES = 60

random = np.random.default_rng(0)


def heart_with(edge):
    mesh = {"shape": "biventricle", "edge": edge}
    tissue = {"velocity": 0.5 * ANISOTROPY}
    output = {"leads": "standard-12"}
    return gpu_bddc.Eikonal(
        {"model": "eikonal", "mesh": mesh, "tissue": tissue, "time": {"end": 200}, "output": output}
    )


def ecg_of(heart, site, speed):
    ecg = heart.solve({"tissue.velocity": speed * ANISOTROPY}, points=site).ecg
    return np.concatenate([ecg[f"{lead}_mV"] for lead in LEADS])


patient = heart_with("1.2 mm")
anatomy = patient.anatomy
is_on_left_wall = (anatomy["aha"] == 11) & (anatomy["transmural"] > 0.7)
true_site, true_speed = random.choice(patient.points[is_on_left_wall]), 0.65
measured = ecg_of(patient, true_site, true_speed)
measured += random.normal(0, NOISE, len(measured))

heart = heart_with("1.8 mm")


def misfit(unknowns):
    return ecg_of(heart, unknowns[:3], unknowns[3]) - measured


# The misfit has several minima, so the search starts from the best few of some sites all over the heart.
guesses = [np.append(site, 0.5) for site in random.choice(heart.points, TRIED_SITES)]
guesses.sort(key=lambda guess: np.linalg.norm(misfit(guess)))
bounds = [*heart.points.min(axis=0), 0.2], [*heart.points.max(axis=0), 1.5]
fits = [
    least_squares(misfit, guess, bounds=bounds, x_scale=[1, 1, 1, 0.1], diff_step=0.01, max_nfev=15)
    for guess in guesses[:3]
]
best = min(fits, key=lambda fit: fit.cost)

# A point outside the tissue stands for the nearest place in it, which is where the activation begins.
site = heart.points[np.nanargmin(heart.solve(points=best.x[:3]).activation)]
print(f"the site is {10 * np.linalg.norm(site - true_site):.1f} mm from the true one")
print(f"the speed is {best.x[3]:.3f} m/s, and the true one {true_speed} m/s")
print(f"the leads are off by {np.sqrt(np.mean(best.fun**2)):.3f} mV RMS")
