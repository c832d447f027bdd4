"""Where to look for maxima, and which of the points looked at deserve an ascent."""

import numpy as np
import scipy

from jaxrs.model.layout import Layout
from jaxrs.optimize.types import Whitening, comparable


def unit_vectors(rng: np.random.Generator, count: int, dimension: int) -> np.ndarray:
    vectors = rng.standard_normal((count, dimension))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def far_probes(rng: np.random.Generator, whitening: Whitening, count: int) -> np.ndarray:
    """Points from one to 1e12 scales out, most of them within a hundred.

    A third lie along the parameters' own axes and a third along the whitening's, one or two at a
    time: that is where heavy tails and ridges run, and random directions miss them.
    """
    dimension = whitening.centre.shape[-1]
    decades = np.where(rng.random(count) < 0.75, 2.0, 12.0) * rng.random(count) ** 1.5
    radii = (10**decades)[:, None]
    sparse = np.zeros((count, dimension))
    rows = np.arange(count)
    second = rng.standard_normal(count) * (rng.random(count) < 0.5)
    sparse[rows, rng.integers(dimension, size=count)] = second
    sparse[rows, rng.integers(dimension, size=count)] = rng.choice([-1.0, 1.0], size=count)
    kind = (rows % 3)[:, None]
    dense = unit_vectors(rng, count, dimension) * np.sqrt(dimension)
    whitened = np.where(kind == 0, dense, sparse) * radii
    return np.where(
        kind == 2, whitening.centre + whitened * whitening.spreads(), whitening.place(whitened)
    )


def near_maxima(rng: np.random.Generator, whitening: Whitening, maxima: np.ndarray) -> np.ndarray:
    """A point for each. Maxima often come in families: mirrored, or strung along one ridge."""
    shape = maxima.shape[-2:]
    stretch = np.exp(0.4 * rng.standard_normal((shape[0], 1)))
    stretch *= rng.choice([1, 1, 1, -1], size=stretch.shape)
    return whitening.place(whitening.whiten(maxima) * stretch + 0.5 * rng.standard_normal(shape))


def _space_filling(rng: np.random.Generator, count: int, dimension: int) -> np.ndarray:
    """A shifted Kronecker sequence in the unit cube, on the generalised golden ratio."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    strides = ratio ** -np.arange(1.0, dimension + 1)
    return (rng.random(dimension) + np.arange(count)[:, None] * strides) % 1


def sweep(rng: np.random.Generator, layout: Layout, count: int) -> np.ndarray:
    """Points that owe nothing to any fit: even over bounded ranges, at many scales on the rest."""
    cube = np.clip(_space_filling(rng, count, layout.dimension), 1e-12, 1 - 1e-12)
    # Runs of the sequence are even by themselves, so each scale gets a run.
    scales = np.array([1, 1, 1, 1, 3, 3, 3, 10, 10, 0.1, 30, 100, 0.01, 1e3, 1e-4, 1e5])
    return layout.spread(cube, scales[np.arange(count) * len(scales) // count][:, None])


def compressed(whitening: Whitening, points: np.ndarray) -> np.ndarray:
    """Whitened coordinates with the far field drawn in, where features are wider."""
    whitened = np.clip(np.nan_to_num(whitening.whiten(points)), -1e100, 1e100)
    radii = np.linalg.norm(whitened, axis=-1, keepdims=True) + 1e-300
    knee = 2 + np.sqrt(points.shape[-1])
    return whitened * (knee * np.arcsinh(radii / knee) / radii)


def isolated_highs(positions: np.ndarray, count: int) -> np.ndarray:
    """Of positions in falling order of value, those farthest from any higher one."""
    squares = (positions**2).sum(axis=-1)
    distances = positions @ (-2 * positions.mT)
    distances += squares[..., None, :]
    is_higher = np.tri(squares.shape[-1], k=-1, dtype=bool)
    nearest = distances.min(axis=-1, where=is_higher, initial=np.inf)
    return np.argsort(-(nearest + squares), kind="stable")[..., :count]


def _local_highs(positions: np.ndarray, count: int) -> np.ndarray:
    """Of positions in falling order of value, those above all their neighbours.

    These show the flank of a narrow maximum, however low the values around it.
    """
    tree = scipy.spatial.KDTree(positions, balanced_tree=False, compact_nodes=False)
    left = tree.indices  # in this order, each query finds the tree warm from the last
    for neighbours in (3, 6 * positions.shape[1] + 1):  # the cheap test rules most out
        ranks = range(1, min(neighbours, len(positions)) + 1)
        left = left[tree.query(positions[left], k=ranks)[1].min(axis=1) == left]
    return np.sort(left)[:count]


def standouts(
    whitening: Whitening, points: np.ndarray, values: np.ndarray, count: int, thorough: bool = True
) -> np.ndarray:
    """About `count` starts: the highest, the locally highest, and the best at each distance."""
    values = comparable(values)
    order = np.argsort(-values, kind="stable")[: max(1, np.count_nonzero(values > -np.inf))]
    positions = compressed(whitening, points[order])
    share = max(count // 4, 1)
    by_distance = np.argsort(np.linalg.norm(positions, axis=1), kind="stable")
    # Shells hold ever fewer points as they go out, so that the sparse far field gets its turn.
    cuts = len(order) - np.geomspace(len(order), min(8, len(order)), share).astype(int)
    chosen = [
        np.arange(min(share // 2 + 1, len(order))),
        isolated_highs(positions[: max(512, 4 * count)], 2 * share),
        np.array([shell.min() for shell in np.split(by_distance, cuts) if len(shell)]),
    ]
    if thorough and points.shape[1] <= 3:
        chosen.append(_local_highs(positions, 2 * share))
    return points[order[np.unique(np.concatenate(chosen))]]
