"""LLVM IR for a pointwise program: its loops, loads, stores and table look-ups. vector_math.py has its arithmetic."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from llvmlite import ir
from numba.core.cgutils import for_range

from ..layout import TILE
from .simd import emit_prefetch
from .vector_math import REALS, WIDTH, Arithmetic, real

_DOUBLE = ir.DoubleType()
_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_VECTORS_AHEAD = 3  # to prefetch in each row: a model has more rows than the hardware's prefetcher follows


def write_module(source: Any) -> str:
    """It defines void run(begin, end, data, stride, table, step, time, repeats), for the vectors begin to end.

    data: (rows, stride). table: (voltages, table_columns).
    """
    module = ir.Module()
    pointer = _DOUBLE.as_pointer()
    signature = ir.FunctionType(ir.VoidType(), [_I64, _I64, pointer, _I64, pointer, _DOUBLE, _DOUBLE, _I64])
    function = ir.Function(module, signature, "run")
    begin, end, data, stride, table, step, time, repeats = function.args

    builder = ir.IRBuilder(function.append_basic_block())
    with for_range(builder, end, start=begin) as vector, for_range(builder, repeats) as repeat:
        first_cell = builder.mul(vector.index, _I64(WIDTH))
        now = builder.fadd(time, builder.fmul(builder.sitofp(repeat.index, _DOUBLE), step))
        address = partial(_address, builder, data, stride, first_cell=first_cell)
        _StepWriter(builder, source, address, table, {"step": step, "time": now}).write()
    builder.ret_void()
    return str(module)


def write_tile_module(source: Any) -> str:
    """It defines void run(begin, end, data, stride, table, controls, time, age, slots, slot_stride, due), for tiles.

    slots: (source.slot_rows, slot_stride). due: int32 (tiles,).
    """
    module = ir.Module()
    pointer = _DOUBLE.as_pointer()
    parameters = [_I64, _I64, pointer, _I64, pointer, pointer, _DOUBLE, _DOUBLE, pointer, _I64, _I32.as_pointer()]
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), parameters), "run")
    begin, end, data, stride, table, controls, time, age, slots, slot_stride, due = function.args

    builder = ir.IRBuilder(function.append_basic_block())
    vectors_per_tile = _I64(TILE // WIDTH)
    with for_range(builder, builder.mul(end, vectors_per_tile), start=builder.mul(begin, vectors_per_tile)) as vector:
        first_cell = builder.mul(vector.index, _I64(WIDTH))
        tile = builder.udiv(vector.index, vectors_per_tile)

        def address(row: int) -> Any:
            if row < source.slot_rows:
                return _address(builder, slots, slot_stride, row, first_cell)
            return _address(builder, data, stride, row - source.slot_rows, first_cell)

        again, done = function.append_basic_block(), function.append_basic_block()
        builder.cbranch(builder.icmp_signed("!=", builder.load(builder.gep(due, [tile])), _I32(0)), again, done)
        builder.position_at_end(again)
        writer = _StepWriter(builder, source, address, table, {"time": time, "age": age}, controls)
        writer.write()
        if source.repeats_while is None:
            builder.branch(done)
        else:
            builder.cbranch(writer.any_is_positive(source.repeats_while), again, done).set_weights([1, 99])
        builder.position_at_end(done)
    builder.ret_void()
    return str(module)


def _address(builder: Any, rows: Any, stride: Any, row: int, first_cell: Any) -> Any:
    return builder.gep(rows, [builder.add(builder.mul(stride, _I64(row)), first_cell)])


class _StepWriter:
    """Writes one step of one vector of cells. `row` gives the address of their values in a row."""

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
        self._table = table
        self._controls = controls
        self._scalars = {name: self._splat(value) for name, value in scalars.items()}

    def write(self) -> None:
        """Use the table if all eight voltages lie in its range."""
        builder = self._builder
        if self._source.tabulated is None:
            self._write(self._source.exact)
            return

        # position = (v - low) / spacing
        grid = self._source.grid
        v = self._load(self._row(0))
        position = builder.fmul(builder.fsub(v, real(grid.low)), real(1 / grid.spacing))

        above_start = builder.fcmp_ordered(">=", position, real(0))
        below_end = builder.fcmp_ordered("<", position, real(grid.size - 1))
        mask_type = ir.IntType(WIDTH)
        inside = builder.bitcast(builder.and_(above_start, below_end), mask_type)
        all_inside = builder.icmp_unsigned("==", inside, mask_type(-1))
        with builder.if_else(all_inside, likely=True) as (then, otherwise):
            with then:
                self._write(self._source.tabulated, position)
            with otherwise:
                self._write(self._source.exact)

    def any_is_positive(self, row: int) -> Any:
        is_positive = self._builder.fcmp_ordered(">", self._load(self._row(row)), real(0))
        mask_type = ir.IntType(WIDTH)
        return self._builder.icmp_unsigned("!=", self._builder.bitcast(is_positive, mask_type), mask_type(0))

    def _write(self, instructions: Sequence[tuple], position: Any = None) -> None:
        builder = self._builder
        values: list[Any] = []
        looked_up: dict[int, list[Any]] = {}
        for operation, *arguments in instructions:
            if operation == "constant":
                result = real(arguments[0])
            elif operation in self._scalars:
                result = self._scalars[operation]
            elif operation == "control":
                result = self._splat(builder.load(builder.gep(self._controls, [_I64(arguments[0])])))
            elif operation == "load":
                address = self._row(arguments[0])
                result = self._load(address)
                emit_prefetch(builder, builder.gep(address, [_I64(_VECTORS_AHEAD * WIDTH)]))
            elif operation == "store":
                row, value = arguments
                address = builder.bitcast(self._row(row), REALS.as_pointer())
                result = builder.store(values[value], address, align=8)
            elif operation == "table":
                group, column = divmod(arguments[0], WIDTH)
                if group not in looked_up:
                    looked_up[group] = self._look_up(group, position)
                result = looked_up[group][column]
            elif hasattr(self._arithmetic, operation):
                result = getattr(self._arithmetic, operation)(*(values[k] for k in arguments))
            else:
                result = self._arithmetic.intrinsic(operation, *(values[k] for k in arguments))
            values.append(result)

    def _look_up(self, group: int, position: Any) -> list[Any]:
        """Interpolate eight columns for each cell with plain loads, then transpose: cheaper than 16 gathers."""
        builder = self._builder
        arithmetic = self._arithmetic
        row_length = _I32(self._source.table_columns)
        rows = builder.fptosi(position, ir.VectorType(_I32, WIDTH))
        fractions = builder.fsub(position, builder.sitofp(rows, REALS))

        of_cells = []
        for lane in range(WIDTH):
            row_start = builder.mul(builder.extract_element(rows, _I32(lane)), row_length)
            address = builder.gep(self._table, [builder.add(row_start, _I32(group * WIDTH))])
            below = self._load(address)
            above = self._load(builder.gep(address, [row_length]))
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

    def _load(self, address: Any) -> Any:
        return self._builder.load(self._builder.bitcast(address, REALS.as_pointer()), align=8)

    def _shuffle(self, a: Any, b: Any, lanes: list[int]) -> Any:
        """Lanes from WIDTH on are those of b."""
        return self._builder.shuffle_vector(a, b, ir.VectorType(_I32, WIDTH)(lanes))

    def _splat(self, scalar: Any) -> Any:
        first = self._builder.insert_element(real(0), scalar, _I32(0))
        return self._shuffle(first, first, [0] * WIDTH)
