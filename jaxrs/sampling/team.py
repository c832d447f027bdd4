"""Sharing a run among the processes of `jax.distributed`.

Each process fits the same envelope, evaluates its share of the blocks, and receives the verdicts on
all of them. So each takes the same steps as a lone process would, raises of the bound included.
Every exchange opens with a header of one shape, which checks that, and can announce a stop.
After a stop they meet once more, so that all know of any proposal that exceeded the bound.
"""

import contextlib
import enum
import io
import zlib
from collections import deque
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrs.envelope.bound import Bound
from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.envelope.ratio import Block
from jaxrs.errors import FaultError
from jaxrs.runtime.deadline import OutOfTimeError
from jaxrs.sampling.ledger import Accepted
from jaxrs.sampling.pipeline import Pipeline
from jaxrs.sampling.verdicts import Judge, Verdict

_BLOCKS_PER_EXCHANGE = 64  # from each process, at most


class PeerLostError(Exception):
    """Unwinds to the public function, which reports it with the draws so far."""


class _State(enum.IntEnum):
    WORKING = enum.auto()
    FINISHED = enum.auto()
    OUT_OF_TIME = enum.auto()
    FAILED = enum.auto()


def _unchanged(array: jax.Array) -> jax.Array:
    return array


class Team:
    """The processes that own some devices."""

    def __init__(self, devices: tuple[Any, ...]) -> None:
        speakers = dict(sorted({device.process_index: device for device in devices}.items()))
        self.processes, self._speakers = list(speakers), list(speakers.values())
        self.rank = self.processes.index(jax.process_index(devices[0].platform))
        self._in_step = len(speakers) > 1  # whether the others will answer a header
        self._stopping = False  # whether all have heard of a stop
        self.bound: Bound | None = None  # once there is one

    def pipeline(self, judge: Judge, facts: Any) -> "Pipeline | _SharedPipeline":
        """`facts` are what, besides the envelope's state, must be equal in every process."""
        return Pipeline(judge) if len(self.processes) == 1 else _SharedPipeline(self, judge, facts)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """However this process leaves, the others are told, so none waits for ever."""
        try:
            yield
            if self._in_step:
                self._headers(_State.FINISHED, 0, 0)
        except BaseException as error:
            with contextlib.suppress(PeerLostError):
                if self._in_step:
                    state = (
                        _State.OUT_OF_TIME if isinstance(error, OutOfTimeError) else _State.FAILED
                    )
                    self._gather(np.array([state, 0, 0], np.uint32))
                    self._stopping = True
                if self._stopping:
                    self._share_offenders()
            raise

    def _share_offenders(self) -> None:
        """A block that exceeds the bound may not have been sent yet, but it spoils all draws."""
        message, mark = b"", 0
        if self.bound is not None:
            state, offenders, _ = self.bound.standing()
            mark = zlib.crc32(np.array([state.refits, *state.pilot], float).tobytes())
            message = _encode([Verdict(Accepted(np.empty(0)), WeightSums(), offenders)])
        lengths, marks = self._gather(np.array([len(message), mark], np.uint32)).T
        for theirs, other in zip(self._messages(message, lengths), marks, strict=True):
            if self.bound is not None and other == mark:
                for verdict in _decode(theirs):
                    self.bound.report(state, verdict.highest)

    def exchange(self, message: bytes, fingerprint: int) -> list[bytes]:
        """Every process's message."""
        messages = self._messages(message, self._headers(_State.WORKING, len(message), fingerprint))
        self._in_step = True
        return messages

    def _messages(self, message: bytes, lengths: np.ndarray) -> list[bytes]:
        size = 1 << 2 * -(-int(lengths.max()).bit_length() // 2)  # few shapes, so few compilations
        rows = self._gather(np.frombuffer(message.ljust(size), np.uint8))
        return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]

    def _headers(self, state: _State, length: int, fingerprint: int) -> np.ndarray:
        states, lengths, prints = self._gather(np.array([state, length, fingerprint], np.uint32)).T
        self._stopping = bool(np.isin(states, [_State.OUT_OF_TIME, _State.FAILED]).any())
        if (states == _State.OUT_OF_TIME).any():
            raise OutOfTimeError
        if (failed := states == _State.FAILED).any():
            raise PeerLostError(f"Process {self.processes[failed.argmax()]} stopped on an error")
        if (differs := (states != state) | (prints != fingerprint)).any():
            raise FaultError(
                f"Process {self.processes[differs.argmax()]} disagrees with this one about the "
                "envelope or the draws wanted. Processes that share a call need the same key, "
                "model, data and arguments, the same versions and the same kind of hardware. To "
                "let each work alone, pass devices=jax.local_devices()."
            )
        return lengths

    def _gather(self, row: np.ndarray) -> np.ndarray:
        self._in_step = False
        mesh = Mesh(np.array(self._speakers), ("processes",))
        whole = jax.make_array_from_single_device_arrays(
            (len(self._speakers), len(row)),
            NamedSharding(mesh, PartitionSpec("processes")),
            [jax.device_put(row[None], self._speakers[self.rank])],
        )
        gather = jax.jit(_unchanged, out_shardings=NamedSharding(mesh, PartitionSpec()))
        try:
            return np.asarray(gather(whole).addressable_data(0))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            raise PeerLostError(f"Another process could not be reached ({error})") from error


def _encode(verdicts: list[Verdict]) -> bytes:
    buffer = io.BytesIO()
    for accepted, weight_sums, highest, undefined, *errors in verdicts:
        columns = [column for column in accepted if column is not None]
        counts = [len(columns), len(highest or ())]
        for array in (counts, *columns, *(highest or ()), (*weight_sums, *errors), undefined):
            np.save(buffer, array)
    return buffer.getvalue()


def _decode(message: bytes) -> Iterator[Verdict]:
    buffer = io.BytesIO(message)
    while buffer.tell() < len(message):
        accepted, highest = ([np.load(buffer) for _ in range(count)] for count in np.load(buffer))
        proposals, *numbers = np.load(buffer).tolist()
        block = Block(*highest) if highest else None
        weight_sums, errors = WeightSums(int(proposals), *numbers[:2]), numbers[2:]
        yield Verdict(Accepted(*accepted), weight_sums, block, np.load(buffer), *errors)


class _SharedPipeline:
    """Blocks are dealt to the processes in turn."""

    def __init__(self, team: Team, judge: Judge, facts: Any) -> None:
        self._team, self._judge, self._facts = team, judge, facts
        self._own = Pipeline(judge, team.rank, len(team.processes))
        self._exchanged = 0
        self._unsent: list[Verdict] = []
        self._ready: deque[Verdict] = deque()

    def peek(self, planned: int) -> Verdict:
        if not self._ready:
            size, state = len(self._team.processes), self._judge.state
            indices = range(self._exchanged, planned)[: size * _BLOCKS_PER_EXCHANGE]
            for _ in indices[(self._team.rank - indices.start) % size :: size]:
                self._unsent.append(self._own.peek(planned))
                self._own.advance()
            # The pilot's sums change with any change in the model, the data or the proposal.
            agreed = np.array([state.log_bound, *state.pilot, *self._facts, indices.stop], float)
            messages = self._team.exchange(_encode(self._unsent), zlib.crc32(agreed.tobytes()))
            shares = list(map(_decode, messages))
            self._ready.extend(next(shares[index % size]) for index in indices)
            self._exchanged, self._unsent = indices.stop, []
        return self._ready[0]

    def advance(self) -> None:
        self._ready.popleft()

    def close(self) -> list[Verdict]:
        return [*self._ready, *self._unsent, *self._own.close()]
