"""Setting a mixture's shares so that the ratio's maximum is the same under every component.

A gradient step mends only the worst few of hundreds of modes. This mends them all at once.
"""

from dataclasses import replace

import numpy as np

from jaxrs.proposals.mixture import Mixture
from jaxrs.proposals.product import Product
from jaxrs.runtime.deadline import check_deadline

_PASSES, _AT_ONCE = 40, 512
_LEAST_SHARE = 0.01  # in all, for the components that no point calls for


def _chances(mixture: Mixture, points: np.ndarray) -> np.ndarray:
    """That each component, the defensive one last, gave each point."""
    pieces = []
    for start in range(0, len(points), _AT_ONCE):
        check_deadline()
        parts = mixture.dissect(points[start : start + _AT_ONCE].T.copy())
        pieces.append(np.vstack([parts.chances, parts.defensive_chance]).astype(np.float32))
    return np.nan_to_num(np.hstack(pieces))


def level_shares(proposal: Product, points: np.ndarray, log_ratios: np.ndarray) -> Product:
    """Each share follows the worst ratio among the points that rely on it."""
    main, usable = proposal.main, np.isfinite(log_ratios)
    chances = _chances(main, proposal.split(points[usable])[0][1])
    ratios = np.exp(log_ratios[usable] - log_ratios[usable].max())
    components, places = np.nonzero(chances > 1e-4)
    chances, factors = chances[components, places].astype(float), np.ones(len(main.shares))
    least = np.minimum(_LEAST_SHARE / len(factors) / main.shares, 1)
    least[-1] = min(_LEAST_SHARE / main.shares[-1], 1)
    for _ in range(_PASSES):
        gains = np.bincount(places, chances * factors[components], len(ratios)) + 1e-300
        reliance = chances * factors[components] / gains[places]
        needs = np.zeros(len(factors))
        np.maximum.at(needs, components, (ratios / gains)[places] * np.minimum(1, 2 * reliance))
        factors *= np.sqrt(np.maximum(needs / needs.max(), 1e-3))
        factors = np.maximum(factors / (factors @ main.shares), least)
    shares = main.shares * factors
    return replace(
        proposal, factors=(replace(main, shares=shares / shares.sum()), *proposal.factors[1:])
    )
