"""An expression on a few rows of the data, or on none, as a JAX function of the parameters."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.expressions import Expression, Node
from jaxrs.symbolic.values import NO_ROWS, Rows, Values

_IN_JAX: dict[str, Callable[..., jax.Array]] = {
    **{name: getattr(jnp, name) for name in ("abs", "exp", "expm1", "log", "log1p")},
    "log1mexp": lambda x: jnp.log(-jnp.expm1(-x)),
    "softplus": jax.nn.softplus,
    "log1p_sum_exp": lambda *exponents: functools.reduce(jnp.logaddexp, exponents, jnp.zeros(())),
    "sigmoid": jax.nn.sigmoid,
    "ndtr": special.ndtr,
    "log_ndtr": special.log_ndtr,
    "lgamma": special.gammaln,
    "is_positive": lambda x: (x > 0) * 1.0,
    "is_equal": lambda x, y: (x == y) * 1.0,
    "is_finite": lambda x: jnp.isfinite(x) * 1.0,
    "select": lambda index, *options: jnp.choose(index.astype(int), options, mode="clip"),
}


def trace_expression(
    x: Expression,
    entries: jax.Array,
    rows: Rows = NO_ROWS,
    trace_predictor: Callable[[Node], jax.Array] | None = None,
) -> jax.Array:
    """Its numbers are NumPy's, which can be made operands, so other data compile nothing.

    `trace_predictor` may give the affine parts that differ from row to row more cheaply.
    """
    sums = [y for y in ex.walk(x) if y.op == "sum" and all(ex.op_of(z) == "entry" for z in y.args)]
    slopes = np.zeros((len(sums), len(entries)))
    for row, node in zip(slopes, sums, strict=True):
        for term, coefficient in node.pairs():
            row[int(term.numbers[0])] = coefficient
    affine = slopes @ entries + np.array([node.numbers[-1] for node in sums])

    values = Values(rows=rows)

    @functools.cache
    def trace(x: Expression) -> jax.Array:
        if not isinstance(x, Node) or not x.varies:
            return jnp.asarray(values(x))
        if x.op == "entry":
            return entries[int(x.numbers[0])]
        if x in sums:
            return affine[sums.index(x)]
        if x.on_rows and x.is_affine and trace_predictor:
            return trace_predictor(x)
        if x.on_rows and x.op == "sum" and not x.is_affine:
            others = (np.float64(k) * trace(y) for y, k in x.pairs() if not y.is_affine)
            return sum(others, trace(ex.sum_affine_terms(x)))
        if x.op == "sum":
            parts = jnp.broadcast_arrays(*map(trace, x.args), 1.0)
            return (jnp.stack(parts, axis=-1) * np.array(x.numbers)).sum(axis=-1)
        if x.op == "product":
            powers = (trace(y) ** (p if p % 1 else int(p)) for y, p in x.pairs())
            return functools.reduce(jnp.multiply, powers)
        return _IN_JAX[x.op](*map(trace, x.args))

    return trace(x)
