"""Audits of a bound through `log_ratio`, by optimisers that share nothing with the search.

They draw nothing under the bound, so they cannot repair it. An audit passes only if its highest
ratio is under the bound and near it, which shows that it would have caught a bound that much lower.
test_audits.py shows that they can fail.
"""

import functools

import jax
import numpy as np
from scipy import optimize, special

from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.streams import Stream


def assert_just_under(highest, log_bound, within):
    assert highest <= log_bound, f"the bound is exceeded by {highest - log_bound}"
    assert highest > log_bound - within, f"the audit stays {log_bound - highest} below the bound"


def assert_bound_holds(envelope, starts, within=0.1, suspects=None):
    """Call it before any draw, which could raise the bound."""
    assert_never_repaired(envelope)
    near = envelope.log_bound - within
    highest = highest_ratio_by_scipy(envelope, starts, near, suspects)
    assert_just_under(highest, envelope.log_bound, within)


def assert_never_repaired(envelope):
    state = envelope._bound.latest
    assert (state.raised_by, state.refits) == (0, 0), "draws have repaired the bound"


def proposals(envelope, count):
    """Parameters and their importance weights."""
    with np.errstate(all="ignore"):
        block = envelope._bound.latest.ratio.pilot(Stream((7, 7)), count)
    block = block.take(np.isfinite(block.log_ratios))
    return envelope._model._layout.from_rows(block.rows), special.softmax(block.log_ratios)


def highest_ratio_by_scipy(envelope, starts, at_least=-np.inf, suspects=None):
    """From the best proposals, and from starts up to 30 posterior sds away. While the highest is
    under `at_least`, it goes on with new starts, up to eight times as many. It also climbs from the
    highest of any `suspects`, which are many values of the parameters."""
    layout, rng = envelope._model._layout, np.random.default_rng(0)
    is_marginal = envelope._bound.latest.has_estimated_bracket  # its ratio has few dimensions
    params, weights = proposals(envelope, 2**12 if is_marginal else 2**15)
    with jax.enable_x64(), np.errstate(all="ignore"):
        points = np.asarray(jax.jit(jax.vmap(layout.unconstrain))(params))
        weights = weights * np.isfinite(points).all(axis=1)
        points = np.nan_to_num(points, posinf=0, neginf=0)
        mean = np.average(points, axis=0, weights=weights)
        factor = np.linalg.cholesky(np.atleast_2d(np.cov(points.T, aweights=weights)))

        @functools.partial(Program, use=Use.BRIEF)
        @jax.value_and_grad
        def loss(whitened):
            return -envelope.log_ratio(layout.constrain(mean + factor @ whitened)[0])

        def finite_loss(whitened):
            value, gradient = loss(whitened)
            return (value, np.nan_to_num(gradient)) if np.isfinite(value) else (1e300, 0 * whitened)

        best = np.linalg.solve(factor, (points[np.argsort(-weights)[:12]] - mean).T).T
        scales = np.resize([1, 2, 3, 5, 10, 30], starts)[:, None]
        options = {"jac": True, "method": "L-BFGS-B", "options": {"maxiter": 300}}

        def climb(points):
            return max(-optimize.minimize(finite_loss, point, **options).fun for point in points)

        highest = climb(best)
        if suspects is not None:
            order = np.argsort(-np.nan_to_num(jax.vmap(envelope.log_ratio)(suspects), nan=-np.inf))
            chosen = np.asarray(jax.vmap(layout.unconstrain)(suspects))[order[:24]]
            highest = max(highest, climb(np.linalg.solve(factor, (chosen - mean).T).T))
        for _ in range(8):
            highest = max(highest, climb(scales * rng.standard_normal((starts, len(mean)))))
            if highest > at_least:
                break
        return highest


def assert_bound_holds_group_by_group(envelope, name, within=1.0):
    """Each group is moved by the sign of its own slope, from near and far, and never together."""
    assert_never_repaired(envelope)
    (params, weights), rng = proposals(envelope, 256), np.random.default_rng(0)
    params = {key: x[np.argsort(-weights)[:8]] for key, x in params.items()}
    effects = params[name] + rng.normal(size=params[name].shape) * np.geomspace(0.01, 3, 8)[:, None]
    steps, last, highest = np.full(effects.shape, 0.1), 0 * effects, -np.inf
    with jax.enable_x64():
        both = Program(jax.vmap(jax.value_and_grad(envelope.log_ratio)), Use.BRIEF)
        for _ in range(40):
            values, slopes = both(params | {name: effects})
            signs, highest = np.sign(slopes[name]), max(highest, float(values.max()))
            steps *= np.where(signs == last, 1.3, 0.5)
            effects, last = effects + steps * signs, signs
    assert_just_under(highest, envelope.log_bound, within)
