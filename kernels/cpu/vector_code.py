"""LLVM IR for a pointwise program: its loads, stores and table look-ups. vector_math.py has its arithmetic."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

from llvmlite import ir
from numba.core.cgutils import for_range

from .simd import emit_prefetch
from .vector_math import NARROW, WIDE, WIDTH, Arithmetic, Format

I32 = ir.IntType(32)
I64 = ir.IntType(64)
POINTER = WIDE.scalar.as_pointer()
_MASK = ir.IntType(WIDTH)
_VECTORS_AHEAD = 3  # to prefetch in each row: a model has more rows than the hardware's prefetcher follows


def write_module(source: Any) -> str:
    """It defines void run(begin, end, data, stride, table, step, time, repeats), for the vectors begin to end.

    data: (rows, stride). table: (voltages, table_columns).
    """
    module = ir.Module()
    signature = ir.FunctionType(ir.VoidType(), [I64, I64, POINTER, I64, POINTER, WIDE.scalar, WIDE.scalar, I64])
    function = ir.Function(module, signature, "run")
    begin, end, data, stride, table, step, time, repeats = function.args

    builder = ir.IRBuilder(function.append_basic_block())
    with for_range(builder, end, start=begin) as vector, for_range(builder, repeats) as repeat:
        now = builder.fadd(time, builder.fmul(builder.sitofp(repeat.index, WIDE.scalar), step))
        row = partial(address, builder, data, stride, vector=vector.index)
        cells = Vector(builder, source, row, table, {"step": step, "time": now})
        if source.tabulated is None:
            cells.write(source.exact)
        else:
            with builder.if_else(cells.is_on_grid(), likely=True) as (then, otherwise):
                with then:
                    cells.write(source.tabulated)
                with otherwise:
                    cells.write(source.exact, is_rare=True)
    builder.ret_void()
    return str(module)


def address(builder: Any, rows: Any, stride: Any, row: int, vector: Any) -> Any:
    return builder.gep(rows, [builder.add(builder.mul(stride, I64(row)), builder.mul(vector, I64(WIDTH)))])


class Vector:
    """Writes the code for one vector of cells. `row` gives the address of their values in a row."""

    def __init__(
        self,
        builder: Any,
        source: Any,
        row: Callable[[int], Any],
        table: Any,
        scalars: dict[str, Any],
        controls: Any = None,
    ) -> None:
        self._builder = builder
        self._arithmetic = Arithmetic(builder)
        self._source = source
        self._row = row
        self._form = NARROW if source.is_mixed else WIDE  # of the table
        self._table = builder.bitcast(table, self._form.scalar.as_pointer())
        self._controls = controls
        self._scalars = scalars
        self._looked_up: dict[int, list[Any]] = {}

    @cached_property
    def _position(self) -> Any:
        """(v - low) / spacing."""
        grid, real = self._source.grid, self._form.real
        v = self._load(self._row(0))
        v = self._arithmetic.narrow(v) if self._source.is_mixed else v
        return self._builder.fmul(self._builder.fsub(v, real(grid.low)), real(1 / grid.spacing))

    def is_on_grid(self) -> Any:
        """Whether there is a table, all of the voltages lie in its range, and no cell asks for the exact code."""
        builder, real = self._builder, self._form.real
        above_start = builder.fcmp_ordered(">=", self._position, real(0))
        below_end = builder.fcmp_ordered("<", self._position, real(self._source.grid.size - 1))
        fits = builder.and_(above_start, below_end)
        if (row := self._source.asks_for_exact) is not None:
            fits = builder.and_(fits, builder.fcmp_unordered(">=", self._load(self._row(row)), WIDE.real(0)))
        inside = builder.bitcast(fits, _MASK)
        has_table = builder.icmp_unsigned("!=", self._table, self._table.type(None))
        return builder.and_(builder.icmp_unsigned("==", inside, _MASK(-1)), has_table)

    def any_is_positive(self, row: int) -> Any:
        is_positive = self._builder.fcmp_ordered(">", self._load(self._row(row)), WIDE.real(0))
        return self._builder.icmp_unsigned("!=", self._builder.bitcast(is_positive, _MASK), _MASK(0))

    def prefetch(self, row: int, vectors_ahead: int) -> None:
        emit_prefetch(self._builder, self._builder.gep(self._row(row), [I64(vectors_ahead * WIDTH)]))

    def write(self, instructions: Sequence[tuple], is_rare: bool = False) -> None:
        values: list[Any] = []
        for instruction in instructions:
            values.append(self.value(instruction, values.__getitem__, is_rare))
            if instruction[0] == "load" and not is_rare:
                self.prefetch(instruction[1], _VECTORS_AHEAD)

    def value(self, instruction: tuple, value_of: Callable[[int], Any], is_rare: bool = False) -> Any:
        builder = self._builder
        operation, *arguments = instruction
        if operation == "constant":
            return WIDE.real(arguments[0])
        if operation in self._scalars:
            return self._splat(self._scalars[operation])
        if operation == "control":
            return self._splat(builder.load(builder.gep(self._controls, [I64(arguments[0])])))
        if operation == "load":
            return self._load(self._row(arguments[0]))
        if operation == "store":
            target = builder.bitcast(self._row(arguments[0]), WIDE.vector.as_pointer())
            return builder.store(value_of(arguments[1]), target, align=8)
        if operation == "table":
            group, column = divmod(arguments[0], WIDTH)
            if group not in self._looked_up:
                self._looked_up[group] = self._look_up(group)
            return self._looked_up[group][column]

        operands = list(map(value_of, arguments))
        if is_rare and operation in ("exp", "log"):
            return self._arithmetic.called(operation, *operands)
        if hasattr(self._arithmetic, operation):
            return getattr(self._arithmetic, operation)(*operands)
        return self._arithmetic.intrinsic(operation, *operands)

    def _look_up(self, group: int) -> list[Any]:
        """Interpolate eight columns for each cell with plain loads, then transpose: cheaper than 16 gathers."""
        builder = self._builder
        arithmetic = self._arithmetic
        row_length = I32(self._source.table_columns)
        rows = builder.fptosi(self._position, ir.VectorType(I32, WIDTH))
        fractions = builder.fsub(self._position, builder.sitofp(rows, self._form.vector))
        starts = builder.mul(rows, rows.type([row_length] * WIDTH))

        of_cells = []
        for lane in range(WIDTH):
            row = builder.gep(self._table, [builder.zext(builder.extract_element(starts, I32(lane)), I64)])
            first = builder.gep(row, [I32(group * WIDTH)])
            below = self._load(first, self._form)
            above = self._load(builder.gep(first, [row_length]), self._form)
            fraction = self._shuffle(fractions, fractions, [lane] * WIDTH)
            # below + fraction (above - below)
            of_cells.append(arithmetic.add(below, arithmetic.mul(fraction, arithmetic.sub(above, below))))
        return self._transposed(of_cells)

    def _transposed(self, vectors: list[Any]) -> list[Any]:
        """Of eight vectors. Each round swaps one bit of a vector's number with that bit of the lane."""
        for bit in (1, 2, 4):
            lanes_of_lower = [lane + (WIDTH - bit if lane & bit else 0) for lane in range(WIDTH)]
            vectors = [
                self._shuffle(vectors[k & ~bit], vectors[k | bit], [lane + (k & bit) for lane in lanes_of_lower])
                for k in range(WIDTH)
            ]
        return vectors

    def _load(self, first: Any, form: Format = WIDE) -> Any:
        return self._builder.load(self._builder.bitcast(first, form.vector.as_pointer()), align=form.bits // 8)

    def _shuffle(self, a: Any, b: Any, lanes: list[int]) -> Any:
        """Lanes from WIDTH on are those of b."""
        return self._builder.shuffle_vector(a, b, ir.VectorType(I32, WIDTH)(lanes))

    def _splat(self, scalar: Any) -> Any:
        first = self._builder.insert_element(WIDE.real(0), scalar, I32(0))
        return self._shuffle(first, first, [0] * WIDTH)
