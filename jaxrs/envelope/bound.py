"""The one owner of an envelope's bound, which calls on several threads may share."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrs.envelope.cover import Cover
from jaxrs.envelope.ratio import Block
from jaxrs.model.density import Density
from jaxrs.surface.witness import StartAgainError, on_a_trusted_route


class Bound:
    """The latest cover, and any evidence against it, which stays on record until it is mended."""

    def __init__(self, cover: Cover, build: Callable[[Density], Cover] | None) -> None:
        self._cover, self._build = cover, build
        self._offenders: Block | None = None
        self._disputed: tuple[np.ndarray, np.ndarray] | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @property
    def latest(self) -> Cover:
        return self._cover

    def report(self, cover: Cover, block: Block | None) -> None:
        """Record the proposals of `block`, made under `cover`, that are above the bound."""
        if block is None:
            return
        with self._lock:
            above = self._cover.exceeded_by(block.log_ratios, block.lp)
            if cover.ratio is self._cover.ratio and above.any():
                # The worst are kept, so processes that hear of them in any order mend alike.
                known = [] if self._offenders is None else [self._offenders]
                self._offenders = max([*known, block.take(above)], key=lambda b: b.log_ratios.max())

    def compare(self, cover: Cover, rows: np.ndarray, lp: np.ndarray) -> None:
        """Record it if the user's functions dispute `lp`, the kernel's values at some draws."""
        if cover.ratio.target.witness.disagreement(rows, lp, at_draws=True):
            with self._lock:
                if cover.ratio is self._cover.ratio:
                    self._disputed = rows, lp

    def standing(self) -> tuple[Cover, Block | None, bool]:
        """The cover, the proposals known to exceed it, and whether nothing speaks against it."""
        with self._lock:
            return self._cover, self._offenders, self._offenders is self._disputed is None

    def sound(self) -> Cover:
        """A cover that nothing speaks against, mended first if need be."""
        with self._lock:
            try:
                if self._disputed is not None:
                    self._cover.ratio.target.witness.require_agreement(*self._disputed)
                if self._offenders is not None:
                    self._cover = self._cover.mended(self._offenders)
            except StartAgainError as doubt:
                assert self._build is not None
                fresh = on_a_trusted_route(self._build, doubt.safer)
                self._cover = replace(fresh, refits=self._cover.refits + 1)
            self._offenders = self._disputed = None
            return self._cover
