"""The marginal density of a linear mixed model's scales, from its sufficient statistics.

log m(θ) = s(θ) + log ∫ exp(−½ Σₖ wₖ(θ) x̃ᵀ Aₖ x̃) dx
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from jaxrs.bijectors.groups import Grouping, Groups
from jaxrs.evaluation.batched import Evaluation
from jaxrs.linear.elimination import Elimination
from jaxrs.linear.parents import build_basis
from jaxrs.linear.polynomials import MatrixPolynomial, Sparse
from jaxrs.linear.reading import QuadraticForm, QuadraticTerm, sum_terms
from jaxrs.linear.squares import Squares, list_squares
from jaxrs.marginal.programs import SharedBlock, SharedPrograms, trace_shared
from jaxrs.marginal.target import ChainCoordinates, SharedTarget
from jaxrs.model.computation import Computation
from jaxrs.model.rounding import is_too_uncertain
from jaxrs.optimize.types import Whitening
from jaxrs.runtime.deadline import check_deadline
from jaxrs.runtime.host import map_on_all_cores
from jaxrs.settings import SETTINGS
from jaxrs.structure.structure import Structure
from jaxrs.target.target import Target, transform_target

_ENTRIES_AT_ONCE = 2**18
_HARMLESS = 1e-9  # rounding in the log-density
_DRAWS_FOR_A_METRIC, _MOST_IN_A_DENSE_METRIC = 512, 100


GetStandard = Callable[[slice], np.ndarray]  # for some points, with those on the last axis


class Solution(NamedTuple):
    """A row for each point."""

    values: np.ndarray
    rounding: np.ndarray
    slopes: np.ndarray | None = None  # by the weights
    coordinates: np.ndarray | None = None  # x̃, in the basis
    log_densities: np.ndarray | None = None  # there, with the scales' Jacobian


@dataclass(frozen=True, kw_only=True)
class LinearTarget(SharedTarget):
    shared: Computation  # from θ, to s and the weights
    elimination: Elimination
    statistics: Sparse  # a column of entries for each weight
    matrices: list[Sparse]  # the same, as whole matrices
    squares: list[Squares] | None  # whose sum is the precision, if it is a sum of squares
    basis: Sparse  # from the coordinates that are eliminated, to x̃
    origin: np.ndarray | None  # of those, if the data lie so far from zero that they need one

    @classmethod
    def read(
        cls, plain: Target, structure: Structure, origin: np.ndarray | None = None
    ) -> "LinearTarget":
        form, graph = QuadraticForm(structure, structure.normal_parameters), structure.graph
        outputs = graph.prior, graph.likelihood, graph.log_jacobian
        priors, *others = (list(form.list_terms(x)) for x in outputs)
        return cls.of_terms(plain, structure, form, priors, others[0] + others[1], [], origin)

    @classmethod
    def of_terms(
        cls,
        plain: Target,
        structure: Structure,
        form: QuadraticForm,
        priors: list[QuadraticTerm],
        others: list[QuadraticTerm],
        rest: list[SharedBlock],
        origin: np.ndarray | None = None,
    ) -> "LinearTarget":
        """Of those terms in x, and with the `rest` added to the form's own."""
        owners, is_inner, terms = structure.layout.owners(), form.is_inner, priors + others
        basis = build_basis(priors, np.bincount(owners)[owners[is_inner]], origin)
        precision = sum_terms(terms, MatrixPolynomial.constant(basis))
        elimination = Elimination(sum(map(abs, precision.terms.values())))
        lower = [scipy.sparse.tril(x).tocoo() for x in precision.terms.values()]
        places = np.concatenate([elimination.locate(*x.coords) for x in lower])
        entries = (
            np.concatenate([x.data for x in lower]),
            places,
            np.cumsum([0, *(x.nnz for x in lower)]),
        )
        statistics = scipy.sparse.csc_array(entries, (elimination.entries, len(lower)))
        monomials = list(precision.terms)
        is_large = elimination.crossed > SETTINGS.most_crossed_unreduced
        squares = list_squares(terms, basis, monomials) if is_large else None
        matrices = [
            *precision.terms.values(),
            *[scipy.sparse.csr_array(basis.shape)] * (len(monomials) - len(lower)),
        ]
        statistics.resize(elimination.entries, len(monomials))
        weights = functools.partial(form.trace_weights, monomials)
        shared, operands = trace_shared(
            structure, np.flatnonzero(is_inner), form.rest + rest, weights, form.summed
        )
        own = {part.name: getattr(plain, part.name) for part in fields(Target)}
        own |= {"operands": operands, "checks_rounding": True, "concave_axes": ()}
        own |= {"plain": plain, "axes": tuple(np.flatnonzero(~is_inner).tolist()), "shared": shared}
        own |= {"matrices": matrices, "squares": squares}
        return cls(
            **own, elimination=elimination, statistics=statistics, basis=basis, origin=origin
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.plain, self.origin)

    @functools.cached_property
    def inner(self) -> np.ndarray:
        return np.delete(np.arange(self.plain.layout.dimension), self.axes)

    @functools.cached_property
    def programs(self) -> SharedPrograms:
        def make() -> SharedPrograms:
            return SharedPrograms(self.plain.layout, self.shared, self.inner, self.inner[:0])

        return self.density.program_cache.get((self.layout, self.shared), make)

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        """Of each weight's constant term, which is what cancels."""
        last = np.array([len(self.inner)])
        return np.abs(self.statistics[self.elimination.locate(last, last)].toarray()[0])

    @property
    def work(self) -> int:
        return self.elimination.work + self.programs.work

    def solve(
        self,
        points: np.ndarray,
        with_slopes: bool = False,
        get_standard: GetStandard | None = None,
    ) -> Solution:
        """`get_standard` gives the normals, if any, from which some points' effects are placed."""
        _, _, rest, weights = self.programs.prepare(points, self.operands, None)
        elimination, constant = self.elimination, len(self.inner) * np.log(2 * np.pi)

        def solve(piece: slice) -> Solution:
            factor = elimination.factorise(self.statistics @ weights[piece].T)
            values = (constant - factor.log_determinant - factor.least) / 2
            values, rounding = self.conclude(values, rest[piece], weights[piece])
            slopes = elimination.differentiate(factor).T @ self.statistics if with_slopes else None
            if get_standard is None:
                return Solution(values, rounding, slopes)
            standard = get_standard(piece)
            changes = (factor.log_determinant - constant - (standard**2).sum(axis=-2)) / 2
            log_densities = np.where(values == -np.inf, values, values + changes)
            each = [
                elimination.place(factor, x) for x in standard.reshape(-1, *standard.shape[-2:])
            ]
            coordinates = np.reshape(each, (*standard.shape[:-2], *each[0].shape))
            return Solution(values, rounding, slopes, coordinates.T, log_densities.T)

        return self.map_points(solve, len(points), elimination.width)

    def conclude(
        self, integrals: np.ndarray, rest: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The marginal log-density, or NaN where it is lost to rounding; and that rounding."""
        check_deadline()
        values, rounding = integrals + rest, np.finfo(float).eps * np.abs(weights) @ self._sizes
        is_sound = np.isfinite(values) & ~is_too_uncertain(values, rounding, 0)
        return np.where(rest == -np.inf, rest, np.where(is_sound, values, np.nan)), rounding

    def map_points(self, solve: Callable[[slice], Solution], count: int, width: int) -> Solution:
        size = max(_ENTRIES_AT_ONCE // width, 1)
        pieces = [slice(x, min(x + size, count)) for x in range(0, count, size)]
        return jax.tree.map(lambda *x: np.concatenate(x), *map_on_all_cores(solve, pieces))

    def list_zeros(self, piece: slice) -> np.ndarray:
        return np.zeros((len(self.inner), piece.stop - piece.start))

    def draw(self, points: np.ndarray, rng: np.random.Generator, *tries: int) -> Solution:
        """With a number of `tries`, the effects and their densities have a last axis of so many."""
        seed = rng.integers(2**63, size=2).tolist()

        def draw_standard(piece: slice) -> np.ndarray:
            own = np.random.default_rng([*seed, piece.start])
            return own.standard_normal((*tries, len(self.inner), piece.stop - piece.start))

        return self.solve(points, get_standard=draw_standard)

    def find_effects(self, solution: Solution) -> np.ndarray:
        assert solution.coordinates is not None
        return (self.basis @ solution.coordinates.T)[:-1].T

    def weigh_effects(self, points: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Their log-density given the scales."""
        _, _, rest, weights = self.programs.prepare(points, self.operands, None)
        own = self._basis_factor.solve(np.column_stack([effects, np.ones(len(effects))]).T)
        squares = np.array([(own * (x @ own)).sum(axis=0) for x in self.matrices])
        return rest - (weights * squares.T).sum(axis=1) / 2 - self.solve(points).values

    @functools.cached_property
    def _basis_factor(self) -> Any:
        return scipy.sparse.linalg.splu(self.basis.tocsc())

    def join(self, points: np.ndarray, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """The model's own log-density, and the parameters as rows."""
        rows, log_jacobians = self.programs.join(points, self.find_effects(solution)[None])
        return solution.log_densities - log_jacobians, rows

    def _evaluate(
        self, points: np.ndarray, with_rows: bool, with_gradients: bool
    ) -> tuple[Any, Evaluation]:
        solution = self.solve(points, with_gradients, self.list_zeros if with_rows else None)
        lp, rows = self.join(points, solution) if with_rows else (None, None)
        if (slopes := solution.slopes) is not None:
            slopes = self.programs.pull_back(points, slopes, self.operands, None)
        return slopes, Evaluation(solution.values, lp, rows)

    def recentre(self, structure: Structure, point: np.ndarray) -> "LinearTarget":
        """With the mean at that point as the origin, if digits cancel there."""
        solution = self.solve(point[None], get_standard=self.list_zeros)
        assert solution.coordinates is not None
        if not (
            solution.rounding[0] > _HARMLESS
            and np.isfinite(mean := solution.coordinates[0, :-1]).all()
        ):
            return self
        return self.read(self.plain, structure, mean if self.origin is None else self.origin + mean)

    def prepare_chains(self, whitening: Whitening, anchors: np.ndarray) -> ChainCoordinates:
        """The effects of the first level are straightened, and exact draws shape the rest."""
        rng, inner = np.random.default_rng(0), self.inner[self.elimination.first_level]
        spread = whitening.place(rng.standard_normal((_DRAWS_FOR_A_METRIC, len(self.axes))))
        points = np.empty((len(anchors) + len(spread), self.plain.layout.dimension))
        points[:, self.axes] = shared = np.vstack([anchors, spread])
        points[:, self.inner] = self.find_effects(self.draw(shared, rng))
        starts, drawn = np.split(points, [len(anchors)])
        whole, outer = self.plain, np.delete(np.arange(points.shape[1]), inner)
        if len(inner):
            split = Grouping(tuple(outer.tolist()), tuple(zip(inner.tolist())), gaussian=True)
            whole = transform_target(whole, Groups.of(self.density, split, starts[0].copy()))
            starts[:, inner] = 0
        drawn = drawn[np.isfinite(drawn).all(axis=1)][:, outer]
        basis = np.diag(drawn.std(axis=0))
        if len(outer) <= _MOST_IN_A_DENSE_METRIC:
            basis = basis @ np.linalg.cholesky(np.atleast_2d(np.corrcoef(drawn.T)))
        return whole, tuple(outer.tolist()), Whitening(drawn.mean(axis=0), basis), starts


def _restored(plain: Target, origin: np.ndarray | None) -> LinearTarget:
    return LinearTarget.read(plain, Structure(plain.density), origin)
