"""The automatic envelope with integer parameters: a table for them, and the rest given them."""

from dataclasses import replace

import numpy as np
import scipy

from jaxrs.bijectors.cells import CellWhitenings
from jaxrs.envelope.bound_search import climb_from
from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.envelope.state import EnvelopeState
from jaxrs.envelope.unbounded import REMEDY, require_bounded
from jaxrs.fit.bounding import finished
from jaxrs.fit.effort import MARGIN
from jaxrs.fit.fit_log import FitLog
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.rounds import begun
from jaxrs.fit.verdict import Demand
from jaxrs.optimize import cells as cell_search
from jaxrs.optimize import probes
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.cells import Cells
from jaxrs.optimize.exploration import scan
from jaxrs.optimize.mode_search import RuggedMaxima, find_rugged_maxima
from jaxrs.optimize.modes import Mode, refine
from jaxrs.optimize.types import SearchOptions, Whitening, comparable
from jaxrs.proposals.product import Product
from jaxrs.proposals.table import Table
from jaxrs.runtime.streams import Stream
from jaxrs.target.target import Target, transformed_target
from jaxrs.target.undefined import UndefinedCheck

_REFINEMENTS = 8
_CLOSELY_SEARCHED = 128  # cells


def envelope_with_integers(
    plain: Target, stream: Stream, demand: Demand, fit_log: FitLog
) -> EnvelopeState:
    rng = stream.child("cells").generator()
    discrete = plain.layout.discrete()
    cells, rugged_maxima = _find_cells(plain, rng, demand.search_options)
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
    if discrete.all():
        ratio = MixtureRatio(plain, Product((table,), (axes,)))
        check = UndefinedCheck(plain, centre)
        state = EnvelopeState(
            ratio, -np.inf, "searched", MARGIN, whitening, check, WeightSums(), stream, note, REMEDY
        )
    else:
        log_volumes = np.linalg.slogdet(cells.bases)[1]
        whitenings = CellWhitenings(
            tuple(discrete.tolist()),
            cells.grid,
            cells.modes[:, ~discrete],
            cells.bases,
            log_volumes,
        )
        target = transformed_target(plain, whitenings)
        mode = Mode(whitening, float(target.values(centre[None])[0]), settled=True)
        others = tuple(np.flatnonzero(~discrete).tolist())
        plan = ProposalPlan(target, others, table=(table, axes), note=f", given {note}")
        known = (
            None
            if rugged_maxima is None
            else target.locate(plain.evaluate(rugged_maxima.points[:512]).row)
        )
        fit = begun("a table", plan.with_modes([mode], rng), False, stream, known)
        state = finished(fit, demand, fit_log)
    fit_log.stage("searching the bound in every cell of the table")
    state = _searched_in_every_cell(state, cells, weights, rng)
    # A refit would not search every cell again, so a bound that proves low is simply raised.
    return replace(state, refit=None)


def _find_cells(
    plain: Target, rng: np.random.Generator, search_options: SearchOptions
) -> tuple[Cells, RuggedMaxima | None]:
    discrete = plain.layout.discrete()
    points, values = scan(plain, rng)
    unit = Whitening(np.zeros(len(discrete)), np.eye(len(discrete)))
    maxima = climb(plain, probes.standouts(unit, points, values, 32), unit, 60)
    rugged_maxima = (
        None if discrete.all() else find_rugged_maxima(plain, maxima, rng, search_options)
    )
    if rugged_maxima:
        maxima = climb(plain, rugged_maxima.points[:32], rugged_maxima.rugged_target.whitening, 60)
    grid = cell_search.first_grid(plain, maxima.points[np.isfinite(maxima.values)][:16])
    plain.require_precise(maxima.points[:1])
    undefined = UndefinedCheck(plain, maxima.points[0])
    undefined.examine(points[~np.isfinite(values)])
    whitening, starts = unit, maxima.points[:1]
    if not discrete.all():
        whitening = refine(plain, maxima.points[0]).whitening.uncoupled(discrete)
        starts = np.vstack(
            [whitening.centre, probes.standouts(whitening, maxima.points, maxima.values, 4)]
        )
    cells = cell_search.laplace_in_cells(plain, grid, whitening, starts)
    for _ in range(_REFINEMENTS):
        plain.require_precise(cells.modes[[cells.log_masses.argmax()]])
        if (finer := cell_search.finer_grid(cells)) is None:
            break
        best = cells.modes[np.argsort(-cells.log_masses)[:2]]
        cells = cell_search.laplace_in_cells(plain, finer, whitening, np.vstack([best, starts]))
    cell_search.require_mass_within_reach(plain, cells)
    undefined.examine(cells.modes[np.isneginf(cells.log_masses)])
    return cells, rugged_maxima


def _searched_in_every_cell(
    state: EnvelopeState, cells: Cells, weights: np.ndarray, rng: np.random.Generator
) -> EnvelopeState:
    """Climb in each cell, then give the heaviest the weights that level their maxima."""
    ratio, whitening = state.ratio, state.whitening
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
    known = (
        maxima.points
        if state.known_maxima is None
        else np.vstack([maxima.points, state.known_maxima])
    )
    best = known[np.argsort(-comparable(ratio.values(known)))[:256]]
    maxima = climb_from(ratio, rng, whitening, best)
    require_bounded(ratio, whitening, maxima, REMEDY)
    weight_sums = WeightSums.of(ratio.pilot(state.stream.child("levelled"), 4096).log_ratios)
    return replace(
        state, ratio=ratio, log_bound=float(maxima.values[0]) + MARGIN, pilot=weight_sums
    )
