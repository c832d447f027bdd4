"""Starts for ascents of the ratio, where the modes are too many for draws and probes to see."""

import numpy as np

from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.fit.plan import ProposalPlan
from jaxrs.optimize.scans import scanned
from jaxrs.optimize.types import comparable
from jaxrs.proposals.mixture import times
from jaxrs.proposals.product import Product
from jaxrs.settings import SETTINGS

_TRIES = 6


def draw_in_each_component(proposal: Product, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` points around each of the main mixture's t's in turn, near and far."""
    main = proposal.main
    normals = rng.standard_normal((*main.locations.shape, count))
    normals *= rng.uniform(0.8, 3, (len(normals), 1, count))
    columns = np.hstack(main.locations[:, :, None] + times(main.scales, normals))
    points = proposal.draw(rng, columns.shape[1])
    points[:, proposal.axes[0]] = main.bijector.forward(columns)[0].T
    return points


def choose_starts_among_modes(
    plan: ProposalPlan, ratio: MixtureRatio, known: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count` in each component, and the crests of scans from the `known` maxima. None if the modes
    are few and the maxima between them far below."""
    starts = [known[:0]]
    if len(ratio.proposal.main.degrees) > SETTINGS.few_modes:
        points = draw_in_each_component(ratio.proposal, _TRIES * count, rng)
        best = comparable(ratio.values(points)).reshape(-1, _TRIES).argmax(axis=1)
        starts.append(points[_TRIES * np.arange(len(best)) + best])
    if plan.rugged_maxima and len(plan.modes) > SETTINGS.few_modes // 2:
        pool = known[np.argsort(-comparable(ratio.values(known)))]
        lanes = count**2 * plan.target.affordable(2**20, 8, 64)
        starts.append(
            scanned(ratio, plan.rugged_maxima.rugged_target, pool, 64 * lanes, lanes, rng)
        )
    return np.vstack(starts)
