"""How much hope there is of covering even one mode, before the search for the others.

In many dimensions that search is most of a hopeless fit's time. The measure is the spread of the
log of the importance weights under a normal, from their median to their 95th percentile.
"""

from collections.abc import Sequence

import numpy as np

from jaxrs.errors import OutOfReach
from jaxrs.model.layout import Layout
from jaxrs.optimize.gaussian import fit_gaussian
from jaxrs.optimize.modes import Mode
from jaxrs.optimize.types import Whitening
from jaxrs.settings import SETTINGS
from jaxrs.target.target import Target


class HopelessError(OutOfReach):
    """In these coordinates. Others may do better."""

    mode: Mode
    has_several_modes = False


def measure_spread(target: Target, whitening: Whitening) -> float:
    """The basis may span only some coordinates. It is 0 among hard limits, which say too little."""
    normals = np.random.default_rng(0).standard_normal((SETTINGS.sample, whitening.basis.shape[1]))
    log_weights = target.gradients(whitening.place(normals))[0] + (normals**2).sum(axis=1) / 2
    if (is_possible := np.isfinite(log_weights)).mean() < 0.25:
        return 0.0
    return float(np.diff(np.quantile(log_weights[is_possible], [0.5, 0.95]))[0])


def is_doubtful(target: Target, mode: Mode, effort: float) -> bool:
    """Whether Laplace's approximation is hopeless. It raises if the best normal is too."""
    layout, most = target.layout, SETTINGS.hopeless_spread * effort**2
    if layout.dimension <= SETTINGS.few_dimensions or layout.discrete().any() or not mode.settled:
        return False
    if measure_spread(target, mode.whitening) <= most:
        return False
    if (
        measure_spread(target, fit_gaussian(target, mode.whitening, np.random.default_rng(0)))
        > most
    ):
        raise report_hopeless(target, mode)
    return True


def are_far_from_normal(target: Target, mode: Mode, axes: Sequence[int], effort: float) -> bool:
    """Those coordinates, given the others at the mode. They may use half of what is allowed."""
    root = np.linalg.qr(mode.whitening.whitener()[:, axes]).R
    basis = np.eye(target.layout.dimension)[:, axes] @ np.linalg.inv(root)
    spread = measure_spread(target, mode.whitening._replace(basis=basis))
    return spread > SETTINGS.hopeless_spread * effort**2 / 2


def report_hopeless(target: Target, mode: Mode, has_several_modes: bool = False) -> HopelessError:
    whitening, layout = mode.whitening, target.layout
    normals = np.random.default_rng(0).standard_normal((64, layout.dimension))
    # Under a normal posterior, each whitened gradient would cancel its draw.
    misses = target.gradients(whitening.place(normals))[1] + normals @ whitening.whitener()
    worst = name_costliest(layout, np.median((misses * whitening.widths()) ** 2, axis=0))
    shape = "has many modes, each" if has_several_modes else "is"
    error = HopelessError(
        f"Exact draws are out of reach, since in {layout.dimension:,} dimensions the posterior "
        f"{shape} too far from normal for a proposal to cover it. That is chiefly along {worst}."
    )
    error.mode, error.has_several_modes = mode, has_several_modes
    return error


def name_costliest(layout: Layout, costs: np.ndarray) -> str:
    """Up to three parameters, given a cost for each coordinate."""
    sums = np.bincount(layout.owners(), np.nan_to_num(costs))
    ranked = [place for place in np.argsort(-sums)[:3] if sums[place] >= sums.max() / 30]
    return ", ".join(layout.names[place][:40] for place in ranked)
