"""The second stage: the charts that suit a posterior, the likeliest first."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrs.charts.warps import MOST_WARPED
from jaxrs.envelope.automatic.effort import (
    CLOSE_WITHOUT_GROUPS,
    CLOSE_WITHOUT_WARPS,
    FEW_DIMENSIONS,
    MAX_DIMENSION,
)
from jaxrs.envelope.automatic.fields import field_site
from jaxrs.envelope.automatic.journal import Journal
from jaxrs.envelope.automatic.roofs import hull_site, looks_log_concave, normal_site
from jaxrs.envelope.automatic.site import Site
from jaxrs.envelope.automatic.survey import Survey, outcome
from jaxrs.errors import EnvelopeError, JaxrsError
from jaxrs.runtime.compilation import Rehearse
from jaxrs.runtime.streams import Stream
from jaxrs.search.modes import count_heavy
from jaxrs.search.structure import FEW_GROUPS, SMALLEST_FIELD, Hierarchy
from jaxrs.search.types import Rigour
from jaxrs.surface.surface import Surface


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
    # Hulls are dear, so a few groups that are all near normal do better without.
    are_few = not hierarchy.split.gaussian and len(hierarchy.split.groups) <= FEW_GROUPS
    if hierarchy.is_plainly_one and (not are_few or survey.closeness() < CLOSE_WITHOUT_GROUPS):
        return itertools.chain(grouped, ungrouped)
    # Without warps, nothing could follow so many shared coordinates.
    is_unwieldy = (
        len(hierarchy.start) > MOST_WARPED and len(hierarchy.split.outer) > 2 * FEW_DIMENSIONS
    )
    is_unwieldy &= not hierarchy.split.gaussian
    if (plain := survey.plain()) is not None and (hierarchy.is_mostly_shared or is_unwieldy):
        return ungrouped
    crowd = plain.crowd if isinstance(plain, Site) else None
    if crowd and set(crowd.terrain.axes) & set(hierarchy.split.inner):
        return ungrouped
    if len(hierarchy.split.inner) >= SMALLEST_FIELD and survey.closeness() < CLOSE_WITHOUT_WARPS:
        return itertools.chain(grouped, ungrouped)
    return itertools.chain(ungrouped, grouped)


def _ungrouped(survey: Survey) -> Iterator[Candidate]:
    if (plain := survey.plain()) is None:
        return
    if isinstance(plain, Site):
        plain = plain._replace(target=replace(plain.target, may_go_unsampled=False))
    listed = [Candidate("plain coordinates", plain)]
    if isinstance(plain, Site) and _can_be_warped(plain):
        warps = Candidate("learned warps", plain, warped=True)
        listed.insert(int(survey.closeness() > CLOSE_WITHOUT_WARPS), warps)
    yield from listed


def _can_be_warped(site: Site) -> bool:
    return len(site.axes) <= MOST_WARPED and count_heavy(site.modes) <= 4


def _site_by(way: Callable[..., Site], plain: Surface, *arguments: Any) -> Site:
    """A failure of one way to draw the groups leaves the other ways their turn."""
    try:
        return way(plain, *arguments)
    except (TypeError, ValueError, NotImplementedError) as error:
        cause = f"since that raised {type(error).__name__}"
        if not _has_higher_derivatives(plain):
            cause = "for want of a derivative"
        raise EnvelopeError(
            f"The groups cannot be drawn, {cause}: {error!s:.300} Write the model non-centred, or "
            "use NUTS."
        ) from error


def _has_higher_derivatives(plain: Surface) -> bool:
    """Groups need forward and second derivatives, which a user's own rule may not give."""

    def height(point: jax.Array) -> jax.Array:
        return plain.density.definition.unchecked(plain.layout.constrain(point)[0], plain.operands)

    def derivatives(point: jax.Array) -> Any:
        return [jax.jvp(function, (point,), (point,)) for function in (height, jax.grad(height))]

    with jax.enable_x64(), contextlib.suppress(TypeError, ValueError, NotImplementedError):
        return bool(jax.eval_shape(derivatives, np.zeros(plain.layout.dimension)))
    return False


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
        ways["nearly normal groups"] = field_site
    for name, way in ways.items():
        journal.stage(f"surveying {name}")
        arguments = plain, hierarchy, rigour, stream.generator(), rehearse
        site = outcome(_site_by, way, *arguments, grouped=True)
        listed = [Candidate(name, site, grouped=True)]
        if isinstance(site, Site) and not site.inner and _can_be_warped(site):
            warped = Candidate(f"{name} and learned warps", site, warped=True, grouped=True)
            listed.insert(0 if way is field_site else 1, warped)
        yield from listed
