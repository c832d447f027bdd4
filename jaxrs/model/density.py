"""A model's log-density as it was when a fit began: a computation, its operands and a reference."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.model.computation import Arrays, Computation, Traced
from jaxrs.model.layout import Layout, Params
from jaxrs.model.program_cache import ProgramCache
from jaxrs.model.rounding import is_lost
from jaxrs.model.wording import BY_HAND, Wording
from jaxrs.runtime.internals import Atom, ClosedJaxpr, build_jaxpr, eval_jaxpr, type_of
from jaxrs.runtime.jaxprs import equations, find_needed_equations
from jaxrs.runtime.step_limits import has_loops_or_callbacks, sum_step_limited

# The log-density by a route of its own, in the type of float whose precision that route has.
LibraryDensity = Callable[[dict[str, np.ndarray]], Any]
_PRIOR = 1  # its place among a computation's outputs
_FIRST_BUDGET = 512  # steps of each loop
_ORDINARY_BUDGET = 2**14
_MODES = "checks_rounding", "literal", "by_differences", "heaviness", "continued"


class Operands(NamedTuple):
    """What a density reads besides its parameters, as an argument of compiled programs."""

    arrays: Arrays
    budget: np.int32 | None = None  # of steps for each loop, if it has open-ended ones

    def after(self, first: Sequence[jax.Array]) -> "Operands":
        return self._replace(arrays=(*first, *self.arrays))


@dataclass(frozen=True)
class Definition:
    """A density less its data. It computes the log-likelihood's terms and the log-prior."""

    layout: Layout
    computation: Computation
    checks_rounding: bool = False  # whether a value that is lost to rounding is reported as NaN
    literal: bool = False  # whether every operation must be kept as it was written
    by_differences: bool = False  # whether its own gradient has been found false
    heaviness: int = 1  # how many times as long as they look its loops may run
    continued: tuple[str, ...] = ()  # the parameters that have mass beyond their last floats
    programs: dict[Any, Any] = field(default_factory=dict, compare=False)

    @property
    def calls_back(self) -> bool:
        return self.computation.calls_back

    @functools.cached_property
    def has_loops_or_callbacks(self) -> bool:
        return has_loops_or_callbacks(equations(self.computation.jaxpr))

    def inputs(self, params: Params, operands: Operands) -> list[jax.Array]:
        """Those of the computation."""
        pairs = zip(self.layout.names, self.computation.jaxpr.invars, strict=False)
        return [*(jnp.asarray(params[k], type_of(x).dtype) for k, x in pairs), *operands.arrays]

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

    def log_prior(self, row: jax.Array, operands: Operands) -> jax.Array:
        return self.terms(self.layout.from_rows(row), operands)[0]

    def terms(self, params: Params, operands: Operands) -> tuple[jax.Array, jax.Array]:
        """The log-prior and the log-likelihood."""
        inputs, jaxpr = self.inputs(params, operands), self.computation.jaxpr
        if not self.has_loops_or_callbacks:
            terms, log_prior = self.computation(inputs, ())
            return jnp.asarray(log_prior, jnp.float64), jnp.asarray(terms, jnp.float64).sum()

        def total(output: Atom, is_needless: jax.Array) -> jax.Array:
            part = build_jaxpr(jaxpr.invars, [output], find_needed_equations(jaxpr, [output]))
            if has_loops_or_callbacks(equations(part)):
                return sum_step_limited(
                    part, len(self.layout.names), inputs, operands.budget, is_needless
                )
            return jnp.asarray(eval_jaxpr(part, [], *inputs)[0], jnp.float64).sum()

        is_outside = ~self.layout.contains(params)
        log_prior = total(jaxpr.outvars[1], is_outside)
        return log_prior, total(jaxpr.outvars[0], is_outside | ~(log_prior > -jnp.inf))


class Traces(NamedTuple):
    """Of the log-likelihood's terms and the log-prior."""

    as_written: Traced  # on the user's own objects, with no rewrite at all
    plain: Traced  # the same, in stable forms
    reusable: Traced  # likewise, but with the arrays as inputs, so that it serves other data
    retrace: Callable[[], Traced] | None = (
        None  # as written; it differs if the functions keep state
    )


@dataclass(frozen=True, eq=False)
class Density:
    definition: Definition
    operands: Operands
    reference: tuple[Definition, Operands]  # as written, for the kernel to be compared with
    plain: tuple[Definition, Operands]  # it rounds as the kernel does, so errors are judged on it
    traces: Traces
    program_cache: ProgramCache
    origin: Callable[[], "Density"]  # makes it afresh, before any of `changes`
    library_density: LibraryDensity | None = None
    culprit: Callable[[], str] = str  # names an observation that is impossible, if it finds one
    wording: Wording = BY_HAND
    surrogate: Any = None  # the rewrite that has taken the place of its likelihood, if one has
    whole: "Density | None" = None  # as it was before that
    may_continue: bool = True  # whether the proposal can reach beyond the last floats
    changes: tuple[tuple[Any, ...], ...] = ()  # each a method's name and its arguments

    @classmethod
    def of(
        cls,
        layout: Layout,
        traces: Traces,
        program_cache: ProgramCache,
        origin: Callable[[], "Density"],
        library_density: LibraryDensity | None = None,
        culprit: Callable[[], str] = str,
        wording: Wording = BY_HAND,
    ) -> "Density":
        def define(traced: Traced, scalars_too: bool) -> tuple[Definition, Operands]:
            return _defined(program_cache, layout, traced.parted(scalars_too, _PRIOR))

        reference = plain = define(traces.as_written, True)
        if traces.plain.closed is not traces.as_written.closed:
            plain = define(traces.plain, True)
        definition, operands = define(traces.reusable, False)
        rest = traces, program_cache, origin, library_density, culprit, wording
        return cls(definition, operands, reference, plain, *rest)

    def __reduce__(self) -> tuple[Any, ...]:
        return _replayed, (self.origin, self.changes)

    @property
    def budget(self) -> int:
        return _FIRST_BUDGET if self.operands.budget is None else int(self.operands.budget)

    @property
    def layout(self) -> Layout:
        return self.definition.layout

    def log_density(self, params: Params) -> jax.Array:
        return self.definition.log_density(params, self.operands)

    def numeric_arrays(self) -> list[np.ndarray]:
        """The data, and the arrays that the functions close over."""
        arrays = self.operands.arrays
        return [np.asarray(x) for x in arrays if getattr(x.dtype, "kind", "") in tuple("fiub")]

    def rewritten(self, rewrite: Callable[..., tuple[Computation, Arrays]]) -> "Density":
        parted = rewrite(self.definition.computation, self.operands.arrays)
        return self._with(("rewritten", rewrite), parted)

    def with_surrogate(self, surrogate: Any) -> "Density":
        """One that is not exact is a density of its own, which the user's cannot vouch for."""
        computation, arrays = surrogate(self.definition.computation, self.operands.arrays)
        new = replace(
            self._with(("with_surrogate", surrogate), (computation, arrays)),
            surrogate=surrogate,
            whole=self,
        )
        if surrogate.is_exact:
            return new
        own = Traced(ClosedJaxpr(computation.jaxpr, []), list(map(np.asarray, arrays)))
        reference = new.definition, new.operands
        traces = Traces(own, own, own)
        return replace(
            new, reference=reference, plain=reference, traces=traces, library_density=None
        )

    def with_rounding_check(self) -> "Density":
        return self._with(("with_rounding_check",), checks_rounding=True)

    def with_differences(self) -> "Density":
        return self._with(("with_differences",), by_differences=True)

    def with_budget(self, budget: int) -> "Density":
        heaviness = max(budget // _ORDINARY_BUDGET, 1)
        return self._with(("with_budget", budget), budget=budget, heaviness=heaviness)

    def with_continuation(self, names: tuple[str, ...]) -> "Density":
        continued = self.definition.continued + names
        return self._with(("with_continuation", names), continued=continued)

    def within_floats(self) -> "Density":
        return replace(self._with(("within_floats",)), may_continue=False)

    def literally(self) -> "Density":
        """The slower route, with no translation of arguments and no rewrite."""
        traced = self.traces.retrace() if self.traces.retrace else self.traces.as_written
        literal = self._with(("literally",), traced.parted(), literal=True)
        return replace(literal, plain=self.reference)

    def _with(self, change: tuple[Any, ...], parted: Any = None, **modes: Any) -> "Density":
        now = self.definition
        modes = {name: getattr(now, name) for name in _MODES} | {"budget": self.budget} | modes
        parted = parted or (now.computation, self.operands.arrays)
        definition, operands = _defined(self.program_cache, self.layout, parted, **modes)
        changes = (*self.changes, change)
        return replace(self, definition=definition, operands=operands, changes=changes)


def _replayed(origin: Callable[[], Density], changes: tuple[tuple[Any, ...], ...]) -> Density:
    density = origin()
    for method, *arguments in changes:
        density = getattr(density, method)(*arguments)
    return density


def _defined(
    program_cache: ProgramCache,
    layout: Layout,
    parted: tuple[Computation, Arrays],
    budget: int = _FIRST_BUDGET,
    **modes: Any,
) -> tuple[Definition, Operands]:
    fresh = Definition(layout, parted[0], **modes)
    definition = program_cache.get(fresh, lambda: fresh)
    steps = np.int32(budget) if definition.has_loops_or_callbacks else None
    return definition, Operands(parted[1], steps)
