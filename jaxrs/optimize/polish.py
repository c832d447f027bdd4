"""Finishing an ascent without gradients, for maxima on steps, boundaries and kinks."""

import numpy as np

from jaxrs.optimize.ascent import climb
from jaxrs.optimize.probes import draw_unit_vectors
from jaxrs.optimize.types import LocalMaxima, Objective, Whitening, comparable

_ROUNDS = 60
_TOLERANCE = 1e-5
_LENGTHS = 4.0 ** np.arange(-6, 3)
_STRETCHES = np.array([0.5, 0.9, 1.1, 1.5, 2, 4, 16, 1e3])


def _moves(rng: np.random.Generator, whitening: Whitening, point: np.ndarray) -> np.ndarray:
    dimension = len(point)
    axes = np.diag(whitening.spreads())
    oblique = draw_unit_vectors(rng, 8 if dimension > 1 else 0, dimension) @ whitening.basis.T
    directions = np.concatenate([axes, -axes, oblique, -oblique])
    lengths = _LENGTHS[:, None, None] * rng.uniform(0.5, 2, (len(_LENGTHS), len(directions), 1))
    outward = (_STRETCHES[:, None] - 1) * (point - whitening.centre)
    return np.concatenate([(lengths * directions).reshape(-1, dimension), outward])


def polish(
    objective: Objective,
    rng: np.random.Generator,
    whitening: Whitening,
    maxima: LocalMaxima,
    max_steps: int,
    discrete: np.ndarray | bool = False,
) -> LocalMaxima:
    """Alternate trial moves at many scales with ascents, until the highest point stops rising."""
    point, value = maxima.points[0], maxima.values[0]
    converged = bool(maxima.converged[0])
    for _ in range(_ROUNDS):
        if not np.isfinite(value):
            break
        trials = point + _moves(rng, whitening, point)
        values = comparable(objective.values(trials))
        # A neighbouring integer may be higher only once the other coordinates have followed it.
        units = np.eye(len(point))[np.broadcast_to(discrete, point.shape)]
        if converged and values.max() <= value + _TOLERANCE and not len(units):
            break
        starts = np.vstack([point, trials[np.argsort(-values)[:3]], point + units, point - units])
        higher = climb(objective, starts, whitening, max_steps)
        converged = bool(higher.values[0] <= value + _TOLERANCE)
        point, value = higher.points[0], higher.values[0]
        if converged:
            break
    return LocalMaxima(point[None], np.array([value]), np.array([converged])).merge(maxima)
