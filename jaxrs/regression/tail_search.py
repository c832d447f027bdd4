"""The search beyond the reach of the Taylor polynomial, for a regression that is not concave.

A sample of the rows may point to a region, but only its upper confidence limit may rule one out. So
the usual search for modes runs on that limit, followed by ridges and far probes. Wherever the limit
is above the envelope, all the rows are asked. If they show nothing there either, the sample grows
among the rows that bear on the place, and the search is made again.
"""

import logging
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import numpy as np

from jaxrs.errors import EnvelopeError, ModelError, UnreadableError
from jaxrs.evaluation.batched import Evaluation
from jaxrs.model.density import Density
from jaxrs.model.rounding import is_too_uncertain
from jaxrs.optimize import probes
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.mode_search import FoundModes, find_modes
from jaxrs.optimize.ridges import Ridges, slide
from jaxrs.optimize.types import SearchOptions, SearchSummary, Whitening, comparable
from jaxrs.regression.expansion import Expansion
from jaxrs.regression.radial import RadialEnvelope, choose_reach
from jaxrs.regression.regression import Regression
from jaxrs.regression.subsample import STANDARD_ERRORS, Design, build_upper_limit
from jaxrs.runtime.sizes import power_of_two
from jaxrs.settings import SETTINGS
from jaxrs.target.target import Target, build_posterior_target

_SECTIONS = np.array([1.5, 4, 16, 100, 1e4])  # their distances, in reaches
_ROWS_PER_PARAMETER, _FEWEST_ROWS, _MOST_ROWS = 256, 2048, 8192  # in the first sample
_PROBES = 1024
_ASKED = 8  # points of each kind, which are evaluated on all the rows
# In reaches. Nearer than this the envelope is so close to the density that no sample could show
# the gap, and any further mode shows as one of the limit.
_FAR = 4.0


@dataclass(frozen=True)
class _Recorded(Target):
    """It keeps all that it evaluates."""

    met: list[Evaluation] = field(default_factory=list)

    def evaluate(self, points: np.ndarray) -> Evaluation:
        self.met.append(evaluation := super().evaluate(points))
        return evaluation

    def evaluate_with_gradients(self, points: np.ndarray) -> tuple[np.ndarray, Evaluation]:
        gradients, evaluation = super().evaluate_with_gradients(points)
        self.met.append(evaluation)
        return gradients, evaluation


class _Findings(NamedTuple):
    doubtful: np.ndarray  # rows that the sample cannot rule out, the worst first
    near: np.ndarray  # the highest just beyond the reach
    search_summary: SearchSummary


def search_tail(
    target: Target,
    regression: Regression,
    of_rows: Expansion,
    envelope: RadialEnvelope,
    whitening: Whitening,
    search_options: SearchOptions,
    rng: np.random.Generator,
) -> SearchSummary | np.ndarray:
    """A row at which the density is above the envelope, if one is found. `whitening` is in
    unconstrained coordinates."""
    count = power_of_two(_ROWS_PER_PARAMETER * len(whitening.centre), _FEWEST_ROWS, _MOST_ROWS)
    design = Design.first(regression.on_rows, envelope.whitening, count)
    while True:
        limit = build_upper_limit(target.density, regression, of_rows, design, rng)
        try:
            doubtful, near, search_summary = _search(
                limit, envelope, whitening, search_options, rng
            )
        except (EnvelopeError, ModelError) as error:  # which may be the sample's fault
            if design.is_whole:
                raise UnreadableError(f"the search for other modes has failed. {error}") from error
            doubtful, gaps = np.empty((0, len(whitening.centre))), np.empty(0)
        else:
            lp = comparable(target.evaluate_rows(rows := np.vstack([doubtful, near]))[1])
            if ((gaps := envelope.log_height(rows) - lp) < 0).any():
                return rows[np.where(gaps < 0, lp, -np.inf).argmax()]
            if not len(doubtful) or design.is_whole:
                return search_summary
        # The estimate may itself be too high by as many standard errors as are added to it.
        design = design.grown(doubtful, gaps[: len(doubtful)] / (2 * STANDARD_ERRORS))
        logging.getLogger("jaxrs").debug("the sample grows to %d rows", design.count)


def _search(
    limit: Density,
    envelope: RadialEnvelope,
    whitening: Whitening,
    search_options: SearchOptions,
    rng: np.random.Generator,
) -> _Findings:
    found: Density | FoundModes = limit
    while isinstance(found, Density):
        plain = build_posterior_target(found)
        target = _Recorded(**{x.name: getattr(plain, x.name) for x in fields(plain)})
        found = find_modes(target, rng, search_options._replace(allows_rugged=False))
    reach = choose_reach(dimension := len(whitening.centre))
    axes, signs, _ = Ridges.along_every_axis(dimension)
    held, distances = np.tile(axes, len(_SECTIONS)), reach * np.outer(_SECTIONS, signs).ravel()
    starts = slide(whitening, np.zeros((len(held), dimension)), held, distances)
    climb(target, starts, whitening, SETTINGS.section_steps, held)
    far = probes.far_probes(rng, Whitening(whitening.centre, reach * whitening.basis), _PROBES)
    target.evaluate(np.vstack([far, found.points()]))

    _, lp, rows = map(np.concatenate, zip(*target.met, strict=True))
    excesses, radii = (
        comparable(lp - envelope.log_height(rows)),
        envelope.whitening.radii(rows) / reach,
    )
    is_mode = np.arange(len(rows)) >= len(rows) - len(found.modes)
    is_doubtful = (excesses > 0) & (radii < np.inf) & ((radii > _FAR) | (is_mode & (radii > 1)))
    doubtful = _choose_apart(target, rows[is_doubtful], lp[is_doubtful], envelope.whitening)
    is_near = (radii > 1) & (radii <= _FAR)
    near = _choose_apart(target, rows[is_near], excesses[is_near], envelope.whitening)
    return _Findings(doubtful, near, found.search_summary)


def _choose_apart(
    target: Target, rows: np.ndarray, scores: np.ndarray, mode: Whitening
) -> np.ndarray:
    """The highest in each of several directions from the mode, but for any lost to rounding."""
    rows, chosen = rows[np.argsort(-scores)], list[np.ndarray]()
    while len(rows) and len(chosen) < _ASKED:
        if is_too_uncertain(*target.reference.evaluate_with_errors(rows[:1]))[0]:
            rows = rows[1:]
            continue
        chosen.append(rows[0])
        rows = rows[mode.radii(mode.centre + rows - rows[0]) > mode.radii(rows[:1]) / 2]
    return np.reshape(chosen, (-1, len(mode.centre)))
