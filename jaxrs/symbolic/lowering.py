"""Blocks of rows as scalar expressions, whose normal form is what a proof needs."""

import functools
import hashlib
import math
from collections.abc import Callable, Iterable

import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.structure.fixed import compact
from jaxrs.structure.reader import RowBlock
from jaxrs.structure.terms import ALL_ROWS, Data, Operation, Part, Selection, Term
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.expressions import Expression
from jaxrs.symbolic.operations import apply_operation

FEWEST_ROWS = 128  # a shorter block is written out row by row
_MOST_COLUMNS = 1024  # each is an expression, and a mean over the rows has one for every row

# The expression for the product of one entry from each selection.
NameProduct = Callable[[tuple[Selection, ...], tuple[int, ...]], Expression]


class Lowering:
    """`arrays` gathers the data that the expressions' columns are in."""

    fewest_rows = FEWEST_ROWS

    def __init__(self, name_product: NameProduct) -> None:
        self._name_product, self.arrays = name_product, list[np.ndarray]()
        self._columns: dict[object, list[Expression]] = {}
        self.lower = functools.cache(self._lower)

    def add_up(self, blocks: Iterable[RowBlock]) -> tuple[dict[int, Expression], Expression]:
        """The term of a row, for each number of rows; and the sum of all the short blocks."""
        by_length, short = dict[int, Expression](), list[Expression]()
        for rows, term in blocks:
            if rows >= self.fewest_rows:
                by_length[rows] = ex.add(by_length.get(rows, 0.0), self.lower(term, None))
            else:
                short += [self.lower(term, row) for row in range(rows)]
        return by_length, ex.add(*short)

    def _lower(self, term: Term, row: int | None) -> Expression:
        """At one row, or else at all of them."""
        if isinstance(term, Operation):
            row = None if term.name == ALL_ROWS else row
            return apply_operation(term, [self.lower(x, row) for x in term.inputs])
        parts = [Part(data=(term.values[:, None],))] if isinstance(term, Data) else term.parts
        if row is not None:
            parts = [x.map(lambda y: y[min(row, len(y) - 1), None]) for x in parts]
        return ex.combine((self._lower_part(part), part.coefficient) for part in parts)

    def _lower_part(self, part: Part) -> Expression:
        """What multiplies all its columns is kept outside of their sum."""
        if part.shape[1] > _MOST_COLUMNS:
            raise UnreadableError(f"a predictor is a sum of over {_MOST_COLUMNS:,} entries")
        outside = [self._name_columns(x)[0] for x in part.data if x.shape[1] == 1]
        inside = [self._name_columns(x) for x in part.data if x.shape[1] > 1]
        bare, summands = part._replace(data=()), []
        for column in range(part.shape[1]):
            if 0 not in (factors := [x[column] for x in inside]) + outside:
                entries = self._name_entries(bare.take_column(column).selections)
                summands.append(ex.multiply(entries, *factors))
        return ex.multiply(ex.add(*summands), *outside)

    def _name_entries(self, selections: tuple[Selection, ...]) -> Expression:
        """Their product. If it differs from row to row, a column of codes chooses among those."""
        if not selections:
            return 1.0
        shape = [x.tensor.size for x in selections]
        if math.prod(shape) == 1 or all(len(x.places) == 1 for x in selections):
            return self._name_product(selections, tuple(int(x.places[0, 0]) for x in selections))
        codes = np.ravel_multi_index([x.places[:, 0] for x in selections], shape)
        distinct, codes = np.unique(codes, return_inverse=True)
        entries = np.transpose(np.unravel_index(distinct, shape)).tolist()
        options = [self._name_product(selections, tuple(x)) for x in entries]
        return ex.choose_effect(self._name_columns(codes[:, None])[0], options)

    def _name_columns(self, matrix: np.ndarray) -> list[Expression]:
        """Equal data must be the same columns, for their terms to cancel."""
        if len(matrix) == 1:
            return np.asarray(matrix[0], float).tolist()
        if matrix.shape[1] == 1 and (is_infinite := np.isinf(matrix)).any():
            return [self._name_infinite(matrix, is_infinite)]
        # A wide matrix is seldom copied, so its address will do.
        key: object = matrix.shape, matrix.strides, matrix.ctypes.data
        if matrix.shape[1] == 1:
            key = hashlib.blake2b(np.ascontiguousarray(matrix, float).data).digest()
        if key not in self._columns:
            least, most, place = matrix.min(), matrix.max(), len(self.arrays)
            is_real = bool(np.isfinite(least) & np.isfinite(most))
            facts = is_real, is_real and bool(least > 0)
            self._columns[key] = [ex.column(place, j, *facts) for j in range(matrix.shape[1])]
            self.arrays.append(matrix)
        return self._columns[key]

    def _name_infinite(self, column: np.ndarray, is_infinite: np.ndarray) -> Expression:
        """Its infinite rows become cases of their own, in which whole terms drop out."""
        finite = np.where(is_infinite, np.max(column, where=~is_infinite, initial=0), column)
        kinds = is_infinite * (1 + (column > 0))
        index, usual = (self._name_columns(compact(x))[0] for x in (kinds, finite))
        return ex.select(index, [usual, -math.inf, math.inf])
