"""A traced function, parted from its data. Equal formulas can share compiled programs."""

import hashlib
import types
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxrs.runtime.internals import (
    Atom,
    ClosedJaxpr,
    Jaxpr,
    Tracer,
    Var,
    build_jaxpr,
    eval_jaxpr,
    is_constant_array,
    type_of,
    unwrap_callback,
)
from jaxrs.runtime.jaxprs import find_needed_equations

Arrays = tuple[jax.Array, ...]  # those that a formula reads, as an argument of compiled programs


@dataclass(frozen=True)
class Formula:
    key: Hashable = field(repr=False)
    jaxpr: Jaxpr = field(compare=False)

    def __call__(self, arguments: Sequence[ArrayLike], operands: Arrays) -> list[jax.Array]:
        return eval_jaxpr(self.jaxpr, [], *arguments, *operands)


class Traced(NamedTuple):
    """A closed jaxpr whose last inputs are the arrays in `data`."""

    closed: ClosedJaxpr
    data: Sequence[np.ndarray] = ()
    varying: int = 0  # this many of those stand for many data sets, and are the first operands

    def parted(self, scalars_too: bool = False) -> tuple[Formula, Arrays]:
        """The operands are the data and every array closed over, in the order of first use.

        NumPy's scalars, such as a mean of the data, are quicker if they stay in the formula.
        """
        jaxpr = self.closed.jaxpr
        count = len(jaxpr.invars) - len(self.data)
        known = [*jaxpr.constvars, *jaxpr.invars[count:]]
        values = dict(zip(known, [*self.closed.consts, *self.data], strict=True))
        operands = {var: values[var] for var in jaxpr.invars[count : count + self.varying]}

        def read(atom: Atom) -> Atom:
            if isinstance(atom, Var):
                if atom in values:
                    operands[atom] = values[atom]
            elif type_of(atom).shape or (scalars_too and not type_of(atom).weak_type):
                value, atom = np.asarray(atom.val, type_of(atom).dtype), Var(atom.aval)
                operands[atom] = value
            return atom

        steps = [
            equation.replace(invars=list(map(read, equation.invars)))
            for equation in find_needed_equations(jaxpr, jaxpr.outvars, effects=True)
        ]
        outputs = list(map(read, jaxpr.outvars))
        parted = build_jaxpr([*jaxpr.invars[:count], *operands], outputs, steps)
        with jax.enable_x64():
            return Formula(fingerprint(parted), parted), jax.device_put(tuple(operands.values()))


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
