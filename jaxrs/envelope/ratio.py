"""The contract between a proposal paired with a model, and the code that bounds and samples it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxrs.evaluation.batched import Evaluation
from jaxrs.model.layout import Params
from jaxrs.optimize.types import Objective
from jaxrs.runtime.deadline import check_deadline
from jaxrs.runtime.devices import Devices
from jaxrs.runtime.streams import Stream
from jaxrs.target.target import Target


class Block(NamedTuple):
    """Proposals and all that is needed to judge them, one row each."""

    points: np.ndarray  # in the coordinates that ascents use
    rows: np.ndarray
    lp: np.ndarray
    log_ratios: np.ndarray
    log_uniforms: np.ndarray

    def take(self, index: Any) -> "Block":
        return Block(*(column[index] for column in self))


class Launched(NamedTuple):
    """Whole blocks, end to end, which may still be on their devices."""

    columns: Block
    log_q: Any = None  # if this has yet to be taken off the log-ratios

    def block(self) -> Block:
        if self.log_q is None:
            return self.columns
        return self.columns._replace(log_ratios=self.columns.log_ratios - self.log_q)


# From the words of a key and the indices of blocks. It is pure, and safe on several threads.
Kernel = Callable[[np.ndarray, np.ndarray], Launched]


class Completed(NamedTuple):
    """Accepted proposals, with their groups drawn."""

    rows: np.ndarray
    lp: np.ndarray
    error: float  # the greatest of their brackets' half-widths, in the log
    offenders: Block | None  # those in which some group was above its bound
    lp_error: float = 0.0  # likewise for `lp`, if it is from tables
    log_chances: np.ndarray | None = None  # of being kept, if the groups have a say in that


class Bracketed(NamedTuple):
    """A block of proposals, with cheap limits on each one's chance of acceptance."""

    rows: np.ndarray  # there may be none, if `complete` gives them
    uniforms: np.ndarray  # above 0, up to 1
    floors: np.ndarray
    ceilings: np.ndarray
    evaluate: Callable[[np.ndarray], Block]  # the proposals at some places, by the exact density
    lp: Any = None  # the middle of the bracket, if it gives one
    lp_errors: Any = None  # half its width
    complete: Callable[[np.ndarray], Completed] | None = None  # if the rows have groups to be drawn
    second_log_uniforms: np.ndarray | None = None  # if that gives `log_chances`

    def contradict(self, places: np.ndarray, evaluated: Block, log_bound: float) -> np.ndarray:
        """Which of the evaluated proposals lie outside their limits."""
        chances = np.fmax(np.exp(evaluated.log_ratios - log_bound), 0)
        rounding = 1e-12 + 1e-15 * abs(log_bound) * chances
        return (chances < self.floors[places] - rounding) | (
            chances > self.ceilings[places] + rounding
        )


class Ratio(Objective, Protocol):
    """log f̃ − log q̃. As an Objective it is a function of points."""

    @property
    def target(self) -> Target:
        """log f̃, on the same points."""

    @property
    def block_size(self) -> int: ...

    @property
    def normalized(self) -> bool:
        """Whether q̃ integrates to one, so that the mean ratio is the evidence."""

    @property
    def runs_alone(self) -> bool:
        """Whether two of its blocks must not run at once on a CPU."""

    @property
    def on_host(self) -> bool:
        """Whether the host makes its proposals."""

    def kernel(self, devices: Devices) -> Kernel: ...

    def pilot(self, stream: Stream, count: int) -> Block:
        """`count` proposals, on the host."""

    def evaluate(self, points: np.ndarray) -> Evaluation:
        """The log-ratio at points, with the model's log-density and the parameters there."""

    def trace(self, params: Params) -> jax.Array:
        """The log-ratio as a JAX function of the parameters."""

    def trace_proposal(self, params: Params) -> jax.Array:
        """log q̃ on the parameters' own scale, as a JAX function."""


def draw_pilot(kernel: Kernel, block_size: int, stream: Stream, count: int) -> Block:
    blocks = []
    for indices in np.arange(-(-count // block_size), dtype=np.uint32)[:, None]:
        check_deadline()
        blocks.append(jax.tree.map(np.asarray, kernel(stream.key_data(), indices)).block())
    return Block(*map(np.concatenate, zip(*blocks, strict=True))).take(slice(count))


def judge_whole_blocks(bracket: Callable[[np.ndarray, int], Bracketed]) -> Kernel:
    """The kernel that evaluates every proposal, one block at a time."""

    def launch(key_data: np.ndarray, indices: np.ndarray) -> Launched:
        block = bracket(key_data, int(indices.item()))
        return Launched(block.evaluate(np.arange(len(block.uniforms))))

    return launch
