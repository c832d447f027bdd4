"""A chunk of data sets through the stages. What it cannot finish is left for the single fit."""

import logging
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxrs.many import effort
from jaxrs.many.effort import Effort
from jaxrs.many.fits import Fits
from jaxrs.many.kernel import Draws, drawn
from jaxrs.many.mixtures import Mixtures, any_mixture, mixture_programs
from jaxrs.many.survey import first_mixtures, surveyed
from jaxrs.many.targets import TiledTargets
from jaxrs.many.tiles import LANES, POINTS
from jaxrs.optimize import probes
from jaxrs.optimize.laplace import Status
from jaxrs.optimize.types import picked, take
from jaxrs.runtime.streams import Stream

_LOGGER = logging.getLogger("jaxrs")


class Order(NamedTuple):
    stream: Stream  # of the searches, which is the same for every data set
    keys: np.ndarray  # of the proposals, for each data set in the chunk
    draws: int
    max_proposals: int


class Finished(NamedTuple):
    """A row for each."""

    owners: np.ndarray
    draws: Draws
    log_bounds: np.ndarray
    bound_raises: np.ndarray
    mixtures: Mixtures


def finished(targets: TiledTargets, order: Order) -> Iterator[Finished]:
    raises = np.zeros(len(order.keys), int)
    return _attempted(targets, order, effort.EFFORTS, None, raises, 0)


def precompilations(targets: TiledTargets) -> list[Callable[[], Any]]:
    """Calls that compile the programs of the stages, the slowest first."""
    dimension, devices, own = targets.layout.dimension, targets.devices, targets.owners
    programs, mixtures = mixture_programs(dimension), any_mixture(dimension)
    points, words = np.zeros((1, effort.TRAINED_ON, dimension)), np.zeros((1, 2), np.uint32)
    schedule = np.int32(0), np.float64(0)
    return [
        lambda: targets.gradients(points[:, 0]),
        lambda: programs.propose(devices, words[:, 0], (mixtures, words), own, np.int32(0)),
        lambda: targets.is_lost(points[:, 0]),
        lambda: targets.log_priors(np.ones((1, targets.layout.size))),
        lambda: programs.score(devices, points[:, :POINTS], mixtures, own, None),
        lambda: programs.train(devices, (points, points[:, :, 0]), mixtures, own, schedule),
    ]


def _attempted(
    targets: TiledTargets,
    order: Order,
    efforts: tuple[Effort, ...],
    hints: np.ndarray | None,
    raises: np.ndarray,
    attempt: int,
) -> Iterator[Finished]:
    """With the first of `efforts`. Then again, on a safer density or with the next."""
    work, density, stream = efforts[0], targets.density, order.stream.child(attempt)
    survey = surveyed(targets, hints, work, stream.child("survey").generator())
    is_open, is_lost, is_false = (
        survey.status == status
        for status in (Status.SETTLED, Status.LOST_TO_ROUNDING, Status.FALSE_GRADIENT)
    )
    hints = survey.maxima[:, :LANES].copy()
    _LOGGER.debug("surveyed: %s", Counter(Status(status).name for status in survey.status))
    if len(plain := np.flatnonzero(is_open & (survey.heavy_count <= work.most_modes))):
        some, survey = targets.among(plain), take(survey, plain)
        mixtures = first_mixtures(survey, stream.child("mixtures").generator())
        fits = Fits.begun(some, order.keys[some.owners], survey, mixtures, work)
        is_open[plain], is_lost[plain] = yield from _rounds(fits, order, work, raises, attempt)
        worst = np.argsort(-fits.ratios, axis=1)[:, : 8 * LANES : 8]
        hints[plain] = picked(fits.points, worst)

    routes = [(is_open & ~is_lost, density, efforts[1:])]
    if not density.definition.checks_rounding and is_lost.any():
        routes.append((is_lost, density.with_rounding_check(), efforts))
    if not density.definition.by_differences and is_false.any():
        routes.append((is_false, density.with_differences(), efforts))
    for chosen, safer, further in routes:
        if chosen.any() and further:
            again = replace(targets.among(chosen), density=safer)
            given = hints[chosen] if safer is density else None
            yield from _attempted(again, order, further, given, raises, attempt + 1)


def _rounds(
    fits: Fits, order: Order, work: Effort, raises: np.ndarray, attempt: int
) -> Generator[Finished, None, tuple[np.ndarray, np.ndarray]]:
    """Gives which are still open to more work, and which of them have maxima lost to rounding."""
    owners = fits.targets.owners
    is_open, is_lost = np.ones(len(owners), bool), np.zeros(len(owners), bool)
    for round_ in range(work.rounds):
        if not len(which := np.flatnonzero(is_open)):
            break
        stream, enough = order.stream.child(attempt).child(round_), work.enough(order.draws, round_)
        purpose = 64 * attempt + 2 * round_  # so that no proposal is ever made twice
        fits.assess(which, purpose, stream.child("sample").generator())
        ready = _searched(fits, which, enough, round_ > 0, stream)
        is_lost[which] = fits.targets.among(which).is_lost(fits.highest_points[which, 0])
        is_open &= ~is_lost
        if len(ready := ready[is_open[ready]]):
            bounds = fits.highest_ratios[ready] + effort.MARGIN
            draws = drawn(fits, ready, order.draws, order.max_proposals, purpose + 1)
            raises[owners[ready]] += draws.is_exceeded
            is_open[ready] = draws.is_exceeded
            done = ~draws.is_exceeded & (draws.made == order.draws) & fits.are_clear(ready)
            results = draws, bounds, raises[owners[ready]], take(fits.mixtures, ready)
            if done.any():
                yield take(Finished(owners[ready], *results), done)
        _LOGGER.debug("round %d: %d of %d data sets go on", round_, is_open.sum(), len(which))
        if is_open.any() and round_ < work.rounds - 1:
            fits.train(np.flatnonzero(is_open), round_, stream.child("training").generator())
    return is_open, is_lost


def _searched(
    fits: Fits, which: np.ndarray, enough: float, climbs_anyway: bool, stream: Stream
) -> np.ndarray:
    """Those whose search has come to an end, near the mass and with an acceptance that will do."""

    def hopeful(which: np.ndarray) -> np.ndarray:
        return fits.acceptances(which) >= enough

    if len(which := which[hopeful(which) | climbs_anyway]):
        fits.climb_standouts(which)
    settled = which[:0]
    for wave in range(effort.MOST_WAVES):
        if not len(which := which[hopeful(which)]):
            break
        rng, whitenings = stream.child(wave).generator(), take(fits.whitenings, which)
        far = probes.far_probes(rng, whitenings, 3 * LANES * fits.size)
        others = np.concatenate([fits.climb_ridges(which, rng), far], axis=1)
        is_settled = fits.wave(which, others, rng)
        settled, which = np.append(settled, which[is_settled]), which[~is_settled]
    is_near = (
        take(fits.mixtures, settled).nearest(fits.highest_points[settled])[1][:, 0]
        < effort.FARTHEST_TOP
    )
    return np.sort(settled[hopeful(settled) & is_near])
