"""Compile a pointwise program for this processor, and keep the machine code on disk."""

import contextlib
import ctypes
import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import platformdirs

from .. import instructions, layout, ordering
from ..caching import warn_of_unwritable_cache
from ..layout import TILE, Array
from . import simd, tile_code, vector_code, vector_math
from .threads import Team
from .tile_code import write_tile_module
from .vector_code import write_module
from .vector_math import WIDTH

_INTEGER = ctypes.c_int64
_REAL = ctypes.c_double
_ADDRESS = ctypes.c_void_p
_SIGNATURE = ctypes.CFUNCTYPE(None, _INTEGER, _INTEGER, _ADDRESS, _INTEGER, _ADDRESS, _REAL, _REAL, _INTEGER)
_TILE_SIGNATURE = ctypes.CFUNCTYPE(
    None, *[_INTEGER] * 4, _ADDRESS, _INTEGER, _ADDRESS, _ADDRESS, _REAL, _REAL, _ADDRESS, _INTEGER, _ADDRESS
)
_DIGEST_BYTES = hashlib.sha256().digest_size
_WORK_PER_BYTE = 4  # a cell model computes for longer than its data takes to stream, so threads pay sooner


def _processor() -> dict[str, str]:
    return {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_default_triple().create_target_machine(**_processor(), opt=3, jit=True)


def _optimised(text: str, machine: Any) -> Any:
    module = llvm.parse_assembly(text)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    passes.getModulePassManager().run(module, passes)
    return module


@cache
def _generator() -> str:
    """All that the machine code depends on, beside its program. To write the IR takes longer than to read this."""
    modules = instructions, layout, ordering, simd, tile_code, vector_code, vector_math
    sources = [Path(module.__file__ or "").read_bytes() for module in modules]
    return f"{sources}{_processor()}{llvm.llvm_version_info}"


def _object_code(write: Callable[[Any], str], source: Any) -> bytes:
    """A file of the cache holds the digest of the code and then the code, so that a damaged one is made anew."""
    layout_of_data = source.grid, source.table_columns, source.slot_rows, source.repeats_while, source.is_mixed
    program = write.__name__, source.exact, source.tabulated, layout_of_data, source.asks_for_exact
    key = hashlib.sha256(f"{program}{_generator()}".encode()).hexdigest()
    path = Path(os.environ.get("GPU_BDDC_CACHE") or platformdirs.user_cache_dir("gpu-bddc")) / f"{key}.o"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        code = stored[_DIGEST_BYTES:]
        if stored[:_DIGEST_BYTES] == hashlib.sha256(code).digest():
            return code

    machine = _machine()
    code = machine.emit_object(_optimised(write(source), machine))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        Path(file.name).replace(path)
    except OSError:
        warn_of_unwritable_cache("GPU_BDDC_CACHE")
    return code


class _MachineCode:
    def __init__(self, team: Team, write: Callable[[Any], str], source: Any, signature: Any) -> None:
        self._team = team
        self._text = partial(write, source)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(_object_code(write, source)))
        self._engine.finalize_object()
        self._function = signature(self._engine.get_function_address("run"))

    def assembly(self) -> str:
        machine = _machine()
        return machine.emit_assembly(_optimised(self._text(), machine))


class CompiledProgram(_MachineCode):
    def __init__(self, team: Team, source: Any) -> None:
        super().__init__(team, write_module, source, _SIGNATURE)

    def __call__(self, data: Array, table: Array, step: float, time: float, repeats: int) -> None:
        """data: (rows, cells). table: (voltages, columns)."""
        cells = data.shape[1]
        arguments = data.ctypes.data, cells, table.ctypes.data, step, time, repeats
        self._team.run(self._function, cells // WIDTH, _WORK_PER_BYTE * data.nbytes * repeats, *arguments)


class CompiledTileProgram(_MachineCode):
    def __init__(self, team: Team, source: Any) -> None:
        super().__init__(team, write_tile_module, source, _TILE_SIGNATURE)

    def __call__(
        self,
        data: Array,
        table: Array | None,
        controls: Array,
        time: float,
        age: float,
        slots: Array,
        due: Array,
        first_tile: int,
    ) -> None:
        """Without a `table` it computes exactly, in float64."""
        of_table = None if table is None else table.ctypes.data
        # The code counts the tiles as the slots do.
        of_data = data.ctypes.data - TILE * first_tile * data.itemsize
        own = of_data, data.shape[1], of_table, controls.ctypes.data, time, age
        shared = slots.ctypes.data, slots.shape[1], due.ctypes.data - first_tile * due.itemsize
        work_per_tile = _WORK_PER_BYTE * TILE * data.itemsize * (len(data) + len(slots))
        tiles = range(first_tile, first_tile + len(due))
        self._team.run_on_tiles(self._function, tiles, due, work_per_tile, *own, *shared)
