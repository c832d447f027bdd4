"""Turning a searched envelope into a certified one."""

import functools
from dataclasses import replace
from typing import Any, cast

import jax
import numpy as np
import scipy

from jaxrs.certify.box_ratio import BoxRatio, Outside, restrict_to_region
from jaxrs.certify.branching import Boxes, Prover, by_height, by_mass
from jaxrs.certify.region import Region
from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.envelope.state import Certificate, EnvelopeState
from jaxrs.errors import EnvelopeError
from jaxrs.model.density import Density
from jaxrs.model.layout import Layout
from jaxrs.model.supports import Interval, Ordered, Simplex
from jaxrs.optimize import probes
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.polish import polish
from jaxrs.optimize.types import Whitening, comparable, whiten_by_quartiles
from jaxrs.proposals.mixture import Mixture
from jaxrs.proposals.product import Product
from jaxrs.target.target import build_posterior_target
from jaxrs.target.undefined import Met, UndefinedCheck

MAX_DIMENSION = 6
_SHARES = (0.98, 0.8, 0.3, 0.03)  # of the mass under the ceilings that is to be under the floors
_LEAST_ACCEPTANCE = 1e-3
_TOLERANCE = 0.004  # between a proved bound and a ratio that is reached
_TAIL_MARGIN = 1.0


def require_certifiable(layout: Layout, preface: str = "") -> None:
    plain = all(isinstance(support, Interval | Ordered | Simplex) for support in layout.supports)
    if layout.dimension > MAX_DIMENSION or not plain:
        params = dict(zip(layout.names, layout.supports, strict=True))
        raise EnvelopeError(
            f"Cannot certify {params}. {preface}A proof by boxes handles at most {MAX_DIMENSION} "
            "parameters, all continuous and with fixed limits. Leave certify out for a searched "
            "bound."
        )


class _Proof:
    def __init__(self, density: Density, searched: EnvelopeState) -> None:
        self.density, self.searched = density, searched
        self.rng = searched.stream.child("certify").generator()
        block = searched.ratio.pilot(searched.stream.child("scales"), 4096)
        weights = np.nan_to_num(scipy.special.softmax(comparable(block.log_ratios)))
        if not 0 < np.square(weights).sum() < 0.2:  # too few count, so go by the proposal's scales
            weights = np.isfinite(block.points).all(axis=1) * 1.0
        if weights.sum() == 0:
            raise EnvelopeError("Cannot certify: the proposal never falls in the support.")
        rows = block.rows[self.rng.choice(len(weights), 4096, p=weights / weights.sum())]
        self.target = build_posterior_target(density)
        points = self.target.locate(rows)
        self.anchor = points[comparable(self.target.values(points[:64])).argmax()]
        self.whitening = whiten_by_quartiles(points, self.anchor)
        self.region = Region.around(density.layout, rows)
        on_region = functools.partial(restrict_to_region, density.definition, self.region)
        self.prover = Prover(
            lambda *inputs: on_region(*inputs).value, density.operands, self.region
        )

    def boxes(self, log_mass_guess: float) -> Boxes:
        share = _SHARES[min(len(self.region.low), len(_SHARES)) - 1]
        return self.prover.refine(by_mass(share, log_mass_guess))

    @functools.cached_property
    def tail(self) -> tuple[Outside, float]:
        """A proposal as wide as the region, and the searched bound on its ratio outside."""
        target, rng, bulk = self.target, self.rng, self.whitening
        reach = np.ptp(self.region.limits, axis=0) / 2
        wide = Whitening(bulk.centre, np.diag(np.where(target.layout.logarithmic(), 100.0, reach)))
        mixture = Mixture.build(np.ones(2), [wide], np.ones(1), wide)
        ratio = MixtureRatio(target, Product((mixture,), (tuple(range(len(reach))),)))
        tail = Outside(ratio, self.region)
        far = [probes.far_probes(rng, whitening, 1024) for whitening in (bulk, wide)]
        points = np.vstack([*far, self._try_outside(ratio).points])
        maxima = climb(
            tail, probes.choose_distinct_standouts(wide, points, tail.values(points), 32), wide, 100
        )
        maxima = polish(tail, rng, wide, maxima, 100)
        return tail, float(maxima.values[0]) + _TAIL_MARGIN

    def _try_outside(self, ratio: Any) -> Any:
        """The same proposals each time, so that the tail's search begins from the worst of them."""
        return ratio.pilot(self.searched.stream.child("outside"), 2**14)

    def certificate(self, boxes: Boxes) -> Certificate:
        return Certificate(
            self.region.named_limits(), boxes.log_integral_limits(), len(boxes.ceiling)
        )

    def log_mass_outside(self, boxes: Boxes) -> float:
        """An upper limit, which rests on the tail's searched bound."""
        tail, log_bound = self.tail
        block = self._try_outside(tail.ratio)
        outside = WeightSums.of(log_ratios := tail.masked(block.rows, block.log_ratios))
        if (log_ratios > log_bound).any():
            raise EnvelopeError(
                "Cannot certify: beyond the region of the proof, a trial proposal is above the "
                "bound that the search has found. Leave certify out."
            )
        # Doubled, for the part of it that lies beyond the reach of float64.
        beyond = log_bound + np.log(2 * outside.acceptance_ceiling(log_bound))
        return float(np.logaddexp(beyond, self._log_slivers(boxes)))

    def _log_slivers(self, boxes: Boxes) -> float:
        """The mass between each end of a support and the last float, were the ceilings to go on."""
        ends, edges = np.array([self.region.low, self.region.high]), self.region.edges
        gaps = np.where(np.isfinite(edges), np.abs(edges - ends), 0.0)
        added = (boxes.low == ends[0]) * gaps[0] + (boxes.high == ends[1]) * gaps[1]
        shares = (added / (boxes.high - boxes.low)).sum(axis=1)
        return scipy.special.logsumexp(
            boxes.log_volumes + boxes.ceiling + np.log(shares) + _TAIL_MARGIN
        )


def prove_constant(density: Density, searched: EnvelopeState) -> EnvelopeState:
    """The user's proposal, with its bound proved over the region."""
    proof, given = _Proof(density, searched), searched.guarantee == "given"
    region = proof.region

    def log_ratio(coordinates: jax.Array, operands: Any) -> jax.Array:
        params, _ = region.params(coordinates)
        return density.definition.log_density(params, operands) - searched.ratio.trace_proposal(
            params
        )

    prover = Prover(log_ratio, density.operands, region)
    known = searched.log_bound - (0 if given else searched.margin)
    boxes = prover.refine(by_height(known, 0.0 if given else _TOLERANCE))
    worst, reached = int(boxes.ceiling.argmax()), max(known, float(boxes.floor.max()))
    proved = float(boxes.ceiling[worst])
    if given and reached > known:
        raise EnvelopeError(
            f"The given bound is exceeded: the log-ratio is proved to reach {reached:.10g}, above "
            f"log_bound = {known:.10g}. Give a higher log_bound, or leave it out."
        )
    if proved > reached + (0 if given else _TOLERANCE):
        raise prover.failure(boxes, worst, proved - reached, "the log of the bound")
    boxes = proof.boxes(searched.pilot.log_mean if searched.ratio.normalized else -np.inf)
    return replace(
        searched,
        log_bound=max(proved, searched.log_bound),
        guarantee="certified",
        certificate=proof.certificate(boxes),
        log_mass_outside=proof.log_mass_outside(boxes),
    )


def build_from_boxes(density: Density, searched: EnvelopeState) -> EnvelopeState:
    """The boxes as the envelope. `searched` only says where the mass is."""
    proof, guess = _Proof(density, searched), searched.pilot.log_mean
    boxes = proof.boxes(guess)
    least, most = boxes.log_integral_limits()
    masses = boxes.log_volumes + boxes.ceiling
    if not max(least, guess) - scipy.special.logsumexp(masses) > np.log(_LEAST_ACCEPTANCE):
        raise proof.prover.failure(boxes, int(masses.argmax()), most - least, "the log evidence")
    ratio: Any = BoxRatio(proof.region, boxes, *proof.tail)
    state = EnvelopeState(
        ratio=ratio,
        log_bound=ratio.log_bound,
        guarantee="certified",
        margin=0.0,
        whitening=proof.whitening,
        undefined=UndefinedCheck(proof.target, proof.anchor),
        pilot=WeightSums(),
        stream=searched.stream,
        description=f"{len(boxes.ceiling):,} boxes",
        remedy=searched.remedy,
        search_summary=searched.search_summary,
        met=Met(searched.met.depth),
        certificate=proof.certificate(boxes),
        log_mass_outside=proof.log_mass_outside(boxes),
        bracket=ratio.bracket,
    )
    block = ratio.pilot(searched.stream.child("boxes"), ratio.block_size)
    return cast(EnvelopeState, state.with_pilot(block))  # a proved bound is never raised
