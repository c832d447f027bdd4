"""A ratio with a bound on it: the immutable state that the kernel samples under."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrs.envelope.bound_search import climb_from
from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.envelope.ratio import Block, Bracketed, Ratio
from jaxrs.envelope.unbounded import require_bounded
from jaxrs.errors import EnvelopeError
from jaxrs.model.density import Density
from jaxrs.model.layout import Params
from jaxrs.optimize.types import LocalMaxima, SearchSummary, Whitening
from jaxrs.runtime.compilation import Program
from jaxrs.runtime.derivatives import with_plain_gradient
from jaxrs.runtime.streams import Stream
from jaxrs.target.undefined import Met, UndefinedCheck

_MOST_REMEMBERED = 64  # of the proposals that exceed the bound at one time


class Certificate(NamedTuple):
    """What was proved, and where."""

    region: dict[str, tuple[np.ndarray, np.ndarray]]  # limits of each parameter, all covered
    log_evidence: tuple[float, float]  # proved limits on the log of the mass in the region
    boxes: int


@dataclass(frozen=True, eq=False)
class EnvelopeState:
    ratio: Ratio
    log_bound: float
    guarantee: str
    margin: float  # added to the highest ratio found, when the bound is searched
    whitening: Whitening
    undefined: UndefinedCheck
    pilot: WeightSums
    stream: Stream
    description: str
    remedy: str  # what to do if the ratio proves unbounded
    route: str = "own proposal"
    is_automatic: bool = False  # if so, a fit that knew more could make a better proposal
    known_rows: tuple[np.ndarray, ...] = ()  # at which bounds have been found too low
    search_summary: SearchSummary | None = None
    has_several_modes: bool = False  # that hold mass
    met: Met = Met()  # noqa: RUF009
    certificate: Certificate | None = None
    log_mass_outside: float = -np.inf  # a searched limit, for outside the certificate's region
    # Of the words of a key and a block's index. A bound that has one is never raised.
    bracket: Callable[[np.ndarray, int], Bracketed] | None = None
    has_estimated_bracket: bool = False  # if so, one that is contradicted calls for a new fit
    refits: int = 0
    raised_by: float = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @property
    def acceptance(self) -> float:
        return self.pilot.acceptance(self.log_bound)

    @functools.cached_property
    def log_ratio(self) -> Callable[[Params], jax.Array]:
        """For use under the caller's own transformations."""
        return jax.jit(with_plain_gradient(self.ratio.trace))

    @functools.cached_property
    def compiled_log_ratio(self) -> Program:
        return Program(self.ratio.trace)

    def exceeded_by(self, log_ratios: np.ndarray, lp: np.ndarray) -> np.ndarray:
        """Which ratios are above the bound by more than the rounding in computing them."""
        excess = log_ratios - self.log_bound
        return (excess > 1e-12 + 4e-15 * (np.abs(lp) + abs(self.log_bound))) | (excess == np.inf)

    def with_pilot(self, block: Block) -> "EnvelopeState | Density":
        """With the weights of some trial proposals, which the bound must cover like any others."""
        state = replace(self, pilot=WeightSums.of(block.log_ratios))
        if not (is_above := self.exceeded_by(block.log_ratios, block.lp)).any():
            return state
        if self.has_estimated_bracket:
            raise EnvelopeError("A trial proposal is above the bound that the search has found.")
        return state.raise_bound(block.take(is_above))

    def raise_bound(self, offenders: Block) -> "EnvelopeState | Density":
        """To above the maxima that ascents from these proposals reach.

        A searched envelope with a bracket cannot be raised, and is marked as needing a new fit.
        """
        is_proved = self.bracket is not None and not self.has_estimated_bracket
        if is_proved and (is_wrong := offenders.log_ratios == np.inf).any():
            raise EnvelopeError(
                "The density lies outside its proved limits at "
                f"{self.ratio.target.layout.describe(offenders.rows[is_wrong][0])}, so draws that "
                "those limits decided cannot be trusted. Usually the code loses accuracy there, as "
                "log(1 - p) does for p near 1: write it with logits or log-probabilities. If it "
                "does not, please report the model."
            )
        if self.guarantee == "certified":
            raise EnvelopeError(
                "The certified envelope is exceeded at "
                f"{self.ratio.target.layout.describe(offenders.rows[0])}. Outside the "
                "certificate's region the bound is only searched; inside it, an assumption of the "
                "proof has failed. Please report the model. A proof by boxes is only made on "
                "request, so leave certify out meanwhile."
            )
        if self.bracket is not None:
            return replace(self, raised_by=np.inf, known_rows=(*self.known_rows, *offenders.rows))
        found = LocalMaxima(
            offenders.points, offenders.log_ratios, np.ones(len(offenders.lp), bool)
        )
        rng = self.stream.child("raise").generator()
        maxima = climb_from(self.ratio, rng, self.whitening, offenders.points).merge(found)
        if safer := self.ratio.target.safer_if_lost(maxima.points[0]):
            return safer
        require_bounded(self.ratio, self.whitening, maxima, self.remedy)
        top = float(maxima.values[0])
        if self.guarantee == "given":
            raise self.given_bound_error(maxima.points[0], top)
        raised_by = self.raised_by + top + self.margin - self.log_bound
        worst = offenders.rows[np.argsort(-offenders.log_ratios)[:_MOST_REMEMBERED]]
        rows = *self.known_rows, *self.ratio.evaluate(maxima.points[:1]).row, *worst
        return replace(self, log_bound=top + self.margin, raised_by=raised_by, known_rows=rows)

    def given_bound_error(self, point: np.ndarray, value: float) -> EnvelopeError:
        return EnvelopeError(
            f"The given bound is exceeded: at {self.ratio.target.describe(point)} the log-ratio is "
            f"{value:.10g} (a ratio of {np.exp(value):.6g}), above log_bound = "
            f"{self.log_bound:.10g}. Draws under it would be wrong. Give a higher log_bound, or "
            "leave it out to have it searched."
        )
