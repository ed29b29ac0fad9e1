"""A module of PTX as a library for the host."""

import ctypes
import math
import re
from dataclasses import dataclass

from . import native
from .instructions import Instruction, bits, c_name, c_type

_NOISE = re.compile(r"//.*|^\s*\.(version|target|address_size|file|loc|pragma)\b.*", re.MULTILINE)
_FUNCTION = re.compile(r"\.(entry|func)\s*(\([^)]*\))?\s*([\w$]+)\s*(\([^)]*\))([^{;]*)\{(.*?)^\}", re.M | re.S)
_VARIABLE = re.compile(
    r"\.(?P<space>global|const|shared|local|param)\s+(\.align\s+\d+\s+)?\.(?P<type>\w+)(\s+\.(ptr|global|align\s+\d+))*"
    r"\s+(?P<name>[\w$]+)(\[(?P<length>\d*)\])?(\s*=\s*\{?(?P<values>[^};]*))?"
)
_PIECE = re.compile(r"\s*([{}]|[\w$]+:|[^;]+;)")
_LONGEST_OPTIMISED = 6000  # lines; a longer module would take longer to optimise than to run


@dataclass
class Function:
    name: str
    parameter_sizes: list[int]
    shared_bytes: int
    has_barriers: bool
    most_threads: int
    address: int = 0


def _size(variable):
    return bits(c_type(variable["type"])) // 8 * int(variable["length"] or 1)


def _definition(variable):
    values = re.sub(r"\b0[df]", "0x", variable["values"] or "")
    array = f"u{variable['type'][1:]} {c_name(variable['name'])}[{variable['length'] or 1}]"
    return f"{array} __attribute__((aligned(16)))" + f" = {{{values}}}" * bool(values) + ";"


class _Translation:
    """Of one function. It is handed the addresses of its parameters."""

    def __init__(self, found, of_module):
        kind, results, name, parameters, directives, body = found.groups()
        self._registers = {}
        self._symbols = {}
        self._lines = []

        declared = list(_VARIABLE.finditer((results or "") + parameters))
        for number, parameter in enumerate(declared):
            self._symbols[parameter["name"]] = f"(u64)parameters[{number}]"
        limit = re.search(r"\.maxntid\s+([\d, ]+)", directives)
        most_threads = math.prod(map(int, limit[1].split(","))) if limit else 1024
        self.function = Function(name, list(map(_size, declared)), 0, False, most_threads)
        self.is_kernel = kind == "entry"

        # Arrays of no given length lie in the dynamic part of shared memory, which comes last.
        shared = [each for each in [*of_module, *_VARIABLE.finditer(body)] if each["space"] == "shared"]
        self._symbols |= {each["name"]: f"(u64){c_name(each['name'])}" for each in of_module}
        for variable in sorted(shared, key=lambda each: each["length"] == ""):
            if variable["name"] in body:
                self._place_in_shared_memory(variable)
        for piece in _PIECE.findall(body):
            self._lines.append(self._in_c(piece))

    def _place_in_shared_memory(self, variable):
        assert self.is_kernel
        start = -(-self.function.shared_bytes // 16) * 16
        self._symbols[variable["name"]] = f"{start}ull"
        self.function.shared_bytes = start + _size(variable) * (variable["length"] != "")

    def _in_c(self, piece):
        if piece in "{}":
            return piece
        if piece.endswith(":"):
            return f"{c_name(piece)};"
        if piece.startswith(".reg"):
            return self._declare_registers(*piece[:-1].split(".")[2].split(None, 1))
        if variable := _VARIABLE.match(piece):
            if variable["space"] == "shared":
                return ""
            self._symbols[variable["name"]] = f"(u64){c_name(variable['name'])}"
            return _definition(variable)
        try:
            instruction = Instruction(piece[:-1].strip(), self._registers, self._symbols)
            self.function.has_barriers |= instruction.name in ("bar", "barrier")
            return instruction.in_c()
        except (KeyError, ValueError, TypeError, AssertionError) as error:
            raise NotImplementedError(f"the simulated device cannot run `{piece}`") from error

    def _declare_registers(self, type_, names):
        stem, _, count = names.strip(" >").partition("<")
        names = [f"{stem}{k}" for k in range(int(count))] if count else names.replace(",", " ").split()
        self._registers |= dict.fromkeys(names, c_type(type_))
        return f"{c_type(type_)} {', '.join(map(c_name, names))};"

    @property
    def heading(self):
        return f"{'' if self.is_kernel else 'static '}void f_{c_name(self.function.name)}(char** parameters)"

    @property
    def text(self):
        return "\n".join([f"{self.heading} {{", "u64 flops = 0, carry = 0;", *self._lines, "}"])


def load(ptx):
    """Its kernels, by name."""
    ptx = _NOISE.sub("", ptx)
    variables = [each for each in _VARIABLE.finditer(_FUNCTION.sub("", ptx)) if each["space"] != "param"]
    translations = [_Translation(found, variables) for found in _FUNCTION.finditer(ptx)]

    constants = [each for each in variables if each["space"] != "shared"]
    announcements = (f"add_constants({c_name(each['name'])}, {_size(each)});" for each in constants)
    text = "\n".join(
        [
            *(f"static {_definition(each)}" for each in constants),
            f"__attribute__((constructor)) static void announce(void) {{ {' '.join(announcements)} }}",
            *(f"{each.heading};" for each in translations),
            *(each.text for each in translations),
        ]
    )
    native.machine()
    longest = max((each.text.count("\n") for each in translations), default=0)
    library = native.library(text, optimise=longest < _LONGEST_OPTIMISED)

    kernels = {each.function.name: each.function for each in translations if each.is_kernel}
    for name, kernel in kernels.items():
        kernel.address = ctypes.cast(library[f"f_{c_name(name)}"], ctypes.c_void_p).value
    return kernels
