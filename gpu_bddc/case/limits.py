"""How large a case may be. Each limit is far above any real study, and turns a slip into a message at once."""

from ..ionic.single_cell import MOST_STEPS

STEPS = MOST_STEPS
FRAMES = 999_999  # their files have six digits
PULSES = 2_000_000
STAIRS = 20_000_000  # of one stimulus with a shape, in all its pulses
ROWS_OF_A_SOLUTION = 10_000_000  # of an eikonal one's traces, which are in memory
SUBDOMAINS = 100_000_000  # enough for ten thousand million unknowns
NESTING = 32  # of tables and lists; a case needs 5


def require_within(count: float, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(f"that makes {count:.3g} {what}, and the limit is {limit:,}")
