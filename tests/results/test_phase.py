import shutil

import numpy as np
import pytest
from PIL import Image

from gpu_bddc import InputError, run
from gpu_bddc.results.movie import write_movie
from gpu_bddc.results.report import write_report
from tests.helpers import cells, command, one_error, tissue

SIDE, ELEMENTS = 3.0, 100
SHEET = {
    "model": "monodomain",
    "mesh": {"shape": "slab", "size": [SIDE] * 2, "elements": [ELEMENTS] * 2},
    "tissue": {
        "ionic_model": "modified-mitchell-schaeffer",
        "sigma_i": 0.6,
        "sigma_e": 0.6,
        "parameters": {"tau_close": 40, "tau_open": 40},
    },
    "stimulus": [
        {"box": {"min": [0, 0], "max": [0.15, SIDE]}, "current": 6e4, "duration": 2, "count": 3, "period": 250}
    ],
    "time": {"step": 0.1, "end": 750},
    "output": {"every": 4, "crossings": {"up": {"threshold": -30}}, "activation_threshold": -30},
}


@pytest.fixture(scope="module")
def spiral(tmp_path_factory):
    """A second stimulus falls across the back of a plane wave."""
    first = SHEET["stimulus"][0] | {"count": 1, "period": None}
    second = first | {"box": {"min": [0, 0], "max": [SIDE / 2, SIDE / 2]}, "start": 160}
    tables = SHEET | {"stimulus": [first, second], "output": SHEET["output"] | {"fields": ["v", "h"]}}
    return run(tables, tmp_path_factory.mktemp("spiral"), executor="cpu", threads=1)


def tip(results, frame):
    """By another definition: the voxel around which (v, the gate) winds about the middle of its cycle."""
    v, gate = (results.field(name, frame).reshape(ELEMENTS + 1, -1) for name in ("v", "h"))
    z = (v + 30) + 100j * (gate - 0.4)
    corners = [z[:-1, :-1], z[:-1, 1:], z[1:, 1:], z[1:, :-1]]
    winding = sum(np.angle(after / before) for before, after in zip(corners, corners[1:] + corners[:1]))
    ((row, column),) = np.argwhere(np.abs(winding) > np.pi)
    return (np.array([column, row]) + 0.5) * SIDE / ELEMENTS


def test_a_spiral_has_one_singularity_at_its_tip(spiral):
    found = spiral.singularities()
    late = {key: values[found["time_ms"] > 300] for key, values in found.items()}
    assert len(set(late["path"])) == 1 and np.diff(late["time_ms"]) == pytest.approx(4) and late["time_ms"][-1] > 740
    for time, x, y in zip(late["time_ms"], late["x_cm"], late["y_cm"]):
        frames = np.argsort(np.abs(spiral.times - time))[:2]
        assert np.linalg.norm(np.mean([tip(spiral, int(k)) for k in frames], axis=0) - [x, y]) < 0.1


def test_the_wave_turns_about_the_axis_at_the_dominant_frequency(spiral):
    found = spiral.singularities()
    centre = np.array([found[key][-60:].mean() for key in ("x_cm", "y_cm")])
    around = centre + 0.9 * np.array([[1, 0], [np.cos(0.5), np.sin(0.5)]])
    first, second = (
        spiral.crossings["up"][np.linalg.norm(spiral.points()[:, :2] - each, axis=1).argmin()] for each in around
    )
    cycle = np.diff(first[first > 300]).mean()
    lag = (second[second > 400][0] - first[first > 400][0] + cycle / 2) % cycle - cycle / 2
    assert found["axis_z"][-60:] == pytest.approx(np.sign(lag))
    cycles = np.diff(np.where(spiral.crossings["up"] > 300, spiral.crossings["up"], np.nan))
    assert np.nanmedian(spiral.dominant_frequency(start=300)) == pytest.approx(1000 / np.nanmedian(cycles), rel=0.03)


def test_plane_waves_have_none_and_their_phase_grows(simulate):
    results = simulate(SHEET, mesh_size=[SIDE, 0.6], mesh_elements=[ELEMENTS, 20])
    assert len(results.singularities()["path"]) == 0
    assert np.median(results.dominant_frequency()) == pytest.approx(4, rel=0.03)
    phase = np.unwrap(results.phase()[:, ELEMENTS // 2])
    assert phase[-1] - phase[0] == pytest.approx(3 * 2 * np.pi, abs=0.2)


def test_without_frames_there_are_no_phases(simulate):
    with pytest.raises(InputError, match="output.every"):
        simulate(tissue(), output_every=0).singularities()


def test_the_report_shows_the_re_entry(spiral):
    page = write_report(spiral.folder).read_text()
    assert page.index("Physiology") < page.index("and the singularities") < page.index("The run")
    with pytest.raises(InputError, match="no beat 2"):
        write_report(spiral.folder, [2])


@pytest.mark.parametrize(("tables", "field"), [(tissue((6, 4, 3)), "ue"), (cells(), "v"), (cells(), "ue")])
def test_a_movie_has_a_picture_of_each_frame(simulate, tmp_path, tables, field):
    write_movie(simulate(tables), tmp_path / "movie.gif", field)
    with Image.open(tmp_path / "movie.gif") as movie:
        assert movie.n_frames == 3


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
def test_an_mp4_file(spiral, tmp_path):
    write_movie(spiral, tmp_path / "movie.mp4", end=20)
    assert (tmp_path / "movie.mp4").read_bytes()[4:8] == b"ftyp"


@pytest.mark.process
def test_the_commands(spiral):
    done = command("phase", spiral.folder, "--start", 300)
    assert done.returncode == 0 and "dominant frequency" in done.stderr, done.stderr
    rows = np.loadtxt(spiral.folder / "phase/singularities.csv", delimiter=",", skiprows=1)
    assert rows[:, 2] == pytest.approx(spiral.singularities()["x_cm"])
    done = command("movie", spiral.folder, "--field", "phase", "--start", 400, "--end", 440, "--every", 2)
    with Image.open(spiral.folder / "phase.gif") as movie:
        assert movie.n_frames == 6
    one_error(command("movie", spiral.folder, "--field", "calcium"), 2, "no field 'calcium'")
