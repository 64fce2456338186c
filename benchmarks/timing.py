"""Timing and reporting shared by the speed benchmarks."""

import time
from collections.abc import Callable
from typing import Any


def best_time(task: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The shortest wall-clock time of `task` in seconds, and what it returned."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = task()
        times.append(time.perf_counter() - start)
    return min(times), answer


def verdict(
    label: str, ratio: float, *, at_least: float = 0, at_most: float = float("inf")
) -> None:
    """Print a measured ratio beside its target."""
    target = f"at least {at_least:g}" if at_least else f"at most {at_most:g}"
    outcome = "met" if at_least <= ratio <= at_most else "MISSED"
    print(f"{label}: {ratio:.3g} (target {target}: {outcome})", flush=True)
