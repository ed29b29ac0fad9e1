"""Compile for a named architecture, with no device and no driver, as on a login node."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from cupy.cuda import nvrtc

from .launch import OPTIONS, sources, whole_text
from .program import write_source

_REPORT = re.compile(r"entry function '(\w+)'.*?(\d+) bytes spill stores.*?Used (\d+) reg", re.DOTALL)


Report = Iterator[tuple[str, int, int]]
"""Each kernel's name, registers and spilled bytes. It raises RuntimeError with the compiler's words."""


def compile_files(architecture: str) -> Report:
    return _compiled(architecture, sources())


def compile_programs(architecture: str, programs: Mapping[str, Any]) -> Report:
    return _compiled(architecture, {name: write_source(program) for name, program in programs.items()})


def _compiled(architecture: str, codes: Mapping[str, str]) -> Report:
    for file, code in codes.items():
        handle = nvrtc.createProgram(whole_text(code), "kernel.cu", [], [])
        try:
            nvrtc.compileProgram(handle, [*OPTIONS, f"--gpu-architecture={architecture}", "--ptxas-options=-v"])
            if not nvrtc.getCUBIN(handle):
                raise RuntimeError("no machine code")
            found = _REPORT.findall(nvrtc.getProgramLog(handle))
        except RuntimeError as error:
            raise RuntimeError(f"{file} does not compile: {nvrtc.getProgramLog(handle) or error}") from error
        finally:
            nvrtc.destroyProgram(handle)
        for name, spilled, registers in found:
            yield f"{file}: {name}", int(registers), int(spilled)
