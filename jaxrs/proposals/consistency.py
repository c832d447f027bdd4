"""Checks that a proposal's `sample` and `log_prob` describe the same distribution.

Both work on points, with each integer spread evenly over its unit cell so that one test serves
discrete and continuous proposals. Each raises a false alarm less than once in 1e7 fits.
"""

from collections.abc import Callable

import numpy as np

from jaxrs.optimize.types import Whitening, comparable

_STEPS = 24
_ALARM = 7.0  # standard errors

LogDensity = Callable[[np.ndarray], np.ndarray]


def drift(log_density: LogDensity, points: np.ndarray, rng: np.random.Generator) -> int | None:
    """The coordinate along which Metropolis steps under `log_density` carry `points` away, if any.

    Were the points drawn from that density, each would be as likely to come from its end point as
    to go to it. The signs of the changes in any score would then be coin tosses, for which
    Hoeffding's inequality holds whatever the density's constant.
    """
    guides, start = np.split(points, [len(points) // 4])
    count, dimension = start.shape
    end, log_densities = start.copy(), comparable(log_density(start))
    first_log_densities = log_densities.copy()
    for _ in range(_STEPS):
        # Differences of other draws are symmetric jumps of the right size, between modes too.
        jumps = np.subtract(*guides[rng.integers(len(guides), size=(2, count))])
        jumps *= rng.choice([1.0, 1.5 / np.sqrt(dimension), 0.4 / np.sqrt(dimension)], (count, 1))
        offered = comparable(log_density(end + jumps))
        moved = np.log(rng.random(count)) < offered - log_densities
        end[moved], log_densities[moved] = (end + jumps)[moved], offered[moved]

    guide_columns = np.column_stack([guides, log_density(guides)]).T
    before = np.column_stack([start, first_log_densities]).T
    after = np.column_stack([end, log_densities]).T
    alarms = np.array(
        [_alarm(*columns) for columns in zip(guide_columns, before, after, strict=True)]
    )
    return int(alarms[:-1].argmax()) if alarms.max() > _ALARM else None


def _alarm(guide: np.ndarray, before: np.ndarray, after: np.ndarray) -> float:
    """The largest standardised change in place, in spread, or in the share in either far tail."""
    guide = np.sort(guide)

    def scores(values: np.ndarray) -> np.ndarray:
        ranks = np.searchsorted(guide, values) / len(guide) - 0.5
        return np.stack([ranks, np.abs(ranks), ranks < -0.498, ranks > 0.498])

    changes = scores(after) - scores(before)
    return float((np.abs(changes.sum(axis=1)) / np.sqrt((changes**2).sum(axis=1) + 1e-9)).max())


def describe_wrong_mass(
    log_density: LogDensity,
    points: np.ndarray,
    proposed: int,
    whitening: Whitening,
    rng: np.random.Generator,
) -> float | None:
    """The integral of `log_density`, if it is clearly not one.

    `points` are those of `proposed` draws that fell in the support. The mass of one region is
    found both by counting them and by importance sampling. The region is where the weights are
    bounded, so the error of both figures is known.
    """

    def log_weights(at: np.ndarray) -> np.ndarray:
        log_normal = -(whitening.radii(at) ** 2 + at.shape[1] * np.log(2 * np.pi)) / 2
        return comparable(log_density(at)) - log_normal + np.linalg.slogdet(whitening.basis)[1]

    at_draws = log_weights(points)
    ceiling = np.quantile(at_draws, 0.5, method="lower") + 0.1
    counted = (at_draws < ceiling).sum() / proposed
    at_normals = log_weights(whitening.place(rng.standard_normal(points.shape)))
    scaled = np.where(at_normals < ceiling, np.exp(at_normals - ceiling), 0.0)
    if scaled.sum() < 200:
        return None
    log_mass = ceiling + np.log(scaled.mean() / counted)
    error = np.sqrt(scaled.var() / scaled.mean() ** 2 / len(scaled) + (1 / counted - 1) / proposed)
    return float(np.exp(log_mass)) if abs(log_mass) > _ALARM * error + 1e-3 else None
