"""Making the tables, by interpolation: each node is one pass over the rows."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from jaxrs.errors import UnreadableError
from jaxrs.quadrature.concavity import find_curved_sources
from jaxrs.quadrature.lowering import RowFormula
from jaxrs.quadrature.table_code import REACH, list_powers
from jaxrs.quadrature.tables import Tables, index_monomials, list_monomials
from jaxrs.quadrature.terms import GroupTerms

FEWEST_ROWS = 16  # for each effect of a group; with fewer, the rows are as quick as a table
_DEGREES = {1: (6, 8, 10), 2: (6, 8, 10), 3: (6,)}  # by the number of effects
_TOLERANCE = 3e-4  # of a table, at the centre
_BULK = 4.0  # of a level; beyond it the tolerance grows, to some 14 times as much at the reach
_CROWDING = 0.1  # of the nodes towards the mass, which cuts the error there tenfold
_WORK_OF_A_COEFFICIENT = 0.6  # in rows
_MOST_MOVES = 24  # since their cubic takes a pass for each of its terms
_STEP = 0.03  # of a difference, in posterior widths
_NEGLIGIBLE = 1e-6  # likewise a spread of the sources, or a curvature
_LEAST_SAVING = 2  # times the work


def _interpolate_in_moves(
    function: Callable[[np.ndarray], np.ndarray], count: int, step: float = _STEP
) -> np.ndarray:
    """The coefficients of its quadratic about zero, along the second last axis."""
    units = np.vstack([np.zeros(count), np.eye(count)])
    first, second = index_monomials(count, 2).T
    moves = step * np.where((first == second)[:, None], -units[first], units[first] + units[second])
    return np.linalg.inv(list_monomials(moves, 2)) @ function(moves)


@functools.cache
def _choose_levels(effects: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weighted approximate Fekete points (Bos et al. 2010), the matrix that interpolates at those,
    and some other points."""
    line, powers = np.cos(np.linspace(0, np.pi, 3 * degree + 1)), list_powers(effects, degree)
    grid = np.array(list(itertools.product(line, repeat=effects)))
    radii = REACH * np.linalg.norm(grid, axis=1)
    chebyshev = np.cos(np.arccos(grid)[:, None] * powers).prod(axis=2)
    basis = np.linalg.qr(chebyshev * np.exp(-_CROWDING * radii[:, None] ** 2)).Q
    chosen, left = np.split(scipy.linalg.qr(basis.T, pivoting=True)[2], [len(powers)])
    nodes, others = REACH * grid[chosen], REACH * grid[left[radii[left] <= REACH]]
    inverse = np.linalg.inv((nodes[:, None] ** powers).prod(axis=2))
    return nodes, inverse, others[np.linspace(0, len(others) - 1, 12 * effects).astype(int)]


def _relate_scales(formulas: list[RowFormula], centre: np.ndarray, effects: int) -> np.ndarray:
    """M, with the axes (effect, effect, source or 1). The rows are the same at effects u under any
    scales as at M u under those of the centre."""
    stacks: dict[object, np.ndarray] = {}
    for formula in formulas:
        rows = np.linspace(0, len(formula.owners) - 1, 512).astype(int)
        for predictor, effect, data, scale in formula.slopes:
            if scale is not None and scale.matrix is not None:
                raise UnreadableError("the scale of its effects differs from row to row")
            own = stacks.setdefault((formula, predictor), np.zeros((512, effects, len(centre) + 1)))
            own[:, effect, scale.span.start if scale else -1] += data[rows % len(data)]
    slopes = np.vstack(list(stacks.values()))
    usual, flat = slopes @ np.append(centre, 1), slopes.reshape(len(slopes), -1)
    maps, _, rank, _ = np.linalg.lstsq(usual, flat)
    if rank < effects or np.abs(usual @ maps - flat).max() > _NEGLIGIBLE * np.abs(flat).max():
        raise UnreadableError("its effects enter its predictors in too many ways")
    return maps.reshape(effects, effects, -1)


class _GroupSums:
    """The sum of each group's rows about a centre, as a function of its levels and the moves."""

    def __init__(self, terms: GroupTerms, centre: np.ndarray, mode: np.ndarray, basis: np.ndarray):
        """`basis` has a row for each direction in which the sources vary."""
        self.terms, self.centre, self.mode, self.basis = terms, centre, mode, basis
        sources = centre + _STEP * np.vstack([0 * centre, basis, -basis])

        def expand(piece: slice) -> tuple[np.ndarray, ...]:
            effects = mode[:, None].repeat(len(sources[piece]), axis=1)
            return terms.given(sources[piece]).expand(effects)[1:]

        gradients, hessians = terms.map_points(expand, len(sources))
        curvatures, vectors = np.linalg.eigh(np.nan_to_num(-hessians[:, :, 0].T))
        self.is_curved = curvatures[:, 0] > _NEGLIGIBLE**2 * np.abs(curvatures[:, -1])
        curvatures[~self.is_curved] = 1
        self.root = vectors / np.sqrt(curvatures)[:, None]  # (group, effect, level)
        pulls = np.subtract(*np.split(gradients[:, 1:], 2, axis=1)).transpose(2, 0, 1) / (2 * _STEP)
        self.shifts = self.root @ self.root.mT @ pulls  # of each mode, for each direction

    def __call__(self, levels: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """With the axes (levels, moves, group)."""
        own = (self.root @ levels.T).transpose(1, 2, 0)[:, :, None] + self.mode[:, None, None]

        def evaluate(piece: slice) -> np.ndarray:
            given = self.terms.given(self.centre + moves[piece] @ self.basis)
            shifts = (self.shifts @ moves[piece].T).transpose(1, 2, 0)
            return (
                np.array([given.evaluate(x + shifts) for x in own.swapaxes(0, 1)]) + given.constants
            )

        return self.terms.map_points(evaluate, len(moves))


def _choose_groups(rows: _GroupSums, sizes: np.ndarray) -> tuple[int, np.ndarray]:
    """The degree that leaves the least work, and the groups that it is accurate for."""
    effects, options = len(rows.mode), []
    for degree in _DEGREES[effects]:
        nodes, inverse, others = _choose_levels(effects, degree)
        values = rows(np.vstack([nodes, others]), np.zeros((1, len(rows.basis))))[:, 0]
        monomials = (others[:, None] ** list_powers(effects, degree)).prod(axis=2)
        errors = np.abs(monomials @ inverse @ values[: len(nodes)] - values[len(nodes) :])
        errors = (errors.T / (1 + (np.linalg.norm(others, axis=1) / _BULK) ** 8)).max(axis=1)
        work = _WORK_OF_A_COEFFICIENT * len(nodes)
        is_chosen = (errors < _TOLERANCE) & rows.is_curved & (sizes > work)
        options.append((np.where(is_chosen, work, sizes).sum(), degree, np.flatnonzero(is_chosen)))
        if is_chosen.all():
            break
    work, degree, groups = min(options, key=lambda x: x[0])
    if _LEAST_SAVING * work > sizes.sum():
        raise UnreadableError("too few of its groups are near enough to normal for tables")
    return degree, groups


def _fit_cubic(misses: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """By least squares, at usual moves. They come in opposite pairs, which even terms cancel in."""
    index = index_monomials(count, 3)
    half = np.random.default_rng(0).standard_normal((len(index) * 3 // 4 + 2, count))
    moves = np.vstack([half, -half])
    coefficients = np.linalg.lstsq(list_monomials(moves, 3), misses(moves))[0]
    cubic = np.zeros((count + 1,) * 3)
    for order in itertools.permutations(index.T):
        cubic[order] += coefficients / 6
    return cubic


def has_large_groups(terms: GroupTerms) -> bool:
    sizes = terms.sizes
    return bool(
        _LEAST_SAVING * np.minimum(sizes, FEWEST_ROWS * terms.shape[0]).sum() < np.sum(sizes)
    )


def tabulate(
    terms: GroupTerms, formulas: list[RowFormula], sources: np.ndarray, mode: np.ndarray
) -> Tables:
    """About the first of some usual `sources`, where the groups have that mode."""
    is_long = [not x.segments.has_one_each for x in terms.blocks]
    formulas = list(itertools.compress(formulas, is_long))
    terms = replace(terms, blocks=tuple(itertools.compress(terms.blocks, is_long)))
    (centre, *_), effects, spreads = sources, len(mode), sources.std(axis=0)
    is_curved, maps = (
        find_curved_sources(formulas, centre),
        _relate_scales(formulas, centre, effects),
    )
    is_free = np.zeros(len(centre), bool)
    for leaf in (x for block in terms.blocks for x in block.leaves.values()):
        is_free[leaf.span] = True
    for scale in (x.scale for formula in formulas for x in formula.slopes if x.scale):
        is_free[scale.span] = False
    units = np.where(is_free & (spreads > 0), 1 / spreads, 0)
    _, lengths, vectors = np.linalg.svd((sources - centre) * units / np.sqrt(len(sources)), False)
    vectors, lengths = vectors[lengths > _NEGLIGIBLE], lengths[lengths > _NEGLIGIBLE, None]
    if len(lengths) > _MOST_MOVES:
        raise UnreadableError(f"its rows read over {_MOST_MOVES} shared numbers")
    rows, whitener = (
        _GroupSums(terms, centre, mode, lengths * vectors * spreads),
        (vectors / lengths * units).T,
    )
    degree, groups = _choose_groups(rows, terms.sizes)

    origin, (first, second) = np.zeros((1, effects)), index_monomials(len(lengths), 2).T
    square = np.zeros((len(lengths) + 1,) * 2)
    square[first, second] = _interpolate_in_moves(lambda x: rows(origin, x)[0], len(lengths))[
        :, groups
    ].sum(1)
    curvatures, vectors = np.linalg.eigh((square + square.T)[1:, 1:])
    is_left = np.abs(curvatures) > _NEGLIGIBLE
    vectors, widths = vectors[:, is_left], np.abs(curvatures[is_left]) ** -0.5
    directions, count = (vectors * widths).T, len(widths)

    nodes, inverse, _ = _choose_levels(effects, degree)
    values = _interpolate_in_moves(lambda x: rows(nodes, x @ directions), count)[..., groups]
    coefficients = np.tensordot(inverse, values, 1)

    def miss(moves: np.ndarray) -> np.ndarray:
        totals = rows(origin, moves @ directions)[0][:, groups].sum(axis=1)
        return totals - list_monomials(moves, 2) @ coefficients[0].sum(axis=1)

    # t = root⁻¹ (M u − mode − shifts · (w − centre)).
    shifts, inverses = rows.shifts[groups] @ whitener.T, np.linalg.inv(rows.root[groups])
    offsets = np.dstack([-shifts, shifts @ centre - mode.T[groups]])
    slopes = np.broadcast_to(maps, (len(groups), *maps.shape))
    levels = np.einsum("gle,gefs->lfsg", inverses, np.concatenate([slopes, offsets[:, :, None]], 2))
    tables = (whitener @ vectors / widths, units * is_curved, levels, coefficients)
    return Tables(groups, degree, centre, *tables, _fit_cubic(miss, count))


def apply_tables(terms: GroupTerms, tables: Tables) -> GroupTerms:
    """With those in place of their groups' rows."""
    blocks = [tables.build_block(terms.shape[1])]
    for block in terms.blocks:
        rows = np.flatnonzero(~np.isin(block.segments.owners, tables.groups))
        if block.segments.has_one_each:
            blocks.append(block)
        elif len(rows):
            blocks.append(block.keep(rows))
    return GroupTerms(tuple(blocks), terms.shape, False, tables)


def coarsen_tables(terms: GroupTerms) -> GroupTerms:
    """With quadratic tables, which interpolate its own."""
    assert terms.tables is not None
    nodes, inverse, _ = _choose_levels(terms.shape[0], 2)
    monomials = (nodes[:, None] ** list_powers(terms.shape[0], terms.tables.degree)).prod(axis=2)
    coefficients = np.tensordot(inverse @ monomials, terms.tables.coefficients, 1)
    tables = replace(terms.tables, degree=2, coefficients=coefficients)
    blocks = tables.build_block(terms.shape[1]), *terms.blocks[1:]
    return replace(terms, blocks=blocks, tables=tables)
