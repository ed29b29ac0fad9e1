"""A run's results as arrays."""

import json
import logging
from functools import cached_property
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from ..errors import InputError
from ..mesh.mesh import Block
from .conversions import pyvista_grid, xarray_dataset
from .csv_files import read_csv
from .storage import check_format
from .topology import blocks_of

if TYPE_CHECKING:
    from .phase import Phases

log = logging.getLogger("gpu_bddc")


class _NoSuchFrame(InputError, IndexError):
    """Callers have caught this as an IndexError."""


class Results:
    """Everything is read on first use. A run that stopped early has no `summary`, and may have no `maps`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._phases_by_delay: dict[float | None, Phases] = {}
        if (folder / "study.json").exists() and not (folder / "mesh.h5").exists():
            raise InputError(f"{folder} holds a study: name one of the runs within it, or open it with load_study")
        with self._open("mesh.h5") as mesh:
            self._surface = mesh.attrs["surface"]
            self._has_volume = "volume" in mesh

    def _open(self, name: str | Path) -> h5py.File:
        try:
            file = h5py.File(self.folder / name, locking=False)
        except OSError as error:
            raise InputError(
                f"{self.folder} holds no readable {Path(name).name}: is it the folder of a run?"
            ) from error
        check_format(file.attrs.get("format"), self.folder / name)
        return file

    def _json(self, name: str) -> dict[str, Any]:
        path = self.folder / name
        try:
            return json.loads(path.read_text("utf-8")) if path.exists() else {}
        except ValueError as error:
            raise InputError(f"{path} is damaged: {error}") from error

    def _csv(self, name: str) -> dict[str, np.ndarray]:
        path = self.folder / name
        return read_csv(path) if path.exists() else {}

    @cached_property
    def summary(self) -> dict[str, Any]:
        return self._json("summary.json")

    @cached_property
    def case(self) -> dict[str, Any]:
        """With every default filled in."""
        return self._json("case.json")

    @cached_property
    def probes(self) -> dict[str, np.ndarray]:
        return self._csv("probes.csv")

    @cached_property
    def ecg(self) -> dict[str, np.ndarray]:
        return self._csv("ecg.csv")

    @cached_property
    def iterations(self) -> dict[str, np.ndarray]:
        return self._csv("iterations.csv")

    @cached_property
    def maps(self) -> dict[str, np.ndarray]:
        """`activation`, `repolarisation` and `apd` in ms, and `velocity` in m/s, at `points()`."""
        return self._datasets("maps.h5")

    @cached_property
    def anatomy(self) -> dict[str, np.ndarray]:
        """Of a heart, at `points()`: `fibre` and `sheet` (points, 3), its four coordinates, and the `aha` segments."""
        return self._datasets("anatomy.h5")

    @cached_property
    def purkinje(self) -> dict[str, np.ndarray]:
        """Its `points`, `segments`, `side` and `activation`; its `ends`, and the `muscle_nodes` nearest to those."""
        return self._datasets("purkinje.h5")

    def _datasets(self, name: str | Path) -> dict[str, np.ndarray]:
        if not (self.folder / name).exists():
            return {}
        with self._open(name) as file:
            return {key: values[()] for key, values in file.items()}

    @cached_property
    def beats(self) -> list[dict[str, np.ndarray]]:
        """With `output.beats`: the `maps` of each point's first beat, of its second, and so on."""
        paths = sorted(self.folder.glob("beats/[0-9]*.h5"))
        return [self._datasets(path.relative_to(self.folder)) for path in paths]

    def maps_after(self, time: float) -> dict[str, np.ndarray]:
        """With `output.beats`: those of each point's first beat from this time on, whichever beats it has missed."""
        if not self.case.get("output", {}).get("beats"):
            raise InputError(f"the run in {self.folder} kept only its first beat: set output.beats")
        maps = {name: np.full_like(values, np.nan) for name, values in self.maps.items()}
        for beat in reversed(self.beats):
            is_later = beat["activation"] >= time
            for name, values in maps.items():
                values[is_later] = beat[name][is_later]
        return maps

    @cached_property
    def crossings(self) -> dict[str, np.ndarray]:
        """For each of `output.crossings`, its times (points, the most of any point). NaN fills the rows."""
        by_number = self._datasets("crossings.h5")
        names = self.case["output"]["crossings"] if by_number else {}
        return {name: by_number[str(number)] for number, name in enumerate(names)}

    @cached_property
    def _frames(self) -> list[Path]:
        return sorted(path.relative_to(self.folder) for path in self.folder.glob("frames/[0-9]*.h5"))

    @cached_property
    def times(self) -> np.ndarray:
        """Of the saved frames, in ms."""
        times = []
        for name in self._frames:
            with self._open(name) as file:
                times.append(file.attrs["time"])
        return np.array(times)

    @cached_property
    def fields(self) -> list[str]:
        """The names in the frames."""
        if not self._frames:
            return []
        with self._open(self._frames[0]) as file:
            return list(file)

    def field(self, name: str, frame: int | None = None, *, time: float | None = None) -> np.ndarray:
        """One of the `fields`: in a frame, by its number or its time in ms, or a row for each frame.

        It is NaN where it does not exist.
        """
        frame = self._chosen_frame(frame, time)
        if frame is None:
            return np.array([self.field(name, number) for number in range(len(self._frames))])
        return self.part_of_field(name, frame, slice(None))

    def part_of_field(self, name: str, frame: int, points: slice) -> np.ndarray:
        with self._open(self._frames[frame]) as file:
            if name not in file:
                raise InputError(f"the results have no field {name!r}; they have {list(file)}")
            return file[name][points]

    def phase(self, frame: int | None = None, *, time: float | None = None, delay: float | None = None) -> np.ndarray:
        """Of v in a frame, by its number or its time, against v `delay` ms later. With neither, a row for each."""
        phases, chosen = self._phases(delay), self._chosen_frame(frame, time)
        return np.array(list(map(phases.of, phases.frames))) if chosen is None else phases.of(chosen)

    def singularities(self, delay: float | None = None) -> dict[str, np.ndarray]:
        """Of the phase on the visible surface: a row for each in each frame, in the order of their paths."""
        return self._phases(delay).singularities()

    def dominant_frequency(self, start: float | None = None, end: float | None = None) -> np.ndarray:
        """Of v at each point, in Hz, from the frames between two times."""
        from .phase import dominant_frequency  # which loads SciPy's optimisers

        return dominant_frequency(self, self._phases(None), start, end)

    def _phases(self, delay: float | None) -> "Phases":
        from .phase import Phases

        if delay not in self._phases_by_delay:
            self._phases_by_delay[delay] = Phases(self, delay)
        return self._phases_by_delay[delay]

    def _chosen_frame(self, frame: int | None, time: float | None) -> int | None:
        """A front would be smeared between two frames, so the nearest stands for a time."""
        if not isinstance(frame, Integral | None) or not isinstance(time, Real | None) or None not in (frame, time):
            raise InputError("give either one frame by its number, or one `time=` in ms")
        if frame is not None and not -len(self._frames) <= frame < len(self._frames):
            raise _NoSuchFrame(f"there is no frame {frame}: there are {len(self._frames)}, which count from 0")
        if time is None:
            return frame
        times = self.times
        step = self.case["time"]["step"]
        if not (len(times) and times[0] - step <= time <= times[-1] + step):
            span = f"run from {times[0]:g} to {times[-1]:g} ms" if len(times) else "were not saved"
            raise InputError(f"there is no frame at {time:g} ms: the frames {span}")
        nearest = int(np.abs(times - time).argmin())
        if abs(times[nearest] - time) >= step:
            log.warning("there is no frame at %g ms, so this is the nearest, at %g ms", time, times[nearest])
        return nearest

    def grid_of(self, field: str) -> str:
        """Its name in mesh.h5. Only EMI has two: `ui` and `ue` lie in the volume, and all else on the membranes."""
        return "volume" if field in ("ui", "ue") and self._has_volume else self._surface

    def points(self, field: str = "v") -> np.ndarray:
        """Where the field lives, in cm: (points, 3)."""
        with self._open("mesh.h5") as mesh:
            return mesh[self.grid_of(field)]["points"][()]

    def elements(self, field: str = "v") -> dict[str, np.ndarray]:
        """For each kind, rows (elements, nodes of one) of `points(field)`. They are not in the mesh file's order."""
        return {block.kind: block.nodes for block in self._blocks(field)}

    def tags(self, field: str = "v") -> dict[str, np.ndarray]:
        """Those of the `elements`."""
        return {block.kind: block.data["tag"] for block in self._blocks(field)}

    def _blocks(self, field: str) -> list[Block]:
        if field not in ("v", "ue", "ui", *self.fields):
            raise InputError(f"the results have no field {field!r}; they have {self.fields}")
        name = self.grid_of(field)
        with self._open("mesh.h5") as mesh:
            kind, topology, tags = mesh.attrs[name], mesh[name]["topology"][()], mesh[name]["tag"][()]
        return blocks_of(kind, topology, tags)

    def to_pyvista(self, frame: int | None = None, *, time: float | None = None, field: str = "v") -> Any:
        """An UnstructuredGrid with the tags, the maps, and the fields of one frame, by default the last.

        In EMI it is that of the membranes, and with `field="ue"` that of the volume.
        """
        chosen = self._chosen_frame(frame, time)
        return pyvista_grid(self, -1 if chosen is None and self._frames else chosen, field)

    def to_xarray(self) -> Any:
        """A Dataset with all frames (time, node) and the maps (node), in memory."""
        return xarray_dataset(self)

    def triangles(self) -> np.ndarray:
        """The visible surface of the tissue or the membranes, as rows (triangles, 3) of `points()`."""
        with self._open("mesh.h5") as mesh:
            return mesh["skin"][()]


def load_results(folder: str | Path) -> Results:
    return Results(Path(folder))
