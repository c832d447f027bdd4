"""Reading a hierarchy off a density: which coordinates are scales, and which form groups.

Only gradients at a few points are used. A wrong answer costs acceptance, never exactness.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.bijectors.groups import Grouping
from jaxrs.model.layout import Layout
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.sparse_hierarchy import split_sparsely
from jaxrs.optimize.types import Whitening
from jaxrs.target.target import Target

MOST_PAIRED = 300  # coordinates, up to which every pair is looked at
FEW_GROUPS, SMALLEST_FIELD = 10, 8
_SMALL_GROUP = 4
_LARGEST_GROUP = 64
_MOST_OUTER = 40
_RESCALING = 4.0  # in their logs
_DEPTHS = np.array([6.0, 9.0, 12.0])


class Hierarchy(NamedTuple):
    split: Grouping
    start: np.ndarray  # a point of finite density
    pushes: np.ndarray  # directions in which a scale of the groups shrinks

    @property
    def is_mostly_shared(self) -> bool:
        return len(self.split.outer) > len(self.split.inner)

    @property
    def is_scalar(self) -> bool:
        return max(map(len, self.split.groups)) == 1

    @property
    def is_plainly_one(self) -> bool:
        """Any model with a scale has a split of sorts. This one has many groups, drawn well."""
        is_drawn_well = self.split.gaussian or self.is_scalar
        widest = min(max(map(len, self.split.groups)), FEW_GROUPS)
        fewest = max(len(self.split.outer), widest, 0 if len(self.pushes) else FEW_GROUPS)
        return is_drawn_well and len(self.split.groups) > fewest

    def account(self, layout: Layout) -> str:
        shared = dict.fromkeys(layout.names[i] for i in layout.owners()[list(self.split.outer)])
        count = len(self.split.groups)
        return f" for {', '.join(shared)}, then {count:,} group{'s' * (count > 1)} given those"


class _Held:
    """An objective whose ascents leave some coordinates alone."""

    def __init__(self, target: Target, axes: tuple[int, ...]) -> None:
        self.target, self.axes, self.values = target, list(axes), target.values

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = self.target.gradients(points)
        gradients[:, self.axes] = 0
        return values, gradients


def _coupling(target: Target, base: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Which pairs of coordinates interact: moving one changes the other's gradient.

    The scales are also made far smaller and far larger. Distant sites of a field look independent
    until its range is long.
    """
    moves = np.vstack([0 * base, np.diag(rng.uniform(0.1, 0.3, len(base)))])
    points = base + np.array([0, -_RESCALING, _RESCALING])[:, None] * target.layout.logarithmic()
    gradients = np.array([target.gradients(point + moves)[1] for point in points])
    first, moved = gradients[:, :1], gradients[:, 1:]
    changed = (np.abs(moved - first) > 1e-11 * np.abs(first)).any(axis=0)
    return (changed | changed.T) & ~np.eye(len(base), dtype=bool)


def _governed(target: Target, base: np.ndarray, sign: float) -> np.ndarray:
    """Entry (i, j): the gradient in j grows exponentially as i is pushed, so i is its scale."""
    dimension = len(base)
    points = base + sign * _DEPTHS[:, None, None] * np.eye(dimension)
    gradients = target.gradients(points.reshape(-1, dimension))[1].reshape(points.shape)
    first, second = np.diff(np.log(np.abs(gradients)), axis=0) / np.diff(_DEPTHS)[0]
    return (second > 0.7) & (np.abs(second - first) < 0.6) & ~np.eye(dimension, dtype=bool)


def _groups(coupling: np.ndarray, outer: list[int]) -> list[tuple[int, ...]]:
    """The connected components that are left without the outer coordinates."""
    inner = np.delete(np.arange(len(coupling)), outer)
    count, labels = scipy.sparse.csgraph.connected_components(coupling[np.ix_(inner, inner)])
    return [tuple(inner[labels == label].tolist()) for label in range(count)]


def _hubs(
    coupling: np.ndarray, governs: np.ndarray, scales: list[int], largest: int
) -> list[int] | None:
    """`scales` and a few more coordinates, without which the rest fall into groups."""
    hubs = list(scales)
    while len(hubs) <= min(_MOST_OUTER, len(coupling) - 2):
        groups = _groups(coupling, hubs)
        inner = [axis for group in groups for axis in group]
        if len(groups) > 1 and max(map(len, groups)) <= largest and hubs:
            # With crossed or nested effects, one set would be among the hubs with its own funnel.
            idle = [hub for hub in hubs if not governs[hub, inner].any()]
            return None if (governs[np.ix_(idle, hubs)].sum(axis=1) > 1).any() else hubs
        degrees = coupling[np.ix_(inner, inner)].sum(axis=1) + 0.5 * governs[inner].any(axis=1)
        if not degrees.any():
            break
        hubs.append(inner[int(degrees.argmax())])
    return None


def _is_long(layout: Layout) -> np.ndarray:
    return np.bincount(layout.owners())[layout.owners()] >= SMALLEST_FIELD


def _is_latent(target: Target, base: np.ndarray, field: np.ndarray, others: np.ndarray) -> bool:
    """Whether the prior of some coordinates depends on the others."""
    corners = base + 0.3 * np.array([0 * field, field, others, field | others])
    log_priors = target.log_priors(target.evaluate(corners).row)
    return bool(abs(log_priors @ [1, -1, -1, 1]) > 1e-9 * np.abs(log_priors).max())


def _shared(
    target: Target,
    base: np.ndarray,
    coupling: np.ndarray,
    governs: np.ndarray,
    shrinking: np.ndarray,
) -> list[int] | None:
    scales = np.flatnonzero(shrinking.sum(axis=1) > 1).tolist()
    outer = _hubs(coupling, governs, scales, _SMALL_GROUP)
    # Under a heavy-tailed prior no gradient grows, so no coordinate looks like a scale.
    if outer is not None and len(_groups(coupling, outer)) > max(len(outer), 2):
        return outer
    is_long, logarithmic = _is_long(target.layout), target.layout.logarithmic()
    field, others = is_long & ~logarithmic, logarithmic & ~is_long
    if field.any():  # jitter may hide its scales
        outer = np.flatnonzero(governs.any(axis=1) | others).tolist()
    outer = outer or np.flatnonzero(governs.any(axis=1)).tolist()
    if not 0 < len(outer) <= min(_MOST_OUTER, len(coupling) - 1):
        return None
    is_governed = np.delete(governs[outer], outer, axis=1).any()
    if not (is_governed or (field.any() and _is_latent(target, base, field, others))):
        return None
    if max(map(len, _groups(coupling, outer))) > _LARGEST_GROUP:  # nested levels, say
        return _hubs(coupling, governs, outer, _LARGEST_GROUP) or outer
    return outer


def _is_gaussian(
    target: Target, base: np.ndarray, inner: list[int], rng: np.random.Generator
) -> bool:
    move = np.zeros(len(base))
    move[inner] = rng.standard_normal(len(inner))
    values, gradients = target.gradients(base + np.array([[0], [1], [5]]) * move)
    near, far = gradients[1:, inner] - gradients[0, inner]
    return bool(np.isfinite(values).all() and np.allclose(5 * near, far, rtol=1e-7, atol=0))


def optimise_groups(target: Target, outer: tuple[int, ...], point: np.ndarray) -> np.ndarray:
    """`point`, with its groups at their conditional mode."""
    unit = Whitening(point, np.eye(len(point)))
    return climb(_Held(target, outer), point[None], unit, 200, apart=True).points[0]


def _after_newton(target: Target, inner: tuple[int, ...], point: np.ndarray) -> np.ndarray:
    """The higher of `point` and its groups' Newton step, which no stiffness in them can slow."""
    axes, step = list(inner), 0.01
    moves = step * np.eye(len(point))[axes]
    values, gradients = target.gradients(np.vstack([point, point + moves]))
    if not np.isfinite(slopes := gradients[:, axes]).all():
        return point
    moved = point + np.linalg.lstsq((slopes[0] - slopes[1:]).T, slopes[0], rcond=None)[0] @ moves
    return moved if target.values(moved[None])[0] > values[0] else point


def has_funnel(target: Target, hierarchy: Hierarchy) -> bool:
    """Whether the best density over the groups rises without limit as some scale shrinks."""
    (outer, _, _), base, pushes = hierarchy
    if not len(pushes):
        return False
    starts = (base + _DEPTHS[:2, None, None] * pushes).reshape(-1, len(base))
    starts = np.array([_after_newton(target, hierarchy.split.inner, start) for start in starts])
    unit = Whitening(base, np.eye(len(base)))
    shallow, deep = np.split(climb(_Held(target, outer), starts, unit, 48, apart=True).values, 2)
    return bool((deep > shallow + 1).any())


def find_hierarchy(
    target: Target, rng: np.random.Generator, outer: list[int] | None = None
) -> Hierarchy | None:
    """The split into outer coordinates and groups; with `outer` given, just the groups."""
    layout = target.layout
    if layout.dimension < 2:
        return None
    candidates = rng.uniform(-0.5, 0.5, (8, layout.dimension))
    if not (possible := np.isfinite(target.values(candidates))).any() and outer is None:
        return None
    base = candidates[possible.argmax()]
    if layout.dimension > MOST_PAIRED:
        if (found := split_sparsely(target, base, rng, outer, _MOST_OUTER, _LARGEST_GROUP)) is None:
            return None
        inner = np.delete(np.arange(len(base)), found[0]).tolist()
        split = Grouping(*found, _is_gaussian(target, base, inner, rng))
        return Hierarchy(split, base, np.empty((0, len(base))))
    coupling = _coupling(target, base, rng)
    # Under a log link, gradients grow with every effect too.
    shrinking = _governed(target, base, -1) & (layout.logarithmic() | ~_is_long(layout))[:, None]
    growing = _governed(target, base, 1) & layout.logarithmic()[:, None]  # a precision, say
    governs = shrinking | growing
    if outer is None:
        outer = _shared(target, base, coupling, governs, shrinking)
    if (
        not outer
        or not (groups := _groups(coupling, outer))
        or max(map(len, groups)) > _LARGEST_GROUP
    ):
        return None
    inner = [axis for group in groups for axis in group]
    split = Grouping(tuple(sorted(outer)), tuple(groups), _is_gaussian(target, base, inner, rng))
    axes = np.eye(len(base))
    pushes = np.vstack(
        [
            sign * axes[outer][by[outer][:, inner].any(axis=1)]
            for sign, by in ((-1, shrinking), (1, growing))
        ]
    )
    return Hierarchy(split, base, pushes)
