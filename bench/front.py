"""Our side of the travelling-front comparison: time the main solves of FOLDER/case.json, and save them for the peer."""

import json
import sys
import time
from pathlib import Path

import numpy as np

from gpu_bddc import load_case
from gpu_bddc.results.system import export_system
from gpu_bddc.simulation.stimuli import Stimuli
from gpu_bddc.study.startup import opened

STEPS = 200


def main(folder: Path) -> None:
    with opened(load_case(json.loads((folder / "case.json").read_text())), "cpu", 1, None) as problem:
        model = problem.model
        step = model.case.time.step
        lead_in = round(1.5 * model.case.stimulus[0].duration / step)
        stimuli = Stimuli(model)
        log = model.solvers.log
        scheme = problem.set_up_scheme()

        on_interface = model.case.model == "emi"
        outer = scheme.solver
        space = outer.space
        solver = outer.inner if on_interface else outer
        solve = solver.apply
        rows = []
        seconds = []

        def timed(b: np.ndarray, x: np.ndarray, *criteria: object) -> None:
            model.comm.barrier()
            start = time.perf_counter()
            solve(b, x, *criteria)
            seconds.append(time.perf_counter() - start)
            whole = space.zeros()
            whole[outer.preconditioner.interface_indices if on_interface else slice(None)] = b
            rows.append(whole)

        def excited() -> str:
            v = model.membrane.v[model.sites.space.owned]
            return f"{model.comm.sum((v > rest + 50).sum()) / model.sites.space.global_size:.0%}"

        rest = model.membrane.v[0]
        for tick in range(lead_in + STEPS):
            if tick == lead_in:
                start, at_first = model.potentials()[1].copy(), excited()
                solver.apply, log.iterations = timed, 0
            stimuli.apply(tick)
            scheme.advance(tick * step, step)
        export_system(folder, problem.main_matrix(), {"start": start, "sequence": np.array(rows)})
        figures = {
            "unknowns": space.global_size,
            "excited": f"{at_first} to {excited()}",
            "iterations": log.iterations / STEPS,
            "seconds": model.comm.max(sum(seconds)),
        }
        if model.comm.is_root:
            print(json.dumps(figures))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
