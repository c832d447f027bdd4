"""The first stage: what kind of posterior this is, from a few cheap looks at it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy

from jaxrs.envelope.automatic.mixture_ratio import MixtureRatio
from jaxrs.envelope.automatic.shaping import effective_share
from jaxrs.envelope.automatic.site import Site
from jaxrs.errors import EnvelopeError, JaxrsError, ModelError
from jaxrs.runtime.compilation import Rehearse
from jaxrs.runtime.streams import Stream
from jaxrs.search.census import UnfinishedSearchError
from jaxrs.search.landscape import find_modes
from jaxrs.search.structure import Hierarchy, find_hierarchy
from jaxrs.search.types import Rigour, comparable
from jaxrs.surface.surface import Surface

Result = TypeVar("Result")


class Survey(NamedTuple):
    target: Surface
    hierarchy: Hierarchy | None
    plain: Site | JaxrsError | None  # none if only groups can serve
    closeness: float = 0.0  # of Laplace's approximation, from 0 to 1


def outcome(stage: Callable[..., Result], *arguments: Any, grouped: bool) -> Result | JaxrsError:
    """A stage's result, or what stopped it. What fails in one chart may well work in another.

    A fault in the density itself is final, but in groups a NaN may be the chart's own.
    """
    try:
        return stage(*arguments)
    except (EnvelopeError, ModelError) as failure:
        if isinstance(failure, UnfinishedSearchError) or (
            isinstance(failure, ModelError) and not grouped
        ):
            raise
        return failure


def surveyed(
    target: Surface,
    draw_first: Sequence[str] | None,
    rigour: Rigour,
    stream: Stream,
    rehearse: Rehearse,
) -> Survey:
    rng, sparing = stream.child("structure").generator(), replace(target, may_go_unsampled=True)
    if draw_first:
        return Survey(target, _hinted(sparing, rng, draw_first), None)
    hierarchy = find_hierarchy(sparing, rng) if draw_first is None else None
    if hierarchy is not None and hierarchy.has_neck:  # no proposal of fixed shape can bound it
        return Survey(target, hierarchy, None)
    site = Site(target, tuple(range(target.layout.dimension)))
    if hierarchy is not None and hierarchy.is_plainly_one:
        site = site._replace(target=sparing)
    else:
        rehearse(*site.rehearsals())
    found = outcome(_with_modes, site, rigour, stream, grouped=False)
    if isinstance(found, JaxrsError):
        return Survey(target, hierarchy, found)
    closeness = _closeness(found, stream.child("closeness")) if found.modes[0].settled else 0.0
    return Survey(target, hierarchy, found._replace(target=target), closeness)


def _with_modes(site: Site, rigour: Rigour, stream: Stream) -> Site:
    rng = stream.child("modes").generator()
    return site.on(find_modes(site.target, rng, rigour), rng)


def _closeness(site: Site, stream: Stream) -> float:
    ratio = MixtureRatio(site.target, site.first_proposal(stream.generator()))
    log_ratios = ratio.pilot(stream, site.target.affordable(2**26, 256, 1024)).log_ratios
    return np.nan_to_num(effective_share(scipy.special.softmax(comparable(log_ratios))))


def _hinted(target: Surface, rng: np.random.Generator, names: Sequence[str]) -> Hierarchy:
    layout = target.layout
    if unknown := [name for name in names if name not in layout.names]:
        raise ModelError(
            f"draw_first names {unknown}, but the parameters are {list(layout.names)}."
        )
    owners = np.repeat(layout.names, [support.dimension for support in layout.supports])
    hierarchy = find_hierarchy(target, rng, np.flatnonzero(np.isin(owners, names)).tolist())
    if hierarchy is None:
        raise ModelError(
            f"With draw_first={list(names)}, the other parameters must exist and fall into "
            "conditionally independent groups of at most 64. Name what the groups share."
        )
    return hierarchy
