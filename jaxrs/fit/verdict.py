"""What the caller needs of a fit, and what to say when that is out of reach."""

from typing import NamedTuple

import numpy as np

from jaxrs.envelope.unbounded import direction, if_improper
from jaxrs.errors import EnvelopeError, OutOfReach
from jaxrs.fit.fit_log import FitLog
from jaxrs.fit.rounds import Fit
from jaxrs.optimize import probes
from jaxrs.optimize.types import SearchOptions

_CHAINS, _DEFAULT_PROPOSALS = 4, 10**9  # of `sample_mcmc`
_FAR = 1e4  # posterior scales
HOPELESS = _CHAINS / _DEFAULT_PROPOSALS / 1000


class ImproperError(EnvelopeError):
    """The mass does not die away in the model's own coordinates, so no proposal can work."""


class Demand(NamedTuple):
    draws: int
    max_proposals: int | None = None  # none if the draws are not to be made now
    search_options: SearchOptions = SearchOptions()

    @property
    def least_acceptance(self) -> float:
        if self.max_proposals is None:
            return HOPELESS
        # A near miss, or a small budget, is for the run to report, with the draws that it can make.
        return min(self.draws / self.max_proposals / 2, 1e-4)


def _costliest(fit: Fit) -> list[str]:
    """The parameters that are farthest out at the highest maxima of the ratio."""
    maxima, whitening, layout = fit.best.maxima, fit.whitening, fit.plan.target.layout
    points = probes.standouts(whitening, maxima.points, maxima.values, 8)[:4]
    squares = np.square((points - whitening.centre) / whitening.spreads()).clip(1e-12, 1e100)
    shares = (squares / squares.sum(axis=1, keepdims=True)).mean(axis=0)
    costs = dict(zip(layout.names, np.bincount(layout.owners(), shares**2), strict=False))
    ranked = sorted(costs, key=costs.__getitem__, reverse=True)[:3]
    return [name[:40] for name in ranked if costs[name] >= costs[ranked[0]] / 30]


def out_of_reach(fit: Fit, demand: Demand, fit_log: FitLog) -> EnvelopeError:
    target, top = fit.plan.target, fit.best.maxima.points[0]
    if fit.whitening.radii(top) > _FAR and (improper := if_improper(target, fit.whitening, top)):
        return (EnvelopeError if fit.plan.is_grouped else ImproperError)(
            f"The ratio keeps rising {direction(target, fit.whitening, top)}. {improper}"
        )
    fit_log.acceptances[fit.name] = fit.best.acceptance
    acceptance = fit.best.acceptance
    budget = demand.max_proposals or _DEFAULT_PROPOSALS
    needed = min(demand.draws / max(acceptance, 1e-300), 1e300)
    # Chains need few proposals, but the full search may yet lower the acceptance.
    if demand.draws > _CHAINS and _CHAINS / max(acceptance, 1e-300) < budget / 10:
        remedy = "Use jaxrs.sample_mcmc, which needs one exact draw for each chain."
    else:
        remedy = "jaxrs.sample_mcmc would not finish either, so use NUTS."
    return OutOfReach(
        f"Exact draws are out of reach. jaxrs tried these, with the acceptance that each reached: "
        f"{fit_log.summary()}. So {demand.draws:,} draws are forecast to need about {needed:.0e} "
        f"proposals, and max_proposals is {budget:.0e}. The ratio of posterior to proposal keeps "
        f"rising farthest along {', '.join(_costliest(fit))}. {remedy}"
    )
