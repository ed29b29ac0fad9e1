"""The figures of summary.json."""

from typing import Any

from ..linalg.crossings import UP
from ..memory import peak_memory
from ..simulation.simulation import Simulation


def summary_of(simulation: Simulation, setup_seconds: float, stepping_seconds: float) -> dict[str, Any]:
    """Of one that is synchronised. Collective, and whole on the root."""
    model = simulation.model
    solves = model.solvers.log
    return {
        "model": model.case.model,
        "executor": model.executor.name,
        "device": str(model.executor),
        "ranks": model.comm.size,
        **simulation.description,
        "linear_iterations": solves.iterations / max(solves.solves, 1),
        "setup_seconds": setup_seconds,
        **(_of_time(simulation, stepping_seconds) if simulation.has_time else {}),
        "seconds": dict(model.watch.seconds),
        "peak_memory_bytes": model.comm.max(peak_memory()),
    }


def _of_time(simulation: Simulation, stepping_seconds: float) -> dict[str, Any]:
    case = simulation.case
    stepper = simulation.stepper
    rows = simulation.crossings.rows()
    figures = {
        "stepping_seconds": stepping_seconds,
        "end_ms": simulation.time,
        "steps": stepper.steps,
        **stepper.savings(max(simulation.tick - simulation.first_tick, 1)),
        "newton_iterations": simulation.model.solvers.newton_iterations / max(stepper.steps, 1),
        "expected_speed_error": simulation.model.expected_speed_error,
        "activation_threshold_mV": simulation.crossings.threshold,
        "activated_fraction": simulation.map_maker.activated_fraction(rows),
        "probes": simulation.recorder.probe_figures(rows[UP]),
    }
    if case.stop:
        figures["quiet_at_ms"] = simulation.end * case.time.step if simulation.has_stopped else None
    return figures
