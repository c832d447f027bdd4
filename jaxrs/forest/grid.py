"""A search for further modes of the states, where their likelihood is not proved to be concave.

The rules see only what lies near one mode. So each state's own likelihood must have one peak, and
the forward algorithm on a dense grid that spans every peak must find no more mass than they do.
"""

import functools

import numpy as np
import scipy

from jaxrs.forest.conditional import States
from jaxrs.forest.forest import NO_PARENT, Forest
from jaxrs.forest.normal import Normal, Quadratic
from jaxrs.linear.polynomials import Sparse
from jaxrs.runtime.deadline import check_deadline

_OFFSETS = np.sinh(np.linspace(-12, 12, 193))[:, None]  # from a state's mode, in its spreads
_REACH, _SPACING = 14.0, 0.6  # in standard deviations
_PROMINENCE = 1e-6
_MOST_POINTS, _MOST_WORK = 2**14, 2**32  # of the grid; and its products in all
_AT_ONCE = 2**20


class OnePoint:
    """The states at one point of a batch."""

    def __init__(self, forest: Forest, given: States, lane: int) -> None:
        self._forest, self._given, self._lane = forest, given.given, lane
        self._terms = Quadratic(*(x[:, lane] for x in given.quadratic))
        self._normal = Normal(*(x[..., lane] for x in given.normal))

    def _evaluate(self, nodes: np.ndarray, states: np.ndarray) -> np.ndarray:
        """All of their terms but their steps, with the axes (value, node)."""
        rows = self._given.select(self._lane * self._forest.size + nodes)
        states = states + np.zeros(len(nodes))
        pulls = self._terms.pull[nodes] - rows.linear[0] - self._terms.curvature[nodes] * states / 2
        values = rows.evaluate(states[None, :, None])[:, 0] + pulls * states
        return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)

    def _list_pieces(self, count: int) -> list[np.ndarray]:
        size = self._forest.size
        return np.array_split(np.arange(size), min(1 + size * count // _AT_ONCE, size))

    def find_peaks(self) -> tuple[np.ndarray, np.ndarray]:
        """Which states' likelihoods have several, and where each is highest, or else its mode."""
        found = []
        for nodes in self._list_pieces(len(_OFFSETS)):
            states = (mean := self._normal.mean[nodes]) + self._normal.spread[nodes] * _OFFSETS
            values = self._evaluate(nodes, states)
            for side in np.split(values, [len(values) // 2])[1], values[len(values) // 2 :: -1]:
                side[np.logical_or.accumulate(side == -np.inf)] = -np.inf  # beyond lies overflow
            left, right = np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1]
            rims = np.minimum(left, right)
            has_valley = (values < rims - _PROMINENCE * (1 + np.abs(rims))).any(axis=0)
            has_peak = left[-1] > np.maximum(values[0], values[-1]) + _PROMINENCE
            peaks = states[values.argmax(axis=0), np.arange(len(nodes))]
            found.append((has_valley, np.where(has_peak, peaks, mean)))
        several, peaks = map(np.concatenate, zip(*found, strict=True))
        return several, peaks

    def integrate(self, peaks: np.ndarray) -> float:
        """The log-integral of its terms; NaN if no grid of a bearable size resolves them."""
        normal, terms, parents = self._normal, self._terms, self._forest.parents
        spacing, reaches = _SPACING * np.sqrt(normal.variance.min()), _REACH * normal.spread
        low = (np.minimum(peaks, normal.mean) - reaches).min()
        count = ((np.maximum(peaks, normal.mean) + reaches).max() - low) / spacing
        widths = np.minimum(2 * _REACH / np.sqrt(terms.precision) / spacing, count)
        if not (count < _MOST_POINTS and count * widths[parents != NO_PARENT].sum() < _MOST_WORK):
            return np.nan
        grid = low + spacing * np.arange(count := int(count) + 1)

        @functools.lru_cache(4)
        def build_step(precision: float, slope: float, shift: float, width: int) -> Sparse:
            centres = slope * grid[:, None] + shift
            first = np.clip((centres - low) // spacing - width // 2, 0, count - width).astype(int)
            columns = first + np.arange(width)
            entries = spacing * np.exp(-precision * (grid[columns] - centres) ** 2 / 2)
            return scipy.sparse.csr_array(
                (entries.ravel(), columns.ravel(), width * np.arange(count + 1)), (count, count)
            )

        total, below = 0.0, dict[int, np.ndarray]()
        for nodes in self._list_pieces(count):
            for node, own in zip(nodes, self._evaluate(nodes, grid[:, None]).T, strict=True):
                check_deadline()
                precision, slope, shift = (x[node] for x in terms[:3])
                own = own + below.pop(node, 0)
                if (parent := parents[node]) == NO_PARENT:
                    own = own - precision * (grid - shift) ** 2 / 2
                    total += scipy.special.logsumexp(own) + np.log(spacing)
                    continue
                step = build_step(precision, slope, shift, int(widths[node]))
                message = np.log(step @ np.exp(own - own.max())) + own.max()
                below[parent] = below.get(parent, 0) + message
        return float(total)
