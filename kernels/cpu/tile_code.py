"""LLVM IR for a program on the tiles that are due.

A detailed cell has thousands of instructions, and a processor decodes those more slowly than it computes. So they are
cut into short *segments*, each of which loops over a *batch* of vectors, and leaves its results in a scratch array.
"""

import platform
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core.cgutils import alloca_once, alloca_once_value, for_range

from ..instructions import INPUTS, narrow_ones, operands, order_of
from ..layout import RUN, TILE
from .vector_code import I32, I64, POINTER, Vector, address
from .vector_math import NARROW, WIDE, WIDTH

_BATCH = 4  # vectors
_SEGMENT = 64  # instructions
_IS_X86 = platform.machine() in ("x86_64", "AMD64")
_DENORMALS_ARE_ZERO = 0x8040  # the bits of MXCSR for results and for arguments


def write_tile_module(source: Any) -> str:
    """Of void run(begin, end, member, members, data, stride, table, controls, time, age, slots, slot_stride, due).

    The first four are those of `Team.run_on_tiles`. slots: (source.slot_rows, slot_stride). due: int32 (tiles,).
    Without a table, it computes exactly.
    """
    module = ir.Module()
    parameters = [*[I64] * 4, POINTER, I64, POINTER, POINTER, *[WIDE.scalar] * 2, POINTER, I64, I32.as_pointer()]
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), parameters), "run")
    *share, data, stride, table, controls, time, age, slots, slot_stride, due = function.args
    builder = ir.IRBuilder(function.append_basic_block())

    def cells_of(vector: Any) -> Vector:
        def row(number: int) -> Any:
            if number < source.slot_rows:
                return address(builder, slots, slot_stride, number, vector)
            return address(builder, data, stride, number - source.slot_rows, vector)

        return Vector(builder, source, row, table, {"time": time, "age": age}, controls)

    waiting, batch = _List(builder), _List(builder)
    with _without_denormals(builder, source.is_mixed and _IS_X86), _refilled(builder, waiting, share, due):
        with waiting.taken() as vector:
            if source.tabulated is None:
                batch.append(vector)
            else:
                with builder.if_else(cells_of(vector).is_on_grid(), likely=True) as (then, otherwise):
                    with then:
                        batch.append(vector)
                    with otherwise:
                        cells = cells_of(vector)
                        cells.write(source.exact, is_rare=True)
                        _wait_again(builder, source, cells, waiting, vector)
        _Segments(builder, source.tabulated or source.exact).write(batch, cells_of)
        with batch.taken() as vector:
            _wait_again(builder, source, cells_of(vector), waiting, vector)
    builder.ret_void()
    return str(module)


class _List:
    """Of the numbers of at most a batch of vectors."""

    def __init__(self, builder: Any) -> None:
        self._builder = builder
        self._items = alloca_once(builder, I64, _BATCH)
        self._length = alloca_once_value(builder, I64(0))

    def length(self) -> Any:
        return self._builder.load(self._length)

    def append(self, vector: Any) -> None:
        length = self.length()
        self._builder.store(vector, self._builder.gep(self._items, [length]))
        self._builder.store(self._builder.add(length, I64(1)), self._length)

    def item(self, place: Any) -> Any:
        return self._builder.load(self._builder.gep(self._items, [place]))

    @contextmanager
    def taken(self) -> Iterator[Any]:
        """A loop that empties it. Each item may be appended again."""
        length = self.length()
        self._builder.store(I64(0), self._length)
        with for_range(self._builder, length) as loop:
            yield self.item(loop.index)


def _wait_again(builder: Any, source: Any, cells: Vector, waiting: _List, vector: Any) -> None:
    if source.repeats_while is not None:
        with builder.if_then(cells.any_is_positive(source.repeats_while), likely=False):
            waiting.append(vector)


@contextmanager
def _refilled(builder: Any, waiting: _List, share: Sequence[Any], due: Any) -> Iterator[None]:
    """A loop that fills the list with the vectors of the next due tiles, for as long as any wait."""
    vectors = TILE // WIDTH
    begin, end, member, members = share
    next_place = alloca_once_value(builder, begin)
    ask, take, test, work, done = (builder.append_basic_block() for _ in range(5))
    builder.branch(ask)

    builder.position_at_end(ask)
    place = builder.load(next_place)
    has_room = builder.icmp_signed("<=", waiting.length(), I64(_BATCH - vectors))
    builder.cbranch(builder.and_(has_room, builder.icmp_signed("<", place, end)), take, test)

    builder.position_at_end(take)
    builder.store(builder.add(place, I64(1)), next_place)
    run = builder.add(builder.mul(builder.udiv(place, I64(RUN)), members), member)
    tile = builder.add(builder.mul(run, I64(RUN)), builder.urem(place, I64(RUN)))
    with builder.if_then(builder.icmp_signed("!=", builder.load(builder.gep(due, [tile])), I32(0))):
        for k in range(vectors):
            waiting.append(builder.add(builder.mul(tile, I64(vectors)), I64(k)))
    builder.branch(ask)

    builder.position_at_end(test)
    builder.cbranch(builder.icmp_signed(">", waiting.length(), I64(0)), work, done)

    builder.position_at_end(work)
    yield
    builder.branch(ask)
    builder.position_at_end(done)


@contextmanager
def _without_denormals(builder: Any, is_wanted: bool) -> Iterator[None]:
    """Products of closed gates get that small in float32, and each would cost an x86 processor 100 cycles."""
    if not is_wanted:
        yield
        return
    before, during = builder.alloca(I32), builder.alloca(I32)
    signature = ir.FunctionType(ir.VoidType(), [before.type])
    store, load = (ir.Function(builder.module, signature, f"llvm.x86.sse.{verb}mxcsr") for verb in ("st", "ld"))
    builder.call(store, [before])
    builder.store(builder.or_(builder.load(before), I32(_DENORMALS_ARE_ZERO)), during)
    builder.call(load, [during])
    yield
    builder.call(load, [before])


class _Segments:
    """The first looks up the table, and the last stores. What is cheap is computed anew by each that needs it.

    That is the inputs, and in mixed precision also all that is wide.
    """

    def __init__(self, builder: Any, instructions: Sequence[tuple]) -> None:
        self._builder = builder
        self._instructions = instructions
        narrow = narrow_ones(instructions)
        self._form = NARROW if narrow else WIDE

        def numbers_of(*operations: str) -> list[int]:
            return [number for number, each in enumerate(instructions) if each[0] in operations]

        looked_up = sorted(numbers_of("table"), key=instructions.__getitem__)
        stores = numbers_of("store")
        constants = set(numbers_of("constant"))
        cheap = set(numbers_of(*INPUTS)) - set(looked_up)
        cheap |= {number for number in numbers_of("narrow") if instructions[number][1] in constants}
        cheap |= (set(range(len(instructions))) - narrow) if narrow else set()
        self._cheap = cheap - set(stores)

        left_out = cheap.union(looked_up, stores)
        order, _ = order_of({k: self._needs(k) for k in range(len(instructions)) if k not in left_out})
        middle = [order[start : start + _SEGMENT] for start in range(0, len(order), _SEGMENT)]
        self._segments = [each for each in (looked_up, *middle, stores) if each]
        self._places = self._share_scratch()

    def _needs(self, number: int) -> set[int]:
        """Its operands, with the cheap ones replaced by what those need."""
        found = operands(self._instructions[number])
        return set().union(*(self._needs(each) if each in self._cheap else {each} for each in found))

    def _share_scratch(self) -> dict[int, int]:
        """A place for each value that a later segment needs. It is free again after the last of those."""
        last_use = {each: k for k, segment in enumerate(self._segments) for n in segment for each in self._needs(n)}
        places: dict[int, int] = {}
        taken_until: list[int] = []
        for k, segment in enumerate(self._segments):
            free = [place for place, until in enumerate(taken_until) if until < k]
            for number in (each for each in segment if last_use.get(each, k) > k):
                places[number] = free.pop() if free else len(taken_until)
                taken_until[places[number] : places[number] + 1] = [last_use[number]]
        return places

    def write(self, batch: _List, cells_of: Callable[[Any], Vector]) -> None:
        builder = self._builder
        size = max(self._places.values(), default=0) + 1
        scratch = alloca_once(builder, self._form.vector, _BATCH * size)
        prefetched: set[int] = set()
        for segment in self._segments:
            with for_range(builder, batch.length()) as loop:
                own = builder.gep(scratch, [builder.mul(loop.index, I64(size))])
                self._write_segment(segment, cells_of(batch.item(loop.index)), own, prefetched)

    def _write_segment(self, segment: list[int], cells: Vector, scratch: Any, prefetched: set[int]) -> None:
        builder, instructions = self._builder, self._instructions
        values: dict[int, Any] = {}

        def value_of(number: int) -> Any:
            if number not in values:
                operation, *arguments = instructions[number]
                if number not in self._cheap:
                    values[number] = builder.load(builder.gep(scratch, [I64(self._places[number])]))
                    return values[number]
                values[number] = cells.value(instructions[number], value_of)
                if operation == "load" and number not in prefetched:
                    prefetched.add(number)
                    cells.prefetch(arguments[0], _BATCH)
            return values[number]

        loads = {each[1]: number for number, each in enumerate(instructions) if each[0] == "load"}
        for number in segment:
            operation, *arguments = instructions[number]
            if operation == "store" and arguments[0] in loads:
                value_of(loads[arguments[0]])  # a later store may need what the row had
            values[number] = cells.value(instructions[number], value_of)
            if number in self._places:
                builder.store(values[number], builder.gep(scratch, [I64(self._places[number])]))
