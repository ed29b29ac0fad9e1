"""One instruction of PTX as a statement of C. What is not listed here is refused, and so are shuffles within a warp."""

import re

_TYPE = re.compile(r"[busf](8|16|32|64)|pred")
_SPECIAL = re.compile(r"%n?(tid|ctaid)\.[xyz]")
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^"}
_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_UNSIGNED_RELATIONS = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}
_TO_INTEGER = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_OF_REALS = {
    "fma": "__builtin_fma{f}({0}, {1}, {2})",
    "abs": "__builtin_fabs{f}({0})",
    "min": "__builtin_fmin{f}({0}, {1})",
    "max": "__builtin_fmax{f}({0}, {1})",
    "neg": "-{0}",
    "rcp": "1 / {0}",
    "sqrt": "__builtin_sqrt{f}({0})",
    "rsqrt": "1 / __builtin_sqrt{f}({0})",
    "ex2": "__builtin_exp2{f}({0})",
    "lg2": "__builtin_log2{f}({0})",
    "copysign": "__builtin_copysign{f}({1}, {0})",
}
_OF_INTEGERS = {
    "abs": "({0} < 0 ? -(u64){0} : {0})",
    "min": "({0} < {1} ? {0} : {1})",
    "max": "({0} > {1} ? {0} : {1})",
    "neg": "-(u64){0}",
    "not": "~{0}",
    "popc": "__builtin_popcountll({0})",
    "clz": "({0} ? __builtin_clzll({0}) - 64 + {bits} : {bits})",
    "shl": "((u32){1} < {bits} ? (u64){0} << (u32){1} : 0)",
    "shr": "((s128){0} >> ((u32){1} < {bits} ? (u32){1} : {bits}))",
    "prmt": "permuted((u64){1} << 32 | {0}, {2})",
    "bfe": "(({type})((u64){0} << ({bits} - {1} - {2})) >> ({bits} - {2}))",
    "bfi": "({1} ^ (({1} ^ (u64){0} << {2}) & (((u128)1 << {3}) - 1) << {2}))",
}
_ATOMICS = {"inc": "old >= {0} ? 0 : old + 1", "add": "old + {0}", "exch": "{0}"}
_SLOW_OPERATIONS = {"div": 8, "rcp": 6, "sqrt": 8}  # in float64 these become so many multiply-adds


def c_type(name):
    return name.replace("b", "u")


def bits(type_):
    return 8 if type_ == "pred" else int(type_[1:])


def c_name(name):
    return name.replace("%", "r_").replace("$", "_")


def _listed(operand):
    return [part.strip() for part in operand.strip("{}()").split(",") if part.strip()]


class Instruction:
    """`registers` gives each register's declared type, and `symbols` each variable's address in C."""

    def __init__(self, text, registers, symbols):
        self._registers = registers
        self._symbols = symbols
        self._guard, words, rest = re.fullmatch(r"(?:@(\S+)\s+)?(\S+)\s*(.*)", text, re.DOTALL).groups()
        self.name, *self._options = words.split(".")
        self._operands = [part.strip() for part in re.findall(r"\{[^}]*\}|\([^)]*\)|[^,\s][^,]*", rest)]
        self._types = [c_type(option) for option in self._options if _TYPE.fullmatch(option)]
        self._type = self._types[-1] if self._types else None
        self._is_fma_downwards = words in ("fma.rm.f32", "fma.rm.ftz.f32")  # which expf has

    def in_c(self):
        if {"rz", "rm", "rp"} & {*self._options} and not self._is_fma_downwards:
            return f'fault("directed rounding in {self.name}, which is not simulated");'
        statement = getattr(self, f"_{self.name}", self._arithmetic)()
        return f"if ({self._read(self._guard, 'pred')}) {{ {statement} }}" if self._guard else statement

    def _read(self, operand, type_):
        if operand[0] == "!":
            return f"!{self._read(operand[1:], type_)}"
        if operand in self._registers:
            value, declared = c_name(operand), self._registers[operand]
        elif operand[:2] in ("0d", "0f"):
            value, declared = f"0x{operand[2:]}ull", "u64"
        else:
            value, declared = self._constant(operand), "u64"

        if declared[0] == "f" and type_[0] != "f":
            value = f"REINTERPRET({declared}, u{bits(declared)}, {value})"
        elif declared[0] != "f" and type_[0] == "f":
            value = f"REINTERPRET(u{bits(type_)}, {type_}, {value})"
        return f"flushed({value})" if type_ == "f32" and "ftz" in self._options else f"(({type_}){value})"

    def _constant(self, operand):
        if _SPECIAL.fullmatch(operand):
            return operand[1:]
        return self._symbols.get(operand) or f"({int(operand.rstrip('U'), 0)}ull)"

    def _write(self, operand, type_, value):
        if operand == "_":
            return ""
        declared = self._registers[operand]
        value = f"({type_})({value})"
        if type_[0] == "f" and declared[0] != "f":
            value = f"REINTERPRET({type_}, u{bits(type_)}, {value})"
        elif type_[0] != "f" and declared[0] == "f":
            value = f"REINTERPRET(u{bits(declared)}, {declared}, {value})"
        return f"{c_name(operand)} = {value};"

    def _inputs(self):
        return [self._read(operand, self._type) for operand in self._operands[1:]]

    def _result(self, value, type_=None):
        return self._write(self._operands[0], type_ or self._type, value)

    # Arithmetic

    def _arithmetic(self):
        inputs = self._inputs()
        if self._is_fma_downwards:
            rounded = self._result("near > exact ? __builtin_nextafterf(near, -__builtin_inff()) : near")
            return "{{ const f64 exact = (f64){} * {} + {}; const f32 near = exact; {} }}".format(*inputs, rounded)
        if self._type[0] == "f":
            form = _OF_REALS.get(self.name) or f"{{0}} {_INFIX[self.name]} {{1}}"
            count = f"flops += {_SLOW_OPERATIONS.get(self.name, 1)};" * (self._type == "f64")
            return count + self._result(form.format(*inputs, f="f" * (self._type == "f32")))
        if self.name in ("mul", "mad", "madc"):
            return self._product(*inputs[:2])
        if self.name in ("add", "sub", "addc", "subc"):
            return self._sum(*inputs)
        if self.name in _INFIX:
            return self._result(f" {_INFIX[self.name]} ".join(inputs))
        if self._type == "pred" and self.name == "not":
            return self._result(f"!{inputs[0]}")
        return self._result(_OF_INTEGERS[self.name].format(*inputs, bits=bits(self._type), type=self._type))

    def _product(self, a, b):
        wide = f"{self._type[0]}{2 * bits(self._type)}"
        type_ = wide if "wide" in self._options else self._type
        product = f"(({wide}){a} * {b} >> {bits(self._type) * ('hi' in self._options)})"
        if self.name == "mul":
            return self._result(product, type_)
        return self._sum(product, self._read(self._operands[3], type_), type_)

    def _sum(self, a, b, type_=None):
        unsigned = f"u{bits(type_ or self._type)}"
        sign = "-" if self.name.startswith("sub") else "+"
        rest = f"{sign} ({unsigned}){b}" + f" {sign} carry" * self.name.endswith("c")
        if "cc" not in self._options:
            return self._result(f"({unsigned}){a} {rest}", type_)
        carry = f"carry = sum >> {bits(unsigned)} & 1;"
        return f"{{ const u128 sum = (u128)({unsigned}){a} {rest}; {carry} {self._result('sum', type_)} }}"

    def _shf(self):
        low, high, shift = self._inputs()
        both = f"((u64){high} << 32 | {low})"
        shift = f"({shift} & 31)" if "wrap" in self._options else f"({shift} < 32 ? {shift} : 32)"
        return self._result(f"{both} << {shift} >> 32" if "l" in self._options else f"{both} >> {shift}")

    def _setp(self):
        a, b = self._inputs()
        relation = _UNSIGNED_RELATIONS.get(self._options[0], self._options[0])
        unordered = f"({a} != {a} || {b} != {b})" if self._type[0] == "f" else "0"
        if relation in ("nan", "num"):
            return self._result("!" * (relation == "num") + unordered, "pred")
        holds = f"{a} {_RELATIONS[relation[:2]]} {b}"
        return self._result(f"{unordered} || {holds}" if relation[2:] else f"!{unordered} && {holds}", "pred")

    def _selp(self):
        a, b, _ = self._inputs()
        return self._result(f"{self._read(self._operands[3], 'pred')} ? {a} : {b}")

    def _cvt(self):
        wanted, given = self._types
        (value,) = self._inputs()
        for option in _TO_INTEGER.keys() & self._options:
            value = f"__builtin_{_TO_INTEGER[option]}({value})"
        if given[0] == "f" and wanted[0] != "f":
            limit = f"((s128)1 << {bits(wanted) - (wanted[0] == 's')})"
            value = f"saturated({value}, {f'-{limit}' if wanted[0] == 's' else 0}, {limit} - 1)"
        elif "sat" in self._options:
            assert wanted[0] == "f"
            value = f"__builtin_fmin(__builtin_fmax({value}, 0), 1)"
        return self._result(value, wanted)

    def _mov(self):
        target, source = self._operands
        if target[0] != "{" and source[0] != "{":
            return self._result(*self._inputs())
        parts = _listed(target if target[0] == "{" else source)
        width = bits(self._type) // len(parts)
        if target[0] == "{":
            whole = self._read(source, self._type)
            return "".join(self._write(part, f"u{width}", f"{whole} >> {k * width}") for k, part in enumerate(parts))
        shifted = (f"(u64){self._read(part, f'u{width}')} << {k * width}" for k, part in enumerate(parts))
        return self._result(" | ".join(shifted))

    # Memory

    def _pointer(self, operand, count, writes):
        start, _, offset = operand.strip("[]").partition("+")
        address = f"{self._read(start, 'u64')} + ({offset or 0}ll)"
        size = count * bits(self._type) // 8
        if {"param", "local", "const"} & {*self._options}:
            return f"{self._type}* at = (void*)({address});"
        if "shared" in self._options:
            return f"{self._type}* at = in_shared((u32)({address}), {size}, {writes});"
        check = "in_global" if "global" in self._options else "in_any"
        return f"{self._type}* at = {check}({address}, {size}, {writes});"

    def _ld(self):
        targets = _listed(self._operands[0])
        loads = "".join(self._write(target, self._type, f"at[{k}]") for k, target in enumerate(targets))
        return f"{{ {self._pointer(self._operands[1], len(targets), 0)} {loads} }}"

    def _st(self):
        sources = _listed(self._operands[1])
        stores = "".join(f"at[{k}] = {self._read(source, self._type)};" for k, source in enumerate(sources))
        return f"{{ {self._pointer(self._operands[0], len(sources), 1)} {stores} }}"

    def _atom(self):
        (operation,) = _ATOMICS.keys() & self._options
        new = _ATOMICS[operation].format(self._read(self._operands[2], self._type))
        return (
            f"{{ {self._pointer(self._operands[1], 1, 1)} {self._type} old = *at; *at = {new}; {self._result('old')} }}"
        )

    def _cvta(self):
        (address,) = self._inputs()
        if "shared" in self._options:
            address += f" {'-' if 'to' in self._options else '+'} (u64)shared_memory"
        return self._result(address)

    # Control

    def _bra(self):
        return f"goto {c_name(self._operands[0])};"

    def _ret(self):
        return "operations += flops; return;"

    def _bar(self):
        assert "warp" not in self._options
        return "barrier();"

    def _membar(self):
        return ";"

    def _trap(self):
        return 'fault("a trap");'

    def _call(self):
        (function,) = (operand for operand in self._operands if operand[0] != "(")
        if function == "__assertfail":
            return 'fault("a failed assertion");'
        names = [name for operand in self._operands if operand[0] == "(" for name in _listed(operand)]
        return f"f_{c_name(function)}((char*[]){{{', '.join(f'(char*){self._symbols[name]}' for name in names)}}});"

    _exit = _ret
    _barrier = _bar
    _fence = _membar
