"""Where to look for maxima, and which of the points looked at deserve an ascent."""

import numpy as np
import scipy

from jaxrs.model.layout import Layout
from jaxrs.optimize.types import Evaluated, Whitening, comparable, picked
from jaxrs.settings import SETTINGS


def draw_unit_vectors(rng: np.random.Generator, count: int, dimension: int) -> np.ndarray:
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
    dense = draw_unit_vectors(rng, count, dimension) * np.sqrt(dimension)
    whitened = np.where(kind == 0, dense, sparse) * radii
    return np.where(
        kind == 2, whitening.centre + whitened * whitening.spreads(), whitening.place(whitened)
    )


def draw_near_maxima(
    rng: np.random.Generator, whitening: Whitening, maxima: np.ndarray
) -> np.ndarray:
    """A point for each. Maxima often come in families: mirrored, or strung along one ridge."""
    shape = maxima.shape[-2:]
    stretch = np.exp(0.4 * rng.standard_normal((shape[0], 1)))
    stretch *= rng.choice([1, 1, 1, -1], size=stretch.shape)
    return whitening.place(whitening.whiten(maxima) * stretch + 0.5 * rng.standard_normal(shape))


def sweep(rng: np.random.Generator, layout: Layout, count: int) -> np.ndarray:
    """Points that owe nothing to any fit: even over bounded ranges, at many scales on the rest.

    They are a scrambled Sobol' sequence.
    """
    columns = np.arange(layout.dimension) % scipy.stats.qmc.Sobol.MAXDIM
    sequence = scipy.stats.qmc.Sobol(int(columns.max()) + 1, seed=rng.integers(2**63))
    cube = sequence.random_base2((count - 1).bit_length())[:count, columns].clip(1e-12)
    # Runs of the sequence are even by themselves, so each scale gets a run.
    scales = np.array([1, 1, 1, 1, 3, 3, 3, 10, 10, 0.1, 30, 100, 0.01, 1e3, 1e-4, 1e5])
    points = layout.spread(cube, scales[np.arange(count) * len(scales) // count][:, None])
    points[0] = 0.0
    return points


def compress_far_field(whitening: Whitening, points: np.ndarray) -> np.ndarray:
    """Whitened coordinates with the far field drawn in, where features are wider."""
    whitened = np.clip(np.nan_to_num(whitening.whiten(points)), -1e100, 1e100)
    radii = np.linalg.norm(whitened, axis=-1, keepdims=True) + 1e-300
    knee = 2 + np.sqrt(points.shape[-1])
    return whitened * (knee * np.arcsinh(radii / knee) / radii)


def _isolation(positions: np.ndarray) -> np.ndarray:
    """For positions in falling order of value, each one's squared distance from any higher."""
    squares = (positions**2).sum(axis=-1)
    distances = positions @ (-2 * positions.mT)
    distances += squares[..., None, :]
    is_higher = np.tri(squares.shape[-1], k=-1, dtype=bool)
    return distances.min(axis=-1, where=is_higher, initial=np.inf) + squares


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


def choose_standouts(
    whitenings: Whitening, known: Evaluated, count: int, ranked: int, thorough: bool = False
) -> np.ndarray:
    """`count` starts for each data set: the best at each distance, and then those of the `ranked`
    highest that are farthest from any higher, as in nearest-better clustering (Preuss 2010).

    If too few have a value, the highest is repeated. To be `thorough` in few dimensions is to take
    the local highs as well.
    """
    points, values = known.pick(np.argsort(-comparable(known.values), axis=1, kind="stable"))
    positions, is_usable = compress_far_field(whitenings, points), values > -np.inf
    length, width, dimension = points.shape
    priorities = np.zeros((length, width))
    priorities[:, :ranked] = _isolation(positions[:, :ranked])
    outwards = np.argsort(np.einsum("nmd,nmd->nm", positions, positions) * is_usable, axis=1)
    # Shells hold ever fewer points as they go out, so that the sparse far field gets its turn.
    cuts = width - np.geomspace(width, min(8, width), max(count // 3, 1)).astype(int)
    priorities[np.arange(length)[:, None], np.minimum.reduceat(outwards, cuts, axis=1)] = np.inf
    for row in range(length) if thorough and dimension <= 3 else ():
        usable = positions[row, : max(np.count_nonzero(is_usable[row]), 1)]
        priorities[row, _local_highs(usable, count // 3)] = np.inf
    places = np.argsort(np.where(is_usable, -priorities, np.inf), axis=1, kind="stable")
    places = np.sort(places[:, np.minimum(np.arange(count), width - 1)], axis=1)
    return picked(points, places * picked(is_usable, places))


def choose_distinct_standouts(
    whitening: Whitening, points: np.ndarray, values: np.ndarray, count: int
) -> np.ndarray:
    """At most `count` distinct starts for one data set, the highest first."""
    known = Evaluated(points[None], values[None])
    (starts,) = choose_standouts(whitening.stacked(), known, count, SETTINGS.ranked, thorough=True)
    return starts[np.sort(np.unique(starts, axis=0, return_index=True)[1])]
