"""The one owner of an envelope's bound, which calls on several threads may share."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrs.envelope.ratio import Block, Ratio
from jaxrs.envelope.state import EnvelopeState
from jaxrs.model.density import Density

# From a state and what speaks against it: proposals above its bound, or a safer density.
Mend = Callable[[EnvelopeState, Block | Density], EnvelopeState]


class Bound:
    """The latest state, and any evidence against it, which stays on record until it is mended."""

    def __init__(self, state: EnvelopeState, mend: Mend) -> None:
        self._state, self._mend = state, mend
        self._safer: Density | None = None
        self._offenders: Block | None = None
        self._disputed: tuple[np.ndarray, np.ndarray] | None = None
        self._agreed: Ratio | None = None  # the latest whose draws the user's functions agreed with
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return vars(self) | {"_lock": None, "_agreed": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @property
    def latest(self) -> EnvelopeState:
        return self._state

    def report(self, state: EnvelopeState, block: Block | None) -> None:
        """Record the proposals of `block`, made under `state`, that are above the bound."""
        if block is None:
            return
        with self._lock:
            above = self._state.exceeded_by(block.log_ratios, block.lp)
            if state.ratio is self._state.ratio and above.any():
                # The worst are kept, so processes that hear of them in any order mend alike.
                known = [] if self._offenders is None else [self._offenders]
                self._offenders = max([*known, block.take(above)], key=lambda b: b.log_ratios.max())

    def compare(self, state: EnvelopeState, rows: np.ndarray, lp: np.ndarray) -> None:
        """Record it if the user's functions dispute `lp`, the kernel's values at some draws."""
        reference = state.ratio.target.reference
        is_close = state.bracket is not None and reference.agrees_closely(rows, lp)
        if not is_close and reference.disagreement(rows, lp, at_draws=True):
            with self._lock:
                if state.ratio is self._state.ratio:
                    self._disputed = rows, lp
        else:
            self._agreed = state.ratio

    def has_agreed(self, state: EnvelopeState) -> bool:
        return self._agreed is state.ratio

    def doubt(self, state: EnvelopeState, safer: Density) -> None:
        with self._lock:
            if state.ratio is self._state.ratio:
                self._safer = safer

    def standing(self) -> tuple[EnvelopeState, Block | None, bool]:
        """The state, the proposals known to exceed it, and whether nothing speaks against it."""
        with self._lock:
            return (
                self._state,
                self._offenders,
                self._offenders is self._disputed is self._safer is None,
            )

    def sound(self) -> EnvelopeState:
        """A state that nothing speaks against, mended first if need be."""
        with self._lock:
            reference, safer = self._state.ratio.target.reference, self._safer
            if self._disputed is not None:
                safer = reference.safer_if_disputed(*self._disputed) or safer
            if (fault := safer or self._offenders) is not None:
                self._state = self._mend(self._state, fault)
            self._offenders = self._disputed = self._safer = None
            return self._state
