"""Our side of the travelling-front comparison: time the main solves of FOLDER/case.json, and save them for the peer."""

import json
import sys
import time
from pathlib import Path

import numpy as np

from gpu_bddc import load_case
from gpu_bddc.study.single_solve import export_system
from gpu_bddc.study.startup import opened
from gpu_bddc.study.stimuli import Stimuli

STEPS = 200


def main(folder: Path) -> None:
    with opened(load_case(json.loads((folder / "case.json").read_text())), "cpu", 1, None) as model:
        step, stimuli, log = model.case.time.step, Stimuli(model), model.solvers.log
        outer, lead_in = model.prepare(step), round(1.5 * model.case.stimulus[0].duration / step)
        on_interface = model.case.model == "emi"
        solver, space, rows, seconds = outer.inner if on_interface else outer, outer.space, [], []
        solve = solver.apply

        def timed(b: np.ndarray, x: np.ndarray) -> None:
            model.comm.barrier()
            start = time.perf_counter()
            solve(b, x)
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
            model.advance(tick * step, step)
        export_system(folder, model.main_matrix(step), {"start": start, "sequence": np.array(rows)})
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
