"""The peers' side of bench/eikonal.py: `eikonal_peers.py PEER FOLDER`, under a Python that has fim-python and TorchCor.

It reads FOLDER/heart.npz, in mm and ms, leaves the times in FOLDER/PEER.npy, and prints the seconds as JSON.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np


def fim_python(heart):
    from fimpy.solver import create_fim_solver

    along, across = heart["speeds"] ** 2
    tensors = across * np.eye(3) + (along - across) * heart["fibres"][:, :, None] * heart["fibres"][:, None]
    solver = create_fim_solver(heart["points"], heart["tetrahedra"], tensors, device="cpu")
    return lambda: solver.comp_fim(heart["sources"], np.zeros(len(heart["sources"])))


def torchcor(heart, precision):
    """Its operators are built once, as a fit would."""
    from types import SimpleNamespace

    import torch
    from torchcor.simulator.reaction_eikonal import _INF, build_ops, fim_eikonal

    torch.set_num_threads(1)
    dtype, count = getattr(torch, precision), len(heart["tetrahedra"])
    tetrahedra = torch.from_numpy(heart["tetrahedra"]).long()
    solids = SimpleNamespace(data=tetrahedra, region=torch.zeros(count, dtype=torch.long), idx=torch.arange(count))
    elements = SimpleNamespace(Tt=solids, Tr=SimpleNamespace(data=None), Ln=SimpleNamespace(data=None))
    points, fibres = (torch.from_numpy(heart[name]).to(dtype) for name in ("points", "fibres"))
    operators = build_ops(points, elements, {0: tuple(heart["speeds"].tolist())}, fibres, "cpu", dtype)
    seeds = torch.full((len(points),), _INF, dtype=dtype)
    seeds[heart["sources"]] = 0
    return lambda: fim_eikonal(*operators, seeds, verbose=False).numpy()


if __name__ == "__main__":
    peer, folder = sys.argv[1], Path(sys.argv[2])
    arrays = dict(np.load(folder / "heart.npz"))
    began = time.perf_counter()
    solve = fim_python(arrays) if peer == "fim-python" else torchcor(arrays, peer.partition(" in ")[2])
    ready = time.perf_counter()
    np.save(folder / f"{peer}.npy", solve())
    print(json.dumps({"set-up (s)": ready - began, "solve (s)": time.perf_counter() - ready}))
