"""The benchmark of Niederer et al. (2011), and the speed of plane fronts in its tissue with each mass matrix."""

import numpy as np
import typer

from .common import Row, show, simulated

app = typer.Typer(add_completion=False)

TISSUE = {
    "ionic_model": "ten-tusscher-2006-epi",
    "sigma_i": [1.7, 0.19, 0.19],
    "sigma_e": [6.2, 2.4, 2.4],
    "surface_to_volume": 1400,
}
POINTS = [
    [0, 0, 0],
    [0, 0.7, 0],
    [2, 0, 0],
    [2, 0.7, 0],
    [0, 0, 0.3],
    [0, 0.7, 0.3],
    [2, 0, 0.3],
    [2, 0.7, 0.3],
    [1, 0.35, 0.15],
]
PROBES = {f"P{k}": point for k, point in enumerate(POINTS, 1)}
OTHER_CODES = {  # on tetrahedra; from the demo of finsberg/fenicsx-beat, and openCARP runs logged in svcHeidi/omniD
    "openCARP, 0.2 mm, 0.01 ms": [1.25, 28.35, 30.98, 40.29, 8.71, 28.86, 31.99, 40.59, 18.83],
    "fenicsx-beat, 0.2 mm, 0.01 ms": [1.24, 29.09, 31.25, 38.66, 9.34, 29.40, 31.29, 38.42, 18.14],
    "fenicsx-beat, 0.1 mm, 0.005 ms": [1.23, 25.50, 31.26, 37.81, 7.99, 26.09, 31.72, 37.93, 17.84],
}
SPEEDS = {"along": (0, 0.607), "across": (90, 0.222)}  # fibre angle, and openCARP's speed in m/s at 10 um


def tables(spacing: float, size: tuple[float, ...] = (2, 0.7, 0.3)) -> Row:
    return {
        "model": "monodomain",
        "mesh": {"shape": "slab", "size": list(size), "elements": [round(length / spacing) for length in size]},
        "tissue": TISSUE,
        "stimulus": [{"box": {"min": [0, 0, 0], "max": [0.15] * 3}, "current": 5e4, "duration": 2}],
        "time": {"step": 0.01, "end": 50, "mass": "consistent"},
        "output": {"activation_threshold": 0, "every": 0},
    }


@app.command()
def activation(scheme: str = "multirate") -> None:
    """Activation times in ms. The benchmark's codes span 37.8 to 48.7 at P8 on the finest grid."""
    rows = []
    for spacing, step, end in ((0.05, 0.05, 150), (0.02, 0.01, 60), (0.01, 0.005, 46)):
        results = simulated(tables(spacing), time_scheme=scheme, time_step=step, time_end=end, output_probes=PROBES)
        times = {name: probe["activation_ms"] for name, probe in results.summary["probes"].items()}
        rows.append({"code": f"{scheme}, {10 * spacing:g} mm, {step} ms", **times})
    show("Niederer", rows + [{"code": code, **dict(zip(PROBES, times))} for code, times in OTHER_CODES.items()])


@app.command()
def fronts(scheme: str = "multirate") -> None:
    """The error of the speed in %, with a step of 0.01 ms."""
    rows = []
    for microns in (10, 25, 50, 100, 125, 200):
        rows.append({"spacing (µm)": microns})
        for mass in ("lumped", "consistent", "blended"):
            for name, (angle, speed) in SPEEDS.items():
                keys = {"fibres_angles": [angle] * 2, "time_mass": mass, "time_end": 13 / speed}
                results = simulated(tables(microns * 1e-4, (1,)), time_scheme=scheme, **keys)
                first, second = np.interp([0.4, 0.8], results.points()[:, 0], results.maps["activation"])
                rows[-1][f"{mass} {name}"] = f"{100 * (4 / (second - first) / speed - 1):+.1f}"
    show("plane fronts", rows)


if __name__ == "__main__":
    app()
