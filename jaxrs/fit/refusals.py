"""What to say when no fit can give what the caller needs."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from jaxrs.envelope.unbounded import direction, if_improper
from jaxrs.errors import EnvelopeError, FaultError, JaxrsError, ModelError, OutOfReach
from jaxrs.fit.attempt import Attempt
from jaxrs.fit.audit import FailedAuditError
from jaxrs.fit.fit_log import FitLog
from jaxrs.fit.request import CHAINS, DEFAULT_PROPOSALS, HOPELESS, Request
from jaxrs.model.layout import Layout
from jaxrs.optimize import probes
from jaxrs.optimize.screening import HopelessError, name_costliest
from jaxrs.settings import SETTINGS

_FAR = 1e4  # posterior scales


class ImproperError(FaultError):
    """The mass does not die away in the model's own coordinates, so no proposal can work."""


class TooLargeError(ModelError):
    """The model may be sound, but no automatic proposal is tried on one of its size."""


def report_too_large(layout: Layout) -> ModelError:
    return TooLargeError(
        f"The model has {layout.dimension:,} parameters, which is too many for exact draws. jaxrs "
        f"handles at most {SETTINGS.max_dimension}; or {SETTINGS.max_in_groups:,} if all but a few "
        "are in independent groups of up to three parameters each, are normal given those few, or "
        "are the states of a series or of nested groups."
    )


def is_limit_of_the_method(error: BaseException) -> bool:
    """As opposed to a fault, which MCMC would not mend."""
    return isinstance(error, EnvelopeError | TooLargeError) and not isinstance(error, FaultError)


def offer_fallback(layout: Layout) -> str:
    """The last sentence of a refusal."""
    if integers := [k for k, x in zip(layout.names, layout.supports, strict=True) if x.discrete]:
        return (
            f" A fallback cannot serve, since its chains cannot move the integers {integers}. "
            "It can once they are summed out of the model."
        )
    return ' For ordinary MCMC in place of exact draws, call jaxrs.sample with fallback="mcmc".'


@contextmanager
def offering_fallback(layout: Layout) -> Iterator[None]:
    try:
        yield
    except JaxrsError as error:
        if is_limit_of_the_method(error) and not str(error).endswith(
            offer := offer_fallback(layout)
        ):
            error.args = (f"{error}{offer}",)
        raise


def choose_most_telling(failures: list[JaxrsError]) -> JaxrsError:
    """A fault of the model says the most, then the last audit, then a refusal of all trials."""
    audits = [failure for failure in failures if isinstance(failure, FailedAuditError)]
    faults = [failure for failure in failures if isinstance(failure, ModelError | ImproperError)]
    refusals = [failure for failure in failures if isinstance(failure, OutOfReach)]
    refusals.sort(key=lambda refusal: isinstance(refusal, HopelessError))  # that had no trial
    return [*faults, *audits[::-1], *refusals, *failures][0]


def _costliest(attempt: Attempt) -> str:
    """The parameters that are farthest out at the highest maxima of the ratio."""
    maxima, whitening, layout = attempt.best.maxima, attempt.whitening, attempt.plan.target.layout
    points = probes.choose_distinct_standouts(whitening, maxima.points, maxima.values, 8)[:4]
    squares = np.square((points - whitening.centre) / whitening.spreads()).clip(1e-12, 1e100)
    shares = (squares / squares.sum(axis=1, keepdims=True)).mean(axis=0)
    return name_costliest(layout, shares**2)


def report_out_of_reach(attempt: Attempt, request: Request, fit_log: FitLog) -> EnvelopeError:
    target, top = attempt.plan.target, attempt.best.maxima.points[0]
    is_far = bool(attempt.whitening.radii(top) > _FAR)
    if is_far and (improper := if_improper(target, attempt.whitening, top)):
        return (FaultError if attempt.plan.is_grouped else ImproperError)(
            f"The ratio keeps rising {direction(target, attempt.whitening, top)}. {improper}"
        )
    fit_log.acceptances[attempt.name] = attempt.best.acceptance
    acceptance = attempt.best.acceptance
    budget = request.max_proposals or DEFAULT_PROPOSALS
    # Chains need few proposals, but the full search may yet lower the acceptance.
    is_near = request.draws > CHAINS and CHAINS / max(acceptance, 1e-300) < budget / 10
    shortfall = "next to no proposals would be accepted"
    if acceptance > HOPELESS:
        shortfall = (
            f"{request.draws:,} of them are forecast to need {request.draws / acceptance:.0e} "
            f"proposals, and max_proposals is {budget:.0e}"
        )
    return OutOfReach(
        f"Exact draws are out of reach, since {shortfall}. The posterior is hardest to cover along "
        f"{_costliest(attempt)}."
        + " Its ratio to the proposal keeps rising far out, as in a very heavy tail or a funnel."
        * is_far
        + " jaxrs.sample_mcmc needs only one exact draw for each chain, which may be had." * is_near
    )
