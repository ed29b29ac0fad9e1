"""One shape for all action potentials, and what electrodes see of those.

A site has v(t) = rest + rise(t - t_a, APD). The sum over the sites, with an electrode's weights, is a convolution for
each APD. So the weights are shared out among the nearest points of a grid in t_a and APD, and no v is ever formed.
"""

from math import ceil
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import fft

from gpu_bddc.errors import InputError

_APD90 = 0.9
_LONGEST_UPSTROKE = 0.05  # of the APD90: a later peak is a dome
_SAMPLES_IN_AN_UPSTROKE = 10  # from 10 to 90%
_SAMPLING = (0.02, 0.1)  # ms, at least and at most
_APD_SPACING = 0.01  # in its logarithm
_ELECTRODES_AT_ONCE = 16


def usual_points() -> np.ndarray:
    """Of human ventricular muscle, with an APD90 of about 280 ms."""
    times = np.concatenate([np.arange(-6, 6, 0.05), np.arange(6, 400.5, 1)])
    rise, fall = (1 + np.tanh(times)) / 2, (1 - np.tanh((times - 251.5) / 30)) / 2
    return np.column_stack([times, -85 + 110 * rise * (1 - times.clip(min=0) / 1200) * fall])


class ActionPotential:
    """Through points (n, 2) of time and v. Its own time counts from half way up. `duration` is its APD90.

    For another APD90, all that follows the upstroke is stretched.
    """

    def __init__(self, points: np.ndarray) -> None:
        times, v = points.T
        self.rest = float(v[0])
        self._rise = v - v[0]
        self._top = int(v.argmax())
        self._times = times - self._crossing(times, 0.5, falls=False)
        self.duration = self._crossing(self._times, 1 - _APD90, falls=True)
        self._fixed = min(self._times[self._top], _LONGEST_UPSTROKE * self.duration)
        upstroke = self._crossing(times, 0.9, falls=False) - self._crossing(times, 0.1, falls=False)
        self._sampling = float(np.clip(upstroke / _SAMPLES_IN_AN_UPSTROKE, *_SAMPLING))

    def _crossing(self, times: np.ndarray, fraction: float, falls: bool) -> float:
        """The first of that fraction of its height, before the peak or after it."""
        excess = np.append(self._rise, 0) - fraction * self._rise[self._top]
        times = np.append(times, times[-1])
        after = self._top + (excess[self._top :] <= 0).argmax() if falls else (excess >= 0).argmax()
        return float(
            times[after] - excess[after] / (excess[after] - excess[after - 1]) * (times[after] - times[after - 1])
        )

    def require_room(self, shortest: float) -> None:
        if not shortest > 2 * self._fixed:
            raise InputError(f"ap_duration must be above {2 * self._fixed:.3g} ms for this upstroke, not {shortest:g}")

    def _stretch(self, apd: Any) -> Any:
        return (apd - self._fixed) / (self.duration - self._fixed)

    def rise(self, age: np.ndarray, apd: np.ndarray | float) -> np.ndarray:
        """v - rest, so long after the activation."""
        own = np.where(age > self._fixed, self._fixed + (age - self._fixed) / self._stretch(apd), age)
        return np.interp(own, self._times, self._rise, right=0.0)

    def time_to(self, recovery: float, apd: np.ndarray) -> np.ndarray:
        """From the activation until that fraction of the height is undone."""
        return self._fixed + (self._crossing(self._times, 1 - recovery, True) - self._fixed) * self._stretch(apd)

    def length(self, apd: float) -> float:
        """From the activation to its last point."""
        return float(self._fixed + (self._times[-1] - self._fixed) * self._stretch(apd))

    def sums(self, weights: np.ndarray, activation: np.ndarray, apd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Times (n,), and the sums (n, electrodes) of weights (sites, electrodes) times the rise. It is 0 beyond them.

        A site with an infinite activation (sites,) adds nothing. The grid is the same on all ranks.
        """
        is_reached = activation < np.inf
        if not is_reached.any():
            return np.zeros(1), np.zeros((1, weights.shape[1]))
        step = self._sampling
        levels = np.log(apd / self.duration) / _APD_SPACING
        lowest = int(np.floor(levels.min()))
        tick, late = np.divmod(np.where(is_reached, activation / step, 0), 1)
        level, long = np.divmod(levels - lowest, 1)
        ticks, count = int(tick.max()) + 2, int(level.max()) + 2
        shares = np.stack([(1 - long) * (1 - late), (1 - long) * late, long * (1 - late), long * late], axis=1)
        rows = (level * ticks + tick).astype(np.int64)[:, None] + [0, 1, ticks, ticks + 1]
        entries = (shares * is_reached[:, None]).ravel(), rows.ravel(), 4 * np.arange(len(rows) + 1)
        to_grid = sp.csc_array(entries, (count * ticks, len(rows)))

        durations = self.duration * np.exp(_APD_SPACING * (lowest + np.arange(count)))
        ages = step * np.arange(-ceil(-self._times[0] / step), ceil(self.length(durations[-1]) / step) + 1)
        size = ticks + len(ages)
        padded = fft.next_fast_len(size, real=True)
        used = np.unique(level[is_reached].astype(int)[:, None] + [0, 1])
        shapes = fft.rfft(self.rise(ages, durations[used, None]), padded)
        sums = []
        for first in range(0, weights.shape[1], _ELECTRODES_AT_ONCE):
            on_grid = (to_grid @ weights[:, first : first + _ELECTRODES_AT_ONCE]).reshape(count, ticks, -1)
            spectrum = sum(shape * fft.rfft(on_grid[each].T, padded) for each, shape in zip(used, shapes))
            sums.append(fft.irfft(spectrum, padded)[:, :size])
        return ages[0] + step * np.arange(size), np.vstack(sums).T
