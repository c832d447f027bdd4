"""Groups of one coordinate each, under hulls: of tangents if they look log-concave, as in adaptive
rejection sampling (Gilks and Wild 1992), and otherwise with heavy tails."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxrs.bijectors.hulls import TOP, Guess, Hulls
from jaxrs.fit.candidates import Candidate, offer_groups
from jaxrs.fit.marginal_plan import plan_on_marginal
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.survey import Survey
from jaxrs.model.density import Density
from jaxrs.optimize.hierarchy import Hierarchy
from jaxrs.optimize.types import Whitening
from jaxrs.target.marginal import MarginalTarget
from jaxrs.target.target import Target

_ONE_WIDTH = np.array([0.16, 0.84])  # the uniforms that lie about that far from a mode
_LOOSER = 1.0  # in the log of the hulls' mass; a guess that adds more than this is dropped


def propose_likeliest(survey: Survey) -> Iterator[Candidate]:
    if survey.hierarchy and survey.hierarchy.is_scalar:
        yield from _offer(survey, _looks_log_concave(survey.target, survey.hierarchy))


def propose_heavy_tailed(survey: Survey) -> Iterator[Candidate]:
    """For groups whose tangents have failed."""
    hierarchy = survey.hierarchy
    if hierarchy and hierarchy.is_scalar and _looks_log_concave(survey.target, hierarchy):
        yield from _offer(survey, concave=False)


def _offer(survey: Survey, concave: bool) -> Iterator[Candidate]:
    name = "groups under tangents" if concave else "groups under heavy-tailed hulls"
    return offer_groups(survey, name, functools.partial(_plan, concave))


def _looks_log_concave(plain: Target, hierarchy: Hierarchy) -> bool:
    """Whether every group's slope falls along a line. The audit will look much harder."""
    inner, points = list(hierarchy.split.inner), np.tile(hierarchy.start, (25, 1))
    points[:, inner] += np.sinh(np.linspace(-3, 3, len(points)))[:, None]
    values, gradients = plain.gradients(points)
    slopes = gradients[np.isfinite(values)][:, inner]
    return bool((np.diff(slopes, axis=0) < 1e-6 * (1 + np.abs(slopes[1:]))).all())


def _plan(concave: bool, survey: Survey, hierarchy: Hierarchy) -> ProposalPlan | Density:
    plain, split, base = survey.target, hierarchy.split, hierarchy.start
    inner = list(split.inner)

    def improve(marginal: MarginalTarget, whitening: Whitening) -> MarginalTarget:
        centre, steps = whitening.centre, whitening.spreads()
        points = marginal.with_groups(np.vstack([[centre] * 3, centre + np.diag(steps)]), TOP)
        points[1:3, inner] = _ONE_WIDTH[:, None]
        modes, low, high, *moved = plain.locate(marginal.whole.evaluate(points).row)[:, inner]
        guess = Guess(centre, 4 * steps, modes, (moved - modes).T / steps, np.abs(high - low) / 2)
        improved = MarginalTarget.over(plain, replace(bijector, guess=guess))
        # The quantiles of a group with a very long tail say little of its width at the mode.
        (old,), (new,) = (x.values(centre[None]) for x in (marginal, improved))
        return improved if new < old + _LOOSER else marginal

    shared, ones = base[list(split.outer)], np.ones(len(inner))
    first = Guess(shared, 0 * shared, base[inner], np.outer(0 * ones, shared), ones)
    bijector = Hulls.of(plain.density, split, concave, base, first)
    return plan_on_marginal(survey, hierarchy, MarginalTarget.over(plain, bijector), improve)
