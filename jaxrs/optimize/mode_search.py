"""The modes of one density: by the multistart search, and then by a harder one if it is rugged."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.errors import EnvelopeError
from jaxrs.model.density import Density
from jaxrs.optimize.executors import OnHost
from jaxrs.optimize.exploration import scan
from jaxrs.optimize.laplace import Ending, Laplace, choose_safeguard
from jaxrs.optimize.modes import Mode, list_modes, refine, require_proper
from jaxrs.optimize.multistart import Multistart, climb_from_sweep, refine_highest, search_modes
from jaxrs.optimize.rugged_modes import RuggedTarget
from jaxrs.optimize.rugged_search import search_rugged_modes
from jaxrs.optimize.screening import is_doubtful, report_hopeless
from jaxrs.optimize.types import Evaluated, LocalMaxima, SearchOptions, SearchSummary
from jaxrs.settings import Settings
from jaxrs.target.target import Target
from jaxrs.target.undefined import Met, UndefinedCheck

MOST_MODES = 1024
_SLIGHTEST = 1e-12  # a share of the mass


class RuggedMaxima(NamedTuple):
    """All the maxima of a rugged density, the highest first."""

    points: np.ndarray
    rugged_target: RuggedTarget


class FoundModes(NamedTuple):
    modes: list[Mode]  # the heaviest first
    search_summary: SearchSummary
    rugged_maxima: RuggedMaxima | None = None
    met: Met = Met()

    def points(self) -> np.ndarray:
        """Every maximum that was found, the best first."""
        if self.rugged_maxima:
            return self.rugged_maxima.points
        return np.array([mode.whitening.centre for mode in self.modes])


def climb_from_scan(
    target: Target,
    rng: np.random.Generator,
    settings: Settings,
) -> tuple[LocalMaxima, Met] | Density:
    """The first ascents, and what is known of the undefined points that the sweep met."""
    if isinstance(swept := scan(target, rng), Density):
        return swept
    points, values = swept
    executor = OnHost(target)
    ends = climb_from_sweep(executor, Evaluated(points[None], values[None]), settings, rng).take(0)
    check = UndefinedCheck(target, ends.points[0])
    met = target.safer_if_lost(check.anchor) or check.examine(points[~np.isfinite(values)])
    return met if isinstance(met, Density) else (ends, met)


def find_modes(
    target: Target,
    rng: np.random.Generator,
    search_options: SearchOptions,
    axes: np.ndarray | None = None,
) -> FoundModes | Density:
    """Only `axes`, by default all, may be rugged."""
    settings = target.settings().with_effort(search_options.effort)
    if isinstance(first := climb_from_scan(target, rng, settings), Density):
        return first
    if isinstance(found := search_further(target, first[0], rng, search_options, axes), Density):
        return found
    require_proper(target, found.modes[0])
    return found._replace(met=first[1])


def search_further(
    target: Target,
    ends: LocalMaxima,
    rng: np.random.Generator,
    search_options: SearchOptions,
    axes: np.ndarray | None = None,
) -> FoundModes | Density:
    """From the `ends` of the first ascents. Any integers are held at those of the highest."""
    settings = target.settings().with_effort(search_options.effort)
    discrete = target.layout.discrete()
    axes = np.flatnonzero(~discrete) if axes is None else axes
    integers = ends.points[:, discrete].round()
    alike = ends._replace(values=np.where((integers == integers[0]).all(1), ends.values, -np.inf))
    executor = OnHost(target)
    first = refine_highest(executor, alike.take(None))
    (highest,) = list_modes(Laplace(*(column[None] for column in first)))
    if has_doubts := is_doubtful(target, highest, search_options.effort):
        settings = replace(settings, modes_to_give_up=settings.modes_if_doubtful)
    found = search_modes(executor, alike.take(None), settings, rng, axes, first)
    modes, status = list_modes(found.modes), found.status[0]
    if safer := choose_safeguard(target.density, status):
        return safer
    if status == Ending.RUGGED:
        if has_doubts:
            raise report_hopeless(target, modes[0], has_several_modes=True)
        if not search_options.allows_rugged:
            raise EnvelopeError("The posterior is rugged.")
        target, found = target.measured_by(modes[0].whitening), found._replace(ends=ends.take(None))
        rugged = _search_rugged(target, found, modes, axes, rng, search_options)
        return choose_safeguard(target.density, rugged.modes[0].status) or rugged
    search_summary = SearchSummary(len(modes), int(found.ascents[0]), float(found.unseen_share[0]))
    return FoundModes(modes, search_summary)


def _search_rugged(
    target: Target,
    found: Multistart,
    modes: list[Mode],
    axes: np.ndarray,
    rng: np.random.Generator,
    search_options: SearchOptions,
) -> FoundModes:
    whitening, centres = modes[0].whitening, np.array([mode.whitening.centre for mode in modes])
    if not len(rugged := np.flatnonzero(found.is_rippled[0])):
        scatter = np.abs(centres - whitening.centre).mean(axis=0) / whitening.spreads()
        rugged = axes[scatter[axes] >= min(scatter[axes].max(), 4)][:16]
    ends = found.ends.points[0, np.isfinite(found.ends.values[0])]
    known = np.vstack([centres[1:], ends[whitening.radii(ends) > 0.5]])
    rugged_modes, search_summary, rugged_target = search_rugged_modes(
        target, modes[0], known, rugged, search_options, rng
    )
    shares = scipy.special.softmax(rugged_modes.log_masses())
    heaviest = np.argsort(-shares)[: min(MOST_MODES, np.count_nonzero(shares > _SLIGHTEST))]
    modes = [rugged_modes.mode(index) for index in heaviest]
    modes[0] = refine(target, *modes[0].whitening)
    return FoundModes(modes, search_summary, RuggedMaxima(rugged_modes.points, rugged_target))
