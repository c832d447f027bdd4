"""A traced function, parted from its data. Equal computations can share compiled programs."""

import hashlib
import types
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxrs.model.precision import is_narrow
from jaxrs.model.stable_forms import rewrite_in_stable_forms
from jaxrs.runtime.arrays import freeze
from jaxrs.runtime.internals import (
    Atom,
    ClosedJaxpr,
    Equation,
    Jaxpr,
    Tracer,
    Var,
    build_jaxpr,
    eval_jaxpr,
    is_constant_array,
    type_of,
    unwrap_callback,
)
from jaxrs.runtime.jaxprs import equations, find_needed_equations

Arrays = tuple[jax.Array, ...]  # those that it reads, as an argument of compiled programs
_WIDENING = "convert_element_type", "jit"  # they may make a float of an integer


@dataclass(frozen=True)
class Computation:
    key: Hashable = field(repr=False)
    jaxpr: Jaxpr = field(compare=False)

    @property
    def calls_back(self) -> bool:
        return any("callback" in x.primitive.name for x, _ in equations(self.jaxpr))

    def __call__(self, arguments: Sequence[ArrayLike], operands: Arrays) -> list[jax.Array]:
        return eval_jaxpr(self.jaxpr, [], *arguments, *operands)


class Traced(NamedTuple):
    """A closed jaxpr whose last inputs are the arrays in `data`."""

    closed: ClosedJaxpr
    data: Sequence[np.ndarray] = ()
    varying: int = 0  # this many of those stand for many data sets, and are the first operands

    def in_stable_forms(self) -> "Traced":
        return self._replace(closed=rewrite_in_stable_forms(self.closed))

    def parted(
        self, scalars_too: bool = False, numbers_of: int | None = None
    ) -> tuple[Computation, Arrays]:
        """The operands are the data and every array closed over, in the order of first use.

        NumPy's scalars, such as a mean of the data, are quicker if they are compiled in. But
        numbers that only the output `numbers_of` reads are operands, so that they may change.
        """
        jaxpr = self.closed.jaxpr
        count = len(jaxpr.invars) - len(self.data)
        known = [*jaxpr.constvars, *jaxpr.invars[count:]]
        values = dict(zip(known, [*self.closed.consts, *self.data], strict=True))
        operands = {var: values[var] for var in jaxpr.invars[count : count + self.varying]}

        def read(atom: Atom, numbers_too: bool = False) -> Atom:
            kind = type_of(atom)
            if isinstance(atom, Var):
                if atom in values:
                    operands[atom] = values[atom]
            elif kind.shape or (scalars_too and not kind.weak_type) or numbers_too:
                value, atom = np.asarray(atom.val, kind.dtype), Var(atom.aval)
                operands[atom] = value
            return atom

        def is_widened_here(equation: Equation) -> bool:
            """Once, and not in every call of a program."""
            if equation.primitive.name != "convert_element_type":
                return False
            (narrow,), (wide,) = equation.invars, equation.outvars
            is_fixed = isinstance(narrow, Var) and narrow in values and narrow not in operands
            if is_fixed and is_narrow(values[narrow]) and type_of(wide).dtype == np.float64:
                values[wide] = freeze(np.asarray(values[narrow]), float)
            return wide in values

        others = [x for place, x in enumerate(jaxpr.outvars) if place != numbers_of]
        fixed = set(map(id, find_needed_equations(jaxpr, others, effects=True)))

        def part(equation: Equation) -> Equation:
            inputs = enumerate(equation.invars)
            is_free = id(equation) not in fixed
            return equation.replace(
                invars=[read(x, is_free and _is_a_number(equation, i)) for i, x in inputs]
            )

        needed = find_needed_equations(jaxpr, jaxpr.outvars, effects=True)
        steps = list(map(part, [x for x in needed if not is_widened_here(x)]))
        outputs = list(map(read, jaxpr.outvars))
        parted = build_jaxpr([*jaxpr.invars[:count], *operands], outputs, steps)
        with jax.enable_x64():
            return Computation(fingerprint(parted), parted), jax.device_put(
                tuple(operands.values())
            )


def _is_a_number(equation: Equation, place: int) -> bool:
    """Unlike an index, an infinity or an exponent, which decide what kind of computation it is."""
    atom, results = equation.invars[place], [type_of(x).dtype for x in equation.outvars]
    if isinstance(atom, Var) or (equation.primitive.name == "pow" and place == 1):
        return False
    kind = getattr(type_of(atom).dtype, "kind", "")
    is_real = kind == "f" or (kind in "iu" and equation.primitive.name in _WIDENING)
    return bool(kind and is_real and np.float64 in results and np.isfinite(atom.val).all())


def fingerprint(item: Any) -> Any:
    """A hashable account of jaxprs, arrays or lists of them, equal only for those that are."""
    return _Keys()(item)


class _Keys:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, Any]] = {}

    def __call__(self, item: Any) -> Any:
        if id(item) not in self._seen:
            self._seen[id(item)] = item, object()  # what a cycle finds
            self._seen[id(item)] = item, self._of(item)
        return self._seen[id(item)][1]

    def _of(self, item: Any) -> Any:
        if isinstance(item, Jaxpr | ClosedJaxpr):
            constants = tuple(map(self, getattr(item, "consts", ())))
            return self._of_jaxpr(getattr(item, "jaxpr", item)), constants
        if isinstance(item, Tracer):
            return object()
        if isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
            return self(jax.random.key_data(item))
        if is_constant_array(item):
            array = np.asarray(item)
            return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
        if isinstance(item, tuple | list):
            return tuple(map(self, item))
        if isinstance(item, types.FunctionType):  # a callback may be made anew at each call
            try:
                cells = [cell.cell_contents for cell in item.__closure__ or ()]
            except ValueError:  # one is not filled yet
                return object()
            defaults = [item.__defaults__, list((item.__kwdefaults__ or {}).items())]
            return item.__code__, id(item.__globals__), self(cells), self(defaults)
        if parts := unwrap_callback(item):
            return self(parts)
        try:
            hash(item)
        except TypeError:
            return object()
        return type(item), item

    def _of_jaxpr(self, jaxpr: Any) -> Any:
        places = {var: place for place, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
        parts: list[Any] = [tuple(var.aval for var in places)]

        def read(atom: Atom) -> Any:
            if isinstance(atom, Var):
                return places[atom]
            return atom.aval, np.asarray(atom.val).tobytes()

        for equation in jaxpr.eqns:
            params = equation.params
            # A rule for derivatives is traced later, so it goes by the function that it belongs
            # to, unless that closes over arrays which the rule might close over too.
            if equation.primitive.name.startswith("custom_") and params.get("num_consts") == 0:
                params = {"call_jaxpr": params["call_jaxpr"]}
            inputs = tuple(map(read, equation.invars))
            parts.append((equation.primitive, inputs, *((k, self(v)) for k, v in params.items())))
            places |= {var: len(places) + i for i, var in enumerate(equation.outvars)}
        return (*parts, tuple(map(read, jaxpr.outvars)))
