"""A field's frames as pictures, and as a GIF or an MP4 file."""

import shutil
import subprocess
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..errors import InputError, one_line
from .cell_pictures import CellPainter, read_cut
from .phase import Phases
from .pictures import Painter
from .reader import Results
from .storage import replacing

_LABELS = {"v": "v (mV)", "ue": "u_e (mV)", "ui": "u_i (mV)", "phase": "phase"}
_SAMPLED_FRAMES = 40  # for the colours' range
_OUTLIERS = 0.1  # percent at each end
_MOST_IN_A_GIF = 2000  # frames, which are all in memory


class Film:
    """Of one of the results' fields on the visible surface, or of the `phase` with its singularities."""

    def __init__(self, results: Results, name: str, painter: Painter | None = None) -> None:
        self._results = results
        self._name = name
        self.frames = range(len(results.times))
        if not self.frames:
            raise InputError(f"{results.folder} has no frames: set output.every")
        cut = read_cut(results.folder)
        self._cells = CellPainter(cut, results.maps.get("activation")) if cut and name != "phase" else None
        self._painter = painter or Painter(results.points(), results.triangles())
        self._phases = Phases(results) if name == "phase" and name not in results.fields else None
        if self._phases:
            self.frames, self._limits = self._phases.frames, (-np.pi, np.pi)
            self._singularities = self._phases.singularities()
            return
        sampled = np.unique(np.linspace(0, len(self.frames) - 1, _SAMPLED_FRAMES).astype(int))
        ranges = np.array([np.nanpercentile(results.field(name, k), [_OUTLIERS, 100 - _OUTLIERS]) for k in sampled])
        self._limits = ranges.min(), ranges.max()

    def figure(self, frame: int) -> Figure:
        label = _LABELS.get(self._name, self._name)
        if self._phases:
            found = self._singularities
            places = np.column_stack([found[key] for key in ("x_cm", "y_cm", "z_cm")])
            dots = list(places[found["time_ms"] == self._phases.time_of(frame), None])
            return self._painter.figure(self._phases.of(frame), label, self._limits, "phase", lines=dots)
        values, style = self._results.field(self._name, frame), (label, self._limits, "inferno")
        if not (cells := self._cells):
            return self._painter.figure(values, *style)
        if self._results.grid_of(self._name) == "volume":
            return cells.figure(cells.of_volume(values), *style, False)
        return cells.figure(cells.of_sites(values), *style)

    def pictures(self, frames: list[int]) -> Iterator[Image.Image]:
        for frame in frames:
            figure = self.figure(frame)
            figure.text(0.005, 0.99, f"{self._results.times[frame]:g} ms", va="top", backgroundcolor="white")
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def write_movie(
    results: Results,
    path: Path,
    field: str = "v",
    fps: float = 20,
    start: float = 0,
    end: float = np.inf,
    every: int = 1,
) -> None:
    """Of every so many frames between two times in ms. The path's suffix chooses the format."""
    if path.suffix.lower() not in (".gif", ".mp4"):
        raise InputError(f"{path} must end in .gif or .mp4")
    if path.suffix.lower() == ".mp4" and not shutil.which("ffmpeg"):
        raise InputError("an MP4 file needs the program ffmpeg; a GIF does not")
    film = Film(results, field)
    frames = [frame for frame in film.frames if start <= results.times[frame] <= end][::every]
    if not frames:
        raise InputError(
            f"there is no frame in that time: they run from {results.times[0]:g} to {results.times[-1]:g} ms"
        )
    pictures = film.pictures(frames)
    with replacing(path) as partial:
        if path.suffix.lower() == ".mp4":
            _encode(pictures, partial, fps)
        elif len(frames) > _MOST_IN_A_GIF:
            raise InputError(f"{len(frames)} frames are too many for a GIF: take fewer, or an MP4 file")
        else:
            first, *others = (picture.quantize(method=Image.Quantize.FASTOCTREE) for picture in pictures)
            first.save(partial, "GIF", save_all=True, append_images=others, duration=1000 / fps, loop=0)


def _encode(pictures: Iterator[Image.Image], path: Path, fps: float) -> None:
    first = next(pictures)
    source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", f"{first.width}x{first.height}", "-r", f"{fps:g}", "-i", "-"]
    even = ["-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white", "-pix_fmt", "yuv420p"]
    command = ["ffmpeg", "-y", "-loglevel", "error", *source, *even, "-f", "mp4", str(path.absolute())]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as encoder:
        assert encoder.stdin is not None
        for picture in chain([first], pictures):
            encoder.stdin.write(picture.tobytes())
        _, complaint = encoder.communicate()
    if encoder.returncode:
        raise InputError(f"ffmpeg has failed: {one_line(OSError(complaint.decode(errors='replace')))}")
