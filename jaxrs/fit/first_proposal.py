"""A first mixture for a target: placed on its modes."""

from dataclasses import replace

import numpy as np
import scipy

from jaxrs.bijectors.affine import Affine
from jaxrs.bijectors.flow import build_untrained_flow
from jaxrs.optimize.mode_search import RuggedMaxima
from jaxrs.optimize.mode_table import HEAVY_SHARE
from jaxrs.optimize.modes import Mode, count_heavy
from jaxrs.optimize.probes import draw_unit_vectors
from jaxrs.optimize.types import Whitening
from jaxrs.proposals.mixture import Mixture
from jaxrs.settings import SETTINGS
from jaxrs.target.target import Target

_WORST_CONDITION = 1e6
_SLIGHT = -12.0  # the log of a share of the mass
_CAUCHY_SHARE = 0.02


def _defensive_cauchy(centres: np.ndarray, heaviest: Whitening, logarithmic: np.ndarray) -> Mixture:
    """A Cauchy that reaches all of these modes, and far along every logarithmic axis.

    Where there are several modes there are often more, of no mass, that nobody has seen, such as a
    mixture's component shrinking onto each observation in turn.
    """
    spreads = np.maximum(np.ptp(centres, axis=0), 3 * heaviest.spreads())
    whitening = Whitening(
        np.median(centres, axis=0), np.diag(np.maximum(spreads, 10 * logarithmic))
    )
    return Mixture.build(np.array([1.0, 0]), [whitening], np.ones(1), whitening)


def _ground(whitenings: list[Whitening], masses: np.ndarray) -> Whitening:
    """The spread of many modes together, for the ground between them and for the slighter ones."""
    weights = np.sqrt(np.minimum(masses, np.sort(masses)[-SETTINGS.few_modes]))
    weights /= weights.sum()
    centres, bases = map(np.array, zip(*whitenings, strict=True))
    mean = weights @ centres
    columns = np.concatenate([bases, (centres - mean)[:, :, None]], axis=2)
    rows = np.concatenate(columns.swapaxes(1, 2) * np.sqrt(weights)[:, None, None])
    return Whitening(mean, np.linalg.qr(rows).R.T)


def on_modes(
    modes: list[Mode],
    axes: tuple[int, ...],
    logarithmic: np.ndarray,
    rng: np.random.Generator,
    uses_flow: bool,
    rugged_maxima: RuggedMaxima | None,
) -> Mixture:
    """Near-normal components on each mode, by its mass. The last of each group has heavy tails."""
    dimension, count = len(axes), count_heavy(modes)
    per_mode = 4 if count <= 4 and dimension <= 40 else 2 if count <= 16 else 1
    per_mode = min(per_mode, 3) if uses_flow else per_mode
    log_masses = scipy.special.log_softmax([mode.log_mass for mode in modes])
    marginals = [mode.whitening.marginal(axes) for mode in modes]
    shares, whitenings, degrees = [], [], []
    covered = np.zeros(len(modes), dtype=bool)
    if len(modes) > 1 or rugged_maxima is not None:
        centres = (
            np.array([mode.whitening.centre for mode in modes])
            if rugged_maxima is None
            else rugged_maxima.points
        )
        cauchy = _defensive_cauchy(centres[:, axes], marginals[0], logarithmic)
        shares, whitenings, degrees = [_CAUCHY_SHARE], cauchy.whitenings(), [1.0]
        volumes = [
            np.linalg.slogdet(np.sqrt(2 * np.pi) * whitening.basis)[1] for whitening in marginals
        ]
        under = cauchy.log_prob(np.array([whitening.centre for whitening in marginals]))
        covered = log_masses < np.minimum(_SLIGHT, under + volumes + np.log(_CAUCHY_SHARE) - 2)
    fixed = len(whitenings)
    if rugged_maxima is not None and np.count_nonzero(~covered) > SETTINGS.few_modes:
        ground = _ground(marginals, np.exp(log_masses))
        shares, whitenings, degrees = [*shares, 0.2], [*whitenings, ground], [*degrees, 5.0]
        under = Mixture.build(np.array([1.0, 0]), [ground], np.array([5.0]), ground)
        excess = log_masses - volumes - under.log_prob(np.array([m.centre for m in marginals]))
        covered |= (excess < np.log(0.2)) & (np.arange(len(modes)) > 0)
    for index in np.flatnonzero(~covered):
        whitening, mass = marginals[index], np.exp(log_masses[index])
        copies = per_mode if mass > HEAVY_SHARE else 1
        for copy in range(copies):
            heavy = copies > 1 and copy == copies - 1
            # Identical components would get identical gradients and never part.
            nudge = 0.3 * draw_unit_vectors(rng, 1, dimension)[0] * (copy > 0 and not heavy)
            whitenings.append(
                Whitening(whitening.place(nudge), whitening.basis * (1.3 if heavy else 1))
            )
            shares.append(
                max(mass, min(HEAVY_SHARE, 0.05 / len(modes)))
                * (0.1 if heavy else 1 / max(copies - 1, 1))
            )
            degrees.append(3.0 if heavy else 8.0 + 3 * dimension if copies > 1 else 5.0)
    mixture = Mixture.build(
        np.append(shares, 0.01), whitenings, np.array(degrees), whitenings[fixed]
    )
    return replace(mixture, fixed=fixed)


def build_for_groups(whitening: Whitening) -> Mixture:
    """For coordinates that are already near standard normal. Its cost is linear in their number."""
    whitenings = [whitening, Whitening(whitening.centre, 1.1 * whitening.basis)]
    degrees = np.array([50.0 + 5 * len(whitening.centre), 8.0])
    return Mixture.build(np.array([0.9, 0.1, 0.005]), whitenings, degrees, whitening, diagonal=True)


def place_under_flow(
    mixture: Mixture,
    target: Target,
    whitening: Whitening,
    axes: tuple[int, ...],
    rng: np.random.Generator,
) -> Mixture:
    """The same mixture, under a flow that has yet to be trained.

    Their first coordinates are those in which the gradient is least linear, since later ones can
    depend on earlier ones.
    """
    marginal = whitening.marginal(axes)
    normals = rng.standard_normal((64 + 8 * len(axes), len(axes)))
    points = np.tile(whitening.centre, (2 * len(normals), 1))
    points[:, axes] = marginal.place(np.vstack([normals, -normals]))
    bends = np.add(*np.split(target.gradients(points)[1][:, axes] @ marginal.basis, 2))
    sizes = np.linalg.norm(bends, axis=1, keepdims=True)
    bends = np.nan_to_num(bends / np.maximum(sizes, np.quantile(sizes, 0.7)))
    directions = np.linalg.svd(bends - bends.mean(axis=0), full_matrices=False).Vh.T
    bijector = build_untrained_flow(marginal.centre, marginal.basis @ directions)
    affine = Affine.of(marginal.centre, marginal.basis @ directions)
    whitenings = [
        Whitening(affine.inverse(centre[:, None])[0][:, 0], affine.whitener @ basis)
        for centre, basis in mixture.whitenings()
    ]
    if not all(np.linalg.cond(basis) < _WORST_CONDITION for _, basis in whitenings):
        return mixture  # its modes are too unlike to share one set of coordinates
    return replace(mixture.rebuilt(whitenings), bijector=bijector)


def estimate_whitening(points: np.ndarray, weights: np.ndarray, fallback: Whitening) -> Whitening:
    """The mean and covariance of weighted points, with outliers drawn in for heavy tails' sake."""
    whitened = fallback.whiten(points[weights > 0])
    weights = weights[weights > 0]
    radii = np.linalg.norm(whitened, axis=1)
    order = np.argsort(radii)
    limit = 3 * radii[order][np.searchsorted(np.cumsum(weights[order]), 0.9)]
    whitened *= np.minimum(1, limit / np.maximum(radii, 1e-300))[:, None]
    mean = weights @ whitened
    covariance = ((whitened - mean).T * weights) @ (whitened - mean)
    covariance += (0.05 + 1e-12 * np.trace(covariance)) * np.eye(len(mean))
    return Whitening(fallback.place(mean), fallback.basis @ np.linalg.cholesky(covariance))
