"""Choosing what kind of proposal to build. The cheapest that will do is tried first."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jaxrs.compilation import compiling_ahead
from jaxrs.density.conditional import Start, conditional_surface
from jaxrs.density.surface import Surface, posterior_surface
from jaxrs.envelope.automatic.discrete import discrete_cover
from jaxrs.envelope.automatic.fit import PoorStartError, fitted_cover
from jaxrs.envelope.automatic.plan import Plan
from jaxrs.envelope.cover import Cover
from jaxrs.errors import EnvelopeError, JaxrsError, ModelError
from jaxrs.model.density import Density
from jaxrs.search.directions import blank_memory, next_directions
from jaxrs.search.exploration import find_modes
from jaxrs.search.structure import Hierarchy, find_hierarchy
from jaxrs.streams import Stream

MAX_DIMENSION = 300
_POOR_START = 1e-3  # the acceptance of an untrained mixture below which groups are tried instead
_POOR_RESULT = 0.05


def automatic_cover(
    density: Density, stream: Stream, draws: int, draw_first: Sequence[str] | None
) -> Cover:
    layout = density.layout
    if layout.dimension > MAX_DIMENSION:
        raise ModelError(
            f"The model has {layout.dimension:,} parameters, and the automatic proposal handles at "
            f"most {MAX_DIMENSION}. Integrate some out, pass your own proposal, or use NUTS."
        )
    target, row = posterior_surface(density), np.zeros((1, layout.dimension))
    with compiling_ahead(
        lambda: next_directions(row, row, blank_memory(1, layout.dimension)),
        lambda: target.witness.testify(np.ones((1, layout.size))),
    ):
        if layout.discrete().any():
            return discrete_cover(density, stream, draws)
        rng = stream.child("structure").generator()
        if draw_first:
            return _conditional(density, _hinted(target, rng, draw_first), stream, draws)
        hierarchy = (
            find_hierarchy(replace(target, frugal=True), rng) if draw_first is None else None
        )
        return _continuous(density, hierarchy, stream, draws)


def _continuous(density: Density, hierarchy: Hierarchy | None, stream: Stream, draws: int) -> Cover:
    def plain(on_trial: bool = False) -> Cover:
        target = replace(posterior_surface(density), frugal=on_trial)
        plan = Plan(tuple(range(target.layout.dimension)), draws, poor_start=_POOR_START * on_trial)
        with compiling_ahead(*([] if on_trial else plan.rehearsals(target))):
            modes = find_modes(target, stream.child("modes").generator())
            return fitted_cover(target, modes, plan, stream)

    def conditional() -> Cover:
        assert hierarchy is not None
        return _conditional(density, hierarchy, stream, draws)

    if hierarchy is None:
        return plain()
    if hierarchy.has_neck:  # no proposal of fixed shape can bound it
        return conditional()
    try:
        return _best_of(lambda: plain(on_trial=len(hierarchy.split.groups) > 1), conditional)
    except PoorStartError:
        return _best_of(conditional, plain, JaxrsError)  # a NaN may be the chart's own


def _best_of(
    first: Callable[[], Cover],
    second: Callable[[], Cover],
    failure: type[JaxrsError] = EnvelopeError,
) -> Cover:
    """The first, unless it fails or is poor and the second does better."""
    try:
        covers = [first()]
    except failure as error:
        try:
            return second()
        except JaxrsError:
            raise error from None
    if covers[0].acceptance < _POOR_RESULT:
        with contextlib.suppress(JaxrsError):
            covers.append(second())
    return max(covers, key=lambda cover: cover.acceptance)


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


def _conditional(density: Density, hierarchy: Hierarchy, stream: Stream, draws: int) -> Cover:
    split, inner, outer = hierarchy.split, list(hierarchy.split.inner), list(hierarchy.split.outer)

    def restarted(start: Start, centre: np.ndarray, steps: np.ndarray) -> Start:
        """The conditional mode at `centre`, and how it moves with each outer coordinate."""
        points = np.vstack([centre, centre + np.diag(steps)[outer]])
        points[:, inner] = 0
        for _ in range(1 if split.gaussian else 4):
            rows = conditional_surface(density, split, start).evaluate(points).row
            modes = posterior_surface(density).locate(rows)
            if np.isfinite(modes).all():
                start = Start(modes[0], (modes[1:] - modes[0]).T / steps[outer])
        return start

    names = density.layout.coordinate_names()
    shown = ", ".join(dict.fromkeys(names[axis].split("[")[0] for axis in split.outer))
    groups = f"{len(split.groups)} group{'s' * (len(split.groups) > 1)}"
    plan = Plan(
        split.outer, draws, inner=split.inner, note=f" for {shown}, then {groups} given those"
    )
    start = Start(hierarchy.start, np.zeros((len(names), len(outer))))
    with compiling_ahead(*plan.rehearsals(conditional_surface(density, split, start))):
        start = restarted(start, hierarchy.start, np.full(len(names), 0.1))
        target = conditional_surface(density, split, start)
        modes = find_modes(target, stream.child("modes").generator())
        heaviest = modes[0].frame
        (point,) = posterior_surface(density).locate(target.evaluate(heaviest.centre[None]).row)
        start = restarted(start._replace(point=point), point, heaviest.spreads())
        target = conditional_surface(density, split, start)
        heights = target.values(np.array([mode.frame.centre for mode in modes]))
        if not np.allclose(heights, [mode.height for mode in modes], rtol=0, atol=0.01):
            modes = find_modes(target, stream.child("modes again").generator())
        return fitted_cover(target, modes, plan, stream)
