"""Finding a mode of a density and the frame that whitens it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.errors import EnvelopeError
from jaxrs.search.ascent import climb
from jaxrs.search.types import Frame, Heights, comparable
from jaxrs.surface.surface import Surface

HEAVY_SHARE = 1e-3  # of the mass
_REFINEMENTS = 10
_STEPS = 300
_DROP = 0.5  # of a normal's log-density, one standard deviation out
_WIDEST = 1e60
# Beyond this ratio of widest to narrowest, in standardised coordinates, rounding sets the width.
_WORST_CONDITION = 1e9


class Mode(NamedTuple):
    frame: Frame
    height: float
    settled: bool  # false where the density went on rising, as down the neck of a funnel

    @property
    def log_mass(self) -> float:
        """Laplace's estimate, less a constant that all modes share."""
        return self.height + float(np.linalg.slogdet(self.frame.basis)[1])


def count_heavy(modes: Sequence[Mode]) -> int:
    shares = scipy.special.softmax([mode.log_mass for mode in modes])
    return int(np.count_nonzero(shares > HEAVY_SHARE))


def _both_ways(bases: np.ndarray) -> np.ndarray:
    """For each basis its vectors, forwards then backwards, as rows."""
    return np.concatenate([bases, -bases], axis=2).swapaxes(1, 2)


def _reaches(
    target: Heights, centres: np.ndarray, bases: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    """How many lengths of each basis vector, forwards then backwards, until the density drops.

    Widths, unlike derivatives, mean something at a kink, on a plateau and against a wall.
    """
    directions = np.concatenate(_both_ways(bases))
    owners = np.repeat(np.arange(len(centres)), 2 * centres.shape[1])
    low, high = np.full(len(directions), -np.inf), np.full(len(directions), np.inf)
    guess, limit = np.zeros(len(directions)), np.log(_WIDEST)
    while len(open_ := np.flatnonzero((high - low > 0.4) & (low < limit) & (high > -limit))):
        points = centres[owners[open_]] + np.exp(guess[open_, None]) * directions[open_]
        dropped = (
            comparable(target.among(owners[open_]).values(points)) < heights[owners[open_]] - _DROP
        )
        high[open_[dropped]], low[open_[~dropped]] = guess[open_[dropped]], guess[open_[~dropped]]
        stride = 0.35 + np.abs(guess)
        bracketed = np.isfinite(high - low)
        guess = np.where(
            bracketed, (low + high) / 2, guess + np.where(low > -np.inf, 1, -1) * stride
        )
    reaches = np.exp((low + high) / 2).reshape(len(centres), 2, -1)
    reaches[:, :, target.layout.discrete()] = 1.0  # integers are tabulated, not whitened
    return reaches


def _improper(target: Surface, frame: Frame, direction: np.ndarray) -> EnvelopeError:
    weights = np.abs(direction) / np.abs(direction).max()
    names = target.layout.coordinate_names()
    involved = ", ".join(names[i] for i in np.argsort(-weights)[:4] if weights[i] > 1e-3)
    return EnvelopeError(
        f"The posterior looks improper: from {target.describe(frame.centre)} its density does not "
        f"fall off along {involved}. The data do not pin that down, so give it a proper prior, or "
        "check that the model uses it and that no two parameters can stand in for each other."
    )


def _is_level(target: Surface, centre: np.ndarray, offset: np.ndarray, height: float) -> bool:
    return bool((target.values(centre + np.array([offset, -offset])) > height - _DROP).any())


def _rescale(target: Surface, frame: Frame, height: float) -> Frame:
    (reaches,) = _reaches(target, frame.centre[None], frame.basis[None], np.array([height]))
    if np.isinf(reaches).any():
        raise _improper(target, frame, frame.basis[:, np.isinf(reaches).any(axis=0).argmax()])
    return Frame(frame.centre, frame.basis * np.maximum(reaches.mean(axis=0), 1 / _WIDEST))


def _decorrelate(
    target: Heights, centres: np.ndarray, bases: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whiten by the curvature, from differences of gradients, so no Hessian is compiled."""
    step, (count, dimension) = 0.05, centres.shape
    points = centres[:, None] + step * _both_ways(bases)
    owners = np.repeat(np.arange(count), 2 * dimension)
    values, gradients = target.among(owners).gradients(points.reshape(-1, dimension))
    ahead, behind = np.split(gradients.reshape(points.shape) @ bases, 2, axis=1)
    curvature = (behind - ahead) / (2 * step)
    usable = np.isfinite(values).reshape(count, 2, -1).all(axis=1)
    usable &= np.isfinite(curvature).all(axis=2)
    diagonal = curvature.diagonal(0, 1, 2)
    usable &= (diagonal > 0.1) & (diagonal < 5)  # else a kink or a plateau
    symmetric = (curvature + curvature.swapaxes(1, 2)) / 2
    curvature = np.where(usable[:, None] & usable[:, :, None], symmetric, np.eye(dimension))
    eigenvalues, vectors = np.linalg.eigh(curvature)
    scales = np.maximum(np.abs(eigenvalues), 1e-8) ** -0.5
    return bases @ (vectors * scales[:, None]) @ vectors.swapaxes(1, 2), scales


def shapes_at(
    target: Heights, peaks: np.ndarray, bases: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    """A basis that whitens each of many peaks, from a guess at it."""
    bases, left = bases.copy(), np.arange(len(peaks))
    for _ in range(4):
        reaches = _reaches(target.among(left), peaks[left], bases[left], heights[left])
        bases[left] *= reaches.mean(axis=1).clip(1e-4, 1e4)[:, None]
        whitening, scales = _decorrelate(target.among(left), peaks[left], bases[left])
        is_done = (np.abs(np.log(scales)) < 0.7).all(axis=1)
        measured, bases[left] = bases[left], whitening
        if not len(left := left[~is_done]):
            return bases
    bases[left] = measured[~is_done]  # widths are safer than a curvature that will not settle
    return bases


def refine(target: Surface, start: np.ndarray, basis: np.ndarray | None = None) -> Mode:
    """Climb and whiten by turns, which copes with scales that differ by many orders."""
    frame = Frame(start, np.eye(len(start)) if basis is None else basis)
    height = float(target.values(start[None])[0])
    for _ in range(_REFINEMENTS):
        rescaled = _rescale(target, frame, height)
        target = target.measured_by(rescaled)
        (basis,), scales = _decorrelate(target, rescaled.centre[None], rescaled.basis[None])
        frame = Frame(rescaled.centre, basis)
        left, singular, _ = np.linalg.svd(frame.normals())
        if singular[0] > _WORST_CONDITION * singular[-1]:
            direction = frame.spreads() * left[:, 0] * singular[0]
            # Down a funnel's neck the ratio is as extreme, but because the narrowest is tiny.
            is_vast = (np.abs(direction) > 1e4).any()
            if is_vast and _is_level(target, frame.centre, 1e-3 * direction, height):
                raise _improper(target, frame, left[:, 0])
            return Mode(rescaled, height, settled=False)
        peak = climb(target, frame.centre[None], frame, _STEPS)
        gain, height = peak.values[0] - height, float(peak.values[0])
        frame = Frame(peak.points[0], frame.basis)
        target.require_precise(peak.points)
        if gain < 1e-2 and np.all(np.abs(np.log(scales)) < 0.7):
            break
    return Mode(frame, height, settled=bool(gain < 1e-2))
