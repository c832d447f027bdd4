"""The search beyond the reach of the Taylor polynomial, for a regression that is not concave.

The usual search for modes runs on a sample of the rows, and must find just the known one. Then the
sample's log-density, moved to that mode, ranks far probes and the ridges along every coordinate by
their ratio to the envelope. The caller evaluates the highest on all the data.
"""

import numpy as np

from jaxrs.errors import EnvelopeError, ModelError
from jaxrs.model.density import Density
from jaxrs.optimize import probes
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.mode_search import FoundModes, find_modes
from jaxrs.optimize.ridges import Ridges, slide
from jaxrs.optimize.types import SearchOptions, SearchSummary, Whitening, comparable
from jaxrs.regression.radial import RadialEnvelope, choose_reach
from jaxrs.rewrites.rows import build_subset
from jaxrs.runtime.sizes import power_of_two
from jaxrs.settings import SETTINGS
from jaxrs.target.target import build_posterior_target

_SECTIONS = np.array([1.5, 4, 16, 100, 1e4])  # their distances, in reaches
_FEWEST_ROWS, _ROWS_PER_PARAMETER = 1024, 128  # in the sample
_PROBES, _SUSPECTS = 1024, 24
# A sample's error in the gap between two modes is far less than this for each row of the data.
_DEPTH_PER_ROW = 0.25


def _sample_rows(
    leverages: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Half evenly and half by leverage, so that no rare category is missed; and their weights."""
    shares = 1 / len(leverages) + leverages / max(leverages.sum(), 1e-300)
    expected = shares * (count / shares.sum())
    marks = np.arange(count) + rng.random()
    order = rng.permutation(len(shares))
    places = order[np.cumsum(expected[order])[:-1].searchsorted(marks)]
    return places, 1 / expected[places]


def search_tail(
    density: Density,
    envelope: RadialEnvelope,
    whitening: Whitening,
    leverages: np.ndarray,
    search_options: SearchOptions,
    rng: np.random.Generator,
) -> tuple[np.ndarray, SearchSummary] | None:
    """Rows at which the envelope is most in doubt; or None if the posterior has other modes, or
    any fault that the whole fit must judge. `whitening` is in unconstrained coordinates."""
    count = power_of_two(_ROWS_PER_PARAMETER * len(whitening.centre), _FEWEST_ROWS, SETTINGS.subset)
    places, weights = _sample_rows(leverages, count, rng)
    found: Density | FoundModes | None = build_subset(density, places, weights)
    if found is None:
        return None
    search_options = search_options._replace(
        depth=_DEPTH_PER_ROW * len(leverages), allows_rugged=False
    )
    try:
        while isinstance(found, Density):
            target = build_posterior_target(found)
            found = find_modes(target, rng, search_options)
    except (EnvelopeError, ModelError):
        return None
    (mode, *others), reach = found.modes, choose_reach(len(whitening.centre))
    own = Whitening(mode.whitening.centre, whitening.basis)
    if (
        others
        or not mode.settled
        or own.radii(whitening.centre) > 2 * reach * np.sqrt(weights.max())
    ):
        return None

    axes, signs, _ = Ridges.along_every_axis(len(own.centre))
    held, distances = np.tile(axes, len(_SECTIONS)), reach * np.outer(_SECTIONS, signs).ravel()
    starts = slide(own, np.zeros((len(held), len(own.centre))), held, distances)
    ridges = climb(target, starts, own, SETTINGS.section_steps, held).points
    far = probes.far_probes(rng, Whitening(own.centre, reach * own.basis), _PROBES)
    points = np.vstack([ridges, far])
    rows = target.evaluate(points - own.centre + whitening.centre).row
    log_ratios = comparable(target.evaluate(points).lp - envelope.log_height(rows))
    log_ratios[~(envelope.whitening.radii(rows) > reach)] = -np.inf
    # The nearest are always the highest, so each decade of distance gets its share.
    decades = np.minimum(np.log10(own.radii(points) / reach), 3).astype(int)
    order = np.argsort(-log_ratios)
    chosen = np.concatenate([order[decades[order] == k][: _SUSPECTS // 4] for k in range(4)])
    return rows[np.union1d(chosen, order[: _SUSPECTS // 4])], found.search_summary
