"""The marginal density of a linear mixed model's scales, from its sufficient statistics.

log m(θ) = s(θ) + log ∫ exp(−½ Σₖ wₖ(θ) x̃ᵀ Aₖ x̃) dx
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from jaxrs.bijectors.groups import Grouping, Groups
from jaxrs.evaluation.batched import Evaluation
from jaxrs.linear.augmented import AugmentedSystem
from jaxrs.linear.elimination import Elimination
from jaxrs.linear.parents import build_basis
from jaxrs.linear.polynomials import FEW_MONOMIALS, MatrixPolynomial, Sparse
from jaxrs.linear.reading import QuadraticForm, QuadraticTerm, sum_terms
from jaxrs.linear.squares import Squares, list_squares
from jaxrs.linear.substitution import WeightedSubstitution
from jaxrs.linear.weights import Weights
from jaxrs.marginal.programs import SharedBlock, SharedPrograms, trace_shared
from jaxrs.marginal.target import ChainCoordinates, SharedTarget, estimate_metric
from jaxrs.model.computation import Computation
from jaxrs.model.rounding import is_too_uncertain
from jaxrs.optimize.types import Whitening
from jaxrs.runtime.deadline import check_deadline
from jaxrs.runtime.host import map_on_all_cores
from jaxrs.settings import SETTINGS
from jaxrs.structure.structure import Structure
from jaxrs.target.boundaries import NEGLIGIBLE
from jaxrs.target.target import Target, transform_target

_ENTRIES_AT_ONCE = 2**18
_HARMLESS = 1e-9  # rounding in the log-density
_TOLERATED = 1e-5  # likewise; with more, the augmented system is solved
_HIDES_SLOPES = 1e-2  # likewise
_ON_THE_WAY, _DEEP = np.array([1, 0.7, 0.4, 0.1, 1e-3, 1e-6]), NEGLIGIBLE + 6


GetStandard = Callable[[slice], np.ndarray]  # for some points, with those on the last axis


class Solution(NamedTuple):
    """A row for each point."""

    values: np.ndarray
    rounding: np.ndarray
    slopes: np.ndarray | None = None  # by the weights
    coordinates: np.ndarray | None = None  # those that are eliminated, and 1
    effects: np.ndarray | None = None  # x
    log_densities: np.ndarray | None = None  # there, with the scales' Jacobian


@dataclass(frozen=True, kw_only=True)
class LinearTarget(SharedTarget):
    shared: Computation  # from θ, to s and the weights
    elimination: Elimination
    statistics: Sparse  # a column of entries for each weight
    matrices: list[Sparse]  # the same, as whole matrices, if it is large enough to be reduced
    squares: list[Squares] | None  # whose sum is the precision, if it is a sum of squares too
    augmented: AugmentedSystem | None
    basis: Sparse  # from the coordinates that are eliminated, to those of the form
    substitution: WeightedSubstitution | None  # from those to x̃, if they are others
    origin: np.ndarray | None  # of those, if the data lie so far from zero that they need one
    peak: tuple[np.ndarray, float] | None = None  # a mode and its height, once one is known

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
        is_inner, terms, weights = form.is_inner, priors + others, Weights()
        basis = build_basis(priors, form.lengths, origin)
        precision = sum_terms(terms, constant := MatrixPolynomial.constant(basis))
        elimination = Elimination(precision.pattern)
        lower = precision.terms.rows >= precision.terms.columns
        (rows, columns, values, _), places = precision.terms, weights.place_terms(precision)
        entries = values[lower], (elimination.locate(rows[lower], columns[lower]), places[lower])
        substitution = form.substitution and WeightedSubstitution.of(form.substitution, weights)
        matrices, squares, augmented = [], None, None
        if elimination.crossed <= SETTINGS.most_crossed_unreduced:
            augmented = AugmentedSystem.of(terms, constant, weights)
        elif not (substitution or elimination.band) and len(weights.monomials) <= FEW_MONOMIALS:
            squares, none = list_squares(terms, basis, weights), scipy.sparse.csr_array(basis.shape)
            matrices = [precision.by_monomials.get(x, none) for x in weights.monomials]
        statistics = scipy.sparse.csc_array(entries, (elimination.entries, len(weights.monomials)))
        trace = functools.partial(form.scalars.trace, weights.monomials)
        shared, operands = trace_shared(
            structure, np.flatnonzero(is_inner), form.rest + rest, trace, form.summed
        )
        own = {part.name: getattr(plain, part.name) for part in fields(Target)}
        own |= {"operands": operands, "checks_rounding": True, "concave_axes": ()}
        own |= {"plain": plain, "axes": tuple(np.flatnonzero(~is_inner).tolist()), "shared": shared}
        own |= {"matrices": matrices, "squares": squares, "augmented": augmented}
        own |= {"basis": basis, "substitution": substitution, "origin": origin}
        return cls(**own, elimination=elimination, statistics=statistics)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.plain, self.origin, self.peak)

    @functools.cached_property
    def programs(self) -> SharedPrograms:
        def make() -> SharedPrograms:
            return SharedPrograms(self.plain.layout, self.shared, self.inner, self.inner[:0])

        return self.density.program_cache.get((self.layout, self.shared), make)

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
        _, _, rest, weights = self.prepare(points)

        def solve(piece: slice) -> Solution:
            standard = get_standard(piece) if get_standard else None
            own, found = weights[piece], self._factorise(weights[piece], with_slopes, standard)
            is_vague = ~(found.rounding < _TOLERATED + _HARMLESS * np.abs(found.values))
            if (is_vague := is_vague & np.isfinite(rest[piece]) & bool(self.augmented)).any():
                is_vague[is_vague] = self._may_hold_mass(points[piece][is_vague])
            for place in np.flatnonzero(is_vague).tolist():
                self._solve_augmented(found, place, own[place], standard)
            integrals, rounding, slopes, coordinates, _, heights = found
            if self.substitution:
                integrals += self.substitution.measure_log_jacobians(own)
                if slopes is not None:
                    self.substitution.add_slopes(own, slopes)
            values = self.conclude(integrals, rest[piece], rounding)
            if coordinates is None or heights is None:
                return Solution(values, rounding, slopes)
            log_densities = np.where(np.isfinite(values), heights.T + rest[piece], values).T
            effects = self.find_effects(coordinates, own)
            return Solution(values, rounding, slopes, coordinates, effects, log_densities)

        return self.map_points(solve, len(points), self.elimination.width)

    def _factorise(
        self, weights: np.ndarray, with_slopes: bool, standard: np.ndarray | None
    ) -> Solution:
        """Of the quadratic terms alone, in the coordinates that are eliminated."""
        elimination = self.elimination
        factor = elimination.factorise(self.statistics @ weights.T)
        values = (len(self.inner) * np.log(2 * np.pi) - factor.log_determinant - factor.least) / 2
        slopes = elimination.differentiate(factor).T @ self.statistics if with_slopes else None
        found = Solution(values, elimination.measure_rounding(factor), slopes)
        if standard is None:
            return found
        each = [elimination.place(factor, x) for x in standard.reshape(-1, *standard.shape[-2:])]
        coordinates = np.reshape(each, (*standard.shape[:-2], *each[0].shape))
        heights = -(factor.least + (standard**2).sum(axis=-2)) / 2
        # That is the density to within the rounding, which may be more than a check of it allows.
        if self.augmented and standard.ndim == 2 and (is_vague := found.rounding > _HARMLESS).any():
            heights[is_vague] = self.augmented.evaluate(weights[is_vague], coordinates.T[is_vague])
        return found._replace(coordinates=coordinates.T, log_densities=heights.T)

    def _may_hold_mass(self, points: np.ndarray) -> np.ndarray:
        """Unless the density is seen to die away before them. They can then be left undefined."""
        if self.peak is None:
            return np.ones(len(points), bool)
        centre, height = self.peak
        ways = centre + (points - centre) * _ON_THE_WAY[:, None, None]
        values = self._unaugmented.values(ways.reshape(-1, len(centre))).reshape(ways.shape[:2])
        return np.sum(values < height - _DEEP - len(centre), axis=0) == 0

    @functools.cached_property
    def _unaugmented(self) -> "LinearTarget":
        return replace(self, augmented=None)

    def _solve_augmented(
        self, found: Solution, place: int, weights: np.ndarray, standard: np.ndarray | None
    ) -> None:
        """It changes one point of what was `found`. Slopes that are NaN are left to differences."""
        own = np.zeros(0) if standard is None else standard[..., place]
        # It needs more normals than the point has, so those seed them.
        rng = np.random.default_rng(own.ravel()[:4].view(np.uint32)) if own.any() else None
        draws = own.size // len(self.inner)
        assert self.augmented is not None
        if not (solved := self.augmented.solve(weights, draws, rng)):
            return
        if found.slopes is not None and not found.rounding[place] < _HIDES_SLOPES:
            found.slopes[place] = np.nan
        found.values[place], found.rounding[place] = solved[:2]
        if found.coordinates is not None and found.log_densities is not None:
            found.coordinates[place] = solved.coordinates.T.reshape(found.coordinates.shape[1:])
            found.log_densities[place] = solved.log_densities.reshape(own.shape[:-1])

    def conclude(self, integrals: np.ndarray, rest: np.ndarray, rounding: np.ndarray) -> np.ndarray:
        """The marginal log-density, or NaN where it is lost to rounding."""
        check_deadline()
        is_sound = np.isfinite(values := integrals + rest) & ~is_too_uncertain(values, rounding, 0)
        return np.where(rest == -np.inf, rest, np.where(is_sound, values, np.nan))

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

    def find_effects(self, coordinates: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if coordinates.ndim > 2:
            return np.stack([self.find_effects(x.T, weights) for x in coordinates.T], axis=2)
        own = self.basis @ coordinates.T
        if self.substitution:
            own = self.substitution.matrix.multiply(weights, own)
        return own[:-1].T

    def weigh_effects(self, points: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Their log-density given the scales."""
        _, _, rest, weights = self.prepare(points)
        own = np.column_stack([effects, np.ones(len(effects))]).T
        own = self.substitution.invert(weights, own) if self.substitution else own
        own, (rows, columns) = self._basis_factor.solve(own), self.elimination.list_entries()
        products = own[rows] * own[columns] * np.where(rows == columns, 0.5, 1)[:, None]
        squares = (products.T @ self.statistics * weights).sum(axis=1)
        return rest - squares - self.solve(points).values

    @functools.cached_property
    def _basis_factor(self) -> Any:
        return scipy.sparse.linalg.splu(self.basis.tocsc())

    def join(self, points: np.ndarray, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """The model's own log-density, and the parameters as rows."""
        assert solution.effects is not None
        rows, log_jacobians = self.programs.join(points, solution.effects[None])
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
        rng, first = np.random.default_rng(0), self.elimination.first_level
        points = self.list_chain_points(whitening, anchors, lambda x: self.draw(x, rng).effects)
        inner = self.inner[first[:0] if self.substitution else first]
        whole, outer = self.plain, np.delete(np.arange(points.shape[1]), inner)
        starts, drawn = np.split(points, [len(anchors)])
        if len(inner):
            split = Grouping(tuple(outer.tolist()), tuple(zip(inner.tolist())), gaussian=True)
            whole = transform_target(whole, Groups.of(self.density, split, starts[0].copy()))
            starts[:, inner] = 0
        return whole, tuple(outer.tolist()), estimate_metric(drawn[:, outer]), starts


def _restored(plain: Target, origin: np.ndarray | None, peak: Any) -> LinearTarget:
    return replace(LinearTarget.read(plain, Structure(plain.density), origin), peak=peak)
