"""Mutated small files through each reader that we wrote. Every one must give a result or one line, within 5 seconds.

python -m bench.fuzz [READER ...] [--minutes 10] [--seed 0]. Files that fail are kept in results/fuzz.
"""

import argparse
import faulthandler
import logging
import random
import re
import shutil
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

from gpu_bddc import InputError, load_case
from gpu_bddc.case.opencarp.translation import translate
from gpu_bddc.ionic.model import CellModel
from gpu_bddc.ionic.sv_file import read_sv
from gpu_bddc.memory import peak_memory
from gpu_bddc.mesh.formats import carp, describe, read_mesh
from gpu_bddc.mesh.formats.vtk_fibres import read_samples
from gpu_bddc.mesh.prepare import conducting_part, find_directions
from tests.mesh import samples
from tests.opencarp.samples import EVERYTHING, SV

ROOT = Path(__file__).resolve().parents[1]
LONGEST_SECONDS = 5
HANG_SECONDS = 60
ODD_NUMBERS = [b"0", b"-1", b"1", b"2", b"3", b"255", b"1.5", b"1e9", b"2147483648", b"9" * 19, b"9" * 400]
ODD_NUMBERS += [b"1e308", b"-1e308", b"1e-320", b"1e400", b"nan", b"inf", b"", b"1,5", b"0x10", "\u0663".encode()]
ODD_BYTES = [b"\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\0\0\0\x80", b"\n", b"\r", b" ", b"#", b'"', b"[", b"="]


def corpus(reader):
    """Sets of files, as {name: bytes}. The first of a set is the one to read."""
    halves = (slice(0, 5), slice(5, 12))
    sets = {
        "opencarp": [
            samples.opencarp(),
            samples.opencarp_binary(),
            samples.opencarp_mixed(),
            {"m.vtx": "2\nintra\n0\n1\n"},
        ],
        "chaste": [samples.tetgen(), samples.chaste_binary(), samples.chaste_binary("<u4"), samples.chaste_hexahedra()],
        "gmsh": [
            {"m.msh": samples.gmsh(version, binary, partitioned)}
            for version, partitioned in ((2.2, False), (4.0, False), (4.1, False), (4.1, True))
            for binary in (False, True)
        ],
        "vtk": [
            *({"m.vtk": samples.legacy_vtk(binary)} for binary in (False, True)),
            *({"m.vtu": samples.vtu(encoding)} for encoding in ("ascii", "binary", "raw")),
            *({"m.vtu": samples.vtu("raw", compressor)} for compressor in samples.COMPRESSORS),
            {"m.vtu": samples.vtu("base64", "ZLib", ">u8")},
            {"m.vtu": samples.vtu(pieces=halves, ghosts=True)},
            {"m.vtp": samples.vtp(Lines=[[5, 11, 10]], Polys=[[1, 2, 5, 4]], Strips=[[0, 3, 1, 4]])},
        ],
        "voxels": [{name: text} for name, text in samples.voxels().items()],
        "fibres": [{"fibres.vtk": samples.fibre_points(fibres=samples.POINTS, sheets=samples.POINTS[::-1])}],
        "abaqus": [{"m.inp": samples.abaqus()}],
        "par": [{"a.par": EVERYTHING}],
        "sv": [{"a.sv": SV}],
        "case": [
            {"case.toml": path.read_bytes()}
            for folder in ("examples", "tests/compatibility/format1")
            for path in sorted((ROOT / folder).glob("*.toml"))
        ],
    }[reader]
    return [{name: raw.encode() if isinstance(raw, str) else raw for name, raw in files.items()} for files in sets]


READERS = ("opencarp", "chaste", "gmsh", "vtk", "voxels", "fibres", "abaqus", "case", "par", "sv")


def mutated(raw, chance):
    """With one fault: in a number, a word, a line or some bytes."""
    pattern = chance.choice([rb"-?\d[\d.]*", rb"-?\d[\d.]*", rb"[A-Za-z_]+", rb"[^\n]*\n", None, None])
    spans = [found.span() for found in re.finditer(pattern, raw)] if pattern else []
    if not spans:
        starts = [chance.randrange(len(raw) + 1) for _ in range(2)]
        spans = [(start, start + chance.choice([0, 1, 1, 4, 8, 64, len(raw)])) for start in starts]

    start, end = chance.choice(spans[: chance.choice([8, len(spans)])])  # headers are short, and matter most
    old = raw[start:end]
    other = raw[slice(*chance.choice(spans))]
    odd = chance.choice(ODD_NUMBERS if pattern else ODD_BYTES)
    flipped = bytes(byte ^ 1 << chance.randrange(8) for byte in old[:1]) + old[1:]
    repeated = old * chance.choice([2, 3, 1 + 5000 // (len(old) + 1)])
    return raw[:start] + chance.choice([odd, odd, other, other, b"", flipped, repeated]) + raw[end:]


def read(path):
    if path.suffix == ".toml":
        load_case(path)
    elif path.suffix == ".par":
        translate([str(path)]).toml()
    elif path.suffix == ".sv":
        read_sv(path, CellModel("courtemanche-1998"), {})
    elif path.suffix == ".vtx":
        carp.read_numbers(path, "nodes", 1000)
    elif path.stem == "fibres":
        read_samples(path, None, None)
    else:
        mesh = read_mesh(path)
        describe(mesh)
        find_directions(mesh, "fibre", None)
        conducting_part(mesh, None, path.name, with_sheets=True)


def outcome(path):
    """`read`, `refused`, or what went wrong. A warning of Python's would be more than one line."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            read(path)
        result = "read"
    except InputError as error:
        result = "refused" if len(str(error).splitlines()) == 1 and len(str(error)) < 1000 else "not one short line"
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}"
    return f"warning at {Path(caught[0].filename).name}:{caught[0].lineno}" if caught else result


def fuzz(reader, seed, go_on, keep=None):
    """Counts the outcomes for as long as go_on(files so far). Also gives the longest time for one."""
    chance = random.Random(seed)
    originals = corpus(reader)
    counts = Counter()
    longest = 0.0
    while go_on(counts.total()):
        files = dict(chance.choice(originals))
        for _ in range(chance.choice([1, 1, 2, 4])):
            name = chance.choice(list(files))
            files[name] = mutated(files[name], chance)

        with tempfile.TemporaryDirectory() as folder:
            for name, raw in files.items():
                Path(folder, name).write_bytes(raw)
            start = time.perf_counter()
            result = outcome(Path(folder, next(iter(files))))
            seconds = time.perf_counter() - start
            longest = max(longest, seconds)
            result = "too slow" if keep and seconds > LONGEST_SECONDS else result
            if keep and result not in ("read", "refused", *counts):
                shutil.copytree(folder, keep / f"{reader} {result}", dirs_exist_ok=True)
        counts[result] += 1
    return counts, longest


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("readers", nargs="*", default=READERS, metavar="|".join(READERS))
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.disable()

    failed = False
    for reader in arguments.readers:
        deadline = time.monotonic() + 60 * arguments.minutes

        def go_on(_, deadline=deadline):
            faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
            return time.monotonic() < deadline

        counts, longest = fuzz(reader, arguments.seed, go_on, keep=Path("results/fuzz"))
        print(f"{reader}: {dict(counts)}; at most {longest:.2f} s, and {peak_memory() / 1e6:.0f} MB", flush=True)
        failed |= bool(counts.keys() - {"read", "refused"})
    sys.exit(failed)


if __name__ == "__main__":
    main()
