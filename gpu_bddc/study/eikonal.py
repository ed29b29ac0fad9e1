"""The public Eikonal, which is set up once and solved many times, and its solutions."""

import re
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..case.limits import ROWS_OF_A_SOLUTION
from ..case.schema import Case
from ..case.toml_file import validated, with_overrides
from ..domain.array_mesh import Mesh
from ..domain.nodal_values import real_numbers
from ..errors import InputError
from ..linalg import Communicator, Executor, world
from ..mesh.mesh import in_three_dimensions
from ..physics.eikonal import Beat, EikonalModel, Rhythm, Sources
from ..physics.family import Family
from ..physics.model import Field, anatomy_fields
from ..physics.registry import builder_of
from ..physics.stopwatch import Stopwatch
from ..simulation.maps import beat_maps
from ..simulation.node_order import NodeOrder
from ..simulation.recorder import locate_probes
from ..simulation.traces import Table, ecg_table
from .startup import CaseLike, executor_for, loaded, one_blas_thread

_CHANGEABLE = re.compile(
    r"(tissue|region\.\d+)\.(velocity|ap_duration)(\..+)?"
    r"|stimulus\.\d+\.(start|count|period|(sphere|box|cylinder)(\..+)?)"
    r"|purkinje\.(speed|start|count|period)|eikonal\..+|time\.end"
)
_ROWS_APART = 1.0  # ms, unless output.traces_every says otherwise
_LATEST = 1e12  # ms


class Eikonal:
    """A case of the model `eikonal` that is set up. docs/eikonal.md has examples.

    Under MPI, all ranks make the same calls and read the same properties, also of a solution.
    """

    def __init__(
        self,
        case: CaseLike,
        mesh: Mesh | None = None,
        *,
        executor: str | Executor = "auto",
        threads: int | None = None,
        comm: Communicator | None = None,
        _family: Family | None = None,
    ) -> None:
        comm = comm or world()
        case = loaded(case, comm, mesh)
        if case.model != "eikonal":
            raise InputError(f"Eikonal needs model = 'eikonal', and this case has {case.model!r}")
        executor = executor_for(case, executor, threads, comm)
        with one_blas_thread():
            self.model: EikonalModel = builder_of("eikonal")(
                _without_idle_output(case), executor, comm, Stopwatch(), _family or Family()
            )
        self.order = NodeOrder(self.model)
        self.probes = {
            name: self.model.sites.nearest(self.case.output.probes[name]) for name in locate_probes(self.model)
        }

    @property
    def case(self) -> Case:
        return self.model.case

    @cached_property
    def points(self) -> np.ndarray:
        """(nodes, 3), in cm."""
        points = self.order.points(self.model.surface.name)
        points.flags.writeable = False
        return points

    @property
    def anatomy(self) -> dict[str, np.ndarray]:
        """As `Simulation.anatomy`."""
        return {name: self.order.whole(field) for name, field in anatomy_fields(self.model).items()}

    def solve(
        self, changes: Mapping[str, Any] | None = None, *, points: Any = None, nodes: Any = None, times: Any = None
    ) -> "Solution":
        """The case with these `changes` to its keys. `points` or `nodes` replace its stimuli, and fire at `times`."""
        with self.model.comm.together():
            case = _changed(self.case, changes) if changes is not None else self.case
            sources = _sources(points, nodes, times)
        with one_blas_thread():
            return Solution(self, self.model.rhythm(case, sources))


def _without_idle_output(case: Case) -> Case:
    files = {name: file for name, file in case.output.igb_files.items() if file.field == "v"}
    unused: dict[str, Any] = {"fields": None, "crossings": {}, "states": {}, "checkpoint_every": None}
    output = case.output.model_copy(update={"every": case.output.every or 0.0, "igb_files": files, **unused})
    return case.model_copy(update={"output": output})


def _changed(case: Case, changes: Mapping[str, Any]) -> Case:
    if not isinstance(changes, Mapping):
        raise InputError(f"the changes are a dict, such as {{'tissue.velocity': 0.6}}, not {changes!r:.60}")
    for key in changes:
        if not (isinstance(key, str) and _CHANGEABLE.fullmatch(key.lower())):
            raise InputError(f"{key!r} cannot change without a new set-up: see the keys in docs/eikonal.md")
        if key.lower().startswith("purkinje") and not case.purkinje:
            raise InputError(f"{key!r} cannot change, since the case has no [purkinje]")
    tables = case.model_dump(exclude_defaults=True)
    tables["time"]["step"] = _ROWS_APART
    changes = {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in changes.items()}
    return validated(with_overrides(tables, changes), "the changes", Path())


def _sources(points: Any, nodes: Any, times: Any) -> Sources | None:
    if points is None and nodes is None and times is None:
        return None
    if (points is None) == (nodes is None):
        raise InputError("give either `points` or `nodes`, with their `times`")
    if points is not None:
        points = np.atleast_2d(real_numbers(points, "`points`")).astype(float)
        if points.ndim > 2 or not 0 < points.shape[1] <= 3 or not np.isfinite(points).all():
            raise InputError(f"`points` must be finite coordinates (n, 3) in cm, and has the shape {points.shape}")
        points = in_three_dimensions(points)
    else:
        nodes = np.atleast_1d(real_numbers(nodes, "`nodes`"))
        if nodes.ndim > 1 or (nodes.dtype.kind not in "iu" and len(nodes)):
            raise InputError("`nodes` takes whole numbers (n,), and not a mask; numpy.flatnonzero gives them")
    count = len(nodes if points is None else points)
    times = real_numbers(0.0 if times is None else times, "`times`").astype(float)
    if times.shape not in ((), (count,)) or not ((times >= 0) & (times <= _LATEST)).all():
        raise InputError(f"`times` needs one time from 0 ms on, or {count} of them")
    return Sources(points, nodes, np.broadcast_to(times, count))


class Solution:
    """All but the activation is computed when it is first read. Arrays are in the order of the mesh's nodes."""

    def __init__(self, eikonal: Eikonal, rhythm: Rhythm) -> None:
        self._eikonal = eikonal
        self._model = eikonal.model
        self.rhythm = rhythm

    @cached_property
    def activation(self) -> np.ndarray:
        """Of the first beat, in ms, with NaN where no front comes."""
        return self._eikonal.order.whole(self._model.surface.field(self.rhythm.beats[0].activation))

    def fields_of(self, beat: Beat) -> dict[str, Field]:
        """This rank's part of its maps."""
        return beat_maps(self._model, beat.activation, beat.activation + self.rhythm.apd)

    def _maps_of(self, beat: Beat) -> dict[str, np.ndarray]:
        return {name: self._eikonal.order.whole(field) for name, field in self.fields_of(beat).items()}

    @cached_property
    def maps(self) -> dict[str, np.ndarray]:
        return self._maps_of(self.rhythm.beats[0])

    @cached_property
    def beats(self) -> list[dict[str, np.ndarray]]:
        return list(map(self._maps_of, self.rhythm.beats))

    @cached_property
    def purkinje(self) -> dict[str, np.ndarray]:
        return self.rhythm.purkinje()

    def times_every(self, period: float) -> np.ndarray:
        if (count := self.rhythm.end / period) > ROWS_OF_A_SOLUTION:
            raise InputError(f"{count:.3g} rows of {period:g} ms are too many: see time.end, and the speeds' unit")
        return period * np.arange(int(count + 1e-9) + 1)

    @cached_property
    def _times(self) -> np.ndarray:
        return self.times_every(self._model.case.output.traces_every or _ROWS_APART)

    @cached_property
    def ecg(self) -> Table:
        """The columns of ecg.csv."""
        output = self._model.case.output
        if not output.electrodes:
            return {}
        with one_blas_thread():
            return ecg_table(output, self._times, list(self.rhythm.electrodes(self._times)))

    @cached_property
    def probes(self) -> Table:
        """The columns of probes.csv."""
        probes = self._eikonal.probes
        if not probes:
            return {}
        owned = {number: probe.index for number, probe in enumerate(probes.values()) if probe.index is not None}
        v = np.zeros((len(probes), len(self._times)))
        v[list(owned)] = self.rhythm.v(self._times, np.array(list(owned.values()), int)).T
        return {
            "time_ms": self._times,
            **{f"{name}.v_mV": row for name, row in zip(probes, self._model.comm.sum_array(v))},
        }
