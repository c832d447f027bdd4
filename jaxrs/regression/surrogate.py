"""A cheap likelihood, for a regression whose posterior does not suit a radial envelope.

The usual fit then runs on that *surrogate*, under the user's own prior. Sufficient statistics give
an exact one. Otherwise it is the top of the Taylor bracket, continued along each ray by concavity,
plus the exact terms of any rows of high leverage. So an envelope for the surrogate is one for the
posterior, and the bracket decides its proposals.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.model.formula import Arrays, Formula, Traced
from jaxrs.regression.expansion import Expansion, expand_rows
from jaxrs.regression.leverage import find_unread_directions, set_apart_high_leverage
from jaxrs.regression.newton import find_mode
from jaxrs.regression.radial import choose_reach
from jaxrs.regression.regression import Regression
from jaxrs.regression.terms import Case
from jaxrs.runtime.internals import type_of
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.expressions import UnreadableError
from jaxrs.symbolic.tracing import trace_expression

_WIDEST = 0.2  # of a typical bracket; beyond it, too many proposals would read the data


@dataclass(frozen=True, eq=False)
class Ceiling:
    """An upper limit on a concave sum over rows, everywhere."""

    expansion: Expansion
    centre: np.ndarray
    whitener: np.ndarray  # it ignores the directions that the sum does not read
    reach: float

    def measure_gaps(self, rows: np.ndarray) -> np.ndarray:
        """How far below the limit the sum can be."""
        whitened, expansion = self.whitener @ (rows - self.centre).T, self.expansion
        gaps = 2 * (expansion.limit_remainder(whitened) + expansion.rounding)
        return np.where(np.linalg.norm(whitened, axis=0) <= self.reach, gaps, np.inf)

    def trace(self, entries: jax.Array) -> jax.Array:
        value, gradient, quadratic, cubic, quartic, slack, rounding = self.expansion
        whitened, margin = self.whitener @ (entries - self.centre), np.float64(slack + rounding)
        multiple = jnp.sqrt(jnp.maximum(whitened @ whitened / self.reach**2, 1))
        z = whitened / multiple
        cubic = np.broadcast_to(cubic, (len(z),) * 3)
        change = z @ (gradient + (quadratic + cubic @ z + (z @ z) * quartic) @ z)
        return np.float64(value - margin) + multiple * (change + 2 * margin)


@dataclass(frozen=True, eq=False)
class Surrogate:
    exact: list[Case]
    ceiling: Ceiling | None

    @property
    def is_exact(self) -> bool:
        return self.ceiling is None

    def __call__(self, formula: Formula, operands: Arrays) -> tuple[Formula, Arrays]:
        """The rewrite that puts it in the place of the formula's likelihood."""

        def terms(values: list[jax.Array], data: list[jax.Array]) -> list[Any]:
            entries = jnp.concatenate([jnp.ravel(x) for x in values])
            of_rows = 0.0 if self.ceiling is None else self.ceiling.trace(entries)
            exact = (
                jnp.broadcast_to(trace_expression(x.total, entries, x.rows), len(x.rows))
                for x in self.exact
            )
            return [sum(map(jnp.sum, exact)) + of_rows, formula(values, tuple(data))[1]]

        data = list(map(np.asarray, operands))
        arguments = list(map(type_of, formula.jaxpr.invars[: -len(data)]))
        with jax.enable_x64():
            return Traced(jax.make_jaxpr(terms)(arguments, data), data).parted(scalars_too=True)


def build_surrogate(regression: Regression, rng: np.random.Generator) -> Surrogate:
    if regression.prior_has_rows:
        raise UnreadableError("its prior is a sum over rows")
    if not regression.on_rows:
        return Surrogate([regression.shared], None)
    if not regression.is_concave or regression.scale is not None:
        raise UnreadableError("its likelihood is not seen to be concave")
    start = regression.limits.choose_start()
    ordinary, apart = set_apart_high_leverage(regression.on_rows, len(start))
    # The ordinary rows alone are climbed, and what they do not read is held still.
    held, projection = find_unread_directions(ordinary, len(start))
    offsets = (ex.subtract(ex.entry(j, False), start[j]) for j in held)
    holding = Case(tuple(ex.compound([(-0.5, 1), (x, 2)]) for x in offsets))
    alone = replace(regression, on_rows=ordinary, shared=Case(()), prior=holding)
    if (whitening := find_mode(alone, rng)) is None:
        raise UnreadableError("the data alone do not fix its coefficients")
    reach = choose_reach(count := len(start) - len(held))
    expansion, _ = expand_rows(ordinary, whitening, reach, rng)
    if not (
        expansion.is_finite() and count * np.trace(expansion.quartic) + expansion.slack < _WIDEST
    ):
        raise UnreadableError("its Taylor bracket is wide")
    expansion = expansion._replace(rounding=expansion.rounding + 1e-9)
    return Surrogate(
        [regression.shared, *apart],
        Ceiling(expansion, whitening.centre, whitening.whitener() @ projection, reach),
    )
