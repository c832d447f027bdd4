"""The contract between a proposal paired with a model, and the code that bounds and samples it."""

from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxrs.density.batched import Evaluation
from jaxrs.density.surface import Surface
from jaxrs.model.layout import Params
from jaxrs.search.types import Objective
from jaxrs.streams import Stream


class Block(NamedTuple):
    """Proposals and all that is needed to judge them, one row each."""

    points: np.ndarray  # in the coordinates that ascents use
    rows: np.ndarray
    lp: np.ndarray
    log_ratios: np.ndarray
    log_uniforms: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Block":
        return Block(*(column[index] for column in self))


class Squeezed(NamedTuple):
    """A block of which most proposals were decided by proved limits, with no evaluation."""

    rows: np.ndarray
    accepted: np.ndarray  # a mask
    undecided: np.ndarray  # places in the block
    evaluated: Block | None  # the proposals at those places


class Ratio(Objective, Protocol):
    """log f̃ − log q̃. As an Objective it is a function of points."""

    @property
    def target(self) -> Surface:
        """log f̃, on the same points."""

    @property
    def block_size(self) -> int: ...

    @property
    def normalized(self) -> bool:
        """Whether q̃ integrates to one, so that the mean ratio is the evidence."""

    def propose(self, key_data: np.ndarray, index: int) -> Block:
        """Block number `index` of a stream. It is pure, and safe to call from several threads."""

    def evaluate(self, points: np.ndarray) -> Evaluation:
        """The log-ratio at points, with the model's log-density and the parameters there."""

    def trace(self, params: Params) -> jax.Array:
        """The log-ratio as a JAX function of the parameters."""

    def trace_proposal(self, params: Params) -> jax.Array:
        """log q̃ on the parameters' own scale, as a JAX function."""


def pilot(ratio: Ratio, stream: Stream, count: int) -> Block:
    """At least `count` proposals for fitting. They are never returned as draws."""
    blocks = [ratio.propose(stream.key_data(), i) for i in range(-(-count // ratio.block_size))]
    return Block(*map(np.concatenate, zip(*blocks, strict=True)))
