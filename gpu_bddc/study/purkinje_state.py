"""The Purkinje system's part of a state_file. Every rank has all of its cells. All is collective."""

import json

import h5py
import numpy as np

from ..physics.model import Model
from ..results.shared_file import SharedFile, read_arranged
from ..simulation.clock import first_tick

_SAME_PLACE = 1e-4  # cm


def save_purkinje(file: SharedFile, model: Model) -> None:
    """Its cells are ahead of the muscle, which until then takes the stored rates."""
    if not (system := model.purkinje):
        return
    cells = system.cables.cells
    names = list(cells.model.initial)
    about = {"names": names, "time": system.tick * model.case.time.step, "is_calm": system.cables.is_calm}
    file.put("purkinje/about", np.frombuffer(json.dumps(about).encode(), np.uint8))
    file.put("purkinje/points", system.network.points)
    file.put("purkinje/cells", np.array([cells[name] for name in names]))
    file.put("purkinje/activation", system.cables.activation)
    file.arrange("purkinje/rates", model.surface.size, model.surface.numbers[system.junctions.sites], system.rates)


def load_purkinje(file: h5py.File, model: Model, with_activation: bool) -> bool:
    """Whether the file has these very trees and cells, or the model has none."""
    if not (system := model.purkinje):
        return True
    if "purkinje" not in file:
        return False
    stored = file["purkinje"]
    about = json.loads(stored["about"][()].tobytes())
    points = system.network.points
    is_same = stored["points"].shape == points.shape and np.abs(stored["points"][()] - points).max() < _SAME_PLACE
    if not is_same or about["names"] != list(system.cables.cells.model.initial):
        return False

    system.cables.cells.restart(dict(zip(about["names"], stored["cells"][()])))
    system.cables.is_calm = about["is_calm"]
    system.tick = first_tick(about["time"], model.case.time.step)
    rates = read_arranged(model.comm, stored["rates"], model.surface.numbers[system.junctions.sites])
    system.rates = np.nan_to_num(rates)
    if with_activation:
        system.cables.activation[:] = stored["activation"][()]
    return True
