"""A model paired with the user's proposal."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.envelope.ratio import Block, Kernel, Launched, draw_pilot
from jaxrs.errors import ModelError
from jaxrs.evaluation.batched import Batched, Evaluation, map_in_batches, map_in_chunks
from jaxrs.evaluation.cost import measure
from jaxrs.model.density import Definition, Operands
from jaxrs.model.layout import Layout, Params
from jaxrs.model.tracing import abstract_key, abstract_params, result_shape, trace
from jaxrs.proposals.user import Proposal
from jaxrs.runtime.callbacks import exclusive_if
from jaxrs.runtime.compilation import Program
from jaxrs.runtime.devices import Devices, Stage
from jaxrs.runtime.streams import Stream, block_key
from jaxrs.target.target import Target

# Far out, log f̃ and log q̃ are huge and their difference is mostly rounding. The search takes this
# share of |log q̃| off, or it would climb the noise.
_ROUNDING = 4e-15
_SCORED_TOGETHER = 4096


class PairedPrograms:
    """The compiled programs of a model with `family(knobs)`. Data and knobs are inputs."""

    def __init__(
        self,
        definition: Definition,
        family: Callable[[Any], Proposal],
        operands: Operands,
        knobs: Any,
    ) -> None:
        self.definition, self.family, layout = definition, family, definition.layout
        with jax.enable_x64():
            _check(family, knobs, layout)
            sampler = jax.make_jaxpr(lambda key: family(knobs).sample(key))(abstract_key())
        self.search = Batched(self._search_value, definition, (operands, knobs, np.float64(0)))
        self.runs_alone = self.search.cost.runs_alone or measure(sampler.jaxpr).runs_alone
        self.stage = Stage(self._propose)
        self.log_proposal = Program(jax.vmap(self._log_proposal_at, in_axes=(0, None)))

    def log_proposal_of(self, params: Params, knobs: Any) -> jax.Array:
        params = self.definition.layout.in_order(params)
        return jnp.asarray(self.family(knobs).log_prob(params), jnp.float64)

    def log_ratio(self, params: Params, operands: Any, knobs: Any) -> tuple[jax.Array, ...]:
        """The log-ratio, the model's log-density and the proposal's."""
        lp = self.definition.log_density(params, operands)
        log_q = self.log_proposal_of(params, knobs)
        difference = jnp.where(jnp.isnan(log_q), jnp.inf, lp - log_q)
        undefined = jnp.where(lp == -jnp.inf, lp, jnp.nan)
        return jnp.where(jnp.isfinite(lp), difference, undefined), lp, log_q

    def _search_value(
        self, point: jax.Array, inputs: tuple[Operands, Any, jax.Array]
    ) -> Evaluation:
        operands, knobs, negligible = inputs
        params, _ = self.definition.layout.constrain(point)
        value, lp, log_q = self.log_ratio(params, operands, knobs)
        value -= jnp.where(jnp.isfinite(log_q), _ROUNDING * jnp.abs(log_q), 0.0)
        value = jnp.where((value == jnp.inf) & (lp < negligible), -jnp.inf, value)
        return Evaluation(value, lp, self.definition.layout.to_row(params))

    def _log_proposal_at(self, point: jax.Array, knobs: Any) -> jax.Array:
        params, log_jacobian = self.definition.layout.constrain(point)
        log_q = self.log_proposal_of(params, knobs) + log_jacobian
        return jnp.where(self.definition.layout.contains(params), log_q, -jnp.inf)

    def _propose(
        self, accelerated: bool, indices: jax.Array, shared: Any
    ) -> tuple[Block, jax.Array]:
        (operands, knobs), key_data = shared
        layout, sizes = self.definition.layout, self.search.sizes

        def judge(row: jax.Array) -> tuple[jax.Array, ...]:
            params = layout.from_rows(row)
            log_ratio, lp, _ = self.log_ratio(params, operands, knobs)
            inside = layout.contains(params) & jnp.all(layout.to_row(params) == row)
            point = jnp.where(inside, layout.unconstrain(params), jnp.nan)
            log_ratio = jnp.where(inside, log_ratio, -jnp.inf)
            return point, row, lp, jnp.where(jnp.isnan(row).any(), jnp.nan, log_ratio)

        def throw(index: jax.Array) -> tuple[jax.Array, jax.Array]:
            keys = jax.random.split(block_key(key_data, index), sizes.block + 1)
            sample = self.family(knobs).sample
            rows = jax.vmap(lambda key: layout.to_row(sample(key)))(keys[1:])
            return rows, jax.random.uniform(keys[0], (sizes.block,), jnp.float64)

        rows, uniforms = jax.vmap(throw)(indices)
        chunk = sizes.wide_chunk if accelerated else sizes.chunk
        columns = map_in_chunks(judge, rows.reshape(-1, layout.size), chunk)
        block = Block._make((*columns, jnp.log(1 - uniforms.ravel())))
        return block, jnp.isnan(rows).any(axis=(1, 2))


def _check(family: Callable[[Any], Proposal], knobs: Any, layout: Layout) -> None:
    def sample(knobs: Any, key: jax.Array) -> Any:
        return family(knobs).sample(key)

    def log_prob(knobs: Any, values: list[Any]) -> Any:
        return family(knobs).log_prob(layout.named(values))

    _, drawn = trace("The proposal's sample(key)", sample, layout, knobs, abstract_key())
    layout.check(drawn, "The result of the proposal's sample(key)")
    for name, support in zip(layout.names, layout.supports, strict=True):
        dtype = np.dtype(drawn[name].dtype)
        if dtype.kind in "biu" and not support.discrete:
            raise ModelError(
                f"The proposal draws whole numbers for {name!r}, whose support is {support}. "
                "Declare it with jaxrs.integer(low, high), or propose from a density."
            )
        if dtype.kind == "f" and dtype.itemsize < 8 and not support.discrete:
            warnings.warn(
                f"The proposal draws {name!r} in {dtype}, so the draws are no finer than that. "
                "Leave dtypes out of sample(key) and it will run in float64.",
                stacklevel=2,
            )
    _, result = trace("The proposal's log_prob", log_prob, layout, knobs, abstract_params(layout))
    if shape := result_shape("The proposal's log_prob", result):
        raise ModelError(
            f"The proposal's log_prob must return a scalar; got shape {shape}. Sum it."
        )


@dataclass(frozen=True, eq=False)
class UserRatio:
    target: Target
    programs: PairedPrograms
    knobs: Any
    normalized: bool
    # Where the model's log-density is below this, a proposal density of zero is just underflow.
    negligible: float = -np.inf
    # The search keeps integers inside these limits, beyond which users' arithmetic wraps around.
    horizon: tuple[Any, Any] = (-np.inf, np.inf)
    on_host = False

    @classmethod
    def of(cls, target: Target, proposal: Proposal, *settings: Any) -> "UserRatio":
        definition = target.density.definition
        key, programs = definition.programs.get("user", (None, None))
        if key is not proposal:  # only the latest is kept, so memory stays flat
            programs = PairedPrograms(definition, lambda _: proposal, target.operands, ())
            definition.programs["user"] = proposal, programs
        return cls(target, programs, (), *settings)

    def __reduce__(self) -> tuple[Any, ...]:
        settings = self.normalized, self.negligible, self.horizon
        return UserRatio.of, (self.target, self.programs.family(self.knobs), *settings)

    @property
    def block_size(self) -> int:
        return self.programs.search.sizes.block

    @property
    def _target(self) -> Target:
        inputs = (self.target.operands, self.knobs, np.float64(self.negligible))
        return replace(self.target, batched=self.programs.search, operands=inputs, inverse=None)

    def _within_horizon(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        beyond = ((points < self.horizon[0]) | (points > self.horizon[1])).any(axis=1)
        return np.where(beyond, -np.inf, values)

    @property
    def runs_alone(self) -> bool:
        return self.programs.runs_alone

    def kernel(self, devices: Devices) -> Kernel:
        inputs = devices.copy_to_each((self.target.operands, self.knobs))

        def launch(key_data: np.ndarray, indices: np.ndarray) -> Launched:
            with exclusive_if(self.runs_alone):
                block, broken = self.programs.stage.launch(devices, indices, (inputs, key_data))
                if np.asarray(broken).any():
                    raise ModelError("The proposal's sample(key) gave NaN. Check its parameters.")
                return Launched(jax.block_until_ready(block))

        return launch

    def pilot(self, stream: Stream, count: int) -> Block:
        return draw_pilot(self.kernel(Devices.default()), self.block_size, stream, count)

    def evaluate(self, points: np.ndarray) -> Evaluation:
        evaluation = self._target.evaluate(points)
        return evaluation._replace(value=self._within_horizon(points, evaluation.value))

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.evaluate(points).value

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = self._target.gradients(points)
        return self._within_horizon(points, values), gradients

    def log_proposal(self, points: np.ndarray) -> np.ndarray:
        with exclusive_if(self.programs.runs_alone):
            return map_in_batches(
                lambda batch: self.programs.log_proposal(batch, self.knobs),
                points,
                _SCORED_TOGETHER,
            )

    def trace(self, params: Params) -> jax.Array:
        return self.programs.log_ratio(self._typed(params), self.target.operands, self.knobs)[0]

    def trace_proposal(self, params: Params) -> jax.Array:
        return self.programs.log_proposal_of(self._typed(params), self.knobs)

    def _typed(self, params: Params) -> Params:
        return self.target.layout.from_rows(self.target.layout.to_row(params))
