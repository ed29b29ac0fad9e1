"""Figures that openCARP gave, run from .par files: python -m bench.opencarp FOLDER

FOLDER has the calibration of medunigraz/PIE-Model-Experiments: the healthy cell's .sv file, and its two restitution
curves. That is ten Tusscher after 100 beats of 600 ms, on a cable of 250 um with 25 us and the consistent mass.

The files do not state the curves' protocol. But in the 38 rows of the APD's, the interval and the APD add up to 600,
590, ... 230 ms, which one S2 after a beat of 297 ms cannot give. So it is taken to be a ramp of those cycle lengths,
and the diastolic intervals, row by row, are the check of that.
"""

import argparse
import logging
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np

from gpu_bddc import run
from gpu_bddc.case.opencarp.translation import translate
from gpu_bddc.cli.cell import load_cell
from gpu_bddc.ionic.pacing import PacedCell, Pacing
from gpu_bddc.ionic.pacing import restitution as cell_restitution
from gpu_bddc.linalg import CpuExecutor

BORDER_ZONE = "GNa-62%,GCaL-69%,GKr-70%,GKs-80%"
SPEEDS = {  # im_param, g_i and g_e in S/m, and the speed in m/s
    "healthy, along": ("", 0.32199, 1.15658, 0.8533),
    "healthy, across": ("", 0.083989, 1.04323, 0.4732),
    "border zone, along": (BORDER_ZONE, 0.30852, 1.10819, 0.5909),
    "border zone, across": (BORDER_ZONE, 0.0144578, 0.179581, 0.1072),
}
APDS = {"": 297, BORDER_ZONE: 359}
PREPACING = {"prepacing_beats": 100, "prepacing_bcl": 600}
ELEMENTS = 40
NEAR, MIDDLE, FAR = 10, 20, 30
RAMP = range(600, 229, -10)  # ms from each beat to the next
SINGLE_S2 = (335, 345, 395, 600)

PAR = """
meshname = cable
dt = 25
mass_lumping = 0
spacedt = 10000
imp_region[0].im = tenTusscherPanfilov
num_stim = 1
stim[0].elec.p1 = 1000 1 1
stim[0].pulse.strength = 60
stim[0].ptcl.duration = 2
num_LATs = 1
lats[0].threshold = -30
"""


def write_cable(folder):
    (folder / "cable.pts").write_text(f"{ELEMENTS + 1}\n" + "".join(f"{250 * k} 0 0\n" for k in range(ELEMENTS + 1)))
    (folder / "cable.elem").write_text(f"{ELEMENTS}\n" + "".join(f"Ln {k} {k + 1} 1\n" for k in range(ELEMENTS)))
    (folder / "cable.par").write_text(PAR)


def beats(name, keys):
    """The speed, the activation and the repolarisation of each beat, in the cable that the working directory has."""
    im_param, g_i, g_e, _ = SPEEDS[name]
    keys = {"imp_region[0].im_param": im_param, "gregion[0].g_il": g_i, "gregion[0].g_el": g_e} | keys
    arguments = ["cable.par", *(word for key, value in keys.items() for word in (f"-{key}", str(value)))]
    results = run(translate(arguments, ["output.beats=true"]).case, "out", overwrite=True, executor="cpu", threads=1)
    return [
        (0.25 * (FAR - NEAR) / np.ptp(up[[NEAR, FAR]]), up[MIDDLE], down[MIDDLE])
        for up, down in ((beat["activation"], beat["repolarisation"]) for beat in results.beats)
    ]


def start_of(name, data):
    if SPEEDS[name][0]:
        return PREPACING
    return {"imp_region[0].im_sv_init": next(data.glob("healthy*.sv"))}


def speed_and_apd(name, data):
    ((speed, up, down),) = beats(name, {"tend": 500} | start_of(name, data))
    return speed, down - up


def start_of_curves(name, data):
    """The APD curve ends at 293 ms, which the file's cell, with its 297 ms, reaches after 100 more beats."""
    return start_of(name, data) | PREPACING


def ramp(name, data):
    """Rows of the diastolic interval, the APD and the speed, for one beat at each cycle length."""
    starts = np.cumsum([0, *RAMP])
    keys = {"stim[0].ptcl.stimlist": ",".join(map(str, starts)), "tend": starts[-1] + 360}
    speed, up, down = np.transpose(beats(name, keys | start_of_curves(name, data)))
    return np.column_stack([up[1:] - down[:-1], (down - up)[1:], speed[1:]])


def single_s2(name, data):
    """The same rows, where each S2 branches from the state that S1 has left."""
    ((_, _, recovered),) = beats(name, {"tend": 400, "tsav[0]": 300} | start_of_curves(name, data))
    rows = []
    for interval in SINGLE_S2:
        keys = {"start_statef": "out/state.300.0", "stim[0].ptcl.start": interval, "tend": interval + 360}
        ((speed, up, down),) = beats(name, keys)
        rows.append((up - recovered, down - up, speed))
    return np.array(rows)


def curve(kind, data):
    """The columns of `APD` or `CV`, of which the first is the diastolic interval."""
    return np.loadtxt(next(data.glob(f"{kind}r_healthy*.dat"))).T


def relative_errors(rows, name, data):
    """Of the APD and of the speed, each against the curve at our own interval."""
    diastole, apd, speed = rows.T
    of_speed = curve("CV", data)[[0, 1 + list(SPEEDS).index(name)]]
    return apd / np.interp(diastole, *curve("APD", data)) - 1, speed / np.interp(diastole, *of_speed) - 1


def errors_of_intervals(rows, data):
    """In ms, for a ramp."""
    return rows[:, 0] - curve("APD", data)[0, ::-1]


def paced_cell(im_param, state=None):
    cell = load_cell("tenTusscherPanfilov", im_param, state, None, None)
    return PacedCell(CpuExecutor(), cell.model, cell.parameters, cell.initial, Pacing(100, 600, 1, 52, 0.025))


def show_cell(data):
    for im_param, expected in APDS.items():
        apd = paced_cell(im_param).action_potential().apd
        print(f"one cell with {im_param!r}: APD {apd:.1f} ms ({apd / expected - 1:+.1%})")
    diastole, apd = cell_restitution(paced_cell("", next(data.glob("healthy*.sv"))), np.arange(335, 600, 5))
    errors = apd / np.interp(diastole, *curve("APD", data)) - 1
    print(f"its S1-S2 restitution errs by at most {np.abs(errors).max():.1%}")


def show_restitution(name, data):
    of_ramp = ramp(name, data)
    print(f"{name}: the ramp's intervals err by at most {np.abs(errors_of_intervals(of_ramp, data)).max():.1f} ms")
    for protocol, rows in (("ramp", of_ramp), ("one S2", single_s2(name, data))):
        for diastole, of_apd, of_speed in zip(rows[:, 0], *relative_errors(rows, name, data)):
            print(f"  {protocol}, diastolic interval {diastole:5.1f} ms: APD {of_apd:+.1%}, speed {of_speed:+.1%}")


def main():
    logging.getLogger("gpu_bddc").setLevel(logging.ERROR)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    data = parser.parse_args().folder.resolve()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_cable(Path())
        for name, (im_param, _, _, expected) in SPEEDS.items():
            speed, apd = speed_and_apd(name, data)
            errors = speed / expected - 1, apd / APDS[im_param] - 1
            print(f"{name:20} {speed:.4f} m/s ({errors[0]:+.1%})   APD {apd:.1f} ms ({errors[1]:+.1%})")
        show_cell(data)
        for name in list(SPEEDS)[:2]:
            show_restitution(name, data)


if __name__ == "__main__":
    main()
