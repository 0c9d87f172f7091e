"""Timing and tables for the benchmarks."""

import time
from collections.abc import Callable, Iterable, Sequence

from edgeforce.numerics.rounding import significant


def seconds_per_item(
    *jobs: tuple[Callable[[], object], int], rounds: int = 7, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """The best of several rounds for each (work, items). They take turns, so all meet the same machine."""
    best = [float("inf")] * len(jobs)
    for _ in range(rounds):
        for index, (work, items) in enumerate(jobs):
            before = clock()
            work()
            best[index] = min(best[index], (clock() - before) / items)
    return best


def figure(value: float) -> str:
    return f"{significant(value):g}"


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for row in rows:
        print(
            "| " + " | ".join(figure(c) if isinstance(c, float) else str(c) for c in row) + " |", flush=True
        )
