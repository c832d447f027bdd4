"""A cheap likelihood, for a regression whose posterior does not suit a radial envelope.

The usual fit then runs on that *surrogate*, under the user's own prior. Sufficient statistics give
an exact one. Otherwise it is the top of the Taylor bracket, continued along each ray by concavity,
plus the exact terms of any rows of high leverage. So an envelope for the surrogate is one for the
posterior, and the bracket decides its proposals.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.model.computation import Arrays, Computation, Traced
from jaxrs.optimize.types import Whitening
from jaxrs.regression.coefficients import Coefficients
from jaxrs.regression.expansion import Expansion, expand_cases, expand_rows, split_shared
from jaxrs.regression.leverage import (
    find_unread_directions,
    measure_gram_matrix,
    set_apart_high_leverage,
)
from jaxrs.regression.newton import find_mode
from jaxrs.regression.predictors import trace_on_design
from jaxrs.regression.radial import choose_reach
from jaxrs.regression.regression import Regression
from jaxrs.regression.terms import Case
from jaxrs.runtime.internals import type_of
from jaxrs.symbolic import expressions as ex

_WIDEST = 1.0  # of a typical bracket, in the log; about that much is lost from the acceptance
_HOLDING = 0.1  # a precision, which leaves a logit or a log rate all but free


@dataclass(frozen=True, eq=False)
class Ceiling:
    """An upper limit on a concave sum over rows, everywhere."""

    expansion: Expansion
    centre: np.ndarray
    whitener: np.ndarray  # it ignores the directions that the sum does not read
    reach: float

    def measure_gaps(self, coefficients: np.ndarray) -> np.ndarray:
        """How far below the limit the sum can be, at each row of those."""
        whitened, expansion = self.whitener @ (coefficients - self.centre).T, self.expansion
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
    coefficients: Coefficients  # which those are functions of
    locations: tuple[int, ...] = ()  # the coordinates to straighten, if some effects have a scale

    @property
    def is_exact(self) -> bool:
        return self.ceiling is None

    @property
    def reads_all_rows(self) -> bool:
        return self.is_exact and len(self.exact) > 1

    def differentiate(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its gradient and its Hessian, but for the ceiling's higher terms."""
        units = Whitening(coefficients, np.eye(len(coefficients)))
        cases = [y for x in self.exact for y in ([x] if x.rows.arrays else split_shared(x))]
        own = expand_cases(cases, units)
        gradient, hessian = own.gradient, 2 * own.quadratic
        if self.ceiling is not None:
            whitener, expansion = self.ceiling.whitener, self.ceiling.expansion
            curvature = 2 * whitener.T @ expansion.quadratic @ whitener
            gradient += expansion.gradient @ whitener + curvature @ (
                coefficients - self.ceiling.centre
            )
            hessian += curvature
        return gradient, hessian

    def __call__(self, computation: Computation, operands: Arrays) -> tuple[Computation, Arrays]:
        """The rewrite that puts it in the place of the computation's likelihood."""

        def terms(values: list[jax.Array], data: list[jax.Array]) -> list[jax.Array | float]:
            entries = self.coefficients.trace(computation, operands, values)
            of_rows = 0.0 if self.ceiling is None else self.ceiling.trace(entries)
            exact = (
                jnp.broadcast_to(trace_on_design(x, entries, np.zeros(len(entries))), len(x.rows))
                for x in self.exact
            )
            return [sum(map(jnp.sum, exact)) + of_rows, computation(values, tuple(data))[1]]

        data = list(map(np.asarray, operands))
        arguments = list(map(type_of, computation.jaxpr.invars[: -len(data)]))
        with jax.enable_x64():
            return Traced(jax.make_jaxpr(terms)(arguments, data), data).parted(scalars_too=True)


def build_surrogate(
    regression: Regression, coefficients: Coefficients, rng: np.random.Generator
) -> Surrogate:
    if regression.prior_has_rows:
        raise UnreadableError("its prior is a sum over rows")
    if not regression.on_rows:
        return Surrogate([regression.shared], None, coefficients)
    if not regression.is_concave or regression.scale is not None:
        raise UnreadableError("its likelihood is not seen to be concave")
    start = regression.limits.choose_start()
    ordinary, apart = set_apart_high_leverage(regression.on_rows, len(start))
    held, projection = find_unread_directions(ordinary, len(start))
    # A weak prior holds what the ordinary rows hardly read, since its mode may be at infinity.
    weights = (measure_gram_matrix(x, len(start)).diagonal() for x in (apart, ordinary))
    weak = {*held, *np.flatnonzero(np.greater(*weights)).tolist()}
    offsets = (ex.subtract(ex.entry(j, False), start[j]) for j in sorted(weak))
    holding = Case(tuple(ex.compound([(-_HOLDING / 2, 1), (x, 2)]) for x in offsets))
    if (mode := find_mode(replace(regression, shared=Case(()), prior=holding), rng)) is None:
        raise UnreadableError("the data alone do not fix its coefficients")
    # The expansion of the ordinary rows need reach only as far as all the rows allow.
    spanning = np.hstack([projection @ mode.basis, (np.eye(len(start)) - projection)[:, held]])
    whitening = Whitening(mode.centre, np.linalg.qr(spanning.T).R.T)
    reach = choose_reach(count := len(start) - len(held))
    expansion, _ = expand_rows(ordinary, whitening, reach, rng)
    width = count * np.trace(expansion.quartic) + expansion.slack
    if not (expansion.is_finite() and width < _WIDEST):
        raise UnreadableError("its Taylor bracket is wide")
    expansion = expansion._replace(rounding=expansion.rounding + 1e-9)
    ceiling = Ceiling(expansion, whitening.centre, whitening.whitener() @ projection, reach)
    return Surrogate([regression.shared, *apart], ceiling, coefficients)
