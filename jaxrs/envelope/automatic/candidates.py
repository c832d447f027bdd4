"""The second stage: the charts that suit a posterior, the likeliest first."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxrs.charts.groups import Groups, Start
from jaxrs.charts.warps import MOST_WARPED
from jaxrs.envelope.automatic.effort import (
    CLOSE_WITHOUT_GROUPS,
    CLOSE_WITHOUT_WARPS,
    MAX_DIMENSION,
)
from jaxrs.envelope.automatic.journal import Journal
from jaxrs.envelope.automatic.roofs import hull_site, looks_log_concave, normal_site
from jaxrs.envelope.automatic.site import Site
from jaxrs.envelope.automatic.survey import Survey, outcome
from jaxrs.errors import JaxrsError
from jaxrs.runtime.compilation import Rehearse
from jaxrs.runtime.streams import Stream
from jaxrs.search.landscape import find_modes
from jaxrs.search.modes import count_heavy
from jaxrs.search.structure import FEW_GROUPS, Hierarchy
from jaxrs.search.types import Rigour
from jaxrs.surface.surface import Surface, charted_surface


class Candidate(NamedTuple):
    name: str
    site: Site | JaxrsError
    warped: bool = False
    grouped: bool = False


def candidates(
    survey: Survey, rigour: Rigour, stream: Stream, journal: Journal, rehearse: Rehearse
) -> Iterator[Candidate]:
    """Nothing is worked out for a candidate until its turn comes."""
    hierarchy, ungrouped = survey.hierarchy, _ungrouped(survey)
    if hierarchy is None:
        return ungrouped
    grouped = _in_groups(survey.target, hierarchy, rigour, stream, journal, rehearse)
    if hierarchy.is_plainly_one:
        # Hulls are dear, so a few groups that are all near normal do better without.
        are_few = not hierarchy.split.gaussian and len(hierarchy.split.groups) <= FEW_GROUPS
        if not are_few or survey.closeness() < CLOSE_WITHOUT_GROUPS:
            return itertools.chain(grouped, ungrouped)
    if (plain := survey.plain()) is not None and hierarchy.is_mostly_shared:
        return ungrouped
    crowd = plain.crowd if isinstance(plain, Site) else None
    if crowd and set(crowd.terrain.axes) & set(hierarchy.split.inner):
        return ungrouped
    return itertools.chain(ungrouped, grouped)


def _ungrouped(survey: Survey) -> Iterator[Candidate]:
    if (plain := survey.plain()) is None:
        return
    if isinstance(plain, Site):
        plain = plain._replace(target=survey.target)
    listed = [Candidate("plain coordinates", plain)]
    if isinstance(plain, Site) and _can_be_warped(plain):
        warps = Candidate("learned warps", plain, warped=True)
        listed.insert(int(survey.closeness() > CLOSE_WITHOUT_WARPS), warps)
    yield from listed


def _can_be_warped(site: Site) -> bool:
    return len(site.axes) <= MOST_WARPED and count_heavy(site.modes) <= 4


def _in_groups(
    plain: Surface,
    hierarchy: Hierarchy,
    rigour: Rigour,
    stream: Stream,
    journal: Journal,
    rehearse: Rehearse,
) -> Iterator[Candidate]:
    ways: dict[str, Callable[..., Site]] = {}
    if hierarchy.split.gaussian:
        ways["normal groups"] = normal_site
    if hierarchy.is_scalar:
        if looks_log_concave(plain, hierarchy):
            ways["groups under tangents"] = functools.partial(hull_site, True)
        ways["groups under heavy-tailed hulls"] = functools.partial(hull_site, False)
    if plain.layout.dimension <= MAX_DIMENSION:
        ways["groups at their modes"] = _grouped
    for name, way in ways.items():
        journal.stage(f"surveying {name}")
        site = outcome(way, plain, hierarchy, rigour, stream.generator(), rehearse, grouped=True)
        yield Candidate(name, site, grouped=True)
        # With groups in the search, the loss is in them, which warps do not reach.
        if isinstance(site, Site) and not site.inner and _can_be_warped(site):
            yield Candidate(f"{name} and learned warps", site, warped=True, grouped=True)


def _grouped(
    plain: Surface,
    hierarchy: Hierarchy,
    rigour: Rigour,
    rng: np.random.Generator,
    rehearse: Rehearse,
) -> Site:
    split, inner, outer = hierarchy.split, list(hierarchy.split.inner), list(hierarchy.split.outer)

    def surface(start: Start) -> Surface:
        return charted_surface(plain, Groups.of(plain.density, split, start))

    def restarted(start: Start, steps: np.ndarray) -> Start:
        """The conditional mode there, and how it moves with each outer coordinate."""
        points = np.vstack([start.point, start.point + np.diag(steps)[outer]])
        points[:, inner] = 0
        for _ in range(1 if split.gaussian else 4):
            modes = plain.locate(surface(start).evaluate(points).row)
            if np.isfinite(modes).all():
                start = Start(modes[0], (modes[1:] - modes[0]).T / steps[outer])
        return start

    dimension = plain.layout.dimension
    start = Start(hierarchy.start, np.zeros((dimension, len(outer))))
    site = Site(surface(start), split.outer, split.inner, note=hierarchy.account(plain.layout))
    rehearse(*site.rehearsals())
    start = restarted(start, np.full(dimension, 0.1))
    found = find_modes(target := surface(start), rng, rigour, np.array(outer))
    modes = found.modes
    (point,) = plain.locate(target.evaluate(modes[0].frame.centre[None]).row)
    target = surface(restarted(start._replace(point=point), modes[0].frame.spreads()))
    heights = target.values(np.array([mode.frame.centre for mode in modes]))
    if not np.allclose(heights, [mode.height for mode in modes], rtol=0, atol=0.01):
        found = find_modes(target, rng, rigour, np.array(outer))
    return site._replace(target=target).on(found, rng)
