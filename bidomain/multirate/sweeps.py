"""How implicit a tile's diffusion is, and how many Chebyshev sweeps it needs, from a bound on its spectrum."""

import numpy as np

# The trapezoidal rule lets stiff modes ring, and Bidomain's explicit correction would then make them grow.
_HALF_WAY_TO_BDF2 = 6  # step times the fastest rate of diffusion

# Of a change in the diffusion rate, the sweeps leave this part to the next step. That is stable up to 1/7.
_REMAINDER = 0.06


def counts_and_horizons(stiffest: np.ndarray, least_mass: float, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For steps (levels,) in ms, and tiles whose rows reach `stiffest` (tiles,) per ms. Both are (levels, tiles).

    A mode whose mass is below `least_mass` is still damped, only less.
    """
    h = steps[:, None]
    z = h * stiffest
    horizons = h * (1 + z**2 / (z**2 + _HALF_WAY_TO_BDF2**2) / 2)

    # m sweeps leave 1 / cosh(m acosh(centre / radius)).
    low = least_mass / (1 + (h - h**2 / (2 * horizons)) * stiffest)
    with np.errstate(divide="ignore"):
        gain_of_a_sweep = np.arccosh((1 + low) / (1 - low))
    return np.ceil(np.arccosh(1 / _REMAINDER) / gain_of_a_sweep).clip(min=1), horizons
