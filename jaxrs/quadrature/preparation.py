"""Suiting a marginal density to its posterior, before the searches begin."""

from dataclasses import replace

import numpy as np

from jaxrs.errors import EnvelopeError, UnreadableError
from jaxrs.marginal.scale_search import climb_from_origin
from jaxrs.marginal.settling import begin_straightening, settle, settle_on_a_mode
from jaxrs.optimize.modes import Mode
from jaxrs.quadrature.adaptive import ADAPTIVE
from jaxrs.quadrature.factor import PartedFactor
from jaxrs.quadrature.rules import build_rule
from jaxrs.quadrature.tabulation import apply_tables, has_large_groups, tabulate
from jaxrs.quadrature.target import IntegratedTarget
from jaxrs.settings import SETTINGS
from jaxrs.target.target import Target

_FIRST_NODES = {1: 7, 2: 4, 3: 3}  # by the number of effects, until their accuracy is measured
_FEWEST_SAMPLED = 8  # rows for each effect of a group
_ENOUGH_FOR_A_LEVEL = 128  # rows, to estimate it with no help from a prior
_USUAL_SAVING = 4  # by tables, at the least
_MOST_TABULATIONS = 4
_WAY_OUT = np.geomspace(0.5, 1e5, 64)  # in a coordinate that is a logarithm
_NEGLIGIBLE = 25.0  # below a group's mode
_NEAR_THE_CENTRE = 1.0  # in posterior widths


def build_first_target(plain: Target, factor: PartedFactor) -> IntegratedTarget:
    effects = len(factor.inner)
    rule = build_rule(2 if factor.terms.is_normal else _FIRST_NODES[effects], effects)
    return IntegratedTarget.over(plain, factor, rule)


def begin_target(plain: Target, factor: PartedFactor) -> IntegratedTarget:
    return begin_straightening(build_first_target(plain, factor))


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
        target, mode = settle(target.predict_from(whitening), rng, whitening)
        given = target.condition(mode.whitening.centre[None])[0]
        if tables.are_centred_on(given.prepared.sources, given.modes.mode, _NEAR_THE_CENTRE):
            return target, mode
    raise EnvelopeError("The groups' tables do not settle on a mode.")
