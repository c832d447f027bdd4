"""The two ways to a data set's draws: among a chunk of others, or else by the single fit."""

import functools
import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.errors import BudgetError, EnvelopeError, ModelError
from jaxrs.many.driver import Finished, Order, fit_and_draw, precompilations
from jaxrs.many.family import Family
from jaxrs.many.outcomes import Outcomes
from jaxrs.many.targets import TiledTargets
from jaxrs.model.model import Model
from jaxrs.optimize.types import take
from jaxrs.runtime.compilation import Precompile
from jaxrs.runtime.deadline import check_deadline
from jaxrs.runtime.devices import Devices
from jaxrs.runtime.sizes import power_of_two
from jaxrs.runtime.streams import Stream
from jaxrs.sampling.job import Job
from jaxrs.target.reference import ReferenceDensity
from jaxrs.target.target import build_posterior_target

_MOST_IN_A_CHUNK = 256
_EXAMINED_FOR_EDGES = 1024  # draws of each data set


@dataclass(frozen=True)
class Routes:
    family: Family
    outcomes: Outcomes
    stream: Stream
    draws: int
    max_proposals: int

    def chunks(self) -> list[np.ndarray]:
        """They depend on the model and the data alone, never on the devices."""
        family = self.family
        if family.density is None:
            return []
        numbers = family.numbers_each + self.draws * (family.density.layout.size + 1)
        work = build_posterior_target(family.density).batched.cost.work
        size = power_of_two(min(2**23 / numbers, 2**21 / work), 1, _MOST_IN_A_CHUNK)
        starts = range(0, family.count, size)
        chunks = (start + np.flatnonzero(family.is_plain[start : start + size]) for start in starts)
        return [chunk for chunk in chunks if len(chunk)]

    def _key(self, index: int) -> np.ndarray:
        return self.stream.child("data sets").child(index).key_data()

    def _targets(self, indices: np.ndarray, devices: Devices) -> TiledTargets:
        assert self.family.density is not None
        data = self.family.arrays(indices)
        return TiledTargets(self.family.density, data, np.arange(len(indices)), devices)

    def compile_ahead(self, precompile: Precompile, devices: Devices) -> None:
        first = np.flatnonzero(self.family.is_plain)[:1]
        targets = self._targets(first, Devices(devices.members[:1], devices.accelerated))
        rows = np.ones((1, targets.layout.size))
        precompile(
            *precompilations(targets), lambda: self._reference(first[0]).evaluate_with_errors(rows)
        )

    def _reference(self, index: int) -> ReferenceDensity:
        return ReferenceDensity(self.family.member(index)._density())

    def finished_among(self, indices: np.ndarray, devices: Devices) -> Iterator[Finished]:
        keys = np.array([self._key(index) for index in indices.tolist()])
        order = Order(self.stream.child("search"), keys, self.draws, self.max_proposals)
        return fit_and_draw(self._targets(indices, devices), order)

    def together(self, indices: np.ndarray, devices: Devices) -> None:
        """It leaves unfinished the data sets that it has any doubt of."""
        try:
            self._collect_chunk(indices, devices)
        except np.linalg.LinAlgError as error:
            left = np.intersect1d(indices, self.outcomes.unfinished())
            if len(left) == 1:
                _log_fitted_alone(left, error)
            for half in np.array_split(left, 2) if len(left) > 1 else ():
                self.together(half, devices)
        except ModelError as error:
            _log_fitted_alone(np.intersect1d(indices, self.outcomes.unfinished()), error)

    def _collect_chunk(self, indices: np.ndarray, devices: Devices) -> None:
        for count, done in enumerate(self.finished_among(indices, devices)):
            if count == 0:
                first = indices[done.owners[0]]
                self._require_agreement(first, done.draws.rows[0], done.draws.lp[0])
            if (are_near := self._are_near_an_edge(done.draws.rows)).any():
                done = take(done, ~are_near)
            draws, own = done.draws, indices[done.owners]
            pairs = zip(draws.weighed.tolist(), draws.log_sums.tolist(), strict=True)
            all_sums = [WeightSums(weighed, *sums) for weighed, sums in pairs]
            stats = {
                "acceptance": list(map(WeightSums.acceptance, all_sums, done.log_bounds)),
                "log_bound": done.log_bounds,
                "log_evidence": [weight_sums.log_mean for weight_sums in all_sums],
                "log_evidence_se": [weight_sums.log_mean_se for weight_sums in all_sums],
                "proposals": draws.proposals,
                "bound_raises": done.bound_raises,
            }
            self.outcomes.add(own, draws.rows, draws.lp, stats)

    def _are_near_an_edge(self, rows: np.ndarray) -> np.ndarray:
        """The single fit judges whether mass lies beyond what float64 can reach."""
        first, layout = rows[:, :_EXAMINED_FOR_EDGES], self.family.example._layout
        crowding = layout.crowds_edge(first.reshape(-1, layout.size), reach=0.25)
        return np.any(crowding.reshape(len(rows), -1), axis=1)

    def _require_agreement(self, index: int, rows: np.ndarray, lp: np.ndarray) -> None:
        """With the user's functions, run plainly on that data set."""
        reference = self._reference(index)
        chosen = reference.most_varied(rows, lp)
        if where := reference.disagreement(rows[chosen], lp[chosen], at_draws=True):
            raise ModelError(where)

    def alone(self, indices: np.ndarray, devices: Devices) -> None:
        (index,) = indices.tolist()
        self.outcomes.stats["fitted_alone"][index] = True
        try:
            member, example = self.family.member(index), self.family.example
            if _shapes(member) != _shapes(example):
                raise ModelError(f"Its parameters are {member.params}, unlike the others'.")
            key = self.stream.child("alone").child(index).key_data()
            job = Job(key, member, self.draws, self.max_proposals, None, devices.members)
            draws, attrs = job.within_budget(
                functools.partial(job.complete, False), job.outcome, job.done
            )
        except Exception as error:  # whatever it is, it must not lose the other data sets
            check_deadline()
            self.outcomes.failures[index] = f"{_kind(error)}: {error}"
        else:
            self.outcomes.add(index, draws.rows, draws.lp, attrs)


def _log_fitted_alone(indices: np.ndarray, error: Exception) -> None:
    logging.getLogger("jaxrs").warning(
        "sample_many fits the data sets at positions %s one by one, which is slower. %s: %s",
        np.array2string(indices, threshold=6),
        _kind(error),
        error,
    )


def _shapes(model: Model) -> list[tuple[str, tuple[int, ...]]]:
    return [(name, support.shape) for name, support in model.params.items()]


def _kind(error: Exception) -> str:
    """Its public name."""
    public = (kind for kind in (ModelError, EnvelopeError, BudgetError) if isinstance(error, kind))
    return next(public, type(error)).__name__
