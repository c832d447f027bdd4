"""Columns and frames as a model's functions receive them: JAX arrays that keep their meaning.

JAX refuses a pandas Series, and an array differs from one in `.std()`, `len`, look-up and more. So
a column is a traced array whose operators and methods are those of its library. While no parameter
is involved, the library computes the result. Once one is, the operation is rehearsed on made-up
numbers, in the library and in NumPy, and refused unless the two agree. A JAX function takes a
column as the plain array that it is.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.errors import ModelError
from jaxrs.model.labelled import is_labelled, library_of, numbers_of, with_values
from jaxrs.model.precision import widen
from jaxrs.runtime.internals import Tracer

_BINARY = "add sub mul truediv floordiv mod pow matmul and or xor".split()
_OTHER_OPERATORS = "lt le gt ge eq ne neg pos abs invert".split()
_ALWAYS_JAXS = frozenset("at aval dtype ndim parent shape size val".split())
REMEDY = (
    "Call .to_numpy() on the column or frame first and say what you mean with jax.numpy, as in "
    "jnp.std(x, ddof=1), or pass plain arrays as data."
)


class _Contents(NamedTuple):
    array: jax.Array
    own: Any  # the library's object
    known: bool  # if not, it has the right labels and made-up values


def column(own: Any) -> Any:
    """What stands for `own`, or for whatever else a library returned. Call it under a trace."""
    if is_labelled(own) and (values := numbers_of(own)) is not None:
        if not values.ndim:
            return values[()]
        return _attached(_Contents(widen(jnp.asarray(values)), own, True))
    if type(own) in (tuple, list):
        return type(own)(map(column, own))
    if isinstance(own, Iterator):
        return map(column, own)
    if library_of(own) and not hasattr(own, "__array__") and hasattr(own, "__getitem__"):
        return _Accessor(own)
    return own


def _attached(state: _Contents) -> Any:
    """A second tracer for the array. As a subclass, it is asked first in `parameter * column`."""
    tracer = jnp.array(state.array)
    members = {"__slots__": (), "_state": state, **_OPERATORS}
    members |= {name: item for name, item in vars(_Column).items() if callable(item)}
    tracer.__class__ = type(type(state.own).__name__, (type(tracer),), members)
    if state.known and jnp.asarray(tracer) is tracer:  # then that would not mean "as an array"
        type(tracer)._state = state._replace(known=False)  # type: ignore[attr-defined]
    return tracer


def _state(item: Any) -> _Contents | None:
    return getattr(type(item), "_state", None) if isinstance(item, Tracer) else None


def in_place_of(stand_in: Any, array: jax.Array) -> Any:
    """`array`, as a column of unknown values if `stand_in` is a column."""
    state = _state(stand_in)
    return _attached(_Contents(array, state.own, False)) if state else array


def _made_up(like: Any, rng: np.random.Generator) -> np.ndarray:
    values = rng.uniform(1, 3, like.shape)
    return values > 2 if like.dtype == bool else values.astype(like.dtype)


def _own(arguments: Any) -> tuple[Any, bool]:
    """The arguments as the library can take them, and whether their values are the true ones."""
    rng, unknown = np.random.default_rng(0), []

    def convert(item: Any) -> Any:
        if (state := _state(item)) and state.known:
            return state.own
        if not isinstance(item, Tracer):
            return np.asarray(item) if isinstance(item, jax.Array) else item
        unknown.append(item)
        return with_values(state.own, _made_up(item, rng)) if state else _made_up(item, rng)[()]

    return _each(convert, arguments), not unknown


def _each(function: Callable[[Any], Any], item: Any) -> Any:
    if type(item) is dict:
        return {key: _each(function, part) for key, part in item.items()}
    if type(item) in (tuple, list):
        return type(item)(_each(function, part) for part in item)
    return function(item)


def _plain(arguments: Any) -> Any:
    return _each(lambda item: state.array if (state := _state(item)) else item, arguments)


def _agrees(result: Any, operation: Callable[..., Any], own: Any) -> bool:
    try:
        expected = operation(*_each(lambda x: numbers_of(x) if is_labelled(x) else x, own))
        found: Any = numbers_of(result)
        return np.shape(found) == np.shape(expected) and np.allclose(
            np.asarray(found, float), expected, rtol=1e-9, atol=0, equal_nan=True
        )
    except Exception:
        return False


@np.errstate(all="ignore")
def _perform(what: str, operation: Callable[..., Any], *arguments: Any, traced: Any = None) -> Any:
    """`operation` must take the library's objects and NumPy's, and JAX's unless `traced` does."""
    own, known = _own(arguments)
    try:
        result = operation(*own)
    except Exception:  # it means nothing in the library, so the array's meaning is the only one
        return (traced or operation)(*_plain(arguments))
    labelled = list(filter(is_labelled, own))
    if known:
        values = numbers_of(result) if len(labelled) > 1 and is_labelled(result) else None
        if values is not None and np.isnan(values).any() and not _agrees(result, operation, own):
            raise ModelError(
                f"{library_of(result)} pairs the operands of {what} by label, and theirs differ, "
                f"which gives NaN. {REMEDY}"
            )
        return column(result)
    if not _agrees(result, operation, own):
        raise ModelError(
            f"{what} means one thing in {library_of(labelled[0])} and another for an array, and "
            f"here it is applied to a column or frame that JAX computes. {REMEDY}"
        )
    array = (traced or operation)(*_plain(arguments))
    return (
        _attached(_Contents(array, result, False)) if is_labelled(result) and array.ndim else array
    )


def _refuse_computed(what: str) -> NoReturn:
    """It is no ModelError, since the data may yet be tried in a form that is not traced."""
    raise TypeError(f"{what} cannot take a value that JAX computes.")


def _require_labels(own: Any, key: Any, known: bool) -> None:
    """For a pandas Series whose labels are numbers, but not its positions."""
    if not known:
        _refuse_computed("A look-up by label")
    if missing := np.setdiff1d(key, own.index).tolist():
        raise ModelError(
            f"A pandas Series is indexed by label, and it has no label {missing[0]}. Use .iloc "
            "or .to_numpy() to index it by position."
        )


def _has_other_labels(own: Any) -> bool:
    if library_of(own) != "pandas" or own.ndim != 1 or own.index.dtype.kind not in "iuf":
        return False
    return not np.array_equal(own.index, np.arange(len(own)))


class _Column:
    """The methods that `_attached` gives a tracer."""

    _state: _Contents

    def __jax_array__(self) -> jax.Array:
        return self._state.array

    def to_concrete_value(self) -> np.ndarray | None:
        return numbers_of(self._state.own) if self._state.known else None

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(numbers_of(self._state.own) if self._state.known else _plain(self), dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        def of(function: Any) -> Callable[..., Any]:
            return lambda *values: getattr(function(), method)(*values, **options)

        traced = of(lambda: getattr(jnp, ufunc.__name__))
        return _perform(ufunc.__name__, of(lambda: ufunc), *inputs, traced=traced)

    def __iter__(self) -> Iterator[Any]:
        array, own, known = self._state
        if known:
            return column(iter(own))
        return _refuse_computed("A loop") if hasattr(own, "columns") else iter(array)

    def __contains__(self, item: Any) -> bool:
        return _perform("`in`", operator.contains, self, item)

    def __getitem__(self, key: Any) -> Any:
        (own_key, known), own = _own(key), self._state.own
        by_number = not isinstance(key, tuple) and np.asarray(own_key).dtype.kind in "iuf"
        if by_number and _has_other_labels(own):
            _require_labels(own, own_key, known)
        elif by_number and known and self._state.array.ndim == 1 and np.size(own_key):
            # It raises past the end, where JAX would not.
            np.empty(len(own))[np.asarray(own_key, int)]
        if known and not self._state.known and isinstance(key, str) and hasattr(own, "columns"):
            values = self._state.array[:, list(own.columns).index(key)]
            return _attached(_Contents(values, own[key], False))
        return _perform("indexing", operator.getitem, self, key)

    def __getattribute__(self, name: str) -> Any:
        array, own, known = type(self)._state
        if name.startswith("_") or name in _ALWAYS_JAXS or not hasattr(own, name):
            return object.__getattribute__(self, name)
        if name in ("loc", "iloc"):
            return _Accessor(getattr(own, name)) if known else _refuse_computed(f".{name}")
        if not known and name in ("values", "to_numpy"):
            return array if name == "values" else lambda *_, **__: array
        if callable(getattr(own, name)):
            return lambda *arguments, **options: _perform(
                f".{name}()",
                lambda item, options, *arguments: getattr(item, name)(*arguments, **options),
                *(self, options, *arguments),
            )
        return _perform(f".{name}", operator.attrgetter(name), self)


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    operation = getattr(operator, f"__{name}__")
    step = -1 if reflected else 1
    return lambda *operands: _perform(f"the operator `{name}`", operation, *operands[::step])


_OPERATORS = {f"__{name}__": _operator(name) for name in _BINARY + _OTHER_OPERATORS}
_OPERATORS |= {f"__r{name}__": _operator(name, reflected=True) for name in _BINARY}


class _Accessor:
    """A library's go-between, such as the result of `groupby`."""

    def __init__(self, own: Any) -> None:
        self._own = own

    def _run(self, operation: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        (arguments, options), known = _own((arguments, options))
        if not known:
            _refuse_computed(type(self._own).__name__)
        return column(operation(*arguments, **options))

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._own, name)
        if callable(member):
            return lambda *arguments, **options: self._run(member, *arguments, **options)
        return column(member)

    def __getitem__(self, key: Any) -> Any:
        return self._run(self._own.__getitem__, key)

    def __iter__(self) -> Iterator[Any]:
        return column(iter(self._own))

    def __len__(self) -> int:
        return len(self._own)


@jax.tree_util.register_pytree_node_class
class ByColumn:
    """A frame for code that hands it to `jit`, `scan` or `vmap`, or assigns columns to it."""

    def __init__(self, columns: dict[Any, Any], yields_names: bool) -> None:
        self._columns, self._yields_names = columns, yields_names

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return list(self._columns.values()), (tuple(self._columns), self._yields_names)

    @classmethod
    def tree_unflatten(cls, fixed: Any, columns: Any) -> "ByColumn":
        return cls(dict(zip(fixed[0], columns, strict=True)), fixed[1])

    def __getitem__(self, name: Any) -> Any:
        return self._columns[name]

    def __setitem__(self, name: Any, value: Any) -> None:
        self._columns[name] = value

    def __contains__(self, name: Any) -> bool:
        return name in self._columns

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._columns if self._yields_names else self._columns.values())

    def __getattr__(self, name: str) -> Any:
        if name in ("get", "items", "keys", "values"):
            return getattr(self._columns, name)
        if name.startswith("_") or name not in self._columns:
            raise AttributeError(name)
        return self._columns[name]
