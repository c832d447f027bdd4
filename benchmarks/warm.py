"""Draws a second from a fitted envelope, timed on calls of about a second, as its peers are."""

import time
from collections.abc import Callable

SECONDS = 1.0


def rate(draw: Callable[[int], object], count: int) -> float:
    start = time.perf_counter()
    draw(count)
    return count / (time.perf_counter() - start)


def enough(draw: Callable[[int], object]) -> int:
    """The draws that take that long. A short call would time one whole block on one core."""
    draw(count := 500)  # it may compile
    while (wanted := int(rate(draw, count) * SECONDS)) > 1.3 * count:
        count = wanted
    return count
