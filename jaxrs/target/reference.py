"""The user's functions, run plainly, to vouch for the values that the fit and the kernel compute.

The reference density is the user's function on the user's own objects, with no rewrite. This also
estimates rounding error, which says how far the two may differ, and whether a maximum is real.

The safeguards against each kind of fault are costly, so they are off until a check calls for one. A
check then gives a *safer density*, on which the fit's driver starts again.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.errors import ModelError
from jaxrs.evaluation.cost import measure
from jaxrs.model.continuation import CONTINUED_REACH
from jaxrs.model.density import Definition, Density, Operands
from jaxrs.model.rounding import is_too_uncertain, uncertainty
from jaxrs.runtime.callbacks import exclusive_if
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.deadline import check_deadline
from jaxrs.runtime.jaxprs import equations
from jaxrs.target.indices import IndexCheck
from jaxrs.target.underflow import without_underflow

_MOST_STEPS = 2**20  # of one loop, at a point that matters
_HARMLESS = 1e-6  # a difference in the log-density that no number of draws could show
_OUT_OF_RANGE = 500.0  # this far below the best, two programs may overflow in different places


class _ReferencePrograms:
    def __init__(self, definition: Definition) -> None:
        layout, jaxpr = definition.layout, definition.computation.jaxpr

        def with_errors(row: jax.Array, operands: Operands) -> jax.Array:
            log_density = functools.partial(definition.log_density, operands=operands)
            params = layout.from_rows(row)
            value = log_density(params)
            # A step lies on one side of a point, and a maximum that is too narrow falls on both.
            beside = functools.partial(uncertainty, log_density, params, value)
            return jnp.stack([value, *map(jnp.min, jax.lax.map(beside, np.array([-1.0, 1.0])))])

        def rescued(row: jax.Array, operands: Operands) -> jax.Array:
            log_density = functools.partial(definition.log_density, operands=operands)
            return without_underflow(log_density, layout.from_rows(row))

        def plain(row: jax.Array, operands: Operands) -> jax.Array:
            return definition.log_density(layout.from_rows(row), operands)

        self.plain = Program(plain, Use.BRIEF)
        self.with_errors = Program(with_errors, Use.BRIEF)
        self.rescued = Program(rescued, Use.BRIEF)
        self.indices = IndexCheck(definition)
        self.cost = measure(jaxpr, len(layout.names))
        dtypes = {getattr(v.aval, "dtype", None) for e, _ in equations(jaxpr) for v in e.outvars}
        narrow = any(dtype in dtypes for dtype in map(np.dtype, ("float32", "float16")))
        self.epsilon = float(np.finfo(np.float32 if narrow else float).eps)


def _get_programs(definition: Definition) -> _ReferencePrograms:
    if "reference" not in definition.programs:
        definition.programs["reference"] = _ReferencePrograms(definition)
    return definition.programs["reference"]


class ReferenceDensity:
    def __init__(self, density: Density) -> None:
        self._density = density
        self._programs, self._as_written = (
            _get_programs(definition) for definition, _ in (density.plain, density.reference)
        )
        self.capacity = int(np.clip(2**22 / self._programs.cost.work, 3, 8))  # rows worth comparing

    def _run(
        self,
        program: Program,
        rows: np.ndarray,
        budget: int | None = None,
        as_written: bool = False,
    ) -> np.ndarray:
        check_deadline()
        definition, operands = self._density.reference if as_written else self._density.plain
        if definition.has_loops_or_callbacks:
            operands = operands._replace(budget=np.int32(budget or self._density.budget))
        with exclusive_if(self._programs.cost.runs_alone):
            return np.array([program(row, operands) for row in rows])

    def most_varied(self, rows: np.ndarray, lp: np.ndarray | None) -> np.ndarray:
        """The places of the draws that are best worth comparing."""
        measures = rows[:4096] if lp is None else np.column_stack([lp[:4096], rows[:4096]])
        extremes = np.column_stack([measures.argmin(axis=0), measures.argmax(axis=0)])
        return np.unique(np.append(0, extremes)[: self.capacity])

    def evaluate(self, rows: np.ndarray) -> np.ndarray:
        return self._run(self._as_written.plain, rows, as_written=True)

    def evaluate_with_errors(self, rows: np.ndarray) -> np.ndarray:
        """The log-densities, their rounding errors, and their changes over one float's spacing."""
        with_errors = self._run(self._programs.with_errors, rows).reshape(-1, 3).T
        with_errors[1:, self._are_continued(rows)] = 0
        return with_errors

    def _are_continued(self, rows: np.ndarray) -> np.ndarray:
        """There the kernel's value is not the user's functions' value at the row."""
        layout, found = self._density.layout, np.zeros(len(rows), bool)
        for name in self._density.definition.continued:
            is_near = layout.from_rows(layout.crowds_edge(rows, CONTINUED_REACH))[name]
            found |= is_near.reshape(len(rows), -1).any(axis=1)
        return found

    def without_underflow(self, rows: np.ndarray) -> np.ndarray:
        return self._run(self._programs.rescued, rows)

    def safer_for_loops(self, row: np.ndarray, headroom: int) -> Density | None:
        """If loops at this row finish, but not within a `headroom`th of their budget of steps."""
        if not self._density.definition.has_loops_or_callbacks:
            return None
        needed = allowed = self._density.budget // headroom
        while np.isnan(self._run(self._programs.with_errors, row[None], needed)[0, 0]):
            if (needed := 2 * needed) > _MOST_STEPS:
                return None
        return self._density.with_budget(needed * max(headroom, 4)) if needed > allowed else None

    def _worst(self, with_errors: np.ndarray, lp: np.ndarray) -> int | None:
        """Of the places where `lp` is off by more than rounding."""
        plain, error, jump = with_errors
        ours, theirs = (np.where(x < np.inf, x, -np.inf) for x in (lp, plain))
        higher = np.maximum(ours, theirs)
        size, rounding = np.abs(higher) + 10, np.nan_to_num(np.fmax(error, jump))
        allowed = _HARMLESS + 1e3 * rounding + 1e4 * self._programs.epsilon * size
        if lp.dtype == np.float32:  # its errors are 2²⁹ times ours, so the margins are closer
            allowed += 2**29 * (30 * rounding + 100 * np.finfo(float).eps * size)
        differs = np.abs(ours - theirs) > allowed
        differs &= ~is_too_uncertain(plain, error, jump) & (higher > higher.max() - _OUT_OF_RANGE)
        differs &= ~(np.isnan(lp) & self._density.definition.checks_rounding)
        return int(np.where(differs, higher, -np.inf).argmax()) if differs.any() else None

    def disagreement(self, rows: np.ndarray, lp: np.ndarray, at_draws: bool = False) -> str | None:
        """About `lp`, the kernel's log-density at `rows`. A library is asked only `at_draws`."""
        if not (is_usual := ~self._are_continued(rows)).any():
            return None
        rows, lp = rows[is_usual], lp[is_usual]
        with_errors = self.evaluate_with_errors(rows)
        layout = self._density.layout
        library_density = self._density.library_density
        if at_draws and library_density is not None:
            theirs = np.array([library_density(layout.from_rows(row)) for row in rows])
            if (worst := self._worst(with_errors, theirs)) is not None:
                raise ModelError(
                    f"jaxrs would sample another density than yours: at "
                    f"{layout.describe(rows[worst])} its translation of the model has the "
                    f"log-density {with_errors[0, worst]:.10g}, and the model itself "
                    f"{theirs[worst]:.10g}. Look for an operation of your own whose JAX form is "
                    "wrong. If there is none, please report the model."
                )
        if self._as_written is not self._programs:
            with_errors[0] = self.evaluate(rows)
            if self._worst(with_errors, lp) is not None:  # it may round worse than stable forms do
                with_errors = self._run(self._as_written.with_errors, rows, as_written=True).T
        if (worst := self._worst(with_errors, lp)) is None:
            return None
        return (
            f"at {layout.describe(rows[worst])} the log-density is {with_errors[0, worst]:.10g} "
            f"when called plainly, and {lp[worst]:.10g} when compiled for many points at once"
        )

    def agrees_closely(self, rows: np.ndarray, lp: np.ndarray) -> bool:
        """With no allowance for cancellation, which is costly to estimate on many rows."""
        library_density, layout = self._density.library_density, self._density.layout
        others = [lp]
        if library_density is not None:
            others.append(np.array([library_density(layout.from_rows(row)) for row in rows]))
        without_errors = self.evaluate(rows) * np.array([[1], [0], [0]])
        return bool(np.isfinite(without_errors).all()) and all(
            self._worst(without_errors, x) is None for x in others
        )

    def require_indices_in_range(self, rows: np.ndarray) -> None:
        self._programs.indices.require_in_range(self._run, rows)

    def safer_if_disputed(self, rows: np.ndarray, lp: np.ndarray) -> Density | None:
        self.require_indices_in_range(rows)
        if (where := self.disagreement(rows, lp)) is None:
            return None
        if not self._density.definition.literal:
            return self._density.literally()
        raise ModelError(
            f"jaxrs would sample another density than yours: {where}. The functions must give the "
            "same value at every call and under jax.vmap. Look for random numbers, state that a "
            "call changes, or a callback with the wrong vmap_method; and where one value is -inf, "
            "for the log of a pdf in place of logpdf."
        )
