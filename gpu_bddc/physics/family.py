"""What a set-up may know of the other cases of a study."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..case.schema import Case


@dataclass(frozen=True)
class Family:
    """The model will also run these `cases`, which differ only in the values of cells and pulses.

    The `lender` is a model that is no longer used, and had the same mesh, fibres, selections and electrodes.
    """

    cases: Sequence[Case] = ()
    lender: Any = None
