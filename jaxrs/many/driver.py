"""A chunk of data sets through the fit's stages. The single fit takes any that are left."""

import itertools
import logging
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.envelope.bound_search import climb_in_waves
from jaxrs.fit import rounds
from jaxrs.many.kernel import Draws, draw_each, log_sums
from jaxrs.many.mixtures import COMPONENTS, Mixtures, get_mixture_programs, make_placeholder_mixture
from jaxrs.many.ratios import TiledRatios
from jaxrs.many.targets import TiledTargets
from jaxrs.many.tiles import LANES, POINTS
from jaxrs.many.undefined import are_clear
from jaxrs.optimize import probes
from jaxrs.optimize.laplace import Ending, Laplace, choose_safeguard
from jaxrs.optimize.multistart import climb_from_sweep, search_modes
from jaxrs.optimize.ridges import Ridges
from jaxrs.optimize.types import Evaluated, Whitening, comparable, padded, picked, take
from jaxrs.runtime.streams import Stream
from jaxrs.settings import IN_TILES, Settings

_HEAVY_DEPTH = 15.0  # in the log of the mass, below the heaviest mode
_WORST_CONDITION = 1e6  # of a mode that a mixture can be trained on, in tiles
_FARTHEST_TOP = 100.0  # in posterior scales; the single fit judges whether such a ratio is bounded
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


def precompilations(targets: TiledTargets) -> list[Callable[[], object]]:
    """Calls that compile the programs of the stages, the slowest first."""
    dimension, devices, own = targets.layout.dimension, targets.devices, targets.owners
    programs, mixtures = get_mixture_programs(dimension), make_placeholder_mixture(dimension)
    points, words = np.zeros((1, IN_TILES[0].trained_on, dimension)), np.zeros((1, 2), np.uint32)
    schedule = np.int32(0), np.float64(0)
    return [
        lambda: targets.gradients(points[:, 0]),
        lambda: programs.propose(devices, words[:, 0], (mixtures, words), own, np.int32(0)),
        lambda: targets.is_lost(points[:, 0]),
        lambda: targets.log_priors(np.ones((1, targets.layout.size))),
        lambda: programs.score(devices, points[:, :POINTS], mixtures, own, None),
        lambda: programs.train(
            devices, Evaluated(points, points[:, :, 0]), mixtures, own, schedule
        ),
    ]


def fit_and_draw(targets: TiledTargets, order: Order) -> Iterator[Finished]:
    """Each of the settings in turn, and any safer density that a check calls for."""
    raises = np.zeros(len(order.keys), int)
    waiting: list[tuple[TiledTargets, int, int, np.ndarray | None]] = [(targets, 0, 0, None)]
    while waiting:
        targets, attempt, level, hints = waiting.pop()
        stream = order.stream.child(attempt)
        # Proposals are numbered by their attempt, so that none is ever made twice.
        status, hints = yield from _attempt(
            targets, hints, IN_TILES[level], order._replace(stream=stream), raises, 64 * attempt
        )
        for kind in np.unique(status[status != Ending.SETTLED]):
            some = targets.among(chosen := np.flatnonzero(status == kind))
            if safer := choose_safeguard(targets.density, kind):
                waiting.append((replace(some, density=safer), attempt + 1, level, None))
            elif kind == Ending.AWAITING_BOUND and level + 1 < len(IN_TILES):
                waiting.append((some, attempt + 1, level + 1, hints[chosen]))


def _attempt(
    targets: TiledTargets,
    hints: np.ndarray | None,
    settings: Settings,
    order: Order,
    raises: np.ndarray,
    purpose: int,
) -> Generator[Finished, None, tuple[np.ndarray, np.ndarray]]:
    """Gives each data set's status, and starts for its next search for modes."""
    rng = order.stream.generator()
    count, dimension = len(targets.owners), targets.layout.dimension
    points = np.tile(probes.sweep(rng, targets.layout, settings.sweep), (count, 1, 1))
    swept = Evaluated(points, targets.values(points))
    ends = climb_from_sweep(targets, swept, settings, rng, hints)
    modes, status, *_ = search_modes(targets, ends, settings, rng, np.arange(dimension))
    _LOGGER.debug("surveyed: %s", Counter(Ending(kind).name for kind in status))

    log_masses, hints = modes.log_masses(), ends.points[:, :LANES].copy()
    is_used = modes.log_densities > -np.inf
    np.copyto(hints[:, : is_used.shape[1]], modes.centres, where=is_used[:, :, None])
    is_heavy = log_masses > log_masses[:, :1] - _HEAVY_DEPTH
    is_sound = np.linalg.cond(np.nan_to_num(modes.whitenings().normals())) < _WORST_CONDITION
    is_unfit = (is_heavy & ~(is_sound & (modes.status == Ending.SETTLED))).any(axis=1)
    fitted = np.where(is_unfit, Ending.STILL_RISING, Ending.AWAITING_BOUND)
    status = np.where(status == Ending.SETTLED, fitted, status)
    which = np.flatnonzero(
        (status == Ending.AWAITING_BOUND) & (is_heavy.sum(1) <= settings.few_modes)
    )
    if not len(which):
        return status, hints
    turns = np.arange(COMPONENTS) % is_heavy[which].sum(axis=1, keepdims=True)
    modes = Laplace(*(picked(column[which], turns) for column in modes))
    shares = scipy.special.softmax(modes.log_masses(), axis=1) * np.array([1, 1, 1, 0.4])
    mixtures = Mixtures.on_modes(
        modes.whitenings(), shares, order.stream.child("mixtures").generator()
    )
    some = targets.among(which)
    first = rounds.begin_round(
        TiledRatios(some, mixtures, order.keys[some.owners], settings),
        Whitening(modes.centres[:, :1], modes.bases[:, 0]),
        modes.log_densities[:, 0] - dimension - 2,
        Evaluated(hints[which], some.values(hints[which])),
    )._replace(undefined=swept.undefined()[which])
    centres = take(modes.whitenings(), np.s_[:, : settings.few_modes])
    status[which], hints[which] = yield from _run_rounds(first, centres, order, raises, purpose)
    return status, hints


def _run_rounds(
    round_: rounds.Round, modes: Whitening, order: Order, raises: np.ndarray, purpose: int
) -> Generator[Finished, None, tuple[np.ndarray, np.ndarray]]:
    """Assess, search, draw and train, until each data set has its draws or the rounds run out."""
    count, _, dimension = round_.whitenings.centre.shape
    status, hints = np.full(count, Ending.AWAITING_BOUND), np.zeros((count, LANES, dimension))
    left, ridges = np.arange(count), Ridges.along_every_axis(dimension)
    for index in itertools.count():
        ratios = round_.ratio
        assert isinstance(ratios, TiledRatios)
        settings, stream = ratios.settings, order.stream.child(index)
        sample = ratios.sample(purpose + 2 * index)
        round_ = rounds.probe(round_, sample, take(modes, left), settings, stream.generator())
        log_means = log_sums(comparable(sample.values)) - np.log(settings.sample)
        enough = settings.enough_acceptance(order.draws, index + 1)
        ceilings = log_means - np.log(enough) - settings.margin
        # A first proposal that is plainly poor teaches enough without ascents.
        round_, maxima = rounds.climb_known(round_, settings, ceilings + (np.inf if index else 0))
        rng, whitenings = stream.child("search").generator(), round_.whitenings
        maxima, met, is_ready = climb_in_waves(
            ratios, rng, whitenings, maxima, ridges, settings, ceilings
        )
        round_, tops = round_.add(*met), maxima.points[:, :1]
        status[left[is_lost := ratios.is_lost(tops[:, 0])]] = Ending.LOST_TO_ROUNDING
        is_ready &= ~is_lost & (take(modes, left).radii(tops[:, None]).min(1)[:, 0] < _FARTHEST_TOP)
        if len(ready := np.flatnonzero(is_ready)):
            bounds, owners = maxima.values[ready, 0] + settings.margin, ratios.targets.owners[ready]
            rates, limits = np.exp(log_means[ready] - bounds), (order.draws, order.max_proposals)
            some = ratios.among(ready)
            draws, undefined = draw_each(some, bounds, rates, *limits, purpose + 2 * index + 1)
            raises[owners] += (is_exceeded := draws.offenders.values[:, 0] > bounds)
            status[left[ready[~is_exceeded]]] = Ending.SETTLED
            round_ = round_.add(padded(draws.offenders, ready, len(left)))
            earlier = round_.all_undefined()[ready]
            undefined.append(
                (np.repeat(np.arange(len(ready)), earlier.shape[1]), np.concatenate(earlier))
            )
            places, points = map(np.concatenate, zip(*undefined, strict=True))
            is_done = ~is_exceeded & (draws.made == order.draws)
            is_done &= are_clear(some.targets, take(whitenings, ready), places, points)
            if is_done.any():
                yield take(Finished(owners, draws, bounds, raises[owners], some.mixtures), is_done)
        going = np.flatnonzero(status[left] == Ending.AWAITING_BOUND)
        _LOGGER.debug("round %d: %d of %d data sets go on", index, len(going), len(left))
        left, round_ = left[going], round_.among(going)
        if not len(left):
            break
        if index + 1 == settings.most_rounds:
            known, ranked = round_.known, settings.ranked
            hints[left] = probes.choose_standouts(round_.whitenings, known, LANES, ranked)
            break
        round_ = rounds.train_round(round_, index, settings, stream.child("training").generator())
    return status, hints
