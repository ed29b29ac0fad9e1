"""The peers' side of bench/cells.py. It runs under a Python that has them, on one thread, and prints JSON.

cell_peers.py gotranx FOLDER FILE.mmt      C from gotranx, with cells spread over a beat
cell_peers.py torchcor|finitewave FOLDER   the slab that FOLDER/slab.json describes
"""

import ctypes
import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

COMPILING_STEPS = 10  # TorchCor's first, which are not timed
DRIVER = """
void advance(long cells, long steps, double* states, const double* parameters, double t) {
    double next[NUM_STATES];
    for (long step = 0; step < steps; ++step)
        for (long cell = 0; cell < cells; ++cell) {
            generalized_rush_larsen(states + cell * NUM_STATES, t, 0.01, parameters, next);
            memcpy(states + cell * NUM_STATES, next, sizeof next);
        }
}
"""
TORCHCOR_STATES = {  # its names for those of our ten Tusscher
    "v": "V",
    "m": "M",
    "h": "H",
    "j": "J",
    "xr1": "Xr1",
    "xr2": "Xr2",
    "xs": "Xs",
    "r": "R",
    "s": "S",
    "d": "d",
    "f": "F",
    "f2": "F2",
    "f_ss": "FCaSS",
    "ready": "R_",
    "Ca_i": "Cai",
    "Ca_sr": "CaSR",
    "Ca_ss": "CaSS",
    "Na_i": "Nai",
    "K_i": "Ki",
}


def gotranx(folder: Path, file: str) -> dict:
    import myokit
    from gotranx import load_ode
    from gotranx.cli.gotran2c import get_code
    from gotranx.codegen.c import Format
    from gotranx.myokit import myokit_to_gotran
    from gotranx.schemes import Scheme

    model = myokit.load_model(file)
    for _, variable in list(model.bindings()):
        if variable.binding() != "time":
            variable.set_binding(None)
    for number, variable in enumerate(list(model.variables(deep=True))):  # gotranx has one namespace
        variable.rename(f"x{number}_{variable.name()}" if not variable.binding() else variable.name())
    myokit_to_gotran(model).save(folder / "model.ode")
    code = get_code(load_ode(folder / "model.ode"), [Scheme.generalized_rush_larsen], Format.none, remove_unused=True)
    (folder / "model.c").write_text(code + DRIVER)
    subprocess.run(
        ["gcc", "-O3", "-march=native", "-shared", "-fPIC", "model.c", "-o", "model.so", "-lm"], cwd=folder, check=True
    )
    library = ctypes.CDLL(str(folder / "model.so"))
    size, count = (ctypes.c_int.in_dll(library, name).value for name in ("NUM_STATES", "NUM_PARAMS"))
    state, parameters = np.zeros(size), np.zeros(count)
    library.init_state_values(state.ctypes)
    library.init_parameter_values(parameters.ctypes)

    def advance(states: np.ndarray, steps: int) -> float:
        start, sizes = time.perf_counter(), map(ctypes.c_long, (states.size // size, steps))
        library.advance(*sizes, states.ctypes, parameters.ctypes, ctypes.c_double(0))
        return time.perf_counter() - start

    state[library.state_index(model.label("membrane_potential").name().encode())] = -30
    phases = np.array([(advance(state, 50), state.copy())[1] for _ in range(1000)])
    states = np.random.default_rng(0).permutation(np.tile(phases, (10, 1)))
    seconds = min(advance(states, 10) for _ in range(30))
    assert np.isfinite(states).all()
    return {"ns": 1e9 * seconds / 10 / len(states)}


def torchcor(
    folder: Path, device: str = "cpu", dtype: str = "float64", before_step: Callable[[int], None] = lambda number: None
) -> dict:
    import torch
    from torchcor.ionic import TenTusscherPanfilov
    from torchcor.simulator import Monodomain

    torch.set_num_threads(1)
    began = time.perf_counter()
    slab = json.loads((folder / "slab.json").read_text())
    storage = {"device": torch.device(device), "dtype": getattr(torch, dtype)}
    cell = TenTusscherPanfilov(dt=slab["step"], cell_type="EPI", **storage)
    for name, value in slab["initial"].items():
        setattr(cell, TORCHCOR_STATES[name.split(".")[-1]] + "_init", value)

    # It rounds the number of steps down, and compares times without a margin.
    half_step = slab["step"] / 2
    is_lumped = slab["mass"] == "lumped"
    simulator = Monodomain([cell], slab["end"] + half_step, slab["step"], mass_lumping=is_lumped, **storage)
    simulator.load_mesh(folder, unit_conversion=1000)
    simulator.add_conductivity(None, il=0.17, it=0.019, el=0.62, et=0.24)
    simulator.add_stimulus(folder / "corner.vtx", start=0, duration=2 + half_step, intensity=50 / 1.4)
    step = simulator.step
    seconds = []
    traces = [[cell.V_init] * len(slab["probes"])]

    def timed(*arguments):
        before_step(len(seconds))
        start = time.perf_counter()
        result = step(*arguments)  # which ends with a wait for its residual
        seconds.append(time.perf_counter() - start)
        traces.append(result[0][slab["probes"]].tolist())
        return result

    simulator.step = timed
    v = simulator.solve(0.0, slab["rtol"], 200, snapshot_interval=slab["end"], verbose=False, result_path=folder)[-1]
    compiled = seconds[COMPILING_STEPS:]
    return {
        "ms/step": 1000 * np.mean(compiled),
        "whole (s)": time.perf_counter() - began - sum(seconds[:COMPILING_STEPS]),
        "above 0 mV": int((v > 0).sum()),
        "traces": traces,
    }


def finitewave(folder: Path) -> dict:
    import finitewave as fw

    slab = json.loads((folder / "slab.json").read_text())
    shape, corner = [n + 3 for n in slab["elements"]], int(0.1500001 / slab["spacing"]) + 2  # its outer layer is empty
    model = fw.TenTusscherPanfilov2006()
    model.cardiac_tissue = fw.CardiacTissue(shape)
    model.cardiac_tissue.fibers = np.tile([1.0, 0.0, 0.0], (*shape, 1))
    model.dt, model.dr, model.D_model, model.prog_bar = slab["step"], 10 * slab["spacing"], 0.0953, False
    model.stencil = model.select_stencil(model.cardiac_tissue)
    model.stencil.D_al, model.stencil.D_ac = 1.0, 0.132
    for name, value in slab["initial"].items():
        theirs = TORCHCOR_STATES[name.split(".")[-1]].lower()
        setattr(model, "init_" + {"v": "u", "r_": "rr"}.get(theirs, theirs), value)
    places = np.unravel_index(np.array(slab["probes"], int), np.add(slab["elements"], 1), order="F")
    probes = tuple(1 + np.array(places))
    traces = [[model.init_u] * len(slab["probes"])]
    model.check_termination = lambda: traces.append(model.u[probes].tolist())  # which it calls after each step
    model.stim_sequence = fw.StimSequence()
    model.stim_sequence.add_stim(fw.StimCurrentCoord(0, 50 / 1.4, 2, 0, corner, 0, corner, 0, corner))
    model.t_max = 10 * slab["step"]
    model.run(num_of_threads=1)
    model.t_max, start = slab["end"], time.perf_counter()
    model.run(initialize=False, num_of_threads=1)
    seconds = time.perf_counter() - start
    return {
        "ms/step": 1000 * seconds / (slab["end"] / slab["step"] - 10),
        "whole (s)": seconds,
        "traces": traces,
        "above 0 mV": int((model.u[1:-1, 1:-1, 1:-1] > 0).sum()),
    }


if __name__ == "__main__":
    print(
        json.dumps(
            {"gotranx": gotranx, "torchcor": torchcor, "finitewave": finitewave}[sys.argv[1]](
                Path(sys.argv[2]), *sys.argv[3:]
            )
        )
    )
