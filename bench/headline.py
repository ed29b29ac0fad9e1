"""All headline figures, as results/bench/headline.json and headline.png. The peers are in docs/performance.md."""

import json

import typer
from matplotlib.figure import Figure

from .bandwidth import kernel_shares
from .common import RESULTS, show
from .growth import growth
from .petsc import Myocytes, Ventricle, single_solves, travelling_fronts
from .whole_beat import whole_beats
from .whole_runs import bidomain_runs, monodomain_runs, ratios_at_equal_error


def main(ventricle: Ventricle = None, myocytes: Myocytes = None) -> None:
    studies = {
        "whole beat, monodomain": lambda: whole_beats("monodomain"),
        "whole beat, bidomain": lambda: whole_beats("bidomain"),
        "whole monodomain runs": monodomain_runs,
        "whole Bidomain runs": bidomain_runs,
        "bandwidth": kernel_shares,
        "single solves": lambda: single_solves(ventricle, myocytes),
        "travelling fronts": travelling_fronts,
        "growth": growth,
    }
    figures = {}
    for name, study in studies.items():
        figures[name] = study()
        show(name, figures[name])
    (RESULTS / "headline.json").write_text(json.dumps(figures, indent=1))

    ratios = {
        f"{name}: {peer}": ratio
        for name in figures
        if name.startswith("whole")
        for peer, ratio in ratios_at_equal_error(figures[name]).items()
    }
    ratios |= {f"one solve: {row['system']}": row["ratio"] for row in figures["single solves"]}
    ratios |= {
        f"200 steps: {row['system']}, {row['ranks']} rank(s)": row["ratio"] for row in figures["travelling fronts"]
    }
    shares = {row["kernel"]: row["share (%)"] for row in figures["bandwidth"]}
    figure = Figure((12, 4), layout="constrained")
    labels = "times faster than the peer's best", "% of the read bandwidth"
    for axes, bars, label, mark in zip(figure.subplots(1, 2), (ratios, shares), labels, (1, 100)):
        axes.bar_label(axes.barh(list(bars), list(bars.values())), fmt="%.3g")
        axes.axvline(mark, color="black", linewidth=0.8)
        axes.set_xlabel(label)
        axes.invert_yaxis()
    figure.savefig(RESULTS / "headline.png")


if __name__ == "__main__":
    typer.run(main)
