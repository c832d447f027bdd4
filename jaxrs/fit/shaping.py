"""Moving a first proposal to where the mass is, for a posterior whose mode says little of that.

It is fitted by weighted maximum likelihood, as in population Monte Carlo (Cappé et al. 2008). The
weights are tempered until enough points count, so each round moves only part of the way.
"""

from collections.abc import Callable

import numpy as np
import scipy

from jaxrs.envelope.ratio import Block
from jaxrs.optimize.types import Evaluated, comparable
from jaxrs.proposals.product import Product
from jaxrs.proposals.training import train
from jaxrs.runtime.streams import Stream
from jaxrs.settings import SETTINGS

_STEPS = 60
_MOST_DIMENSIONS = 40  # beyond this, weighted draws say too little of a covariance


def measure_relative_ess(weights: np.ndarray) -> float:
    """The effective sample size of normalised weights, over their number."""
    return float(1 / np.square(weights).sum() / len(weights))


def shape_proposal(
    pilot: Callable[[Product, Stream, int], Block],
    proposal: Product,
    stream: Stream,
    size: int,
    goal: float,
) -> tuple[Product, list[Evaluated]]:
    """Until the effective share of a sample reaches `goal`. Gives the log-densities met as well."""
    powers: list[float] = []
    met = []
    for index in range(SETTINGS.shaping_rounds * (len(proposal.axes[0]) <= _MOST_DIMENSIONS)):
        block = pilot(proposal, stream.child(index), size)
        points, log_ratios = block.points, comparable(block.log_ratios)
        log_q = proposal.log_prob(points)
        met.append(Evaluated(points[None], (block.log_ratios + log_q)[None]))
        if not (possible := np.isfinite(log_ratios).mean()):
            break
        for power in 0.85 ** np.arange(200):
            weights = scipy.special.softmax(power * log_ratios)
            if (share := measure_relative_ess(weights) / possible) > 0.2:
                break
        powers.append(power)
        if (power == 1 and share > goal) or (index > 3 and max(powers[-2:]) < max(powers[:-2]) < 1):
            break
        usable = np.isfinite(log_q)
        objective = _Likelihood(points[usable], weights[usable], log_q[usable])
        proposal = train(proposal, objective, 0.02 if share < 0.6 else 0.01, _STEPS)
    return proposal, met


class _Likelihood:
    """Less the same sum under the proposal itself: zero in the mean, and it cancels the noise."""

    def __init__(self, points: np.ndarray, weights: np.ndarray, log_source: np.ndarray) -> None:
        self._points, self._weights, self._log_source = points, weights, log_source

    def points(self, proposal: Product, step: int) -> np.ndarray:
        return self._points

    def weights(self, log_q: np.ndarray, progress: float) -> np.ndarray:
        own = np.exp(np.minimum(log_q - self._log_source, 4.0))
        return self._weights - own / own.sum()
