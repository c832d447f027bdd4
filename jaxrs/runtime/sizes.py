"""Sizes of batches are powers of two, so that a smaller one always divides a larger."""


def power_of_two(wanted: float, low: int, high: int) -> int:
    """The largest that is not above `wanted`, once that is held between `low` and `high`."""
    return 1 << int(min(max(wanted, low), high)).bit_length() - 1
