"""Tuning a kernel on pilot chains that share nothing with the chains that are returned."""

import numpy as np

from jaxrs.mcmc.chains import Chains
from jaxrs.mcmc.transitions import Recipe, Tuning
from jaxrs.optimize.types import Whitening
from jaxrs.runtime.compilation import Program
from jaxrs.runtime.streams import Stream

_WINDOWS = (25, 40, 60, 100, 50)  # legs; the whitening is estimated again between windows


def _reframed(whitening: Whitening, positions: np.ndarray) -> Whitening:
    """The whitening of the pilots' positions, shrunk towards the old one as far as they are few."""
    count, dimension = positions.shape
    covariance = np.atleast_2d(np.cov(positions.T))
    trust = count / (count + 3 * dimension)
    variances = np.diag(covariance) + 0.02 * np.diag(covariance).mean() + 1e-6
    shrunk = trust * covariance + (1 - trust) * np.diag(variances)
    return Whitening(
        whitening.place(positions.mean(axis=0)), whitening.basis @ np.linalg.cholesky(shrunk)
    )


def tune(
    chains: Chains, recipe: Recipe, whitening: Whitening, start: np.ndarray, stream: Stream
) -> Tuning:
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    init, update, final = map(Program, dual_averaging_adaptation(recipe.target_acceptance))
    positions = np.tile(whitening.whiten(start), (2 * chains.group, 1))
    step_size = 0.1
    for window, legs in enumerate(_WINDOWS):
        averaging, visited = init(np.float64(step_size)), []
        for leg in range(legs):
            tuning = Tuning(whitening, float(np.exp(averaging.log_step_size)))
            path, stats = chains.advance(
                positions, stream.child(window).child(leg), recipe.stride, tuning
            )
            positions = path[:, -1]
            visited.append(positions)
            averaging = update(averaging, stats["acceptance_rate"].mean())
        step_size = float(final(averaging))
        if window < len(_WINDOWS) - 1:
            points = whitening.place(positions)
            whitening = _reframed(whitening, np.vstack(visited[legs // 4 :]))
            positions = whitening.whiten(points)
    return Tuning(whitening, step_size)
