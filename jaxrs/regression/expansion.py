"""The cubic Taylor polynomial of a sum over rows, and a proved limit on its remainder.

At the whitened point z, a predictor of row i has moved by δᵢ = aᵢ·z, with aᵢ scaled to unit length.
A row's Taylor model limits its remainder by terms of degree four in such δ's. Two factors of each
are at most |z|, so the sum over all rows is at most |z|²·zᵀBz, where B = Σ cᵢaᵢaᵢᵀ.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.optimize.types import Whitening
from jaxrs.regression.fourth_moments import limit_fourth_moments
from jaxrs.regression.predictors import Predictors, build_design
from jaxrs.regression.terms import SAMPLED_ROWS, Case, thin_cases
from jaxrs.runtime.deadline import check_deadline
from jaxrs.runtime.host import map_on_all_cores
from jaxrs.runtime.sizes import power_of_two
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.expressions import Expression
from jaxrs.symbolic.functions import Numbers
from jaxrs.symbolic.taylor_models import Arithmetic, Polynomial, TaylorModel, add_terms, expand
from jaxrs.symbolic.values import Rows, Values

_MOST_VARIABLES = 12  # in one row
_HIGHEST_DEGREE, _MOST_TERMS = 7, 130  # of a row's Taylor model
_NARROW = 0.004  # a typical remainder, in the log-density
_WIDE = 0.03  # likewise; beyond it, the proposals that need the data cost more than a closer limit
_MOST_HELD = 2**25  # numbers in the directions of all the predictors
_ROWS_WORTH_THREADS = 2**15
_ROUNDING = 16 * np.finfo(float).eps


class Expansion(NamedTuple):
    """value + gradient·z + quadratic[z, z] + cubic[z, z, z].

    The function is within |z|²·quartic[z, z] + slack of that.
    """

    value: float
    gradient: np.ndarray
    quadratic: np.ndarray
    cubic: np.ndarray  # one zero, if it was not asked for
    quartic: np.ndarray
    slack: float
    rounding: float  # an allowance for float64, here and in the user's own code

    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self)

    def evaluate(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The polynomial at whitened points, and how far the function can be from it."""
        inner = self.gradient[:, None] + self.quadratic @ columns
        for first, matrix in enumerate(_pack(self.cubic) if self.cubic.any() else ()):
            inner[first] += np.einsum("dn,dn->n", matrix @ columns[first:], columns[first:])
        return self.value + np.einsum("dn,dn->n", inner, columns), self.limit_remainder(columns)

    def limit_remainder(self, columns: np.ndarray) -> np.ndarray:
        along = np.einsum("dn,dn->n", self.quartic @ columns, columns)
        return along * np.einsum("dn,dn->n", columns, columns) + self.slack


Quartics = dict[int, tuple[np.ndarray, np.ndarray]]  # for each predictor, the cᵢ and the aᵢ


def _pack(cubic: np.ndarray) -> list[np.ndarray]:
    """For each coordinate, the matrix of the terms in which it is the first."""
    matrices = [3 * cubic[first, first:, first:] for first in range(len(cubic))]
    for matrix in matrices:
        matrix[0, 0] /= 3
        matrix[0, 1:] /= 2
        matrix[1:, 0] /= 2
    return matrices


def add_expansions(expansions: Sequence[Expansion]) -> Expansion:
    return Expansion._make(map(sum, zip(*expansions, strict=True)))


def _symmetrise(tensor: np.ndarray) -> np.ndarray:
    orders = list(itertools.permutations(range(tensor.ndim)))
    return sum(map(tensor.transpose, orders), 0 * tensor) / len(orders)


def _cube(weights: np.ndarray, a: np.ndarray) -> np.ndarray:
    """Σ wᵢ aᵢ⊗aᵢ⊗aᵢ, from the third of its entries that fix the rest."""
    tensor = np.empty((len(a),) * 3)
    for j in range(len(a)):
        face = (a[j:] * (weights * a[j])) @ a[j:].T
        tensor[j, j:, j:] = tensor[j:, j, j:] = tensor[j:, j:, j] = face
    return tensor


def _contract(weights: Numbers, factors: list[np.ndarray], rows: int) -> np.ndarray:
    """The weighted sum of outer products over the rows. Factors that are shared come last."""
    weights = np.broadcast_to(weights, rows)
    match [x for x in factors if x.shape[1] > 1]:
        case [a, b, c] if a is b is c:
            total = _cube(weights, a)
        case [a, b, c]:
            total = np.array([(b * (weights * x)) @ c.T for x in a])
        case [a, b]:
            total = (a * weights) @ b.T
        case [a]:
            total = a @ weights
        case _:
            total = weights.sum()
    return functools.reduce(np.multiply.outer, (x[:, 0] for x in factors if x.shape[1] == 1), total)


@functools.lru_cache(maxsize=512)
def prepare_terms(terms: tuple[Expression, ...]) -> tuple[list[Expression], Predictors]:
    """Terms with branches are expanded as one, since their kinks may cancel."""
    is_kinked = [
        any(x.varies and x.op in ("abs", "select") and not x.is_affine for x in ex.walk(y))
        for y in terms
    ]
    smooth = [term for term, kinked in zip(terms, is_kinked, strict=True) if not kinked]
    grouped = [*smooth, ex.add(*itertools.compress(terms, is_kinked))]
    if (predictors := Predictors(grouped)).count > _MOST_VARIABLES:
        raise UnreadableError(f"a row has over {_MOST_VARIABLES} predictors")
    return grouped, predictors


def _expand_chunk(
    case: Case, whitening: Whitening, arithmetic: Arithmetic, rows: Rows
) -> tuple[Expansion, Quartics]:
    check_deadline()
    terms, predictors = prepare_terms((*case.terms, *case.requirements))
    values = Values(whitening.centre, rows)
    count, dimension = len(rows), len(whitening.centre)
    directions, lengths, sizes = [], [], []
    for variable in predictors.variables:
        design = build_design(variable, values, dimension, count)
        whitened = whitening.basis.T @ design
        lengths.append(np.sqrt(np.einsum("dn,dn->n", whitened, whitened)))
        whitened *= 1 / np.maximum(lengths[-1], 1e-300)
        directions.append(whitened)
        sizes.append(np.abs(whitening.centre) @ np.abs(design, out=design))

    @functools.cache
    def of_affine(x: Expression) -> TaylorModel:
        slopes = predictors.slopes[x].items() if ex.varies(x) else ()
        return arithmetic.affine(values(x), {(v,): values(k) * lengths[v] for v, k in slopes})

    polynomial: Polynomial = {}
    remainder: Polynomial = {}
    slack = rounding = 0.0
    for term in terms:
        own, beyond, gap = expand(term, arithmetic, of_affine)
        add_terms(polynomial, own.items())
        add_terms(remainder, beyond.items())
        slack += _contract(gap, [], count)
        rounding += _contract(np.abs(own[()]), [], count)
    # Terms in shared predictors alone may cancel from row to row.
    higher: Polynomial = {
        m: x if directions[m[0]].shape[1] > 1 else float(np.mean(x))
        for m, x in polynomial.items()
        if len(m) > 3
    }
    quartic = arithmetic.majorise(higher, remainder)[4] if arithmetic.reach else {}
    weights = add_terms({}, (((v, v), x / 2) for m, x in quartic.items() for v in m[:2]))
    for v, (size, length) in enumerate(zip(sizes, lengths, strict=True)):
        rounding += _contract(
            np.abs(polynomial.get((v,), 0)) / np.maximum(length, 1e-300) * size, [], count
        )

    def total(terms: Polynomial, degree: int) -> np.ndarray:
        chosen = [(x, m) for m, x in terms.items() if len(m) == degree]
        blank = np.zeros((dimension if degree < 3 else 1,) * degree)
        return sum((_contract(x, [directions[v] for v in m], count) for x, m in chosen), blank)

    parts = [total(polynomial, degree) for degree in range(4)] + [total(weights, 2)]
    parts += [np.asarray(slack), np.asarray(_ROUNDING * rounding)]
    # A product of four sizes is at most the mean of their fourth powers.
    fourths = add_terms({}, (((v,), case.weight * x / 4) for m, x in quartic.items() for v in m))
    quartics = {v: (np.broadcast_to(x, count), directions[v]) for (v,), x in fourths.items()}
    return Expansion._make(case.weight * x for x in parts), quartics


def list_chunks(cases: Sequence[Case], dimension: int) -> list[tuple[Case, Rows]]:
    size = power_of_two(2**18 / dimension, 2**11, 2**14)
    return [(case, rows) for case in cases for rows in case.rows.chunks(size)]


def expand_cases(
    cases: Sequence[Case],
    whitening: Whitening,
    reach: float = 0.0,
    degree: int = 3,
    closely: bool = False,
) -> Expansion:
    """It holds for |z| up to the `reach`. With no reach, only the quadratic is found.

    Taylor models of a higher `degree` give the same cubic, with a narrower remainder. So does
    working `closely`, which holds all the rows' directions in memory.
    """
    arithmetic = Arithmetic(degree if reach else 2, reach)

    def work(piece: tuple[Case, Rows]) -> tuple[Expansion, Quartics]:
        expansion, quartics = _expand_chunk(piece[0], whitening, arithmetic, piece[1])
        return expansion, quartics if closely else {}

    chunks = list_chunks([*cases, Case(())], len(whitening.centre))
    is_long = sum(len(rows) for _, rows in chunks) > _ROWS_WORTH_THREADS
    results = map_on_all_cores(work, chunks) if is_long else list(map(work, chunks))
    total = add_expansions([expansion for expansion, _ in results])
    if closely and total.is_finite():
        closer = _limit_quartics(
            [(id(x), y) for (x, _), (_, y) in zip(chunks, results, strict=True)]
        )
        total = total._replace(quartic=min(total.quartic, closer + 0 * total.quartic, key=np.trace))
    cubic = _symmetrise(total.cubic)
    return total._replace(quadratic=_symmetrise(total.quadratic), cubic=cubic)


def _limit_quartics(chunks: list[tuple[int, Quartics]]) -> np.ndarray | float:
    """From each chunk's own, with a number for its case."""
    alike: dict[tuple[int, int], list[tuple[np.ndarray, np.ndarray]]] = {}
    for case, quartics in chunks:
        for predictor, (weights, directions) in quartics.items():
            is_shared = directions.shape[1] == 1
            pair = weights.sum(keepdims=True) if is_shared else weights, directions
            alike.setdefault((case, predictor), []).append(pair)

    def limit(pairs: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        return limit_fourth_moments(*map(np.hstack, zip(*pairs, strict=True)))

    return sum(map_on_all_cores(limit, list(alike.values())))


def _choose_degree(sample: Sequence[Case], whitening: Whitening, reach: float) -> tuple[int, float]:
    """The least at which the remainder is narrow, or beyond which it gains little; and that."""
    dimension, widths = len(whitening.centre), []
    variables = max(
        (prepare_terms((*x.terms, *x.requirements))[1].count for x in sample), default=1
    )
    for degree in itertools.count(3):
        widths.append(dimension * np.trace(expand_cases(sample, whitening, reach, degree).quartic))
        if len(widths) > 1 and widths[-1] > 0.7 * widths[-2]:
            return degree - 1, widths[-2]
        is_last = (
            degree == _HIGHEST_DEGREE or math.comb(degree + 1 + variables, variables) > _MOST_TERMS
        )
        if is_last or widths[-1] < _NARROW or (degree > 3 and not np.isfinite(widths[-1])):
            break
    return degree, widths[-1]


def expand_rows(
    cases: Sequence[Case], whitening: Whitening, reach: float, rng: np.random.Generator
) -> tuple[Expansion, int]:
    """With the degree of the Taylor models, which is chosen on a sample of the rows."""
    degree, width = _choose_degree(thin_cases(cases, SAMPLED_ROWS, rng), whitening, reach)
    directions = sum(
        len(x.rows) * len(prepare_terms((*x.terms, *x.requirements))[1].variables) for x in cases
    )
    closely = width > _WIDE and directions * len(whitening.centre) <= _MOST_HELD
    return expand_cases(cases, whitening, reach, degree, closely), degree


def split_shared(shared: Case) -> list[Case]:
    """A case for each term, since they have different predictors."""
    return [Case((term,)) for term in shared.terms]
