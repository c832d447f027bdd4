"""What to say when no fit can give what the caller needs."""

import numpy as np

from jaxrs.envelope.unbounded import direction, if_improper
from jaxrs.errors import EnvelopeError, JaxrsError, ModelError, OutOfReach
from jaxrs.fit.attempt import Attempt
from jaxrs.fit.audit import FailedAuditError
from jaxrs.fit.fit_log import FitLog
from jaxrs.fit.request import CHAINS, DEFAULT_PROPOSALS, Request
from jaxrs.model.layout import Layout
from jaxrs.optimize import probes
from jaxrs.settings import SETTINGS

_FAR = 1e4  # posterior scales


class ImproperError(EnvelopeError):
    """The mass does not die away in the model's own coordinates, so no proposal can work."""


def report_too_large(layout: Layout) -> ModelError:
    return ModelError(
        f"The model has {layout.dimension:,} parameters, and the automatic proposal handles at "
        f"most {SETTINGS.max_dimension}; or {SETTINGS.max_in_groups:,} if all but a few are in "
        "independent groups, each of up to three parameters or else normal given those few. "
        "Integrate some out, pass your own proposal, or use NUTS."
    )


def choose_most_telling(failures: list[JaxrsError]) -> JaxrsError:
    """A fault of the model says the most, then the last audit, then a verdict on all trials."""
    audits = [failure for failure in failures if isinstance(failure, FailedAuditError)]
    faults = [failure for failure in failures if isinstance(failure, ModelError | ImproperError)]
    verdicts = [failure for failure in failures if isinstance(failure, OutOfReach)]
    return [*faults, *audits[::-1], *verdicts, *failures][0]


def _costliest(attempt: Attempt) -> list[str]:
    """The parameters that are farthest out at the highest maxima of the ratio."""
    maxima, whitening, layout = attempt.best.maxima, attempt.whitening, attempt.plan.target.layout
    points = probes.choose_distinct_standouts(whitening, maxima.points, maxima.values, 8)[:4]
    squares = np.square((points - whitening.centre) / whitening.spreads()).clip(1e-12, 1e100)
    shares = (squares / squares.sum(axis=1, keepdims=True)).mean(axis=0)
    costs = dict(zip(layout.names, np.bincount(layout.owners(), shares**2), strict=False))
    ranked = sorted(costs, key=costs.__getitem__, reverse=True)[:3]
    return [name[:40] for name in ranked if costs[name] >= costs[ranked[0]] / 30]


def report_out_of_reach(attempt: Attempt, request: Request, fit_log: FitLog) -> EnvelopeError:
    target, top = attempt.plan.target, attempt.best.maxima.points[0]
    if attempt.whitening.radii(top) > _FAR and (
        improper := if_improper(target, attempt.whitening, top)
    ):
        return (EnvelopeError if attempt.plan.is_grouped else ImproperError)(
            f"The ratio keeps rising {direction(target, attempt.whitening, top)}. {improper}"
        )
    fit_log.acceptances[attempt.name] = attempt.best.acceptance
    acceptance = attempt.best.acceptance
    budget = request.max_proposals or DEFAULT_PROPOSALS
    needed = min(request.draws / max(acceptance, 1e-300), 1e300)
    # Chains need few proposals, but the full search may yet lower the acceptance.
    if request.draws > CHAINS and CHAINS / max(acceptance, 1e-300) < budget / 10:
        remedy = "Use jaxrs.sample_mcmc, which needs one exact draw for each chain."
    else:
        remedy = "jaxrs.sample_mcmc would not finish either, so use NUTS."
    return OutOfReach(
        f"Exact draws are out of reach. jaxrs tried these, with the acceptance that each reached: "
        f"{fit_log.summary()}. So {request.draws:,} draws are forecast to need about {needed:.0e} "
        f"proposals, and max_proposals is {budget:.0e}. The ratio of posterior to proposal keeps "
        f"rising farthest along {', '.join(_costliest(attempt))}. {remedy}"
    )
