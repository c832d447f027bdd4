"""The envelope for a user's proposal: check the proposal, then search or check the bound."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrs.envelope.bound_search import search_bound
from jaxrs.envelope.cover import Cover
from jaxrs.envelope.ratio import Block
from jaxrs.envelope.tally import Tally
from jaxrs.envelope.unbounded import require_bounded, require_representable
from jaxrs.envelope.user_ratio import UserRatio
from jaxrs.errors import EnvelopeError
from jaxrs.model.density import Density
from jaxrs.proposals import consistency
from jaxrs.proposals.user import Proposal
from jaxrs.runtime.streams import Stream
from jaxrs.search import probes
from jaxrs.search.ascent import climb
from jaxrs.search.exploration import scan
from jaxrs.search.landscape import crowd_if_rugged
from jaxrs.search.ridges import find_ridges
from jaxrs.search.types import Frame, Peaks, Rigour, comparable, quartile_frame
from jaxrs.surface.surface import posterior_surface
from jaxrs.surface.undefined import Met, UndefinedCheck

MARGIN = 0.002
REMEDY = "Use a proposal with heavier tails there, or mix one in with Proposal.mixture."
_FEWEST_TO_CHECK = 400
_UNDERFLOW = 650.0  # exp() of less than about −708 is zero
_INTEGER_REACH = 1e5  # spreads


class Search(NamedTuple):
    ratio: UserRatio
    pilot: Block
    frame: Frame
    undefined: UndefinedCheck
    met: Met
    points: np.ndarray  # everywhere that was looked at before the ascents
    peaks: Peaks


def search(
    ratio: UserRatio, stream: Stream, known: np.ndarray | None = None, rigour: Rigour | None = None
) -> Search:
    """Look for the largest ratio among the proposal's draws, across the support, and far out.

    Given a `rigour`, look among the peaks of a rugged density too.
    """
    target, rng = ratio.target, stream.child("search").generator()
    discrete = target.layout.discrete()
    block = ratio.pilot(stream.child("pilot"), target.affordable(2**30, 1024, 2**14))
    inside = np.isfinite(block.points).all(axis=1)
    drawn, drawn_ratios = block.points[inside], block.log_ratios[inside]
    swept, heights = scan(target, rng, drawn[:1024])
    anchor = swept[np.nanargmax(heights)]
    frame = quartile_frame(drawn, anchor).uncoupled(discrete)

    reach = np.where(discrete, _INTEGER_REACH * frame.spreads(), np.inf)
    typical = drawn_ratios[np.isfinite(drawn_ratios)]
    ratio = replace(
        ratio,
        target=(target := target.measured_by(frame)),
        negligible=float(typical.max(initial=-np.inf)) - _UNDERFLOW,
        horizon=(frame.centre - reach, frame.centre + reach),
    )
    far = probes.far_probes(rng, frame, target.affordable(2**27, 128, 4096))
    others = np.vstack([swept, far] if known is None else [swept, far, known])
    points, values = np.vstack([drawn, others]), np.hstack([drawn_ratios, ratio.values(others)])
    undefined = UndefinedCheck(target, anchor)
    # This frame is the proposal's, and says little of what is near the mass.
    met = Met(undefined.examine(points[~np.isfinite(values)], frame).depth)

    starts = np.vstack([anchor, _best_of_each_combination(points, values, discrete)])
    if rigour:
        peaks = climb(target, probes.standouts(frame, swept, heights, 8), frame, 30)
        if crowd := crowd_if_rugged(target, peaks, stream.child("census").generator(), rigour):
            highest = np.argsort(-comparable(ratio.values(crowd.points)))[:256]
            starts = np.vstack([starts, crowd.points[highest]])
    ridges = find_ridges(target, frame, float(np.nanmax(heights)))
    peaks = search_bound(ratio, rng, frame, points, values, starts, ridges)
    return Search(ratio, block, frame, undefined, met, points, peaks)


def _best_of_each_combination(
    points: np.ndarray, values: np.ndarray, discrete: np.ndarray
) -> np.ndarray:
    """Ascents cannot cross from one value of the integers to another, so each needs a start."""
    ranked = points[np.argsort(-comparable(values))]
    _, first = np.unique(np.round(ranked[:, discrete]), axis=0, return_index=True)
    return ranked[np.sort(first)[:512]]


def _checked_proposal(found: Search, rng: np.random.Generator) -> UserRatio:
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
    frame = quartile_frame(points, points[0])
    if ratio.normalized and (
        mass := consistency.wrong_mass(ratio.log_proposal, points, len(block.lp), frame, rng)
    ):
        warnings.warn(
            f"The proposal's density integrates to about {mass:.3g}, not 1, so no evidence is "
            "reported. The draws are not affected. Add the constant, or pass normalized=False.",
            stacklevel=4,
        )
        return replace(ratio, normalized=False)
    return ratio


def user_cover(
    density: Density,
    proposal: Proposal,
    log_bound: float | None,
    stream: Stream,
    rigour: Rigour,
) -> Cover:
    ratio = UserRatio.of(posterior_surface(density), proposal, proposal.normalized)
    found = search(ratio, stream, rigour=rigour)
    ratio = _checked_proposal(found, stream.child("check").generator())
    require_bounded(ratio, found.frame, found.peaks, REMEDY)
    require_representable(ratio.target, found.pilot, found.frame)
    top = max(float(found.peaks.values[0]), float(comparable(found.pilot.log_ratios).max()))
    cover = Cover(
        ratio=ratio,
        log_bound=top + MARGIN if log_bound is None else log_bound,
        guarantee="searched" if log_bound is None else "given",
        margin=MARGIN,
        frame=found.frame,
        undefined=found.undefined,
        met=found.met,
        pilot=Tally.of(found.pilot.log_ratios),
        stream=stream,
        description="your proposal",
        remedy=REMEDY,
    )
    summit = ratio.evaluate(found.peaks.points[:1])
    if cover.exceeded_by(summit.value, summit.lp).any():
        raise cover.given_bound_error(found.peaks.points[0], summit.value[0])
    if (above := cover.exceeded_by(found.pilot.log_ratios, found.pilot.lp)).any():
        raise cover.given_bound_error(
            found.pilot.points[above][0], found.pilot.log_ratios[above][0]
        )
    return cover
