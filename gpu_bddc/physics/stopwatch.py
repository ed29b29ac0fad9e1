"""Where a run's time goes."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """Seconds by activity: `with watch("assembly"): ...`. An inner activity is not counted in the outer one."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._counted = 0.0

    @contextmanager
    def __call__(self, activity: str) -> Iterator[None]:
        start = time.perf_counter()
        counted_before = self._counted
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            in_inner_activities = self._counted - counted_before
            self.seconds[activity] += elapsed - in_inner_activities
            self._counted = counted_before + elapsed
