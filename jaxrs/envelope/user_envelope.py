"""The envelope for a user's proposal: check the proposal, then search or check the bound."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.envelope.bound_search import search_bound
from jaxrs.envelope.executors import RatioOnHost
from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.envelope.ratio import Block
from jaxrs.envelope.state import EnvelopeState
from jaxrs.envelope.unbounded import require_bounded
from jaxrs.envelope.user_ratio import UserRatio
from jaxrs.errors import EnvelopeError
from jaxrs.model.density import Density
from jaxrs.model.supports import Between
from jaxrs.optimize import probes
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.exploration import scan
from jaxrs.optimize.mode_search import search_further
from jaxrs.optimize.ridges import find_ridges
from jaxrs.optimize.types import (
    Evaluated,
    LocalMaxima,
    SearchOptions,
    Whitening,
    comparable,
    whiten_by_quartiles,
)
from jaxrs.proposals import consistency
from jaxrs.proposals.user import Proposal
from jaxrs.runtime.streams import Stream
from jaxrs.target.edges import continue_if_needed
from jaxrs.target.target import build_posterior_target
from jaxrs.target.undefined import Met, UndefinedCheck

MARGIN = 0.002
REMEDY = "Use a proposal with heavier tails there, or mix one in with Proposal.mixture."
_FEWEST_TO_CHECK = 400
_UNDERFLOW = 650.0  # exp() of less than about −708 is zero
_MOST_TIES = 1e-3  # the chance that two proposals are the same float
_INTEGER_REACH = 1e5  # spreads


class SearchedRatio(NamedTuple):
    ratio: UserRatio
    pilot: Block
    whitening: Whitening
    undefined: UndefinedCheck
    met: Met
    points: np.ndarray  # everywhere that was looked at before the ascents
    maxima: LocalMaxima


def search(
    ratio: UserRatio,
    stream: Stream,
    known: np.ndarray | None = None,
    search_options: SearchOptions | None = None,
) -> SearchedRatio | Density:
    """Look for the largest ratio among the proposal's draws, across the support, and far out.

    Given `search_options`, look at the density's own modes too.
    """
    target, rng = ratio.target, stream.child("search").generator()
    discrete = target.layout.discrete()
    block = ratio.pilot(stream.child("pilot"), target.affordable(2**30, 1024, 2**14))
    inside = np.isfinite(block.points).all(axis=1)
    drawn, drawn_ratios = block.points[inside], block.log_ratios[inside]
    if isinstance(scanned := scan(target, rng, drawn[:1024]), Density):
        return scanned
    swept, log_densities = scanned
    anchor = swept[np.nanargmax(log_densities)]
    whitening = whiten_by_quartiles(drawn, anchor).uncoupled(discrete)

    reach = np.where(discrete, _INTEGER_REACH * whitening.spreads(), np.inf)
    typical = drawn_ratios[np.isfinite(drawn_ratios)]
    ratio = replace(
        ratio,
        target=(target := target.measured_by(whitening)),
        negligible=float(typical.max(initial=-np.inf)) - _UNDERFLOW,
        horizon=(whitening.centre - reach, whitening.centre + reach),
    )
    far = probes.far_probes(rng, whitening, target.affordable(2**27, 128, 4096))
    others = np.vstack([swept, far] if known is None else [swept, far, known])
    points, values = np.vstack([drawn, others]), np.hstack([drawn_ratios, ratio.values(others)])
    undefined = UndefinedCheck(target, anchor)
    if isinstance(met := undefined.examine(points[~np.isfinite(values)], whitening), Density):
        return met
    met = Met(met.depth)  # this whitening is the proposal's, and says little of what is near

    starts = np.vstack([anchor, _best_of_each_combination(points, values, discrete)])
    if search_options and not discrete.all():
        highest = probes.choose_distinct_standouts(whitening, swept, log_densities, 8)
        ends, modes_rng = climb(target, highest, whitening, 30), stream.child("modes").generator()
        if isinstance(modes := search_further(target, ends, modes_rng, search_options), Density):
            return modes
        order = np.argsort(-comparable(ratio.values(modes.points())))
        starts = np.vstack([starts, modes.points()[order[:256]]])
    ridges = find_ridges(target, whitening, float(np.nanmax(log_densities)))
    evaluated = Evaluated(points[None], values[None])
    maxima, _ = search_bound(RatioOnHost(ratio), rng, whitening, evaluated, starts, ridges)
    found = SearchedRatio(ratio, block, whitening, undefined, met, points, maxima)
    return target.safer_if_lost(maxima.points[0]) or found


def _best_of_each_combination(
    points: np.ndarray, values: np.ndarray, discrete: np.ndarray
) -> np.ndarray:
    """Ascents cannot cross from one value of the integers to another, so each needs a start."""
    ranked = points[np.argsort(-comparable(values))]
    _, first = np.unique(np.round(ranked[:, discrete]), axis=0, return_index=True)
    return ranked[np.sort(first)[:512]]


def _checked_proposal(found: SearchedRatio, rng: np.random.Generator) -> UserRatio:
    """The ratio, once its proposal has proved consistent; with no evidence if not normalised."""
    ratio, block, layout = found.ratio, found.pilot, found.ratio.target.layout
    points = block.points[np.isfinite(block.points).all(axis=1)]
    if len(points) < _FEWEST_TO_CHECK:
        return ratio
    points = points + layout.discrete() * rng.uniform(-0.5, 0.5, points.shape)
    impossible = ~(ratio.log_proposal(points) > -np.inf)
    if impossible.mean() > 1e-3:
        raise EnvelopeError(
            "The proposal's sample and log_prob disagree: sample drew "
            f"{ratio.target.describe(points[impossible][0])}, where log_prob is -inf or NaN."
        )
    if (axis := consistency.drift(ratio.log_proposal, points[~impossible], rng)) is not None:
        raise EnvelopeError(
            f"The proposal's sample and log_prob disagree: {len(points):,} draws do not follow "
            f"that density, most clearly in {layout.coordinate_names()[axis]}. Check that the two "
            "use the same parameters and scale, and that log_prob is -inf wherever sample never "
            "goes. If it never goes where the target has mass, it does not cover the target."
        )
    whitening = whiten_by_quartiles(points, points[0])
    if ratio.normalized and (
        mass := consistency.describe_wrong_mass(
            ratio.log_proposal, points, len(block.lp), whitening, rng
        )
    ):
        warnings.warn(
            f"The proposal's density integrates to about {mass:.3g}, not 1, so no evidence is "
            "reported. The draws are not affected. Add the constant, or pass normalized=False.",
            stacklevel=4,
        )
        return replace(ratio, normalized=False)
    return ratio


def _require_fine_draws(found: SearchedRatio) -> None:
    """A proposal that draws in float32 must still resolve the posterior."""
    layout, (_, rows, _, log_ratios, _) = found.ratio.target.layout, found.pilot
    weights = np.nan_to_num(scipy.special.softmax(comparable(log_ratios)))
    weights, rows = weights[weights > 0], rows[weights > 0]
    is_free = [isinstance(x, Between) for x in layout.supports]
    is_narrow = (rows == rows.astype(np.float32)).all(axis=0) & bool(len(rows))
    for entry in np.flatnonzero(is_narrow & np.repeat(is_free, [x.size for x in layout.supports])):
        _, places, counts = np.unique(rows[:, entry], return_inverse=True, return_counts=True)
        if weights @ (counts[places] - 1) > _MOST_TIES * len(rows):
            raise EnvelopeError(
                f"The proposal draws {layout.entry_names()[entry]} in float32, whose steps are too "
                "coarse for this posterior. Leave dtypes out of sample(key), and hold its numbers "
                "in NumPy, so that it runs in float64."
            )


def user_envelope(
    density: Density,
    proposal: Proposal,
    log_bound: float | None,
    stream: Stream,
    search_options: SearchOptions,
) -> EnvelopeState | Density:
    ratio = UserRatio.of(build_posterior_target(density), proposal, proposal.normalized)
    if isinstance(found := search(ratio, stream, search_options=search_options), Density):
        return found
    ratio = _checked_proposal(found, stream.child("check").generator())
    require_bounded(ratio, found.whitening, found.maxima, REMEDY)
    continue_if_needed(density, found.pilot.rows, found.pilot.log_ratios)  # it can only refuse
    _require_fine_draws(found)
    top = max(float(found.maxima.values[0]), float(comparable(found.pilot.log_ratios).max()))
    state = EnvelopeState(
        ratio=ratio,
        log_bound=top + MARGIN if log_bound is None else log_bound,
        guarantee="searched" if log_bound is None else "given",
        margin=MARGIN,
        whitening=found.whitening,
        undefined=found.undefined,
        met=found.met,
        pilot=WeightSums.of(found.pilot.log_ratios),
        stream=stream,
        description="your proposal",
        remedy=REMEDY,
    )
    highest = ratio.evaluate(found.maxima.points[:1])
    if state.exceeded_by(highest.value, highest.lp).any():
        raise state.given_bound_error(found.maxima.points[0], highest.value[0])
    if (above := state.exceeded_by(found.pilot.log_ratios, found.pilot.lp)).any():
        raise state.given_bound_error(
            found.pilot.points[above][0], found.pilot.log_ratios[above][0]
        )
    return state
