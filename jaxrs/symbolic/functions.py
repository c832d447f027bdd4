"""The elementary functions, with what a Taylor model must know of each."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

Numbers = np.ndarray | float
Range = tuple[Numbers, Numbers]
Series = Callable[[Numbers, int], list[Numbers]]  # Taylor coefficients, from the first to an order

CONVEX, CONCAVE = 1, -1
_GAMMA_MINIMUM = 1.4616321449683623
# Beyond this grid each derivative only falls away, and on it each peak is missed by under 1%.
_GRID, _BETWEEN_POINTS = np.linspace(-12, 12, 2401), 1.01


class Function(NamedTuple):
    value: Callable[[Numbers], Numbers]
    series: Series
    curvature: int = 0
    turn: float | None = None  # it is monotone on each side of this
    domain: float = -math.inf  # it is defined above this
    has_peaks: bool = False  # if not, each derivative is largest at an end of any range

    def image(self, low: Numbers, high: Numbers) -> Range:
        """Of the part of the range on which it is defined."""
        low, high = np.maximum(low, self.domain), np.maximum(high, self.domain)
        places = [low, high] + ([] if self.turn is None else [np.clip(self.turn, low, high)])
        values = list(map(self.value, places))
        return functools.reduce(np.minimum, values), functools.reduce(np.maximum, values)

    def limit_coefficient(self, low: Numbers, high: Numbers, order: int) -> Numbers:
        """The greatest size of the Taylor coefficient of that order, over a range."""
        limit = np.maximum(*(np.abs(self.series(end, order)[-1]) for end in (low, high)))
        for place, height in _find_peaks(self.series, order) if self.has_peaks else ():
            limit = np.maximum(limit, height * ((low <= place) & (place <= high)))
        return np.where(low > self.domain, _BETWEEN_POINTS * limit, np.inf)


@functools.cache
def _find_peaks(series: Series, order: int) -> list[tuple[float, float]]:
    sizes = np.abs(series(_GRID, order)[-1])
    peaks = 1 + np.flatnonzero((sizes[1:-1] > sizes[:-2]) & (sizes[1:-1] >= sizes[2:]))
    return list(zip(_GRID[peaks].tolist(), sizes[peaks].tolist(), strict=True))


def _integrate(series: list[Numbers]) -> list[Numbers]:
    """From the coefficients of the derivative, which begin with its value."""
    return [x / power for power, x in enumerate(series, 1)]


def _square(series: list[Numbers]) -> Numbers:
    """The coefficient of the square, of the same order as the last that is given."""
    return sum(x * y for x, y in zip(series, series[::-1], strict=True))


def _exp_series(x: Numbers, order: int) -> list[Numbers]:
    value = np.exp(x)
    return [value / math.factorial(power) for power in range(1, order + 1)]


def _log_series(x: Numbers, order: int) -> list[Numbers]:
    series = [np.divide(1, x)]
    while len(series) < order:
        series.append(-series[-1] * series[0])
    return _integrate(series)


def _sigmoid_series(x: Numbers, order: int) -> list[Numbers]:
    """By σ′ = σ − σ², on the side of zero where σ is small and so exact."""
    series, sign = [scipy.special.expit(-np.abs(x))], np.where(x > 0, -1.0, 1.0)
    for power in range(1, order + 1):
        series.append((series[-1] - _square(series)) / power)
    return [y if power % 2 else sign * y for power, y in enumerate(series[1:], 1)]


def _softplus_series(x: Numbers, order: int) -> list[Numbers]:
    return _integrate([scipy.special.expit(x), *_sigmoid_series(x, order - 1)])


def _ndtr_series(x: Numbers, order: int) -> list[Numbers]:
    """By φ′ = −xφ."""
    series: list[Numbers] = [0.0, np.exp(-x * x / 2) / math.sqrt(math.tau)]
    for power in range(1, order):
        series.append((x * series[-1] + series[-2]) / -power)
    return _integrate(series[1:])


def _log_ndtr_series(x: Numbers, order: int) -> list[Numbers]:
    """By m′ = −m(x + m), where m is φ/Φ."""
    series: list[Numbers] = [0.0, math.sqrt(2 / math.pi) / scipy.special.erfcx(-x / math.sqrt(2))]
    for power in range(1, order):
        series.append((x * series[-1] + series[-2] + _square(series[1:])) / -power)
    return _integrate(series[1:])


def _log1mexp_series(x: Numbers, order: int) -> list[Numbers]:
    """Of log(1 − exp(−x)), by m′ = −m − m², where m is its derivative."""
    series: list[Numbers] = [1 / np.expm1(x)]
    for power in range(1, order):
        series.append((series[-1] + _square(series)) / -power)
    return _integrate(series)


def _lgamma_series(x: Numbers, order: int) -> list[Numbers]:
    distinct, places = np.unique(x, return_inverse=True)  # these are slow, and counts repeat
    higher = ((-1) ** k * scipy.special.zeta(k, np.abs(distinct)) / k for k in range(2, order + 1))
    return [y[places] for y in (scipy.special.digamma(distinct), *higher)]


def log1p_sum_exp(*exponents: Numbers) -> Numbers:
    """log(1 + Σ exp(xₖ)), the softplus of several numbers. It is convex, and rises with each."""
    return np.logaddexp.reduce(np.broadcast_arrays(0.0, *exponents))


def power_function(power: float) -> Function:
    def series(x: Numbers, order: int) -> list[Numbers]:
        factors = np.cumprod((power - np.arange(order)) / np.arange(1, order + 1)).tolist()
        return [k * np.power(x, power - j) if k else 0.0 for j, k in enumerate(factors, 1)]

    domain = -math.inf if float(power).is_integer() else 0.0
    return Function(lambda x: np.power(x, power), series, turn=0.0, domain=domain)


FUNCTIONS = {
    "exp": Function(np.exp, _exp_series, CONVEX),
    "expm1": Function(np.expm1, _exp_series, CONVEX),
    "log": Function(np.log, _log_series, CONCAVE, domain=0.0),
    "log1p": Function(np.log1p, lambda x, order: _log_series(1 + x, order), CONCAVE, domain=-1.0),
    "log1mexp": Function(lambda x: np.log(-np.expm1(-x)), _log1mexp_series, CONCAVE, domain=0.0),
    "softplus": Function(
        lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
        _softplus_series,
        CONVEX,
        has_peaks=True,
    ),
    "sigmoid": Function(lambda x: scipy.special.expit(x), _sigmoid_series, has_peaks=True),
    "ndtr": Function(lambda x: scipy.special.ndtr(x), _ndtr_series, has_peaks=True),
    "log_ndtr": Function(
        lambda x: scipy.special.log_ndtr(x), _log_ndtr_series, CONCAVE, has_peaks=True
    ),
    "lgamma": Function(
        lambda x: scipy.special.gammaln(x), _lgamma_series, turn=_GAMMA_MINIMUM, domain=0.0
    ),
}
