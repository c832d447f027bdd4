"""The quadratic that best stands for each row of a latent normal model, at one value of θ.

Newton's method finds the mode of x. There the rows' slopes and curvatures are replaced by their
means over the normal that they give (Opper and Archambeau 2009), which allows for their skew.
"""

import numpy as np
import scipy

from jaxrs.errors import EnvelopeError
from jaxrs.latent.reading import Expansion, LatentModel
from jaxrs.linear.elimination import Elimination, SparseCholesky
from jaxrs.linear.polynomials import Sparse
from jaxrs.runtime.deadline import check_deadline

_MOST_STEPS, _MOST_HALVINGS = 60, 40
_SETTLED = 0.1  # a gain in the log-density
_AVERAGINGS, _PAIRS = 3, 16  # of opposite draws in each; their noise is only of the second order
_MOST_CONVEX = 0.01  # of the rows' curvature; with more, x may have several modes


def build_elimination(model: LatentModel) -> Elimination:
    pattern = model.precision.pattern
    for block in model.blocks:
        touched: Sparse = sum(x.pattern for x in block.matrices)
        pattern = pattern + touched.T @ touched
    last = scipy.sparse.csr_array(np.arange(pattern.shape[0])[None] == pattern.shape[0] - 1)
    every = scipy.sparse.csr_array(np.ones(last.shape))
    return Elimination(pattern + last.T @ every + every.T @ last)


class Conditional:
    """The posterior of x at one value of θ. Its vectors are x̃."""

    def __init__(self, model: LatentModel, elimination: Elimination, point: np.ndarray) -> None:
        scalars, self._shared = model.given(point)
        self._blocks, self._elimination = model.blocks, elimination
        self._precision = model.precision.evaluate(scalars)
        self._matrices = [[y.evaluate(scalars) for y in x.matrices] for x in model.blocks]

    def _expand(self, vector: np.ndarray) -> list[Expansion]:
        check_deadline()
        each = zip(self._blocks, self._matrices, self._shared, strict=True)
        return [x.expand(np.array([y @ vector for y in matrices]), z) for x, matrices, z in each]

    def _measure(self, vector: np.ndarray) -> tuple[float, list[Expansion]]:
        expansions = self._expand(vector)
        value = sum(x.values.sum() for x in expansions) - vector @ (self._precision @ vector) / 2
        is_sound = all(np.isfinite(y).all() for x in expansions for y in x)
        return value if is_sound else -np.inf, expansions

    def _factorise(self, expansions: list[Expansion]) -> SparseCholesky:
        total, elimination = self._precision, self._elimination
        pull = np.zeros(elimination.size)
        for (at, _, slopes, precisions), matrices in zip(expansions, self._matrices, strict=True):
            for left, own, weights in zip(
                matrices, slopes + (precisions * at).sum(1), precisions, strict=True
            ):
                pull += own @ left
                total = total + left.T @ sum(
                    x * y[:, None] for x, y in zip(matrices, weights, strict=True)
                )
        lower, every = scipy.sparse.tril(total).tocoo(), np.arange(len(pull))
        entries = np.bincount(elimination.locate(*lower.coords), lower.data, elimination.entries)
        entries[elimination.locate(every, every[-1:])] -= pull
        return elimination.factorise(entries[:, None])

    def _place(self, factor: SparseCholesky, standard: np.ndarray | None = None) -> np.ndarray:
        standard = np.zeros(self._elimination.size - 1) if standard is None else standard
        return self._elimination.place(factor, standard[:, None])[:, 0]

    def find_mode(self, vector: np.ndarray) -> tuple[np.ndarray, list[Expansion]]:
        value, expansions = self._measure(vector)
        for _ in range(_MOST_STEPS):
            step = self._place(self._factorise(list(map(_make_concave, expansions)))) - vector
            for _ in range(_MOST_HALVINGS):
                if (tried := self._measure(vector + step))[0] > value - _SETTLED:
                    break
                step /= 2
            else:
                break
            vector, gain, (value, expansions) = vector + step, tried[0] - value, tried
            if gain < _SETTLED:
                return vector, list(map(_make_concave, expansions))
        raise EnvelopeError("Newton's method finds no mode of the effects.")

    def average(
        self, expansions: list[Expansion], rng: np.random.Generator
    ) -> tuple[list[Expansion], list[Expansion]]:
        """From those at the mode. It gives those at one typical draw too."""
        standard, typical = rng.standard_normal((_PAIRS, self._elimination.size - 1)), expansions
        for _ in range(_AVERAGINGS * bool(expansions)):
            factor, sums = self._factorise(expansions), [[0.0] * 4 for _ in expansions]
            for normals in (*standard, *-standard):
                typical = self._expand(self._place(factor, normals))
                sums = [
                    [a + b for a, b in zip(x, y, strict=True)]
                    for x, y in zip(sums, typical, strict=True)
                ]
            means = [Expansion(*(np.divide(y, 2 * _PAIRS) for y in x)) for x in sums]
            if not all(np.isfinite(y).all() for x in means for y in x[2:]):
                break  # the normal reaches beyond the support of some row
            expansions = list(map(_make_concave, means))
            convex = sum(
                np.abs(x.precisions - y.precisions).sum()
                for x, y in zip(means, expansions, strict=True)
            )
            if convex > _MOST_CONVEX * sum(np.abs(x.precisions).sum() for x in expansions):
                raise EnvelopeError("The likelihood is not concave in the effects.")
        return expansions, typical


def _make_concave(expansion: Expansion) -> Expansion:
    precisions = np.nan_to_num(expansion.precisions)
    if len(precisions) == 1:
        return expansion._replace(precisions=precisions.clip(0))
    values, vectors = np.linalg.eigh(precisions.T)
    return expansion._replace(precisions=(vectors * values.clip(0)[:, None] @ vectors.mT).T)
