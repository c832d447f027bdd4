"""Laplace approximations of the continuous parameters, one for each cell of a grid of integers."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxrs.bijectors.grid import Grid
from jaxrs.errors import FaultError, ModelError
from jaxrs.model.layout import MAX_CELLS
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.types import Whitening, comparable
from jaxrs.target.target import Target

_WIDE = 4096  # a range with more values than this may be put into bins
_FARTHEST = 2.0**53 - 1
_GROWTH = 1.04
_RELEVANT_DEPTH = 20.0
_HEAD_START = 3.0  # in the log-density


class Cells(NamedTuple):
    grid: Grid
    modes: np.ndarray  # whole points, with the integers at the middle of each cell
    bases: np.ndarray
    log_masses: np.ndarray


def _ranges(target: Target) -> list[tuple[float, float]]:
    supports: Any = [s for s in target.layout.supports if s.discrete]
    ends = [(max(s.low, -_FARTHEST), min(s.high, _FARTHEST), s.dimension) for s in supports]
    return [(low, high) for low, high, size in ends for _ in range(size)]


def _spreading_edges(low: float, high: float) -> np.ndarray:
    """Bins of one integer near zero, or the end nearest it, that widen in proportion beyond."""
    steps = np.unique(np.floor(_GROWTH ** np.arange(math.log(2 * _FARTHEST, _GROWTH) + 1)))
    edges = np.clip(0, low, high) + np.concatenate([-steps, [0], steps])
    return np.unique(np.concatenate([[low, high + 1], edges[(edges > low) & (edges <= high)]]))


def build_first_grid(target: Target, seen: np.ndarray) -> Grid:
    """Every combination of the integers; or, if one has a vast range, bins of that one.

    The `seen` points have high density. They get bins of their own, lest a wide bin hide them.
    """
    ranges = _ranges(target)
    counts = [int(high - low + 1) for low, high in ranges]
    total, widest = math.prod(counts), int(np.argmax(counts))
    binned = total > MAX_CELLS and counts[widest] > _WIDE
    own = np.round(seen[:, target.layout.discrete()][:, widest])
    spreading = np.union1d(_spreading_edges(*ranges[widest]), [own, own + 1])
    if (total // counts[widest] * len(spreading) if binned else total) > MAX_CELLS:
        amount = f"{total:,}" if total < 1e15 else "endless"
        names = ", ".join(name for name, s, _ in target.layout.by_point() if s.discrete)
        raise ModelError(
            f"The integer parameters ({names}) have {amount} combinations. The automatic proposal "
            f"handles {MAX_CELLS:,}, or one unbounded count with up to "
            f"{MAX_CELLS // len(spreading)} of the others. Narrow their ranges, sum some out of "
            "the density, or pass your own proposal."
        )
    return Grid(
        tuple(
            spreading if binned and axis == widest else np.arange(low, high + 2)
            for axis, (low, high) in enumerate(ranges)
        )
    )


def refine_grid(cells: Cells) -> Grid | None:
    """The grid with its wide bins split where the mass is, if there are any such."""
    grid = cells.grid
    axis = int(np.argmax([np.diff(edges).max() for edges in grid.edges]))
    edges, widths = grid.edges[axis], np.diff(grid.edges[axis])
    profile = (
        np.moveaxis(cells.log_masses.reshape(grid.shape), axis, 0)
        .reshape(len(widths), -1)
        .max(axis=1)
    )
    padded = np.pad(profile, 1, mode="edge")
    nearby = np.maximum.reduce([padded[:-2], profile, padded[2:]])
    steep = np.abs(np.diff(padded)) > 0.2
    rough = (nearby > profile.max() - _RELEVANT_DEPTH) & (widths > 1) & (steep[1:] | steep[:-1])
    room = MAX_CELLS * len(widths) // len(cells.log_masses) - len(widths)
    pieces = min(32, min(room, 2048) // max(rough.sum(), 1))
    if not rough.any() or pieces < 2:
        return None
    cuts = edges[:-1][rough, None] + np.floor(widths[rough, None] * np.arange(pieces) / pieces)
    return Grid((*grid.edges[:axis], np.union1d(edges, cuts), *grid.edges[axis + 1 :]))


def require_mass_within_reach(target: Target, cells: Cells) -> None:
    far = np.abs(cells.modes[:, target.layout.discrete()]).max(axis=1) > _FARTHEST / 1024
    if cells.log_masses[far].max(initial=-np.inf) > cells.log_masses.max() - 14:
        point = cells.modes[far][cells.log_masses[far].argmax()]
        raise FaultError(
            f"The posterior looks improper: it still has mass at {target.describe(point)}, near "
            "the largest integer that float64 holds. Give that count a proper prior or an upper "
            "limit."
        )


def fit_laplace_in_cells(
    target: Target, grid: Grid, whitening: Whitening, starts: np.ndarray
) -> Cells:
    """`whitening` suits one cell and moves no integer. Each climbs from the first of `starts`, so
    that the cells keep to one mode, unless another is much higher."""
    discrete = target.layout.discrete()
    lowest, highest = grid.corners()
    trials = np.repeat(starts[:, None], len(lowest), axis=1)
    trials[:, :, discrete] = np.floor((lowest + highest) / 2)
    log_densities = comparable(target.values(np.concatenate(trials))).reshape(len(starts), -1)
    chosen = (log_densities + _HEAD_START * (np.arange(len(starts)) == 0)[:, None]).argmax(axis=0)
    modes, log_densities = (x[chosen, np.arange(len(lowest))] for x in (trials, log_densities))
    bases = np.tile(whitening.basis[np.ix_(~discrete, ~discrete)], (len(modes), 1, 1))
    if not discrete.all():
        modes, log_densities, _ = climb(target, modes, whitening, 80, apart=True)
        for _ in range(2):
            bases = _whitened(target, modes, bases)
    log_sizes = np.log(highest - lowest + 1).sum(axis=1)
    return Cells(grid, modes, bases, log_densities + np.linalg.slogdet(bases)[1] + log_sizes)


def _whitened(target: Target, modes: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """Bases corrected by the curvature at each mode, wherever that can be measured."""
    free, step = ~target.layout.discrete(), 0.05
    columns = []
    for axis in range(free.sum()):
        offsets = np.zeros_like(modes)
        offsets[:, free] = step * bases[:, :, axis]
        ahead, behind = np.split(
            target.gradients(np.vstack([modes + offsets, modes - offsets]))[1], 2
        )
        columns.append(np.einsum("ci,cij->cj", (behind - ahead)[:, free], bases) / (2 * step))
    curvature = np.nan_to_num(np.stack(columns, axis=1), posinf=0, neginf=0)
    eigenvalues, vectors = np.linalg.eigh(curvature / 2 + curvature.swapaxes(1, 2) / 2)
    scales = np.where(eigenvalues > 1e-6, np.minimum(np.abs(eigenvalues), 1e6), 1.0) ** -0.5
    return bases @ (vectors * scales[:, None, :]) @ vectors.swapaxes(1, 2)
