"""A few weighted rows for each group, which stand for all its rows near the posterior.

The rows' terms at trial points are nearly of low rank. By Carathéodory's theorem, as many rows as
that rank have positive weights that give the same sums, and non-negative least squares finds them
(Hernández, Caicedo and Ferrer 2017). The rank of a normal likelihood is finite, so its rows are
then sufficient statistics. Far from the posterior they are still a weighted sample of the rows.
"""

import functools
from dataclasses import dataclass, replace

import jax
import numpy as np
import scipy

from jaxrs.model.computation import Arrays, Computation
from jaxrs.optimize.types import Whitening
from jaxrs.quadrature.concavity import has_concave_likelihood
from jaxrs.quadrature.factor import part_factor
from jaxrs.quadrature.target import IntegratedTarget
from jaxrs.rewrites.rows import trace_on_rows
from jaxrs.runtime.compilation import Program
from jaxrs.runtime.deadline import check_deadline
from jaxrs.runtime.host import map_on_all_cores
from jaxrs.runtime.internals import eval_jaxpr
from jaxrs.settings import SETTINGS
from jaxrs.structure.factors import NO_GROUP
from jaxrs.structure.structure import Structure
from jaxrs.target.target import build_posterior_target

_FEWEST_KEPT, _MOST_KEPT = 32, 96  # rows of a group
_LEAST_SAVING = 3  # times as many rows in the data, to repay the compilations
_MOST_TERMS = 2**27  # in memory at once
_OVERDISPERSION = 1.5  # of the trial points


@dataclass(frozen=True, eq=False)
class WeightedRows:
    """A surrogate, for `Density.with_surrogate`."""

    places: np.ndarray
    weights: np.ndarray
    is_exact = False

    def __call__(self, computation: Computation, operands: Arrays) -> tuple[Computation, Arrays]:
        traced = trace_on_rows(computation.jaxpr, operands, self.places, self.weights)
        assert traced is not None
        return traced.parted()


def build_coreset(
    structure: Structure, target: IntegratedTarget, whitening: Whitening, rng: np.random.Generator
) -> IntegratedTarget | None:
    """The same marginal density on far fewer rows, if the groups have rows enough for that.

    Only a concave likelihood has one, since any other may have a mode that those rows hide.
    """
    owners, groups = target.factor.row_owners, target.start.shape[1]
    wanted = max(SETTINGS.subset // groups, _FEWEST_KEPT, 4 * len(whitening.centre))
    kept = min(wanted, _MOST_KEPT, _MOST_TERMS // max(2 * len(owners), 1))
    if len(owners) < max(_LEAST_SAVING * kept * groups, SETTINGS.rows_worth_a_search):
        return None
    (row,) = target.evaluate(whitening.centre[None]).row
    if not (target.factor.terms.is_normal or has_concave_likelihood(structure, row)):
        return None
    if (terms := _evaluate_rows(target, whitening, 2 * kept, rng)) is None:
        return None
    order = np.argsort(owners, kind="stable")
    members = np.split(order, np.searchsorted(owners[order], np.arange(NO_GROUP + 1, groups)))
    chosen = map_on_all_cores(lambda rows: _choose_rows(terms, rows, kept), members)
    places, weights = map(np.concatenate, zip(*chosen, strict=True))
    plain = build_posterior_target(target.density.with_surrogate(WeightedRows(places, weights)))
    factor = part_factor(Structure(plain.density))
    sources = [x.terms.sources.jaxpr.outvars[1].aval for x in (factor, target.factor)]
    if not np.array_equal(factor.inner, target.factor.inner) or sources[0] != sources[1]:
        return None
    coreset = IntegratedTarget.over(plain, factor, target.nodes)
    return replace(coreset, start=target.start, quadratic=target.quadratic)


def _evaluate_rows(
    target: IntegratedTarget, whitening: Whitening, count: int, rng: np.random.Generator
) -> np.ndarray | None:
    """Each row's term at some trial points: the slope of the log-likelihood in its weight."""
    density, length = target.density, len(target.factor.row_owners)
    computation, layout = density.definition.computation, density.layout
    traced = trace_on_rows(
        computation.jaxpr, density.operands.arrays, np.arange(length), np.ones(length)
    )
    if traced is None:
        return None

    def differentiate(point: jax.Array, data: list[jax.Array]) -> jax.Array:
        params = list(layout.constrain(point)[0].values())
        function = functools.partial(eval_jaxpr, traced.closed.jaxpr, traced.closed.consts)
        return jax.grad(lambda weights: function(*params, *data[:-1], weights)[0].sum())(data[-1])

    program = Program(differentiate)
    with jax.enable_x64():
        data = jax.device_put(list(traced.data))
    points = whitening.place(_OVERDISPERSION * rng.standard_normal((count, len(whitening.centre))))
    standard = _OVERDISPERSION * rng.standard_normal((count, *target.start.shape))

    def evaluate(piece: slice) -> np.ndarray:
        given = target.condition(points[piece])
        effects = given.laplace.mode + (given.laplace.root * standard[piece, None]).sum(axis=2)
        return np.array([program(x, data) for x in target.assemble(given.prepared.shared, effects)])

    terms = target.map_on_all_cores(evaluate, count, target.work)
    return terms if np.isfinite(terms).all() else None


def _choose_rows(terms: np.ndarray, rows: np.ndarray, kept: int) -> tuple[np.ndarray, np.ndarray]:
    check_deadline()
    if len(rows) <= kept:
        return rows, np.ones(len(rows))
    own = terms[:, rows]
    own -= (means := own.mean(axis=0))
    lengths, directions = np.linalg.eigh(own @ own.T)
    leading = directions[:, 2 - kept :][:, lengths[2 - kept :] > 1e-15 * lengths[-1]]
    basis = np.linalg.qr(np.vstack([np.ones(len(rows)), means, leading.T @ own]).T).Q.T
    weights = scipy.optimize.nnls(basis, basis.sum(axis=1), maxiter=30 * len(rows))[0]
    return rows[weights > 0], weights[weights > 0]
