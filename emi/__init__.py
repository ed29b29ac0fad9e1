"""The cell-by-cell (EMI) model: extracellular space, membranes and intracellular spaces."""

from .scheme import Emi as build

__all__ = ["build"]
