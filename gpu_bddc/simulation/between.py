"""Rows of the traces for the ticks within a macro step, at which the model's vectors are not current."""

import numpy as np


def fill_between(times: np.ndarray, values: np.ndarray, sharp: np.ndarray, is_whole: np.ndarray) -> None:
    """In place, in values (rows, columns): their `sharp` parts, and the rest on a line between the whole rows."""
    for column, smooth in enumerate((values - sharp)[is_whole].T):
        values[~is_whole, column] = sharp[~is_whole, column] + np.interp(times[~is_whole], times[is_whole], smooth)
