"""Plans on a marginal density, for normal groups or those of one coordinate; and their audit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrs.bijectors.groups import Groups
from jaxrs.bijectors.hulls import TOP, Guess, Hulls
from jaxrs.errors import EnvelopeError
from jaxrs.fit.plan import ProposalPlan
from jaxrs.optimize.directions import precompile_directions
from jaxrs.optimize.mode_search import find_modes
from jaxrs.optimize.rugged_search import UnfinishedSearchError
from jaxrs.optimize.structure import Hierarchy
from jaxrs.optimize.types import SearchOptions, Whitening, comparable, picked
from jaxrs.runtime.compilation import Precompile, Program, Use
from jaxrs.runtime.deadline import check_deadline
from jaxrs.target.marginal import ROUNDING, MarginalTarget
from jaxrs.target.target import Target

_ONE_WIDTH = np.array([0.16, 0.84])  # the uniforms that lie about that far from a mode
_BEYOND_REPAIR = 3.0  # an excess of the groups over their hulls, in the log-density


def normal_plan(
    plain: Target,
    hierarchy: Hierarchy,
    search_options: SearchOptions,
    rng: np.random.Generator,
    precompile: Precompile,
) -> ProposalPlan:
    split = hierarchy.split

    def marginal_from(point: np.ndarray) -> MarginalTarget:
        return MarginalTarget.over(plain, Groups.of(plain.density, split, point))

    def improved(marginal: MarginalTarget, whitening: Whitening) -> MarginalTarget:
        return marginal_from(plain.locate(marginal.evaluate(whitening.centre[None]).row)[0])

    return _plan(
        marginal_from(hierarchy.start), improved, hierarchy, search_options, rng, precompile
    )


def looks_log_concave(plain: Target, hierarchy: Hierarchy) -> bool:
    """Whether every group's slope falls along a line. The audit will look much harder."""
    inner, points = list(hierarchy.split.inner), np.tile(hierarchy.start, (25, 1))
    points[:, inner] += np.sinh(np.linspace(-3, 3, len(points)))[:, None]
    values, gradients = plain.gradients(points)
    slopes = gradients[np.isfinite(values)][:, inner]
    return bool((np.diff(slopes, axis=0) < 1e-6 * (1 + np.abs(slopes[1:]))).all())


def hull_plan(
    concave: bool,
    plain: Target,
    hierarchy: Hierarchy,
    search_options: SearchOptions,
    rng: np.random.Generator,
    precompile: Precompile,
) -> ProposalPlan:
    split, base, inner = hierarchy.split, hierarchy.start, list(hierarchy.split.inner)

    def improved(marginal: MarginalTarget, whitening: Whitening) -> MarginalTarget:
        centre, steps = whitening.centre, whitening.spreads()
        points = marginal.with_groups(np.vstack([[centre] * 3, centre + np.diag(steps)]), TOP)
        points[1:3, inner] = _ONE_WIDTH[:, None]
        modes, low, high, *moved = plain.locate(marginal.whole.evaluate(points).row)[:, inner]
        guess = Guess(centre, 4 * steps, modes, (moved - modes).T / steps, np.abs(high - low) / 2)
        is_usable = all(np.isfinite(part).all() for part in guess)
        return MarginalTarget.over(plain, replace(bijector, guess=guess)) if is_usable else marginal

    shared, ones = base[list(split.outer)], np.ones(len(inner))
    first = Guess(shared, 0 * shared, base[inner], np.outer(0 * ones, shared), ones)
    bijector = Hulls.of(plain.density, split, concave, base, first)
    return _plan(
        MarginalTarget.over(plain, bijector), improved, hierarchy, search_options, rng, precompile
    )


def _plan(
    marginal: MarginalTarget,
    improved: Callable[[MarginalTarget, Whitening], MarginalTarget],
    hierarchy: Hierarchy,
    search_options: SearchOptions,
    rng: np.random.Generator,
    precompile: Precompile,
) -> ProposalPlan:
    note = hierarchy.account(marginal.plain.layout)
    plan = ProposalPlan(marginal, tuple(range(len(marginal.axes))), note=note, is_grouped=True)
    evaluating, proposing = plan.precompilations()
    precompile(evaluating, lambda: precompile_directions(len(marginal.axes)), proposing)
    if isinstance(marginal.operands[1], Hulls):
        precompile(lambda: _excess(marginal, hierarchy.start[list(marginal.axes)], 0.5))
    try:
        found = find_modes(marginal, rng, search_options)
    except UnfinishedSearchError as error:
        # Where a group has two modes, its hull jumps between them, and that looks like ripples.
        _require_covered(marginal, error.best_mode)
        raise
    whitening = found.modes[0].whitening
    marginal = improved(marginal, whitening)
    _require_covered(marginal, whitening.centre)
    return plan._replace(target=marginal).on(found, rng)


def _require_covered(marginal: MarginalTarget, point: np.ndarray) -> None:
    """A first audit, so that no training is spent on hulls that must fail."""
    if isinstance(marginal.operands[1], Hulls):
        (highest,), (row,) = _highest(marginal, point[None], np.random.default_rng(0))
        if highest > marginal.values(point[None])[0] + _BEYOND_REPAIR:
            raise _failed_audit(marginal, point, row)


def _has_slack(marginal: MarginalTarget) -> bool:
    bijector = marginal.operands[1]
    return isinstance(bijector, Hulls) and not bijector.concave


def _excess(
    marginal: MarginalTarget, point: np.ndarray, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    program = marginal.density.definition.programs.setdefault(
        "excess", Program(Hulls.excess, Use.BRIEF)
    )
    logarithmic = np.delete(marginal.whole.layout.logarithmic(), marginal.axes)
    return program(
        marginal.operands[1], marginal.with_groups(point[None], TOP)[0], shift, logarithmic
    )


def _highest(
    marginal: MarginalTarget, points: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The most that a search of the groups finds at these shared coordinates, and at what rows."""
    bijector, (log_densities, _, rows) = marginal.operands[1], marginal.evaluate(points)
    log_densities, count = comparable(log_densities), marginal.affordable(2**22, 2, 24)
    repeated = np.repeat(points, count, axis=0)
    shape = len(repeated), marginal.whole.layout.dimension - len(marginal.axes)
    if isinstance(bijector, Hulls):
        plain, inner = marginal.plain.locate(rows), marginal.split.inner
        for index in np.flatnonzero(np.isfinite(log_densities)):
            check_deadline()
            excess, places = _excess(marginal, points[index], rng.random())
            log_densities[index] += excess.sum()
            plain[index, inner[excess.argmax()]] = places[excess.argmax()]
        rows = marginal.plain.evaluate(plain).row if np.isfinite(log_densities).any() else rows
        values, _, others = marginal.whole.evaluate(
            marginal.with_groups(repeated, rng.random(shape))
        )
    else:  # some groups at a time, out to a thousand widths
        normals = rng.standard_normal(shape) * 10 ** rng.uniform(-0.5, 3, (shape[0], 1))
        normals *= rng.random(shape) < rng.uniform(0, 1.5, (shape[0], 1)) ** 3 + 1 / shape[1]
        values, _, others = marginal.whole.evaluate(marginal.with_groups(repeated, normals))
        values += marginal.log_volume + (1 - ROUNDING) * np.square(normals).sum(axis=1) / 2
    values = np.column_stack([log_densities, comparable(values).reshape(len(points), -1)])
    rows = np.hstack([rows[:, None], others.reshape(len(points), count, -1)])
    return values.max(axis=1), picked(rows, values.argmax(axis=1)[:, None])[:, 0]


class FailedAuditError(EnvelopeError):
    """Some group is above its hull at `row`. Whatever is tried next must cover that too."""

    marginal: MarginalTarget
    row: np.ndarray

    def __reduce__(self) -> tuple[Any, ...]:
        return EnvelopeError, self.args


def _failed_audit(marginal: MarginalTarget, point: np.ndarray, row: np.ndarray) -> FailedAuditError:
    usual = marginal.evaluate(point[None]).row[0]
    entry = int(np.nan_to_num(np.abs(row - usual)).argmax())
    error = FailedAuditError(
        f"Some groups rise above the curves that should cover them, such as "
        f"{marginal.layout.entry_names()[entry]} at {row[entry]:.6g}, away from its mode at "
        f"{usual[entry]:.6g}: they have several narrow modes, a step or a hard limit. Smooth "
        "those, or use NUTS, which may itself keep to one mode."
    )
    error.marginal, error.row = marginal, row
    return error


def audited_top(ratio: Any, points: np.ndarray, top: float, rng: np.random.Generator) -> float:
    """`top` was searched on the marginal density. This searches each group too, at `points`."""
    marginal, (log_densities, rows) = ratio.target, _highest(ratio.target, points, rng)
    ratios = comparable(log_densities - ratio.proposal.log_prob(points))
    if (lift := ratios.max() - top) > (0.5 if _has_slack(marginal) else 0.01):
        raise _failed_audit(marginal, points[ratios.argmax()], rows[ratios.argmax()])
    return top + 2 * max(lift, 0)  # these points were not climbed from
