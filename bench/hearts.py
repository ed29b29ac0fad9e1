"""The ECG of examples/heart.toml on any heart, in sinus rhythm, with a bundle branch block, and paced; and its set-up.

KEYS are overrides that put in another heart, such as `mesh.file=/data/heart.vtu mesh.unit=mm fibres.lv=3`.
"""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from gpu_bddc import Simulation, load_case
from gpu_bddc.linalg import world
from gpu_bddc.results.ecg_figures import ecg_figures

from .common import Row, show

EXAMPLE = Path(__file__).parents[1] / "examples/heart.toml"
_PULSE = 'current = "100 mA/cm^3", duration = 2'
_IN_RIGHT_APEX = 'ventricle = "right", apicobasal = [0, 0.4], rotational = [0.78, 0.88], transmural = [0, 0.4]'
_ON_LEFT_WALL = 'ventricle = "left", apicobasal = [0.6, 0.7], rotational = [0.28, 0.33], transmural = [0.6, 1]'
RHYTHMS = {
    "sinus": [],
    "left block": ["purkinje.block=left", "time.end=260"],
    "right block": ["purkinje.block=right", "time.end=260"],
    "left block, both paced": [
        *("purkinje.block=left", "time.end=260"),
        f"stimulus=[{{{_IN_RIGHT_APEX}, {_PULSE}, start = 25}}, {{{_ON_LEFT_WALL}, {_PULSE}, start = 25}}]",
    ],
}

app = typer.Typer(help=__doc__)
Keys = Annotated[list[str] | None, typer.Argument()]


def waves(ecg: dict[str, np.ndarray], maps: dict[str, np.ndarray]) -> Row:
    """In mV: the net QRS is R - S, and T is the largest deflection after it."""
    figures = ecg_figures(ecg, maps)
    offset = (figures["qrs_onset_ms"] or 0) + (figures["qrs_ms"] or np.inf)
    in_qrs = ecg["time_ms"] <= offset

    def listed(leads: str, wave: str) -> str:
        traces = [ecg[f"{lead}_mV"][~in_qrs if wave == "T" else in_qrs] for lead in leads.split()]
        of_trace = {
            "Q": lambda x: -x[: x.argmax() + 1].min(),
            "R": np.max,
            "net": lambda x: x.max() + x.min(),
            "T": lambda x: x[np.abs(x).argmax()],
        }[wave]
        return " ".join(f"{of_trace(trace):.2f}" for trace in traces)

    return {
        **{key: figures[key] for key in ("qrs_ms", "qt_ms", "axis_degrees")},
        "net I, II, aVR, V1, V6": listed("I II aVR V1 V6", "net"),
        "Q in II, aVF": listed("II aVF", "Q"),
        "R in V1 to V6": listed("V1 V2 V3 V4 V5 V6", "R"),
        "T in I, II, V4 to V6": listed("I II V4 V5 V6", "T") if figures["qt_ms"] else None,
    }


@app.command()
def ecg(keys: Keys = None, rhythm: list[str] = list(RHYTHMS), threads: int | None = None) -> None:  # noqa: B006
    rows = []
    for name in rhythm:
        case = load_case(EXAMPLE, ["output.speed_error=false", *RHYTHMS[name], *(keys or [])])
        simulation = Simulation(case, threads=threads)
        simulation.advance()
        activation = simulation.maps["activation"]
        span = float(np.nanmax(activation) - np.nanmin(activation))
        rows.append({"rhythm": name, "activation (ms)": span, **waves(simulation.ecg, simulation.maps)})
    show("hearts", rows)


@app.command()
def setup(keys: Keys = None, threads: int | None = None) -> None:
    """The seconds of the slowest rank."""
    simulation = Simulation(load_case(EXAMPLE, ["output.speed_error=false", *(keys or [])]), threads=threads)
    seconds = {name: world().max(each) for name, each in sorted(simulation.model.watch.seconds.items())}
    show("heart-setup", [{"nodes": simulation.model.domain.node_count, **seconds}])


if __name__ == "__main__":
    app()
