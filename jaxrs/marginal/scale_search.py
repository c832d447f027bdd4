"""The modes of a density that is concave in some coordinates, given the others: its *scales*.

Only the scales can then hold a further mode, so only they are swept, and an ascent does the rest.
Any sign of such a mode is left to the full search.
"""

import numpy as np

from jaxrs.errors import EnvelopeError, FaultError
from jaxrs.marginal.target import SharedTarget
from jaxrs.model.density import Density
from jaxrs.optimize import probes
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.mode_search import FoundModes, find_modes
from jaxrs.optimize.modes import Mode, add_modes
from jaxrs.optimize.ripples import confirm_ripples, log_spaced_offsets, place_on_lines
from jaxrs.optimize.types import SearchOptions, SearchSummary, Whitening, comparable
from jaxrs.settings import SETTINGS

_ASCENTS_FOR_A_SCALE, _FEWEST_ASCENTS = 6, 12
_FIRST_ASCENTS = 2
_TINY_LOG = -8.0
_ON_THE_WAY = np.array([5.0, 4, 3, 2, -10])  # from where an ascent ended, in a scale's logarithm
_TRIES = 4  # draws, of which the highest becomes a start


class ExactFitError(FaultError):
    """No other route could mend it."""


def climb_from_origin(target: SharedTarget, rng: np.random.Generator) -> np.ndarray:
    """To a first maximum; from a sweep, if the density is nowhere finite near the origin."""
    dimension = target.layout.dimension
    points = rng.uniform(-0.5, 0.5, (2 * _FIRST_ASCENTS, dimension))
    if not np.isfinite(values := comparable(target.values(points))).any():
        points = probes.sweep(rng, target.layout, SETTINGS.sweep)
        values = comparable(target.values(points))
    starts, units = (
        points[np.argsort(-values)[:_FIRST_ASCENTS]],
        Whitening(0 * points[0], np.eye(dimension)),
    )
    ends = climb(target, starts, units, 2 * SETTINGS.first_steps)
    if not np.isfinite(ends.values[0]):
        raise EnvelopeError("The groups have no mode at ordinary values.")
    _require_limit(target, ends.points[0])
    return ends.points[0]


def _require_limit(target: SharedTarget, point: np.ndarray) -> None:
    """With the effects integrated out, a density that rises steadily as a scale shrinks, until
    rounding stops it, is no funnel: the posterior is improper."""
    axes = np.flatnonzero(target.layout.logarithmic() & (point < _TINY_LOG))
    if not len(axes):
        return
    offsets = np.broadcast_to(_ON_THE_WAY, (1, len(axes), len(_ON_THE_WAY)))
    values = target.values(place_on_lines(point[None], axes, offsets)[0]).reshape(len(axes), -1)
    rises = np.diff(values[:, :-1]) / -np.diff(_ON_THE_WAY[:-1])
    is_steady = (rises.min(axis=1) > 0.5) & (np.ptp(rises, axis=1) < 0.05 * rises.max(axis=1))
    for axis in axes[is_steady & np.isnan(values[:, -1])]:
        name = target.layout.coordinate_names()[axis]
        raise ExactFitError(
            f"The posterior is improper: its density rises without limit as {name} goes to its "
            "lower limit. The effects can then fit the data exactly, as when a response is the "
            "same throughout each group. Keep one row for each group and leave its effect out, or "
            f"give {name} a prior that rules tiny values out."
        )


def search_scales(
    target: SharedTarget, mode: Mode, rng: np.random.Generator, search_options: SearchOptions
) -> FoundModes | Density:
    """From one `mode`."""
    if target.concave_axes is None or not mode.settled:
        return find_modes(target, rng, search_options)
    axes = np.delete(np.arange(target.layout.dimension), target.concave_axes)
    settings, centre = target.settings().with_effort(search_options.effort), mode.whitening.centre
    if not len(axes):
        return FoundModes([mode], SearchSummary(1, 1, 0.0))
    offsets = log_spaced_offsets(
        target.layout, mode.whitening, axes, settings.places_on_a_line, rng
    )
    lines = target.confine(place_on_lines(centre[None], axes, offsets[None])[0], mode.whitening)
    heights = target.values(lines).reshape(offsets.shape)
    if confirm_ripples(target, lines.reshape(*offsets.shape, -1), heights, mode.log_density).any():
        return find_modes(target, rng, search_options)
    count = int(search_options.effort * max(_ASCENTS_FOR_A_SCALE * len(axes), _FEWEST_ASCENTS))
    count = min(count, settings.mode_ascents)
    drawn = np.tile(centre, (count * _TRIES, 1))
    places = rng.integers(offsets.shape[1], size=(len(drawn), len(axes)))
    drawn[:, axes] += offsets[np.arange(len(axes)), places] * (
        rng.random(places.shape) < 2 / len(axes)
    )
    drawn = target.confine(drawn, mode.whitening)
    best = comparable(target.values(drawn)).reshape(count, _TRIES).argmax(axis=1)
    crests = probes.choose_distinct_standouts(mode.whitening, lines, heights.ravel(), count // 3)
    starts = np.vstack([crests, drawn[_TRIES * np.arange(count) + best]])
    if len(add_modes(target, [mode], starts)) > 1:
        return find_modes(target, rng, search_options)
    return FoundModes([mode], SearchSummary(1, len(starts), 0.0))
