"""The automatic envelope with integer parameters: a table for them, and the rest given them."""

from dataclasses import replace

import numpy as np
import scipy

from jaxrs.charts.cells import CellFrames
from jaxrs.envelope.automatic.bounding import finished
from jaxrs.envelope.automatic.effort import MARGIN
from jaxrs.envelope.automatic.journal import Journal
from jaxrs.envelope.automatic.mixture_ratio import MixtureRatio
from jaxrs.envelope.automatic.rounds import begun
from jaxrs.envelope.automatic.site import Site
from jaxrs.envelope.automatic.verdict import Demand
from jaxrs.envelope.bound_search import climb_from
from jaxrs.envelope.cover import Cover
from jaxrs.envelope.tally import Tally
from jaxrs.envelope.unbounded import REMEDY, require_bounded
from jaxrs.proposals.product import Product
from jaxrs.proposals.table import Table
from jaxrs.runtime.streams import Stream
from jaxrs.search import cells as cell_search
from jaxrs.search import probes
from jaxrs.search.ascent import climb
from jaxrs.search.cells import Cells
from jaxrs.search.exploration import scan
from jaxrs.search.landscape import Crowd, crowd_if_rugged
from jaxrs.search.modes import Mode, refine
from jaxrs.search.types import Frame, Rigour, comparable
from jaxrs.surface.surface import Surface, charted_surface
from jaxrs.surface.undefined import UndefinedCheck

_REFINEMENTS = 8
_CLOSELY_SEARCHED = 128  # cells


def cover_with_integers(plain: Surface, stream: Stream, demand: Demand, journal: Journal) -> Cover:
    rng = stream.child("cells").generator()
    discrete = plain.layout.discrete()
    cells, crowd = _find_cells(plain, rng, demand.rigour)
    masses = scipy.special.softmax(cells.log_masses)
    # Laplace's masses are only estimates, and least reliable where they are smallest.
    weights = masses + 0.02 * scipy.special.softmax(cells.log_masses / 2) + 0.005 / len(masses)
    table = Table.build(cells.grid, weights)

    integers = cells.modes[:, discrete]
    centre, spreads = np.zeros(len(discrete)), np.ones(len(discrete))
    centre[discrete] = integers[masses.argmax()]
    spreads[discrete] = np.maximum(2 * masses @ np.abs(integers - centre[discrete]), 1)
    frame = Frame(centre, np.diag(spreads))
    axes = tuple(np.flatnonzero(discrete).tolist())
    note = f"a table of {len(masses):,} cells for the integers"
    if discrete.all():
        ratio = MixtureRatio(plain, Product((table,), (axes,)))
        check = UndefinedCheck(plain, centre)
        cover = Cover(
            ratio, -np.inf, "searched", MARGIN, frame, check, Tally(), stream, note, REMEDY
        )
    else:
        log_volumes = np.linalg.slogdet(cells.bases)[1]
        frames = CellFrames(
            tuple(discrete.tolist()),
            cells.grid,
            cells.modes[:, ~discrete],
            cells.bases,
            log_volumes,
        )
        target = charted_surface(plain, frames)
        mode = Mode(frame, float(target.values(centre[None])[0]), settled=True)
        others = tuple(np.flatnonzero(~discrete).tolist())
        site = Site(target, others, table=(table, axes), note=f", given {note}")
        known = None if crowd is None else target.locate(plain.evaluate(crowd.points[:512]).row)
        fit = begun("a table", site.with_modes([mode], rng), False, stream, known)
        cover = finished(fit, demand, journal)
    journal.stage("searching the bound in every cell of the table")
    cover = _searched_in_every_cell(cover, cells, weights, rng)
    # A refit would not search every cell again, so a bound that proves low is simply raised.
    return replace(cover, refit=None)


def _find_cells(
    plain: Surface, rng: np.random.Generator, rigour: Rigour
) -> tuple[Cells, Crowd | None]:
    discrete = plain.layout.discrete()
    points, values = scan(plain, rng)
    unit = Frame(np.zeros(len(discrete)), np.eye(len(discrete)))
    peaks = climb(plain, probes.standouts(unit, points, values, 32), unit, 60)
    crowd = None if discrete.all() else crowd_if_rugged(plain, peaks, rng, rigour)
    if crowd:
        peaks = climb(plain, crowd.points[:32], crowd.terrain.frame, 60)
    grid = cell_search.first_grid(plain, peaks.points[np.isfinite(peaks.values)][:16])
    plain.require_precise(peaks.points[:1])
    undefined = UndefinedCheck(plain, peaks.points[0])
    undefined.examine(points[~np.isfinite(values)])
    frame, starts = unit, peaks.points[:1]
    if not discrete.all():
        frame = refine(plain, peaks.points[0]).frame.uncoupled(discrete)
        starts = np.vstack([frame.centre, probes.standouts(frame, peaks.points, peaks.values, 4)])
    cells = cell_search.laplace_in_cells(plain, grid, frame, starts)
    for _ in range(_REFINEMENTS):
        plain.require_precise(cells.modes[[cells.log_masses.argmax()]])
        if (finer := cell_search.finer_grid(cells)) is None:
            break
        best = cells.modes[np.argsort(-cells.log_masses)[:2]]
        cells = cell_search.laplace_in_cells(plain, finer, frame, np.vstack([best, starts]))
    cell_search.require_mass_within_reach(plain, cells)
    undefined.examine(cells.modes[np.isneginf(cells.log_masses)])
    return cells, crowd


def _searched_in_every_cell(
    cover: Cover, cells: Cells, weights: np.ndarray, rng: np.random.Generator
) -> Cover:
    """Climb in each cell, then give the heaviest the weights that level their peaks."""
    ratio, frame = cover.ratio, cover.frame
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
    peaks = climb(ratio, starts, frame, 100, apart=True)

    tops = np.full(len(lowest), -np.inf)
    np.maximum.at(tops, owners, peaks.values)
    levelled = weights.copy()
    levelled[heavy] *= np.exp(np.clip(tops[heavy] - tops[heavy[0]], -0.7, 0.7))
    *others, _ = ratio.proposal.factors
    table = Table.build(cells.grid, levelled)
    ratio = replace(ratio, proposal=replace(ratio.proposal, factors=(*others, table)))
    known = peaks.points if cover.summits is None else np.vstack([peaks.points, cover.summits])
    best = known[np.argsort(-comparable(ratio.values(known)))[:256]]
    peaks = climb_from(ratio, rng, frame, best)
    require_bounded(ratio, frame, peaks, REMEDY)
    tally = Tally.of(ratio.pilot(cover.stream.child("levelled"), 4096).log_ratios)
    return replace(cover, ratio=ratio, log_bound=float(peaks.values[0]) + MARGIN, pilot=tally)
