"""Branch and bound: cut the region into boxes until their enclosures are tight enough."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxrs.certify.region import Region
from jaxrs.errors import EnvelopeError
from jaxrs.evaluation.batched import map_in_batches
from jaxrs.evaluation.cost import measure
from jaxrs.intervals.interpreter import enclose
from jaxrs.runtime.compilation import Program
from jaxrs.runtime.deadline import check_deadline
from jaxrs.runtime.host import count_workers

_WORK = 4e9  # numbers computed by the plain function, were it run once for each box
_MOST_BOXES = 2_000_000
_MOST_ROUNDS = 600


class Boxes(NamedTuple):
    """A partition of the region, and what is proved of a log-density on each part."""

    low: np.ndarray
    high: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray
    slopes: np.ndarray  # the function is within [below, above] of slopes · ε, for ε in [−1, 1]^d
    below: np.ndarray
    above: np.ndarray

    def take(self, index: np.ndarray) -> "Boxes":
        return Boxes(*(column[index] for column in self))

    @property
    def log_volumes(self) -> np.ndarray:
        return np.log(self.high - self.low).sum(axis=1)

    def log_integral_limits(self) -> tuple[float, float]:
        """From the affine forms too, whose exponentials integrate in closed form."""
        size = np.maximum(np.abs(self.slopes), 1e-300)
        tilt = (size + np.log(-np.expm1(-2 * size) / (2 * size))).sum(axis=1)
        least = scipy.special.logsumexp(
            self.log_volumes + np.maximum(self.floor, self.below + tilt)
        )
        most = scipy.special.logsumexp(
            self.log_volumes + np.minimum(self.ceiling, self.above + tilt)
        )
        rounding = 1e-9 + 1e-14 * abs(most)
        return float(least - rounding), float(most + rounding)


class Prover:
    def __init__(
        self, function: Callable[[jax.Array, Any], jax.Array], operands: Any, region: Region
    ) -> None:
        def limits(low: jax.Array, high: jax.Array, operands: Any) -> tuple[jax.Array, ...]:
            form = enclose(lambda at: function(at, operands), low, high)
            # A NaN is never accepted, so it takes away the floor and leaves the ceiling.
            floor, below = (jnp.where(form.nan != 0, -np.inf, x) for x in (form.low, form.below))
            return floor, form.high, jnp.stack(form.slopes), below, form.above

        with jax.enable_x64():
            cost = measure(jax.make_jaxpr(function)(region.centre, operands).jaxpr)
        self.region, self.operands = region, operands
        self._limits = Program(jax.vmap(limits, in_axes=(0, 0, None)))
        self._batch = int(np.clip(2**15 // cost.widest, 4, 512))
        self.budget = int(np.clip(_WORK / cost.work / len(region.low), 2000, _MOST_BOXES))

    def _bounded(self, low: np.ndarray, high: np.ndarray, pool: ThreadPoolExecutor) -> Boxes:
        def run(batch: np.ndarray) -> Any:
            return self._limits(low[batch], high[batch], self.operands)

        shares = np.split(np.arange(len(low)), np.arange(self._batch, len(low), self._batch))
        results = []
        for result in pool.map(functools.partial(map_in_batches, run, size=self._batch), shares):
            check_deadline()
            results.append(result)
        return Boxes(low, high, *map(np.concatenate, zip(*results, strict=True)))

    def refine(self, loose: Callable[[Boxes], np.ndarray]) -> Boxes:
        """Halve the boxes that `loose` picks, until it picks none or the budget is spent."""
        with ThreadPoolExecutor(count_workers()) as pool:
            boxes, spent = self._bounded(self.region.low[None], self.region.high[None], pool), 1
            for _ in range(_MOST_ROUNDS):
                chosen = loose(boxes) & (np.nextafter(boxes.low, np.inf) < boxes.high).any(axis=1)
                spent += 2 * int(chosen.sum())
                if not chosen.any() or spent > self.budget:
                    break
                halves = self._bounded(
                    *self.region.halves(boxes.low[chosen], boxes.high[chosen]), pool
                )
                boxes = Boxes(*map(np.concatenate, zip(boxes.take(~chosen), halves, strict=True)))
        return boxes

    def failure(self, boxes: Boxes, worst: int, gap: float, of: str) -> EnvelopeError:
        layout, middle = self.region.layout, boxes.low[worst] / 2 + boxes.high[worst] / 2
        row = Program(lambda at: layout.to_row(self.region.params(at)[0]))(middle)
        return EnvelopeError(
            f"The proof did not close within its budget: with {len(boxes.ceiling):,} boxes, a gap "
            f"of {gap:.3g} remains between the proved limits on {of}, most of it near "
            f"{layout.describe(row)}. Cost grows steeply with the number of parameters, and where "
            "large terms cancel or the density is infinite. Simplify the model, or leave certify "
            "out for a searched bound."
        )


def by_mass(share: float, log_mass_guess: float) -> Callable[[Boxes], np.ndarray]:
    """Picks boxes until the mass under the floors is `share` of that under the ceilings."""

    def loose(boxes: Boxes) -> np.ndarray:
        under, over = boxes.log_volumes + boxes.floor, boxes.log_volumes + boxes.ceiling
        least = scipy.special.logsumexp(under)
        if least > scipy.special.logsumexp(over) + np.log(share):
            return np.zeros(len(over), dtype=bool)
        gaps = np.nan_to_num(over + np.log(-np.expm1(np.minimum(under - over, 0))), nan=-np.inf)
        # Those with more than a fair part of the gap that may remain; failing any, the worst.
        fair = max(least, log_mass_guess) + np.log((1 / share - 1) / len(gaps))
        picked = gaps >= min(fair, gaps.max() - 1)
        if picked.sum() > 2048:  # the worse half, so as to stop soon after the share is met
            picked &= gaps >= np.quantile(gaps[picked], 0.5, method="lower")
        return picked

    return loose


def by_height(known: float, tolerance: float) -> Callable[[Boxes], np.ndarray]:
    """Picks boxes until no ceiling is over `tolerance` above a value that the function takes."""
    return lambda boxes: boxes.ceiling > max(known, boxes.floor.max()) + tolerance
