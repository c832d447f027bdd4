"""The first stage: what kind of posterior this is, from a few cheap looks at it."""

import functools
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy

from jaxrs.envelope.automatic.effort import MAX_DIMENSION
from jaxrs.envelope.automatic.mixture_ratio import MixtureRatio
from jaxrs.envelope.automatic.shaping import effective_share
from jaxrs.envelope.automatic.site import Site
from jaxrs.errors import EnvelopeError, JaxrsError, ModelError
from jaxrs.runtime.compilation import Rehearse
from jaxrs.runtime.streams import Stream
from jaxrs.search.census import UnfinishedSearchError
from jaxrs.search.landscape import find_modes
from jaxrs.search.structure import Hierarchy, find_hierarchy, has_neck
from jaxrs.search.types import Rigour, comparable
from jaxrs.surface.surface import Surface

Result = TypeVar("Result")


class Survey(NamedTuple):
    target: Surface
    hierarchy: Hierarchy | None
    # The density as it is, not looked at until it is needed. None if only groups can serve.
    plain: Callable[[], Site | JaxrsError | None]
    closeness: Callable[[], float]  # of Laplace's approximation, from 0 to 1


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
        logging.getLogger("jaxrs").debug("set aside: %s", failure)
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
        hierarchy: Hierarchy | None = _hinted(sparing, rng, draw_first)
    else:
        is_sought = draw_first is None and not target.batched.by_differences
        hierarchy = find_hierarchy(sparing, rng) if is_sought else None

    @functools.cache
    def plain() -> Site | JaxrsError | None:
        if draw_first or target.layout.dimension > MAX_DIMENSION:
            return None
        if hierarchy is not None and has_neck(sparing, hierarchy):
            return None  # no proposal of fixed shape can bound it
        site = Site(target, tuple(range(target.layout.dimension)))
        if hierarchy is not None and hierarchy.is_plainly_one:
            site = site._replace(target=sparing)
        else:
            rehearse(*site.rehearsals())
        return outcome(_with_modes, site, rigour, stream, grouped=False)

    @functools.cache
    def closeness() -> float:
        site = plain()
        is_fitted = isinstance(site, Site) and site.modes[0].settled
        return _closeness(site, stream.child("closeness")) if is_fitted else 0.0  # type: ignore[arg-type]

    return Survey(target, hierarchy, plain, closeness)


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
    owners = np.array(layout.names)[layout.owners()]
    hierarchy = find_hierarchy(target, rng, np.flatnonzero(np.isin(owners, names)).tolist())
    if hierarchy is None:
        raise ModelError(
            f"With draw_first={list(names)}, the other parameters must exist and fall into "
            "conditionally independent groups of at most 64. Name what the groups share."
        )
    return hierarchy
