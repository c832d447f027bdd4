"""A model's log-density as it was when a fit began: a formula, its operands, and a witness."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxrs.model.formula import Formula, Operands, Traced
from jaxrs.model.layout import Layout, Params
from jaxrs.model.rounding import is_lost

Item = TypeVar("Item")
_MOST_SHELVED = 64


class Shelf:
    """What has been compiled for a model and its `with_data` relatives, the latest kept."""

    def __init__(self) -> None:
        self._items: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Item]) -> Item:
        with self._lock:
            item = self._items[key] = self._items.pop(key, None) or make()
            if len(self._items) > _MOST_SHELVED:
                self._items.popitem(last=False)
            return item


@dataclass(frozen=True)
class Definition:
    """A density less its data. The formula gives the log-likelihood's terms and the log-prior."""

    layout: Layout
    formula: Formula
    checks_rounding: bool = False  # whether a value that is lost to rounding is reported as NaN
    literal: bool = False  # whether every operation must be kept as it was written
    programs: dict[Any, Any] = field(default_factory=dict, compare=False)

    def log_density(self, params: Params, operands: Operands) -> jax.Array:
        """The unnormalised log posterior on the parameters' own scale; −inf off the support."""
        value = self._log_density(params, operands)
        if not self.checks_rounding:
            return value
        lost = is_lost(lambda at: self._log_density(at, operands), params, value)
        return jnp.where(lost, jnp.nan, value)

    def _log_density(self, params: Params, operands: Operands) -> jax.Array:
        log_prior, log_likelihood = self.terms(params, operands)
        # Where the prior is zero, the likelihood need not be defined.
        possible = self.layout.contains(params) & (log_prior != -jnp.inf)
        return jnp.where(possible, log_prior + log_likelihood, -jnp.inf)

    def unchecked(self, params: Params, operands: Operands) -> jax.Array:
        """The user's sum with no checks around it, which is cheaper to differentiate twice."""
        return jnp.add(*self.terms(params, operands))

    def terms(self, params: Params, operands: Operands) -> tuple[jax.Array, jax.Array]:
        """The log-prior and the log-likelihood."""
        inputs = zip(self.layout.names, self.formula.jaxpr.invars, strict=False)
        values = [jnp.asarray(params[name], var.aval.dtype) for name, var in inputs]
        terms, log_prior = self.formula(values, operands)
        return jnp.asarray(log_prior, jnp.float64), jnp.asarray(terms, jnp.float64).sum()


@dataclass(frozen=True, eq=False)
class Density:
    definition: Definition
    operands: Operands
    # The user's functions, traced on the user's own objects, for the kernel to be compared with.
    witness: tuple[Definition, Operands]
    plainly: Callable[[], Traced]
    shelf: Shelf

    @classmethod
    def of(
        cls, layout: Layout, reusable: Traced, plainly: Callable[[], Traced], shelf: Shelf
    ) -> "Density":
        witness = _defined(shelf, layout, plainly().parted(scalars_too=True))
        return cls(*_defined(shelf, layout, reusable.parted()), witness, plainly, shelf)

    @property
    def layout(self) -> Layout:
        return self.definition.layout

    def log_density(self, params: Params) -> jax.Array:
        return self.definition.log_density(params, self.operands)

    def rewritten(self, rewrite: Callable[..., tuple[Formula, Operands]]) -> "Density":
        return self._with(rewrite(self.definition.formula, self.operands))

    def with_rounding_check(self) -> "Density":
        return self._with((self.definition.formula, self.operands), checks_rounding=True)

    def literally(self) -> "Density":
        """The slower route, with no translation of arguments and no rewrite for speed."""
        return self._with(self.plainly().parted(), literal=True)

    def _with(self, parted: tuple[Formula, Operands], **changes: bool) -> "Density":
        modes = {
            "checks_rounding": self.definition.checks_rounding,
            "literal": self.definition.literal,
        } | changes
        definition, operands = _defined(self.shelf, self.layout, parted, **modes)
        return replace(self, definition=definition, operands=operands)


def _defined(
    shelf: Shelf, layout: Layout, parted: tuple[Formula, Operands], **modes: Any
) -> tuple[Definition, Operands]:
    definition = Definition(layout, parted[0], **modes)
    return shelf.get(definition, lambda: definition), parted[1]
