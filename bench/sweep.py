"""A population on a small wedge, on one core: each variant of a sweep beside a run of its own."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import typer

from gpu_bddc import load_case, run, sweep

from .common import show

WEDGE = Path(__file__).parents[1] / "examples/wedge.toml"
SMALL = {"mesh.phi": [-3, 3], "mesh.theta": [-2, 2], "mesh.elements": [12, 12, 48], "stimulus.0.sphere.center": [1.5]}
BEAT = {"time.end": 450, "tissue.prepace": {"beats": 20}}
CONDUCTANCES = ("G_Na", "G_CaL", "G_Kr", "G_Ks", "G_K1")
SPREAD = 0.2  # of their logarithms


def main(variants: int = 20, model: str = "monodomain", cell: str = "ten-tusscher-2006-epi") -> None:
    keys = SMALL | BEAT | {"model": model, "tissue.ionic_model": cell}
    factors = np.random.default_rng(0).lognormal(0, SPREAD, (variants, len(CONDUCTANCES))).tolist()
    table = [{f"tissue.scale.{name}": each for name, each in zip(CONDUCTANCES, row)} for row in factors]
    with tempfile.TemporaryDirectory() as folder:

        def swept(name: str, count: int) -> float:
            began = time.perf_counter()
            sweep(WEDGE, table[:count], Path(folder, name), overrides=keys, executor="cpu", threads=1)
            return time.perf_counter() - began

        swept("warm", 2)
        of_one, of_all = swept("one", 1), swept("all", variants)
        study = sweep(WEDGE, table, Path(folder, "all"), overrides=keys, executor="cpu", threads=1)
        stepping, whole, errors = [], [], []
        for number, row in enumerate(table):
            began = time.perf_counter()
            own = run(load_case(WEDGE, keys | row), Path(folder, str(number)), executor="cpu", threads=1)
            whole.append(time.perf_counter() - began)
            stepping.append(own.summary["stepping_seconds"])
            maps = study.results(number).maps
            errors.append([np.abs(maps[name] - own.maps[name]).max() for name in ("activation", "apd")])
            print(f"{number + 1} of {variants}", file=sys.stderr)

    further = (of_all - of_one) / (variants - 1)
    row = {
        "a further variant (s)": further,
        "its own stepping (s)": float(np.mean(stepping[1:])),
        "ratio": further / np.mean(stepping[1:]),
        "the sweep (s)": of_all,
        "all own runs (s)": sum(whole),
    }
    show("sweep", [row | dict(zip(("activation (ms)", "APD (ms)"), np.max(errors, axis=0).tolist()))])


if __name__ == "__main__":
    typer.run(main)
