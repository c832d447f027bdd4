"""With integer parameters: a table for those, and a mixture for the rest given them.

Each cell of the table is weighed by Laplace's approximation, which also whitens it.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from jaxrs.bijectors.cells import CellWhitenings
from jaxrs.envelope.bound_search import climb_from
from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.envelope.state import EnvelopeState
from jaxrs.envelope.unbounded import REMEDY, require_bounded
from jaxrs.fit.candidates import Candidate
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.survey import Survey
from jaxrs.model.density import Density
from jaxrs.optimize import cells as cell_search
from jaxrs.optimize import probes
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.cells import Cells
from jaxrs.optimize.mode_search import FoundModes, climb_from_scan, search_further
from jaxrs.optimize.modes import Mode, add_modes, refine
from jaxrs.optimize.types import LocalMaxima, SearchOptions, Whitening, comparable
from jaxrs.proposals.product import Product
from jaxrs.proposals.table import Table
from jaxrs.settings import SETTINGS
from jaxrs.target.target import Target, transform_target
from jaxrs.target.undefined import UndefinedCheck

_REFINEMENTS = 8
_CLOSELY_SEARCHED = 128  # cells


def propose(survey: Survey) -> Iterator[Candidate]:
    yield Candidate("a table", _plan(survey))


def _plan(survey: Survey) -> ProposalPlan | EnvelopeState | Density:
    plain, stream = survey.target, survey.stream.child("cells")
    rng, discrete = stream.generator(), plain.layout.discrete()
    if isinstance(found := _find_cells(plain, rng, survey.request.search_options), Density):
        return found
    cells, conditional = found
    masses = scipy.special.softmax(cells.log_masses)
    # Laplace's masses are only estimates, and least reliable where they are smallest.
    weights = masses + 0.02 * scipy.special.softmax(cells.log_masses / 2) + 0.005 / len(masses)
    table = Table.build(cells.grid, weights)

    integers = cells.modes[:, discrete]
    centre, spreads = np.zeros(len(discrete)), np.ones(len(discrete))
    centre[discrete] = integers[masses.argmax()]
    spreads[discrete] = np.maximum(2 * masses @ np.abs(integers - centre[discrete]), 1)
    whitening = Whitening(centre, np.diag(spreads))
    axes = tuple(np.flatnonzero(discrete).tolist())
    note = f"a table of {len(masses):,} cells for the integers"
    audit = functools.partial(_search_every_cell, cells, weights)
    if discrete.all():
        ratio = MixtureRatio(plain, Product((table,), (axes,)))
        check, margin = UndefinedCheck(plain, centre), SETTINGS.margin
        state = EnvelopeState(
            ratio, -np.inf, "searched", margin, whitening, check, WeightSums(), stream, note, REMEDY
        )
        return audit(state, None)
    log_volumes, modes = np.linalg.slogdet(cells.bases)[1], cells.modes[:, ~discrete]
    bijector = CellWhitenings(tuple(discrete.tolist()), cells.grid, modes, cells.bases, log_volumes)
    target = transform_target(plain, bijector)
    mode = Mode(whitening, float(target.values(centre[None])[0]))
    others = tuple(np.flatnonzero(~discrete).tolist())
    plan = ProposalPlan(target, others, table=(table, axes), note=f", given {note}", audit=audit)
    assert conditional is not None
    modes_given_integers = [mode]
    known = target.locate(plain.evaluate(conditional.points()[:512]).row)
    if not conditional.rugged_maxima and len(known) > 1:
        modes_given_integers = add_modes(target, [mode], np.where(discrete, centre, known))
    return plan.with_modes(modes_given_integers, rng)._replace(known_maxima=known)


def _find_cells(
    plain: Target, rng: np.random.Generator, search_options: SearchOptions
) -> tuple[Cells, FoundModes | None] | Density:
    """With the modes of any other parameters, given the best integers that the sweep found."""
    discrete, settings = plain.layout.discrete(), replace(plain.settings(), first_ascents=40)
    first = climb_from_scan(plain, rng, settings.with_effort(search_options.effort))
    if isinstance(first, Density):
        return first
    maxima, found = first[0], None
    if not discrete.all():
        searched = search_further(plain, maxima, rng, search_options)
        if isinstance(searched, Density):
            return searched
        found, best = searched, searched.points()[:32]
        maxima = maxima.merge(climb(plain, best, found.modes[0].whitening.uncoupled(discrete), 60))
    grid = cell_search.build_first_grid(plain, maxima.points[np.isfinite(maxima.values)][:16])
    whitening, starts = Whitening(np.zeros(len(discrete)), np.eye(len(discrete))), maxima.points[:1]
    if not discrete.all():
        whitening = refine(plain, maxima.points[0]).whitening.uncoupled(discrete)
        starts = np.vstack(
            [whitening.centre, probes.choose_distinct_standouts(whitening, *maxima[:2], 4)]
        )
    cells = cell_search.fit_laplace_in_cells(plain, grid, whitening, starts)
    for _ in range(_REFINEMENTS):
        if safer := plain.safer_if_lost(cells.modes[cells.log_masses.argmax()]):
            return safer
        if (finer := cell_search.refine_grid(cells)) is None:
            break
        best = cells.modes[np.argsort(-cells.log_masses)[:2]]
        cells = cell_search.fit_laplace_in_cells(plain, finer, whitening, np.vstack([best, starts]))
    cell_search.require_mass_within_reach(plain, cells)
    met = UndefinedCheck(plain, maxima.points[0]).examine(
        cells.modes[np.isneginf(cells.log_masses)]
    )
    return met if isinstance(met, Density) else (cells, found)


def _search_every_cell(
    cells: Cells, weights: np.ndarray, state: EnvelopeState, earlier: LocalMaxima | None
) -> EnvelopeState | Density:
    """Climb in each cell, then give the heaviest the weights that level their maxima."""
    ratio, whitening, rng = state.ratio, state.whitening, state.stream.child("audit").generator()
    assert isinstance(ratio, MixtureRatio)
    discrete = ratio.target.layout.discrete()
    lowest, highest = cells.grid.corners()
    heavy = np.argsort(-cells.log_masses)[:_CLOSELY_SEARCHED]
    heavy = heavy[np.isfinite(cells.log_masses[heavy])]
    wide = np.flatnonzero((highest > lowest).any(axis=1))
    repeats = 1 if discrete.all() else 16
    # A wide bin has its largest ratio at one end or the other.
    owners = np.concatenate([np.arange(len(lowest)), wide, np.repeat(heavy, repeats)])
    at_top = np.arange(len(owners)) >= len(lowest)
    at_top[len(lowest) + len(wide) :: 2] = False
    starts = rng.standard_normal((len(owners), len(discrete))) * rng.uniform(
        0.5, 4, (len(owners), 1)
    )
    starts[:, discrete] = np.where(at_top[:, None], highest[owners], lowest[owners])
    maxima = climb(ratio, starts, whitening, 100, apart=True)

    tops = np.full(len(lowest), -np.inf)
    np.maximum.at(tops, owners, maxima.values)
    levelled = weights.copy()
    levelled[heavy] *= np.exp(np.clip(tops[heavy] - tops[heavy[0]], -0.7, 0.7))
    *others, _ = ratio.proposal.factors
    table = Table.build(cells.grid, levelled)
    ratio = replace(ratio, proposal=replace(ratio.proposal, factors=(*others, table)))
    known = maxima.points if earlier is None else np.vstack([maxima.points, earlier.points])
    best = known[np.argsort(-comparable(ratio.values(known)))[:256]]
    maxima = climb_from(ratio, rng, whitening, best)
    if safer := ratio.target.safer_if_lost(maxima.points[0]):
        return safer
    require_bounded(ratio, whitening, maxima, REMEDY)
    state = replace(state, ratio=ratio, log_bound=float(maxima.values[0]) + state.margin)
    return state.with_pilot(ratio.pilot(state.stream.child("levelled"), 4096))
