"""Models made of solvers and of NumPy, on simulated data."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint
from jax.scipy.stats import norm
from scipy import integrate, special

import jaxrs

TIMES = np.arange(21.0)
RATES, START = np.array([0.55, 0.028, 0.8, 0.024]), np.array([34.0, 6.0])


def _growth(z, t, rates):
    prey, predators = z
    return jnp.stack(
        [(rates[0] - rates[1] * predators) * prey, (rates[3] * prey - rates[2]) * predators]
    )


def by_odeint(slope, start, times, rates):
    return odeint(slope, start, times, rates)


def by_diffrax(slope, start, times, rates):
    import diffrax

    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, z, rates: slope(z, t, rates)),
        diffrax.Tsit5(),
        times[0],
        times[-1],
        0.1,
        start,
        rates,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
    ).ys


def by_fixed_steps(slope, start, times, rates):
    """Runge and Kutta's classic rule, with four steps between two times."""
    size = (times[1] - times[0]) / 4

    def step(z, _):
        first = slope(z, 0, rates)
        second = slope(z + size / 2 * first, 0, rates)
        third = slope(z + size / 2 * second, 0, rates)
        fourth = slope(z + size * third, 0, rates)
        return z + size / 6 * (first + 2 * second + 2 * third + fourth), z

    return jax.lax.scan(step, start, length=4 * len(times))[1][::4]


def lotka_volterra(solve: Callable) -> jaxrs.Model:
    """Eight parameters, with the priors of Carpenter's (2018) case study of hares and lynxes."""

    def slope(t, z):
        return z * (RATES[[0, 3]] * [1, z[0]] - RATES[[1, 2]] * [z[1], 1])

    path = integrate.solve_ivp(slope, (0, TIMES[-1]), START, t_eval=TIMES, rtol=1e-9).y.T
    counts = path * np.random.default_rng(0).lognormal(0, 0.25, path.shape)

    def lognormal(x, centre, scale):
        return norm.logpdf(jnp.log(x), centre, scale) - jnp.log(x)

    def log_prior(p):
        typical = np.array([1, 0.05, 1, 0.05])
        return (
            norm.logpdf(p["rates"], typical, np.array([0.5, 0.05, 0.5, 0.05])).sum()
            + lognormal(p["start"], np.log(10), 1).sum()
            + lognormal(p["sigma"], -1, 1).sum()
        )

    def log_likelihood(p, counts):
        return lognormal(counts, jnp.log(solve(_growth, p["start"], TIMES, p["rates"])), p["sigma"])

    params = {"rates": jaxrs.positive(4), "start": jaxrs.positive(2), "sigma": jaxrs.positive(2)}
    return jaxrs.Model(params, log_prior, log_likelihood, counts)


SOLVED = {
    f"lotka_volterra_{solve.__name__}": functools.partial(lotka_volterra, solve)
    for solve in (by_odeint, by_diffrax)
}


def _poisson_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    y = rng.poisson(np.exp(0.5 + 0.4 * x))

    def log_density(theta):
        mean = theta[0] + theta[1] * x
        return np.sum(y * mean - np.exp(mean)) - theta @ theta / 50

    return log_density, np.array([0.5, 0.4])


def _spectral_line():
    """A Voigt profile on a sloping continuum, with a box for a prior."""
    rng, x = np.random.default_rng(0), np.linspace(-5, 5, 120)

    def flux(level, tilt, depth, centre, width):
        return level + tilt * x - depth * special.voigt_profile(x - centre, width, 0.2)

    truth = np.array([1, 0.02, 0.8, 0.3, 0.6])
    y = flux(*truth) + rng.normal(0, 0.04, len(x))

    def log_density(theta):
        if not (0.2 < theta[2] < 3 and -2 < theta[3] < 2 and 0.1 < theta[4] < 2):
            return -np.inf
        return -0.5 * np.sum(((y - flux(*theta)) / 0.04) ** 2)

    return log_density, truth


def _overdispersed_counts():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(200), rng.normal(size=(200, 6))])
    truth = rng.normal(0, 0.3, 8) + np.eye(8)[0]
    y = rng.poisson(np.exp(X @ truth[:7]) * rng.gamma(size := np.exp(truth[7]), 1 / size, 200))

    def log_density(theta):
        if abs(theta[7]) > 10:
            return -np.inf
        size, logit = np.exp(theta[7]), X @ theta[:7] - theta[7]
        terms = special.gammaln(y + size) - special.gammaln(size) + y * logit
        return np.sum(terms - (y + size) * np.logaddexp(0, logit)) - theta @ theta / 8

    return log_density, truth


# Each gives a log-density of one vector, as emcee takes it, and a point near its mass.
IN_NUMPY = {
    function.__name__[1:]: function
    for function in (_poisson_regression, _spectral_line, _overdispersed_counts)
}
