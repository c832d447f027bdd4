"""The modes of one density, as a fit holds them, and the errors that a search for them ends in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.errors import FaultError
from jaxrs.optimize.executors import OnHost
from jaxrs.optimize.laplace import Ending, Laplace, refine_modes
from jaxrs.optimize.mode_table import HEAVY_SHARE, ModeTable
from jaxrs.optimize.types import Whitening
from jaxrs.target.target import Target

_MOST_ADDED = 64


class Mode(NamedTuple):
    whitening: Whitening
    log_density: float
    status: Ending = Ending.SETTLED

    @property
    def settled(self) -> bool:
        return self.status == Ending.SETTLED

    @property
    def log_mass(self) -> float:
        """Laplace's estimate, less a constant that all modes share."""
        return self.log_density + float(np.linalg.slogdet(self.whitening.basis)[1])


def count_heavy(modes: Sequence[Mode]) -> int:
    shares = scipy.special.softmax([mode.log_mass for mode in modes])
    return int(np.count_nonzero(shares > HEAVY_SHARE))


def list_modes(modes: Laplace) -> list[Mode]:
    """Those of the first data set."""
    rows = zip(*(column[0] for column in modes), strict=True)
    return [
        Mode(Whitening(centre.copy(), basis.copy()), float(log_density), Ending(status))
        for place, (centre, basis, log_density, status) in enumerate(rows)
        if place == 0 or log_density > -np.inf
    ]


def require_proper(target: Target, mode: Mode) -> None:
    if mode.status == Ending.IMPROPER:
        weights = np.abs(mode.whitening.basis[:, 0]) / np.abs(mode.whitening.basis[:, 0]).max()
        names = target.layout.coordinate_names()
        involved = ", ".join(names[i] for i in np.argsort(-weights)[:4] if weights[i] > 1e-3)
        raise FaultError(
            f"The posterior looks improper: from {target.describe(mode.whitening.centre)} its "
            f"density does not fall off along {involved}. The data do not pin that down, so give "
            f"it a proper prior{target.density.wording.prior}, or check that the model uses it and "
            "that no two parameters can stand in for each other."
        )


def refine(target: Target, start: np.ndarray, basis: np.ndarray | None = None) -> Mode:
    basis = np.eye(len(start)) if basis is None else basis
    found = refine_modes(OnHost(target), start[None], basis[None])
    (mode,) = list_modes(Laplace(*(column[None] for column in found)))
    require_proper(target, mode)
    return mode


def add_modes(target: Target, known: Sequence[Mode], starts: np.ndarray) -> list[Mode]:
    """`known` and any others that ascents from `starts` lead to, the heaviest first."""
    starts = starts[known[0].whitening.radii(starts) > 0.5]
    executor, only = OnHost(target), np.zeros(1, int)
    if not len(starts) or not known[0].settled:
        return list(known)
    rows = [(*mode.whitening, mode.log_density, mode.status) for mode in known]
    modes = Laplace(*(np.array([column]) for column in zip(*rows, strict=True)))
    table = ModeTable(modes, len(known) + min(len(starts), _MOST_ADDED))
    ends = executor.climb(starts[None], table.heaviest(only).whitenings(), 150)
    table.add_maxima(executor, only, ends)
    return list_modes(table.ranked())
