"""A peer: NumPyro's NUTS in float64 on jaxrs's own log-density, two chains on two cores."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import arviz
import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import jaxrs

CHAINS = 2
WARMUP = 1000


def potential_of(model: jaxrs.Model) -> Any:
    density = model._density()

    def potential(point: jax.Array) -> jax.Array:
        params, log_jacobian = density.layout.constrain(point)
        return -density.log_density(params) - log_jacobian

    return potential


def _chains(kernel: NUTS, draws: int) -> MCMC:
    length = draws // CHAINS
    return MCMC(
        kernel, num_warmup=WARMUP, num_samples=length, num_chains=CHAINS, progress_bar=False
    )


def run(model: jaxrs.Model, dense: bool, draws: int) -> MCMC:
    """What a NumPyro user runs: warm-up and sampling from random starts, compilation included."""
    mcmc = _chains(NUTS(potential_fn=potential_of(model), dense_mass=dense), draws)
    starts = np.random.default_rng(0).uniform(-2, 2, (CHAINS, model._layout.dimension))
    mcmc.run(jax.random.key(0), init_params=jax.numpy.asarray(starts))
    jax.block_until_ready(mcmc.get_samples())
    return mcmc


def run_as_written(function: Any, arguments: dict, dense: bool, draws: int) -> MCMC:
    """The same, on a NumPyro model itself."""
    mcmc = _chains(NUTS(function, dense_mass=dense), draws)
    mcmc.run(jax.random.key(0), **arguments)
    jax.block_until_ready(mcmc.get_samples())
    return mcmc


def constrained(model: jaxrs.Model, points: np.ndarray) -> dict[str, np.ndarray]:
    return jax.device_get(jax.vmap(model._layout.constrain)(points)[0])


def warm(
    model: jaxrs.Model, mcmc: MCMC, seconds: float, arguments: dict | None = None
) -> tuple[float, float]:
    """The smallest bulk ESS a second of the adapted kernel, and its share of divergences.

    `arguments` are those of a NumPyro model that is run as written.
    """

    def step(state: Any, _: None) -> tuple[Any, tuple[jax.Array, jax.Array]]:
        state = mcmc.sampler.sample(state, (), arguments or {})
        if arguments is None:
            return state, (state.z, state.diverging)
        params = mcmc.sampler.postprocess_fn((), arguments)(state.z)
        return state, (model._layout.to_row(params), state.diverging)

    last = jax.device_get(mcmc.last_state)
    length = 1000 if last.num_steps.mean() < 200 else 100  # a poor metric takes minutes otherwise
    advance = jax.jit(lambda state: jax.lax.scan(step, state, length=length))
    states = [
        jax.device_put(jax.tree.map(lambda leaf, chain=chain: leaf[chain], last), device)
        for chain, device in enumerate(jax.devices()[:CHAINS])
    ]
    programs = [advance.lower(state).compile() for state in states]

    def chain(index: int, legs: int) -> tuple[np.ndarray, np.ndarray]:
        state, outputs = states[index], []
        for _ in range(legs):
            state, output = programs[index](state)
            outputs.append(jax.device_get(output))
        return tuple(map(np.concatenate, zip(*outputs, strict=True)))

    def both(legs: int) -> tuple[float, list]:
        start = time.perf_counter()
        with ThreadPoolExecutor(CHAINS) as pool:
            chains = list(pool.map(lambda index: chain(index, legs), range(CHAINS)))
        return time.perf_counter() - start, chains

    runs = [both(1)]
    if runs[0][0] < 10 * seconds:  # a longer leg is steady enough by itself
        runs = [both(int(np.clip(seconds / runs[0][0], 1, 200))) for _ in range(3)]
    elapsed, chains = min(runs, key=lambda timed: timed[0])
    points, diverging = map(np.stack, zip(*chains, strict=True))
    ess = smallest_ess(model, points) if arguments is None else smallest_of_rows(points)
    return ess / elapsed, float(diverging.mean())


def smallest_ess(model: jaxrs.Model, points: np.ndarray) -> float:
    """`points` has the axes (chain, draw, coordinate)."""
    params = constrained(model, np.concatenate(points))
    rows = np.hstack([x.reshape(len(x), -1) for x in params.values()])
    return smallest_of_rows(rows.reshape(*points.shape[:2], -1))


def smallest_of_rows(rows: np.ndarray) -> float:
    varying = [x for x in np.moveaxis(rows, 2, 0) if np.ptp(x) > 1e-12]
    return min(float(arviz.ess(x, method="bulk")) for x in varying)
