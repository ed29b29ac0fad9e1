"""What the code generators ask of a program's instructions. gpu_bddc.ionic.program says what those are."""

from collections.abc import Iterable, Mapping, Sequence

from .ordering import thrifty_order

INPUTS = ("constant", "load", "table", "control", "step", "time", "age")


def operands(instruction: tuple) -> Sequence[int]:
    if instruction[0] in INPUTS:
        return ()
    return instruction[2:] if instruction[0] == "store" else instruction[1:]


def narrow_ones(instructions: Sequence[tuple]) -> set[int]:
    """Those whose results are float32, as in gpu_bddc.ionic.narrowing. There are none without a conversion."""
    is_mixed = any(operation == "narrow" for operation, *_ in instructions)
    found: set[int] = set()
    for number, instruction in enumerate(instructions if is_mixed else ()):
        inherits = instruction[0] != "widen" and any(each in found for each in operands(instruction)[-1:])
        if inherits or instruction[0] in ("narrow", "table"):
            found.add(number)
    return found


def order_of(needs: Mapping[int, Iterable[int]]) -> tuple[list[int], int]:
    """A thrifty order of some instructions, given what each needs; and the most of their values that it keeps alive."""
    numbers = list(needs)
    index = {number: k for k, number in enumerate(numbers)}
    order, alive = thrifty_order([sorted({index[k] for k in each if k in index}) for each in needs.values()])
    return [numbers[k] for k in order], alive
