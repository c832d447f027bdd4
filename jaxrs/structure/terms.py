"""The term of a row: entrywise operations on its data and on its linear predictors.

Each array here has the rows of its block on its first axis, or one row that stands for them all.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrs.runtime.arrays import Array
from jaxrs.runtime.jaxprs import SPECIAL_FUNCTIONS, apply
from jaxrs.structure.degrees import read_power, tests_finiteness
from jaxrs.structure.fixed import Places, compact
from jaxrs.structure.graph import Step, Tensor

# The one operation that is not entrywise: a library's check that something holds in every row.
ALL_ROWS = "reduce_and"
_WITHOUT_BROADCASTING = ("clamp", "select_n")


class Selection(NamedTuple):
    """Some entries of a tensor for each row, or their reciprocals."""

    tensor: Tensor
    places: Places  # (rows, columns)
    power: int = 1


class Part(NamedTuple):
    """coefficient · Σ_columns Π data · Π shared · variable, which is one wₖ(θ) Aₖ x of a predictor.

    Its arrays broadcast to (rows, columns). So a dense matrix has the same places in every row, a
    gather has one column, and a sparse matrix has a column for each entry of its fullest row.
    """

    coefficient: float = 1.0
    data: tuple[np.ndarray, ...] = ()
    shared: tuple[Selection, ...] = ()  # of tensors that depend on θ alone
    variable: Selection | None = None  # a part that has none is an offset

    @property
    def selections(self) -> tuple[Selection, ...]:
        return self.shared if self.variable is None else (*self.shared, self.variable)

    @property
    def shape(self) -> tuple[int, ...]:
        arrays = [*self.data, *(x.places for x in self.selections)]
        return np.broadcast_shapes((1, 1), *(x.shape for x in arrays))

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Part":
        """With that done to each of its arrays."""

        def follow(selection: Selection) -> Selection:
            return selection._replace(places=function(selection.places))

        data, shared = tuple(map(function, self.data)), tuple(map(follow, self.shared))
        return Part(self.coefficient, data, shared, self.variable and follow(self.variable))

    def find_used(self) -> np.ndarray:
        """Which columns of each row are not zero."""
        is_used = functools.reduce(np.logical_and, self.data, np.ones((1, 1), bool))
        return np.broadcast_to(is_used, self.shape)

    def without_zeros(self) -> "Part":
        """With as few columns as its fullest row needs, as a matrix of dummies needs one."""
        if (count := (is_used := self.find_used()).sum(axis=1).max()) == self.shape[1]:
            return self
        order = np.argsort(~is_used, axis=1, kind="stable")[:, : max(count, 1)]
        return self.map(
            lambda x: x if x.shape[1] == 1 else compact(np.take_along_axis(x, order, axis=1))
        )

    def take_column(self, column: int) -> "Part":
        return self.map(lambda x: compact(x[:, column, None]) if x.shape[1] > 1 else x)


@dataclass(frozen=True, eq=False)
class Data:
    values: np.ndarray
    degree = 0


@dataclass(frozen=True, eq=False)
class Predictor:
    """The sum of its parts. It is affine in x, and may not depend on x at all."""

    parts: tuple[Part, ...]
    whole: Selection | None = None  # the entries that it equals, if they are those of one tensor

    @functools.cached_property
    def degree(self) -> float:
        return max((part.variable is not None for part in self.parts), default=0)

    @property
    def dtype(self) -> np.dtype:
        return self.whole.tensor.dtype if self.whole else np.dtype(float)


@dataclass(frozen=True, eq=False)
class Operation:
    name: str
    inputs: tuple["Term", ...]
    degree: float  # as a polynomial in x; infinite if it is none
    step: Step | None  # none if it is one of `lax`'s, with no parameters

    @property
    def is_square(self) -> bool:
        is_product = self.name == "mul" and self.inputs[0] is self.inputs[1]
        return is_product or bool(self.step and read_power(self.step) == 2)


Term = Data | Predictor | Operation


def get_number(term: Term) -> float | None:
    return term.values.item() if isinstance(term, Data) and term.values.size == 1 else None


def _simplify(name: str, inputs: Sequence[Term], step: Step | None) -> Term | None:
    numbers = list(map(get_number, inputs))
    if name == "select_n" and numbers[0] is not None:
        return inputs[1 + int(numbers[0])]
    if name in ("and", "or") and (flags := [x for x in numbers if isinstance(x, bool)]):
        known = numbers.index(flags[0])
        return inputs[1 - known if flags[0] == (name == "and") else known]
    if name == "not" and isinstance(numbers[0], bool):
        return Data(np.array([not numbers[0]]))
    if step and 0 < inputs[0].degree < math.inf and tests_finiteness(step):
        is_same = inputs[0] is inputs[-1]
        return Data(np.array([(name != "ne") == is_same]))
    return None


def combine(name: str, *inputs: Term, step: Step | None = None) -> Term:
    if simpler := _simplify(name, inputs, step):
        return simpler
    degrees = [x.degree for x in inputs]
    is_sum = name == "add" or (step and step.signs)
    if not any(degrees) or is_sum or (name == "select_n" and not degrees[0]):
        degree = max(degrees)
    elif name == "mul" or (name == "div" and not degrees[1]):
        degree = sum(degrees)
    else:
        degree = power * degrees[0] if step and (power := read_power(step)) in (1, 2) else math.inf
    return Operation(name, inputs, degree, step)


def choose(options: Sequence[tuple[np.ndarray, Term]]) -> Term:
    """Each term at the rows that come with it. The first also has any rows that are left."""
    (_, result), *others = options
    for is_chosen, term in others:
        result = combine("select_n", Data(compact(is_chosen)), result, term)
    return result


def list_in_order(results: Iterable[Term]) -> list[Term]:
    """All that they are made of, each after its inputs."""
    order: dict[Term, None] = {}

    def visit(term: Term) -> None:
        if term not in order:
            for part in getattr(term, "inputs", ()):
                visit(part)
            order[term] = None

    for result in results:
        visit(result)
    return list(order)


def substitute(term: Term, replacement: Callable[[Term], Term | None]) -> Term:
    """With each of its parts replaced that has a replacement."""

    @functools.cache
    def visit(x: Term) -> Term:
        if (other := replacement(x)) is not None or not isinstance(x, Operation):
            return other or x
        return replace(x, inputs=tuple(map(visit, x.inputs)))

    return visit(term)


def evaluate(results: Sequence[Term], of_leaf: Callable[[Term], Array | None]) -> list[Array]:
    """In JAX. `of_leaf` gives the values of data and predictors, and None for an operation."""

    @functools.cache
    def compute(term: Term) -> Array:
        if (value := of_leaf(term)) is not None:
            return value
        assert isinstance(term, Operation)
        name, inputs = term.name, list(map(compute, term.inputs))
        if name in SPECIAL_FUNCTIONS:
            return SPECIAL_FUNCTIONS[name](*inputs)
        inputs = [*jnp.broadcast_arrays(*inputs)] if name in _WITHOUT_BROADCASTING else inputs
        if term.step:
            return apply(term.step.equation, inputs)[0]
        return getattr(lax, f"bitwise_{name}" if name in ("and", "or") else name)(*inputs)

    return list(map(compute, results))


def pick(array: Array, places: Places) -> jax.Array:
    flat, first = jnp.ravel(array), int(places.min())
    if (places.ravel() == first + np.arange(places.size)).all():  # a slice is quicker
        return flat[first : first + places.size].reshape(places.shape)
    return flat.at[places].get(mode="promise_in_bounds")


def raise_to(values: jax.Array, power: int) -> jax.Array:
    """As floats, to the power of a `Selection`."""
    return values.astype(float) if power == 1 else 1 / values.astype(float)
