"""The second stage: the charts that suit a posterior, the likeliest first."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrs.charts.groups import Groups, Start
from jaxrs.charts.warps import MOST_WARPED
from jaxrs.envelope.automatic.effort import CLOSE_WITHOUT_GROUPS, CLOSE_WITHOUT_WARPS
from jaxrs.envelope.automatic.site import Site
from jaxrs.envelope.automatic.survey import Survey, outcome
from jaxrs.errors import JaxrsError
from jaxrs.runtime.compilation import Rehearse
from jaxrs.runtime.streams import Stream
from jaxrs.search.landscape import find_modes
from jaxrs.search.modes import count_heavy
from jaxrs.search.structure import Hierarchy
from jaxrs.search.types import Rigour
from jaxrs.surface.surface import Surface, charted_surface


class Candidate(NamedTuple):
    name: str
    site: Callable[[], Site | JaxrsError]  # not worked out until the candidate is tried
    warped: bool = False
    grouped: bool = False


def candidates(
    survey: Survey, rigour: Rigour, stream: Stream, rehearse: Rehearse
) -> list[Candidate]:
    target, hierarchy, plain, closeness = survey
    ungrouped = []
    if plain is not None:
        ungrouped = [Candidate("plain coordinates", lambda: plain)]
        if isinstance(plain, Site) and _can_be_warped(plain):
            ungrouped.insert(
                int(closeness > CLOSE_WITHOUT_WARPS),
                Candidate("learned warps", lambda: plain, True),
            )
    if hierarchy is None or (plain is not None and hierarchy.is_mostly_shared):
        return ungrouped
    if (
        isinstance(plain, Site)
        and plain.crowd
        and set(plain.crowd.terrain.axes) & set(hierarchy.split.inner)
    ):
        return ungrouped
    in_groups = functools.cache(
        lambda: outcome(_grouped, target, hierarchy, rigour, stream, rehearse, grouped=True)
    )
    grouped = [Candidate("groups", in_groups, grouped=True)]
    if hierarchy.split.gaussian:  # otherwise the loss is in the groups, which warps do not reach
        grouped.append(Candidate("groups and learned warps", in_groups, True, True))
    groups_first = hierarchy.is_plainly_one and closeness < CLOSE_WITHOUT_GROUPS
    return grouped + ungrouped if groups_first else ungrouped + grouped


def _can_be_warped(site: Site) -> bool:
    return len(site.axes) <= MOST_WARPED and count_heavy(site.modes) <= 4


def _grouped(
    plain: Surface, hierarchy: Hierarchy, rigour: Rigour, stream: Stream, rehearse: Rehearse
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

    names = plain.layout.coordinate_names()
    shown = ", ".join(dict.fromkeys(names[axis].split("[")[0] for axis in outer))
    note = (
        f" for {shown}, then {len(split.groups)} group{'s' * (len(split.groups) > 1)} given those"
    )
    start, rng = Start(hierarchy.start, np.zeros((len(names), len(outer)))), stream.generator()
    site = Site(surface(start), split.outer, split.inner, note=note)
    rehearse(*site.rehearsals())
    start = restarted(start, np.full(len(names), 0.1))
    found = find_modes(target := surface(start), rng, rigour, np.array(outer))
    modes = found.modes
    (point,) = plain.locate(target.evaluate(modes[0].frame.centre[None]).row)
    target = surface(restarted(start._replace(point=point), modes[0].frame.spreads()))
    heights = target.values(np.array([mode.frame.centre for mode in modes]))
    if not np.allclose(heights, [mode.height for mode in modes], rtol=0, atol=0.01):
        found = find_modes(target, rng, rigour, np.array(outer))
    return site._replace(target=target).on(found, rng)
