"""The jobs that ask whether the GPU is right, and take no turn."""

import gc

import numpy as np

from gpu_bddc import Case, run
from gpu_bddc.cli import doctor
from gpu_bddc.cli.self_test import KERNEL_JOBS, difference, model_job
from gpu_bddc.linalg import CpuExecutor, CudaExecutor, ReferenceExecutor, world
from gpu_bddc.linalg.executor import choose_executor
from gpu_bddc.results.reader import Results

from ..common import Row
from .cases import COMPARISONS
from .job import Context, WrongAnswer

_MOST_DIFFERENCE = 1e-3  # mV, with solves to 1e-9. Under multirate round-off can change a step, so there: the accuracy.
_WITH_A_SWITCH = {"courtemanche-1998": 0.05}  # its release of calcium switches itself on, from round-off
_LEAST_RANGE = 10  # mV over a run's frames, or there was nothing to compare
_LONG_SIZE = 4_500_007
_MORE_ROUND_OFF = 100  # times that of the self-tests, for sums of a thousand times as many terms
_SANITIZED_SIZE = 300  # entries, which take more than one thread block
_SANITIZED_STEPS = 3  # the first launches its kernels, the second captures them, and the third replays them


def compile_kernels(context: Context, part: str, parts: str) -> None:
    """This part of the self-tests leaves its kernels in the caches."""
    executors = choose_executor(context.executor, world(), threads=1), CpuExecutor()
    for job, _ in list(KERNEL_JOBS.values())[int(part) :: int(parts)]:
        for executor in executors:
            job(executor, 1)


def self_test(context: Context) -> None:
    doctor.examine(world(), None, require_gpu=True, gpu_aware_mpi=False)


def long_vectors(context: Context) -> None:
    """The self-tests' reductions take a few thread blocks. These take all that there can be, several times over."""
    size = _SANITIZED_SIZE if context.is_small else _LONG_SIZE
    for name in ("vectors", "reductions", "cg steps"):
        job, allowed = KERNEL_JOBS[name]
        found = difference(job(CudaExecutor(), size), job(ReferenceExecutor(), size))
        context.record(**{name: found})
        if not found <= _MORE_ROUND_OFF * allowed:
            raise WrongAnswer(f"{name} of {size} entries differ from the reference by {found:.0e}")


def compare(context: Context, group: str) -> None:
    """On the GPU and on the CPU. Collective."""
    comparisons = {}
    for name, sized in COMPARISONS[group].items():
        study = sized(context.is_small)
        found, expected = (
            run(study, context.folder / f"{name} {number}", executor=executor, threads=1)
            for number, executor in enumerate((context.executor, "cpu"))
        )
        comparisons[name] = _comparison(study, found, expected)
        if world().is_root:
            context.record(comparisons=comparisons)
    if wrong := [name for name, each in comparisons.items() if not each["agrees"]]:
        raise WrongAnswer(f"the executors disagree on: {', '.join(wrong)}")


def _comparison(study: Case, found: Results, expected: Results) -> Row:
    fields = {"monodomain": ["v"], "eikonal": ["v"], "laplace": ["ue"]}.get(study.model, ["v", "ue"])
    pairs = [(found.field(name), expected.field(name)) for name in fields]
    pairs = [(own[~np.isnan(true)], true[~np.isnan(true)]) for own, true in pairs]  # EMI has no u_e within its cells
    difference = float(np.max([np.abs(own - true).max() for own, true in pairs]))
    allowed = _WITH_A_SWITCH.get(study.tissue.ionic_model, _MOST_DIFFERENCE)
    if study.time.scheme in ("multirate", "reaction-eikonal"):
        allowed = study.time.accuracy
    return {
        "agrees": bool(difference <= allowed and np.ptp(pairs[0][1]) > _LEAST_RANGE),
        "difference_mV": difference,
        "allowed_mV": allowed,
        "unknowns": found.summary["dofs"],
        "iterations": [each.summary.get("linear_iterations") for each in (found, expected)],
        "setup_seconds": found.summary["setup_seconds"],
        "stepping_seconds": found.summary.get("stepping_seconds", 0.0),
    }


def sanitized(context: Context, name: str) -> None:
    """The self-tests' kernels, or one of their cases, with an allocation for each array: a pool hides an overrun."""
    executor = CudaExecutor()
    executor.xp.cuda.set_allocator(None)
    gc.disable()  # to free memory is to wait for the device, which is an error during a capture
    if name == "kernels":
        for job, _ in KERNEL_JOBS.values():
            job(executor, _SANITIZED_SIZE)
    else:
        model_job(name, executor, _SANITIZED_STEPS)
