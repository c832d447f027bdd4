"""Markov kernels behind one contract: BlackJAX's in whitened coordinates, or the user's own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrs.errors import ModelError
from jaxrs.evaluation.batched import Batched
from jaxrs.mcmc.metric import Metric
from jaxrs.model.density import Definition, Operands
from jaxrs.runtime.arguments import read_finite_number, read_whole_number
from jaxrs.runtime.derivatives import differentiate

Stats = dict[str, jax.Array]
_MOST_LEAPFROGS = 256
_STEP = 1e-4  # of a difference, in posterior scales


class Tuning(NamedTuple):
    metric: Metric
    step_size: float


class Transition(NamedTuple):
    init: Callable[[jax.Array], Any]  # from a position to a state that has a `.position`
    step: Callable[[jax.Array, Any], tuple[Any, Stats]]


class Recipe(NamedTuple):
    target_acceptance: float
    stride: int  # steps of a pilot chain between updates of the tuning
    legs: int = 200  # of that many steps, in all the tuning

    def overridden(self, tune: Any, target_accept: Any) -> "Recipe":
        """By a user's arguments, unless they are None."""
        recipe = self
        if tune is not None:
            recipe = recipe._replace(legs=-(-read_whole_number("tune", tune, 0) // self.stride))
        if target_accept is not None:
            if not 0 < (rate := read_finite_number("target_accept", target_accept)) < 1:
                raise ModelError(f"target_accept must lie between 0 and 1; got {rate:g}.")
            recipe = recipe._replace(target_acceptance=rate)
        return recipe


RECIPES = {
    "nuts": Recipe(0.8, 2),
    "hmc": Recipe(0.8, 2),
    "mala": Recipe(0.57, 8),
    "rwm": Recipe(0.3, 32),
}


def _whitened_log_density(
    batched: Batched, operands: Operands, metric: Metric
) -> Callable[..., Any]:
    def value(position: jax.Array) -> jax.Array:
        log_density = batched.function(metric.place(position), operands).value
        return jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)

    def forward(position: jax.Array) -> tuple[jax.Array, jax.Array]:
        if batched.by_differences:
            log_densities = jax.vmap(value)(
                position + _STEP * jnp.eye(len(position) + 1, len(position), -1)
            )
            gradient, log_density = (log_densities[1:] - log_densities[0]) / _STEP, log_densities[0]
        else:
            gradient, log_density = differentiate(lambda at: (value(at),) * 2, position)
        # The Metropolis step makes any force valid, so a NaN gradient need not stop a chain.
        return log_density, jnp.where(jnp.isfinite(gradient), gradient, 0.0)

    log_density = jax.custom_vjp(value)
    log_density.defvjp(forward, lambda gradient, cotangent: (cotangent * gradient,))
    return log_density


def make_built_in(name: str, batched: Batched, operands: Operands, tuning: Tuning) -> Transition:
    import blackjax

    log_density = _whitened_log_density(batched, operands, tuning.metric)
    size, unit_mass = tuning.step_size, jnp.ones(len(tuning.metric.centre))

    def algorithm(key: jax.Array | None) -> Any:
        if name == "nuts":
            return blackjax.nuts(log_density, size, unit_mass)
        if name == "hmc":
            # A random length, up to half a turn of a normal's orbit, cannot resonate with it.
            longest = jnp.clip(jnp.pi / size, 2, _MOST_LEAPFROGS).astype(int)
            length = 1 if key is None else jax.random.randint(key, (), 1, longest + 1)
            return blackjax.hmc(log_density, size, unit_mass, length)
        if name == "mala":
            return blackjax.mala(log_density, size**2 / 2)
        return blackjax.additive_step_random_walk.normal_random_walk(log_density, size * unit_mass)

    def step(key: jax.Array, state: Any) -> tuple[Any, Stats]:
        length_key, step_key = jax.random.split(key)
        before, (state, info) = state, algorithm(length_key).step(step_key, state)
        stats = {"acceptance_rate": jnp.nan_to_num(info.acceptance_rate)}
        if name != "rwm":
            stats["gradient"] = state.logdensity_grad
        if name in ("nuts", "hmc"):
            stats["diverging"], stats["energy"] = info.is_divergent, info.energy
            stats["n_steps"] = info.num_integration_steps
        if name == "hmc":  # BlackJAX reports the proposal's energy, even if it was rejected
            unmoved = info.momentum @ info.momentum / 2 - before.logdensity
            stats["energy"] = jnp.where(info.is_accepted, info.energy, unmoved)
        if name == "nuts":
            stats["tree_depth"] = info.num_trajectory_expansions
        return state, stats

    return Transition(algorithm(None).init, step)


class _UserState(NamedTuple):
    position: jax.Array


def wrap_users_kernel(
    kernel: Callable[..., Any], definition: Definition, operands: Any
) -> Transition:
    """Its positions are rows: parameters on their own scale."""
    layout = definition.layout

    def log_density(params: Any) -> jax.Array:
        return definition.log_density(params, operands)

    def step(key: jax.Array, state: _UserState) -> tuple[Any, Stats]:
        params = kernel(key, layout.from_rows(state.position), log_density)
        layout.check(params, "The result of kernel(key, params, log_density)")
        row = layout.to_row(jax.tree.map(jnp.asarray, params))
        return _UserState(row), {"lp": log_density(params)}

    return Transition(_UserState, step)
