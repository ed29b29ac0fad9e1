"""Small cases, drawn from a seed, that each go through a whole beat."""

import random

import meshio
import numpy as np

from gpu_bddc.mesh.grids import slab

# A step (ms) that suits each cell model, and a time by which it is back at rest.
CELL_MODELS = {
    "rogers-mcculloch": (0.1, 300),
    "aliev-panfilov": (0.1, 480),
    "mitchell-schaeffer": (0.1, 380),
    "luo-rudy-1991": (0.05, 480),
    "ten-tusscher-2006-epi": (0.05, 400),
    "ten-tusscher-2006-endo": (0.05, 400),
}
SPACING = 0.015  # cm
STIMULUS = 40  # A/F, for 2 ms


def draw(seed, folder):
    """The tables of a case, and its number of ranks. A mesh file goes into the folder."""
    chance = random.Random(seed)
    model = chance.choice(["monodomain", "bidomain", "bidomain", "bidomain", "emi", "emi"])
    cell_model = chance.choice(list(CELL_MODELS))
    step, end = CELL_MODELS[cell_model]
    tables = {
        "model": model,
        "time": {
            "step": step,
            "end": end,
            "mass": chance.choice(["lumped", "consistent", "blended"]),
            "adaptive": chance.random() < 0.3,
        },
        "solver": {
            "rtol": 10.0 ** -chance.randint(3, 10),
            "guess": chance.choice(["projection"] * 3 + ["previous", "zero"]),
        },
        "output": {"every": end / 4},
    }
    tables |= _cells(chance, cell_model) if model == "emi" else _tissue(chance, cell_model, folder)
    if model == "bidomain":
        tables["time"]["scheme"] = chance.choice(["split", "split", "imex", "imex", "newton", "monolithic"])
        tables |= _electrodes(chance, tables)
    if model != "monodomain":
        tables["solver"] |= _engine(chance, tables)
        _avoid_refusals(tables)
    ranks = chance.randint(1, 3)
    if tables["time"].get("scheme", "split") == "split" and chance.random() < 0.5:
        tables["time"] |= {"scheme": "multirate", "accuracy": chance.choice([0.1, 0.5, 0.5, 2])}
    return tables, ranks


def _tissue(chance, cell_model, folder):
    kind = chance.choice(["cable", "sheet", "slab", "ellipsoid", "file"])
    dimension = {"cable": 1, "sheet": 2, "file": chance.randint(2, 3)}.get(kind, 3)
    elements = [chance.randint(8, 12), chance.randint(3, 6), chance.randint(1, 3)][:dimension]
    size = [SPACING * count for count in elements]
    mesh = {"shape": "slab", "size": size, "elements": elements, "simplices": chance.random() < 0.5}
    fibres = {"angles": [chance.randint(-90, 90), chance.randint(-90, 90)]}
    if kind == "ellipsoid":  # its x runs from 0.03 to 0.14
        mesh = {"shape": "ellipsoid", "elements": elements, "inner": [0.1] * 3, "outer": [0.14] * 3}
        mesh |= {"phi": [0, 70], "theta": [-15, 15]}
    elif kind == "file":
        mesh = _irregular_mesh(chance, size, elements, folder / "mesh.vtu")
        fibres = {"direction": [1, chance.random(), 0]}

    tissue = {"ionic_model": cell_model, "sigma_i": [1.7, 0.4, 0.2], "sigma_e": [6.2, 2.4, 1.2]}
    stimulus = {"box": _between(-1, 0.075), "current": 1400 * STIMULUS, "duration": 2, "start": chance.uniform(0, 3)}
    regions = [{"box": _between(0.1, 1), "bath": True}] if chance.random() < 0.4 else []
    return {"mesh": mesh, "fibres": fibres, "tissue": tissue, "stimulus": [stimulus], "region": regions}


def _between(low, high):
    return {"min": [low, -1, -1], "max": [high, 1, 1]}


def _irregular_mesh(chance, size, elements, path):
    """Simplices with shaken nodes, in a random order."""
    regular = slab(size, elements, (0, 0), simplices=True).whole()
    numbers = np.random.default_rng(chance.getrandbits(32))
    points = regular.points.copy()
    points[:, : len(size)] += 0.15 * SPACING * numbers.uniform(-1, 1, (len(points), len(size)))
    (block,) = regular.blocks
    meshio.write(path, meshio.Mesh(points, [(block.kind, numbers.permutation(block.nodes))]))
    return {"file": str(path), "unit": "cm"}


def _electrodes(chance, tables):
    """Perhaps a ground, and perhaps a weak shock during the beat."""
    shock = {"kind": "extracellular", "box": _between(-1, 0.05), "current": 5000, "start": 20.03, "duration": 3}
    return {
        "ground": [{"box": _between(0.11, 1)}] * (chance.random() < 0.3),
        "stimulus": tables["stimulus"] + [shock | {"balance": True}] * (chance.random() < 0.3),
    }


def _cells(chance, cell_model):
    shape, counts = chance.choice(
        [("cross", [3, 2]), ("cross", [2, 1, 1]), ("convex", [2, 2]), ("convex", [2, 1, 1]), ("myocytes", [2, 2, 1])]
    )
    # In a plane, crosses seal the spaces between them. No current reaches those membranes, so each needs the stimulus.
    stimulated = _between(-1, 1 if (shape, len(counts)) == ("cross", 2) else 0.02)
    return {
        "mesh": {"shape": shape, "cells": counts, "cell_size": [0.01, 0.002, 0.002][: len(counts)]},
        "tissue": {"ionic_model": cell_model, "sigma_i": 3, "sigma_e": 20},
        "stimulus": [{"box": stimulated, "current": STIMULUS, "duration": 2, "start": chance.uniform(0, 3)}],
    }


def _engine(chance, tables):
    methods = ["bddc", "bddc", "fetidp"]
    if tables["time"].get("scheme") in ("split", "imex", "newton"):
        methods.append(chance.choice(["block-diagonal", "block-factorized"]))
    solver = {
        "method": chance.choice(methods),
        "blocks": chance.choice(["bddc", "jacobi", "amg", "schwarz"]),
        "primal": chance.choice(["vef", "vef", "ve", "adaptive"]),
        "scaling": chance.choice(["stiffness", "deluxe"]),
        "krylov": chance.choice(["auto", "auto", "auto", "gmres"]),
    }
    if tables["model"] != "emi":
        return solver | {"subdomains": chance.choice([2, 3, 4, 6])}
    if chance.random() < 0.3:
        return solver | {"subdomains": "cells"}
    if (solver["method"], solver["primal"]) == ("bddc", "vef"):
        return solver | {"coarse_space": "small", "scaling": "stiffness", "levels": 3}
    return solver


def _avoid_refusals(tables):
    """Adaptive constraints need a symmetric matrix, and Schwarz needs nested grids."""
    solver = tables["solver"]
    if solver["primal"] == "adaptive" and tables["time"].get("scheme") in ("newton", "monolithic"):
        solver["primal"] = "vef"
    if solver["method"].startswith("block") and solver["blocks"] == "schwarz":
        tables["mesh"]["refine"] = 1
