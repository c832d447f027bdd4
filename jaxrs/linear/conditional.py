"""All the normal parameters given the scales, as a map from standard normals.

Their precision is [[D, B], [Bᵀ, C]], where D is block diagonal, and each part is a weighted sum
of sufficient statistics. It is factorised through the Schur complement C − BᵀD⁻¹B, as in
MixedModels.jl (Bates et al. 2025). Each proposal is still judged by the model's own density, so a
fault here would show.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxrs.bijectors.bijector import column_by_column
from jaxrs.bijectors.groups import Grouping, factorise_groups, has_digits_left, is_resolved
from jaxrs.bijectors.straightening import solve_triangular
from jaxrs.errors import UnreadableError
from jaxrs.linear.ordering import Parents, choose_blocks, find_parents
from jaxrs.linear.polynomials import MatrixPolynomial, Sparse
from jaxrs.linear.reading import QuadraticForm, sum_terms
from jaxrs.model.computation import Arrays, Computation, Traced
from jaxrs.model.density import Density
from jaxrs.settings import SETTINGS
from jaxrs.structure.structure import Structure

_MOST_STORED = 2**25  # numbers in one part of the precision


class Statistics(NamedTuple):
    """One part of the precision: the matrices that have entries there, and whose they are."""

    numbers: np.ndarray
    entries: np.ndarray

    @classmethod
    def of(cls, matrices: list[Sparse], rows: np.ndarray, columns: np.ndarray) -> "Statistics":
        """Places that are −1 are padding."""
        rows, columns = np.broadcast_arrays(rows, columns)
        is_filled, found = (rows >= 0) & (columns >= 0), dict[int, np.ndarray]()
        for number, matrix in enumerate(matrices):
            if matrix[np.unique(rows)][:, np.unique(columns)].nnz:
                if rows.size * (len(found) + 1) > _MOST_STORED:
                    raise UnreadableError("its crossed factors have too many levels")
                values = matrix[rows.ravel(), columns.ravel()]
                found[number] = values.reshape(rows.shape) * is_filled
        entries = np.reshape(list(found.values()), (len(found), *rows.shape))
        return cls(np.array(list(found), np.int32), entries)

    def weigh(self, weights: jax.Array) -> jax.Array:
        return jnp.tensordot(weights[self.numbers], self.entries, 1)


class _Factors(NamedTuple):
    blocks: Any  # of D
    border: jax.Array  # B, whitened by those, with a last column for the linear terms
    corner: jax.Array  # the Cholesky factor of the Schur complement
    shift: jax.Array  # the last coordinates' mean, whitened by that
    widths: jax.Array  # of each coordinate given the later ones; NaN where rounding has lost one


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JointNormal:
    """The scales stay as they are."""

    split: Grouping = field(metadata={"static": True})
    weights: Computation = field(metadata={"static": True})
    generations: int = field(metadata={"static": True})  # of parents
    operands: Arrays
    parents: Parents
    blocks: np.ndarray
    rest: np.ndarray
    places: np.ndarray  # of each normal coordinate, among the blocks and then the rest
    statistics: tuple[Statistics, Statistics, Statistics]  # of D, B and C

    def recipe(self) -> Callable[[Density], "JointNormal"]:
        return _restored

    def _join(self, blocks: jax.Array, rest: jax.Array) -> jax.Array:
        return jnp.concatenate([blocks.ravel(), rest])[self.places]

    def _part(self, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.where(self.blocks >= 0, vector[self.blocks], 0), vector[self.rest]

    def _prior_means(self, effects: jax.Array) -> jax.Array:
        return (self.parents.weights * effects[self.parents.places]).sum(axis=1)

    def _factorise(self, point: jax.Array) -> _Factors:
        (weights,) = self.weights([point[np.array(self.split.outer)]], self.operands)
        diagonal, border, corner = (x.weigh(weights) for x in self.statistics)
        diagonal += (self.blocks < 0)[:, :, None] * np.eye(self.blocks.shape[1])
        blocks = factorise_groups(diagonal)
        border = (blocks.root[..., None] * border[:, :, None]).sum(axis=1)
        flat = border.reshape(self.blocks.size, -1)
        complement = corner - flat.T @ flat
        factor = jax.lax.linalg.cholesky(complement[:-1, :-1], symmetrize_input=False)
        widths = self._join(jnp.exp(blocks.log_scales), 1 / factor.diagonal())
        wholes = self._join(diagonal.diagonal(0, 1, 2), corner.diagonal()[:-1])
        widths = jnp.where(has_digits_left(widths**-2, wholes), widths, np.nan)
        shift = -solve_triangular(factor, complement[:-1, -1])
        return _Factors(blocks, border, factor, shift, widths)

    def _finish(self, point: jax.Array, inner: jax.Array) -> jax.Array:
        order = np.argsort(self.split.outer + self.split.inner)
        return jnp.concatenate([point[np.array(self.split.outer)], inner])[order]

    @column_by_column
    def forward(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        factors = self._factorise(point)
        blocks, rest = self._part(point[np.array(self.split.inner)])
        rest = solve_triangular(factors.corner, rest + factors.shift, transposed=True)
        blocks -= factors.border @ jnp.append(rest, 1)
        effects = own = self._join((factors.blocks.root * blocks[:, None]).sum(axis=2), rest)
        for _ in range(self.generations):
            effects = own + self._prior_means(effects)
        return self._finish(point, effects), _log_volume(factors, effects)

    @column_by_column
    def inverse(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        factors, effects = self._factorise(point), point[np.array(self.split.inner)]
        blocks, rest = self._part(effects - self._prior_means(effects))
        blocks = (factors.blocks.inverse * blocks[:, None]).sum(axis=2)
        blocks += factors.border @ jnp.append(rest, 1)
        standard = self._join(blocks, rest @ factors.corner - factors.shift)
        return self._finish(point, standard), -_log_volume(factors, effects)


def _log_volume(factors: _Factors, effects: jax.Array) -> jax.Array:
    is_sound = is_resolved(factors.widths, abs(effects)).all()
    return jnp.where(is_sound, jnp.log(factors.widths).sum(), np.nan)


def read_joint_normal(structure: Structure) -> JointNormal:
    form, owners, graph = QuadraticForm(structure), structure.layout.owners(), structure.graph
    is_inner, size = np.isin(owners, list(structure.normal_parameters)), form.size
    priors, likelihoods = (list(form.list_terms(x)) for x in (graph.prior, graph.likelihood))
    parents = find_parents(priors, np.bincount(owners)[owners[is_inner]])
    basis = power = scipy.sparse.eye_array(size + 1, format="csr")
    generations = 0
    while (power := power @ parents.as_matrix()).count_nonzero():
        basis, generations = basis + power, generations + 1
    precision = sum_terms(priors + likelihoods, MatrixPolynomial.constant(basis))
    monomials, matrices = list(precision.terms), list(precision.terms.values())
    blocks = choose_blocks(sum(abs(x[:size, :size]) for x in matrices))
    if len(rest := np.setdiff1d(np.arange(size), blocks)) > SETTINGS.most_crossed:
        raise UnreadableError("its crossed factors have too many levels")
    last = np.append(rest, size)
    parts = (blocks[:, :, None], blocks[:, None]), (blocks[:, :, None], last), (last[:, None], last)
    diagonal, border, corner = (Statistics.of(matrices, *x) for x in parts)
    outer, inner = (tuple(np.flatnonzero(x).tolist()) for x in (~is_inner, is_inner))
    with jax.enable_x64():
        evaluate = functools.partial(form.evaluate_weights, monomials)
        weights, operands = Traced(jax.make_jaxpr(evaluate)(np.zeros(len(outer)))).parted()
    places = np.argsort(np.append(blocks, rest))[-size:]
    return JointNormal(
        Grouping(outer, (inner,), gaussian=True),
        *(weights, generations, operands, parents, blocks, rest, places),
        statistics=(diagonal, border, corner),
    )


def _restored(density: Density) -> JointNormal:
    return read_joint_normal(Structure(density))
