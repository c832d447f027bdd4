"""A peer: BlackJAX's NUTS in float64, adapted on one chain and then vectorised over many."""

import time
from concurrent.futures import ThreadPoolExecutor

import blackjax
import jax
import numpy as np

import jaxrs
from benchmarks.nuts import WARMUP, potential_of, smallest_ess
from jaxrs.runtime.lapack import split_lapack_batches

WIDTHS = (16, 64)  # chains on each core; the better is reported
LEG = 125
THREADS = 2


class ManyChains:
    def __init__(self, model: jaxrs.Model, dense: bool) -> None:
        potential, self._model = potential_of(model), model

        def log_density(point: jax.Array) -> jax.Array:
            return -potential(point)

        start = np.random.default_rng(0).uniform(-2, 2, model._layout.dimension)
        adaptation = blackjax.window_adaptation(blackjax.nuts, log_density, not dense)
        adapt = jax.jit(lambda key: adaptation.run(key, jax.numpy.asarray(start), WARMUP)[0])
        self._state, tuned = adapt(jax.random.key(0))
        kernel = blackjax.nuts(log_density, **tuned)

        def step(states: object, key: jax.Array) -> tuple:
            states, _ = jax.vmap(kernel.step)(jax.random.split(key, len(states.position)), states)
            return states, states.position

        def leg(states: object, key: jax.Array) -> tuple:
            return jax.lax.scan(step, states, jax.random.split(key, LEG))

        self._leg = jax.jit(split_lapack_batches(leg, jax.default_backend()))  # or it could hang

    def _run(self, width: int, legs: int) -> np.ndarray:
        def chains(seed: int) -> np.ndarray:
            states = jax.tree.map(lambda x: np.stack([np.asarray(x)] * width), self._state)
            paths = []
            for leg in range(legs):
                states, path = self._leg(states, jax.random.key(2 * leg + seed))
                states = jax.device_get(states)
                paths.append(np.asarray(path))
            return np.concatenate(paths).swapaxes(0, 1)

        with ThreadPoolExecutor(THREADS) as pool:
            return np.concatenate(list(pool.map(chains, range(THREADS))))

    def draw(self, count: int) -> np.ndarray:
        return self._run(WIDTHS[0], -(-count // (WIDTHS[0] * THREADS * LEG)))

    def warm(self, seconds: float) -> float:
        """The smallest bulk ESS a second."""

        def timed(width: int, legs: int) -> tuple[float, np.ndarray]:
            start = time.perf_counter()
            points = self._run(width, legs)
            return time.perf_counter() - start, points

        rates = []
        for width in WIDTHS:
            if width != WIDTHS[0]:
                timed(width, 1)
            legs = int(np.clip(seconds / timed(width, 1)[0], 2, 30))
            elapsed, points = min((timed(width, legs) for _ in range(2)), key=lambda run: run[0])
            rates.append(smallest_ess(self._model, points) / elapsed)
        return max(rates)
