"""Suiting a marginal density to its posterior, before the searches begin."""

from dataclasses import replace

import numpy as np

from jaxrs.errors import EnvelopeError, UnreadableError
from jaxrs.marginal.scale_search import climb_from_origin
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.modes import Mode, refine
from jaxrs.optimize.types import Whitening
from jaxrs.quadrature.adaptive import ADAPTIVE
from jaxrs.quadrature.factor import PartedFactor
from jaxrs.quadrature.prediction import Prediction
from jaxrs.quadrature.rules import build_rule
from jaxrs.quadrature.tabulation import apply_tables, has_large_groups, tabulate
from jaxrs.quadrature.target import IntegratedTarget
from jaxrs.settings import SETTINGS
from jaxrs.target.target import Target

_FIRST_NODES = {1: 7, 2: 4, 3: 3}  # by the number of effects, until their accuracy is measured
_STRAIGHTENINGS = 2  # each about the mode that the one before has led to
_STEP = 1e-3  # in widths
_FEWEST_SAMPLED = 8  # rows for each effect of a group
_ENOUGH_FOR_A_LEVEL = 128  # rows, to estimate it with no help from a prior
_USUAL_SAVING = 4  # by tables, at the least
_MOST_STARTS = _MOST_TABULATIONS = 4
_WAY_OUT = np.geomspace(0.5, 1e5, 64)  # in a coordinate that is a logarithm
_NEGLIGIBLE = 25.0  # below a group's mode
_NEAR_THE_CENTRE = 1.0  # in posterior widths


def build_first_target(plain: Target, factor: PartedFactor) -> IntegratedTarget:
    effects = len(factor.inner)
    rule = build_rule(2 if factor.terms.is_normal else _FIRST_NODES[effects], effects)
    return IntegratedTarget.over(plain, factor, rule)


def begin_target(plain: Target, factor: PartedFactor) -> IntegratedTarget:
    """With a first straightening, which takes a compilation."""
    target = build_first_target(plain, factor)
    if not (straightening := target.programs.straightening):
        return target
    point = np.full(target.layout.dimension, _STEP)
    return replace(target, quadratic=straightening.guess(point, target.operands))


def _predict_from(
    target: IntegratedTarget, whitening: Whitening, step: float = 0.5
) -> IntegratedTarget:
    """With the groups' modes as a linear function of the point about there."""
    steps = step * np.vstack([0 * whitening.centre, whitening.basis.T, -whitening.basis.T])
    modes = target.condition(whitening.centre + steps[: len(steps) if step else 1])[0].modes.mode
    ahead, behind = (
        np.split(modes[:, 1:], 2, axis=1) if step else (0 * modes.repeat(len(steps) // 2, 1),) * 2
    )
    slopes = np.nan_to_num((ahead - behind) / (2 * step or 1), posinf=0, neginf=0)
    return replace(
        target,
        prediction=Prediction(
            whitening.centre, whitening.whitener(), np.nan_to_num(modes[:, 0]), slopes
        ),
    )


def settle_on_a_mode(
    target: IntegratedTarget, rng: np.random.Generator
) -> tuple[IntegratedTarget, Mode]:
    """An ascent can stall where the coordinates' widths differ by many powers of ten, and goes on
    once they are known. Where it gains nothing by that, another start is tried."""
    found: list[tuple[IntegratedTarget, Mode]] = []
    start = None
    for _ in range(_MOST_STARTS):
        found.append(last := _settle(target, rng, start))
        (centre, basis), height = (whitening := last[1].whitening), last[1].log_density
        if np.linalg.norm(last[0].gradients(centre[None])[1] @ basis) < 1:
            break
        end = climb(last[0], centre[None], whitening, 2 * SETTINGS.first_steps)
        has_gained = end.values[0] > height + 1 and not len(target.factor.locations)
        start = whitening._replace(centre=end.points[0]) if has_gained else None
    return max(found, key=lambda x: x[1].log_density)


def _settle(
    target: IntegratedTarget, rng: np.random.Generator, start: Whitening | None = None
) -> tuple[IntegratedTarget, Mode]:
    """With the groups' searches started from there, and the funnels straightened about there."""
    dimension, axes = target.layout.dimension, target.factor.locations
    whitening = start or Whitening(np.zeros(dimension), np.eye(dimension))
    point = start.centre if start else climb_from_origin(target, rng)
    for turn in range(_STRAIGHTENINGS if len(axes) else 0, -1, -1):
        target = _predict_from(target, whitening._replace(centre=point), 0)
        if turn:
            target = _straighten_about(target, point)
            point = np.where(np.isin(np.arange(dimension), axes), 0, point)
            point = climb(target, point[None], whitening, 2 * SETTINGS.first_steps).points[0]
    mode = refine(target, point, whitening.basis)
    if (straightening := target.programs.straightening) and target.quadratic:
        target = replace(target, quadratic=straightening.follow(target.quadratic, *mode.whitening))
        mode = refine(target, *mode.whitening)
    return _predict_from(target, mode.whitening), mode


def _straighten_about(target: IntegratedTarget, point: np.ndarray) -> IntegratedTarget:
    """Given the scales the straightening is affine, so differences in it give those beneath it."""
    axes, straightening = target.factor.locations, target.programs.straightening
    assert straightening is not None
    points = point + _STEP * np.insert(np.eye(len(point))[axes], 0, 0, axis=0)
    first, *others = target.prepare(points).shared
    moves = (others - first)[:, axes]
    gradient, *moved = np.linalg.solve(moves / _STEP, target.gradients(points)[1][:, axes].T).T
    hessian = np.linalg.solve(moves, moved - gradient)
    return replace(target, quadratic=straightening.match(first, target.operands, gradient, hessian))


def require_whole_tails(target: IntegratedTarget, point: np.ndarray) -> None:
    """Where a term takes the log of an exponential, its normal form has no last float. One that
    underflows all the same would cut off a part of its group's mass."""
    given = target.on_rows.condition(point[None])[0]
    mode, axes = given.modes.mode, np.eye(target.terms.shape[0])
    for direction in np.vstack([axes, -axes])[:, :, None, None, None]:
        values = np.concatenate(given.evaluate(mode[:, None] + direction * _WAY_OUT[:, None, None]))
        is_last = np.isfinite(values[:-1]) & ~np.isfinite(values[1:])
        if (is_last & (values[:-1] > given.modes.height - _NEGLIGIBLE)).any():
            raise UnreadableError("a group's term underflows where it still has mass")


def may_have_tables(target: IntegratedTarget) -> bool:
    return target.terms.width >= SETTINGS.rows_worth_a_search and has_large_groups(target.terms)


def forecast_work(target: IntegratedTarget) -> float:
    """Of an evaluation, once it has any tables."""
    terms, saving = target.terms, _USUAL_SAVING if may_have_tables(target) else 1
    codes = [(x.segments.rows, x.get_code(None).value) for x in terms.blocks]
    slowing = 1 + sum(rows * (x.cost - x.length) for rows, x in codes) / terms.work
    if target.is_adaptive_far_out:  # where about half of a search's points lie
        slowing *= max(ADAPTIVE[0].size / target.rule.size / 2, 1)
    return (target.work - target.programs.work) * slowing / saving + target.programs.work


def estimate_intercept(target: IntegratedTarget, rng: np.random.Generator) -> float | None:
    """Of centred dummies. A poor estimate costs only acceptance."""
    centring = target.factor.centring
    assert centring is not None
    target = _sample_rows(target, rng, _ENOUGH_FOR_A_LEVEL)
    given = target.condition(climb_from_origin(target, rng)[None])[0]
    intercept = target.assemble(given.prepared.shared, given.modes.mode)[0, centring.axis]
    return float(intercept) if np.isfinite(intercept) else None


def _sample_rows(
    target: IntegratedTarget, rng: np.random.Generator, fewest: int = _FEWEST_SAMPLED
) -> IntegratedTarget:
    """The posterior given a few rows for each effect of each group."""
    (effects, groups), blocks = target.terms.shape, target.terms.blocks
    sizes = target.terms.sizes
    shares = max(fewest * effects, SETTINGS.subset / groups) / np.maximum(sizes, 1)
    kept = [
        x
        if x.segments.has_one_each
        else x.keep(np.flatnonzero(rng.random(x.segments.rows) < x.segments.spread(shares)))
        for x in blocks
    ]
    return replace(
        target, terms=replace(target.terms, blocks=tuple(x for x in kept if x.segments.rows))
    )


def settle_on_tables(
    whole: IntegratedTarget, rng: np.random.Generator
) -> tuple[IntegratedTarget, Mode]:
    """A sample of the rows points to the mode. Tables are made there, and again at their own mode,
    until that is their centre."""
    target, mode = settle_on_a_mode(_sample_rows(whole, rng), rng)
    for _ in range(_MOST_TABULATIONS):
        whitening = mode.whitening
        usual = rng.standard_normal((8 * len(whitening.centre), len(whitening.centre)))
        sources = target.prepare(whitening.place(np.vstack([0 * usual[0], usual]))).sources
        given = target.on_rows.condition(whitening.centre[None])[0]
        if not (np.isfinite(sources).all() and np.isfinite(given.modes.height).all()):
            break
        try:
            tables = tabulate(whole.terms, whole.factor.formulas, sources, given.modes.mode[:, 0])
        except UnreadableError as error:
            raise EnvelopeError(f"The groups have no tables, since {error}.") from None
        target = replace(target, terms=apply_tables(whole.terms, tables))
        target, mode = _settle(_predict_from(target, whitening), rng, whitening)
        given = target.condition(mode.whitening.centre[None])[0]
        if tables.are_centred_on(given.prepared.sources, given.modes.mode, _NEAR_THE_CENTRE):
            return target, mode
    raise EnvelopeError("The groups' tables do not settle on a mode.")
