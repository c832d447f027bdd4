"""Advancing many chains in short compiled legs, so that the host can tune, report and stop."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.evaluation.batched import map_in_batches
from jaxrs.mcmc.transitions import Transition
from jaxrs.model.density import Operands
from jaxrs.runtime.callbacks import exclusive_if
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.deadline import check_deadline
from jaxrs.runtime.host import map_on_all_cores
from jaxrs.runtime.streams import Stream, block_key
from jaxrs.target.target import Target

Build = Callable[[Any, Any], Transition]
LONGEST_LEG, _FEW = 32, 8


def _run_leg(
    build: Build,
    position: jax.Array,
    chain: jax.Array,
    key_data: jax.Array,
    length: jax.Array,
    operands: Operands,
    tuning: Any,
) -> tuple[jax.Array, dict[str, jax.Array]]:
    transition, key = build(operands, tuning), block_key(key_data, chain)
    step = jax.jit(transition.step)  # traced once, for its shapes and for the loop

    def advance(index: jax.Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state, stats = step(jax.random.fold_in(key, index), carry[0])
        new = (state.position, stats)
        return state, jax.tree.map(lambda all_, one: all_.at[index].set(one), carry[1], new)

    state = transition.init(position)
    shapes = (position, jax.eval_shape(step, key, state)[1])
    blank = jax.tree.map(lambda x: jnp.zeros((LONGEST_LEG, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, length, advance, (state, blank))[1]


def _run_group(build: Build, positions: jax.Array, chains: jax.Array, *shared: Any) -> Any:
    leg = functools.partial(_run_leg, build)
    if len(chains) == 1:  # under vmap, both branches of every choice would be run
        return jax.tree.map(lambda x: x[None], leg(positions[0], chains[0], *shared))
    return jax.vmap(lambda *own: leg(*own, *shared))(positions, chains)


class Chains:
    """`build(operands, tuning)` gives the transition. Its program is kept if it has a `name`."""

    def __init__(self, build: Build, target: Target, count: int, name: str | None = None) -> None:
        # Many chains are vectorised in groups, and groups run on separate cores.
        group = min(-(-count // 2), target.batched.sizes.gradient)
        self._target, self.group = target, group if count > _FEW else 1
        self._program = Program(functools.partial(_run_group, build), Use.BOTH)
        if name is not None:
            self._program = target.batched.programs.setdefault(name, self._program)

    def advance(
        self, positions: np.ndarray, stream: Stream, length: int, tuning: Any
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The next `length` positions of each chain, and their statistics."""
        check_deadline()
        key_data, target = stream.key_data(), self._target

        def run(chains: np.ndarray) -> Any:
            with exclusive_if(target.batched.cost.runs_alone):
                return self._program(
                    positions[chains], chains, key_data, length, target.operands, tuning
                )

        chains = np.arange(len(positions))
        shares = [chains[start : start + self.group] for start in range(0, len(chains), self.group)]
        results = map_on_all_cores(lambda share: map_in_batches(run, share, self.group), shares)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:, :length], *results)
