"""Posteriors that are hard for NUTS: several modes, funnels and curves."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxrs
from models.textbook import target


def clutter() -> jaxrs.Model:
    """Half of the observations are noise, and two clusters compete to be the signal."""
    return jaxrs.Model(
        {"theta": jaxrs.real()},
        lambda p: norm.logpdf(p["theta"], 0, 2),
        lambda p, y: jnp.logaddexp(norm.logpdf(y, p["theta"]), norm.logpdf(y, 0, 100)) - np.log(2),
        np.concatenate([np.linspace(-5, -3, 10), np.linspace(2, 4, 10)]),
    )


def egg_box(dimension: int) -> jaxrs.Model:
    """2^dimension equal modes in the unit cube, with a mass of one."""
    return target(
        lambda x: jnp.log(1 - jnp.cos(4 * np.pi * x)).sum(), jaxrs.interval(0, 1, dimension)
    )


def boundary_mode(power: float) -> jaxrs.Model:
    return target(lambda x: -x - power * jnp.log1p(x), jaxrs.positive())


def unordered_mixture() -> jaxrs.Model:
    """Two normal components with nothing to tell them apart, so each labelling is a mode."""
    rng = np.random.default_rng(0)
    return jaxrs.Model(
        {"mu": jaxrs.real(2), "sigma": jaxrs.positive(2), "weight": jaxrs.interval(0, 1)},
        lambda p: norm.logpdf(p["mu"], 0, 5).sum() + norm.logpdf(p["sigma"], 0, 2).sum(),
        lambda p, y: jnp.logaddexp(
            jnp.log(p["weight"]) + norm.logpdf(y, p["mu"][0], p["sigma"][0]),
            jnp.log1p(-p["weight"]) + norm.logpdf(y, p["mu"][1], p["sigma"][1]),
        ),
        np.concatenate([rng.normal(-2, 1, 60), rng.normal(2, 0.7, 40)]),
    )


def groups(y: np.ndarray) -> jaxrs.Model:
    """One unit-variance observation of each of several centred effects with a half-normal scale."""
    return jaxrs.Model(
        {"tau": jaxrs.positive(), "theta": jaxrs.real(len(y))},
        lambda p: np.log(2) + norm.logpdf(p["tau"]) + norm.logpdf(p["theta"], 0, p["tau"]).sum(),
        lambda p, y: norm.logpdf(y, p["theta"]),
        y,
    )


def funnel(dimension: int = 10) -> jaxrs.Model:
    """Neal's (2003) funnel."""
    return jaxrs.Model(
        {"v": jaxrs.real(), "x": jaxrs.real(dimension - 1)},
        lambda p: norm.logpdf(p["v"], 0, 3) + norm.logpdf(p["x"], 0, jnp.exp(p["v"] / 2)).sum(),
    )


def banana() -> jaxrs.Model:
    """x[0] is N(0, 10), and x[1] is a unit normal about a parabola in it."""
    return target(
        lambda x: norm.logpdf(x[0], 0, 10) + norm.logpdf(x[1], 3 - 0.03 * x[0] ** 2), jaxrs.real(2)
    )
