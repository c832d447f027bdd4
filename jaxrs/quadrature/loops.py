"""The two loops over pairs, which are all that differs between NumPy and a compiled program."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxrs.quadrature.conditional import Conditional, take_pairs
from jaxrs.runtime.arrays import Alike, namespace_of
from jaxrs.runtime.deadline import check_deadline

IN_CACHE = 2**16  # entries of an array
_WORTH_SELECTING = 2**11  # entries that it spares, since selecting pairs takes some fifty calls

State = TypeVar("State", bound=tuple[Any, ...])


def repeat(
    step: Callable[[Conditional, State, Any], State],
    is_going: Callable[[State], Alike],
    given: Conditional,
    state: State,
    turns: range,
) -> State:
    """`step(given, state, turn)` while any pair is going. It must leave the others as they are, so
    that NumPy may leave them out."""
    if namespace_of(given.linear) is not np:
        return lax.while_loop(
            lambda carry: is_going(carry[1]).any() & (carry[0] < turns.stop),
            lambda carry: (carry[0] + 1, step(given, carry[1], carry[0])),
            (turns.start, state),
        )[1]
    for turn in turns:
        going = is_going(state)
        if not (share := np.count_nonzero(going) / going.size):
            break
        if share < 1 / 2 and (1 - share) * given.width > _WORTH_SELECTING:
            pairs = np.flatnonzero(going)
            some = type(state)(*(take_pairs(x, pairs) for x in state))
            some = repeat(step, is_going, given.select(pairs), some, range(turn, turns.stop))
            return type(state)(*(put_pairs(x, pairs, y) for x, y in zip(state, some, strict=True)))
        check_deadline()
        state = step(given, state, turn)
    return state


def put_pairs(array: np.ndarray, pairs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Into a copy."""
    flat = array.reshape(-1, array.shape[-2] * array.shape[-1]).copy()
    for row, own in zip(flat, values.reshape(len(flat), -1), strict=True):
        row[pairs] = own
    return flat.reshape(array.shape)


def sweep(
    add: Callable[..., State], given: Conditional, totals: State, *columns: np.ndarray
) -> State:
    """`add(totals, *pieces)` over the columns' first axis, in pieces that fit in the cache."""
    if namespace_of(given.linear) is not np:
        pieces = jax.tree.map(lambda x: x[:, None], columns)
        return lax.scan(lambda carry, own: (add(carry, *own), None), totals, pieces)[0]
    size = max(IN_CACHE // given.width, 1)
    for start in range(0, len(columns[0]), size):
        check_deadline()
        totals = add(totals, *(x[start : start + size] for x in columns))
    return totals
