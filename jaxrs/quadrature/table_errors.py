"""Brackets about the tables, and the few decisions within them, which the rows then make."""

from typing import NamedTuple

import numpy as np

from jaxrs.errors import EnvelopeError
from jaxrs.quadrature.conditional import Conditional
from jaxrs.quadrature.draws import MOST_ROUNDS, Drawn, draw_groups, propose_student
from jaxrs.quadrature.groups import Conditionals
from jaxrs.quadrature.rules import build_rule
from jaxrs.quadrature.tables import Tables
from jaxrs.quadrature.terms import GroupTerms

_SAFETY, _SAFETY_OF_A_GROUP = (
    3,
    8,
)  # times the worst that is seen; groups are checked far more often
_WIDEST = 0.1  # of either bracket, beyond which tables save little
_ROUNDING = 1e-7
_SPREAD = 2.0  # of the trial effects, in widths
_ORDER, _ORDER_IN_A_GROUP = 4, 3  # of the first term in the moves that is left out


class TableErrors(NamedTuple):
    """At the centre. They grow with the moves."""

    tables: Tables
    marginal: float
    groups: np.ndarray  # in the log-density of each; zero for one that has no table

    def widen(self, given: Conditionals) -> tuple[np.ndarray, np.ndarray]:
        """How far below the tables' marginal, and how far above it, that of the rows may be."""
        sources = given.prepared.sources
        errors = self.marginal * self.tables.measure_growth(sources, _ORDER)
        errors = np.where(self.tables.are_concave_at(sources), errors, np.inf)
        return np.where(self.tables.cover(sources, *given.modes), errors, np.inf), errors

    def limit_groups(self, sources: np.ndarray) -> np.ndarray:
        return self.groups * self.tables.measure_growth(sources, _ORDER_IN_A_GROUP)[:, None]


def _evaluate_whole(terms: GroupTerms, sources: np.ndarray, effects: np.ndarray) -> np.ndarray:
    def evaluate(piece: slice) -> np.ndarray:
        given = terms.given(sources[piece])
        return given.evaluate(effects[..., piece, :]) + given.constants

    return terms.map_points(evaluate, len(sources))


def measure_table_errors(
    given: Conditionals, rows: GroupTerms, rng: np.random.Generator
) -> TableErrors:
    """At those of its points that the tables cover. EnvelopeError if they are too large."""
    tables, (effects, groups) = given.terms.tables, given.terms.shape
    assert tables is not None
    is_covered = np.isfinite(TableErrors(tables, 1.0, np.empty(0)).widen(given)[0])
    if not is_covered.mean() > 0.5:
        raise EnvelopeError("The groups' tables do not cover the posterior.")
    given = given.take(is_covered)
    sources, (nodes, weights) = given.prepared.sources, build_rule(3, effects)
    standard = np.broadcast_to(nodes.T[..., None, None], (effects, len(nodes), len(given), groups))
    trials = _SPREAD * rng.standard_normal((effects, 2, len(given), groups))
    at = given.modes.place(np.concatenate([standard, trials], axis=1))
    own, exact = (_evaluate_whole(x, sources, at) for x in (given.terms, rows))
    shares = weights[:, None, None] * np.exp(own - own.max(axis=0))[: len(nodes)]
    changes = np.log((shares * np.exp(exact - own)[: len(nodes)]).sum(axis=0) / shares.sum(axis=0))
    misses = np.abs(changes.sum(axis=1) - tables.correct(sources))
    marginal = _SAFETY * (misses / tables.measure_growth(sources, _ORDER)).max() + _ROUNDING
    is_inside = ~np.array([tables.are_outside(sources, x) for x in at.swapaxes(0, 1)])
    misses = (
        np.abs(exact - own)[..., tables.groups]
        / tables.measure_growth(sources, _ORDER_IN_A_GROUP)[:, None]
    )
    worst, errors = misses.max(axis=(0, 1), where=is_inside, initial=0), np.zeros(groups)
    errors[tables.groups] = _SAFETY_OF_A_GROUP * np.maximum(worst, np.median(worst)) + _ROUNDING
    if not max(marginal, errors.max()) < _WIDEST:
        raise EnvelopeError("The groups' tables cannot stand for their rows.")
    return TableErrors(tables, float(marginal), errors)


def confirm_draws(
    given: Conditionals,
    rows: GroupTerms,
    table_errors: TableErrors,
    bounds: np.ndarray,
    drawn: Drawn,
    rng: np.random.Generator,
) -> Drawn:
    """The chances that the tables gave are taken as ceilings, with floors twice the error lower.
    Those that the rows then reject are drawn again. A chance that is out of its
    bracket is made infinite."""
    sources, tables, count = given.prepared.sources, table_errors.tables, given.terms.shape[1]
    errors, extended = table_errors.limit_groups(sources), given.terms.extend(sources)
    is_new, is_outside = np.ones(errors.shape, bool), np.zeros(errors.shape, bool)
    for _ in range(MOST_ROUNDS):
        is_outside[:, tables.groups] = tables.are_outside(sources, drawn.effects)
        is_open = is_outside | (drawn.uniforms >= drawn.chances * (1 - 2 * errors))
        if not len(pairs := np.flatnonzero(is_open & is_new & drawn.is_accepted())):
            return drawn
        at = np.divmod(pairs, count)
        own = Conditional.of_pairs(given.terms.blocks, extended, *at)
        exact = Conditional.of_pairs(rows.blocks, sources, *at)
        values = exact.evaluate(drawn.effects[:, None, *at]) + exact.constants - own.constants
        changes = values[0] - drawn.log_densities[at]
        is_wrong = (changes > errors[at]) | (~is_outside[at] & ~(changes >= -errors[at]))
        drawn.chances[at] *= np.where(is_wrong, np.inf, np.exp(changes - errors[at]))
        drawn.log_densities[at], is_new[:] = values[0], False
        if not len(again := np.flatnonzero(~drawn.is_accepted()[at])):
            return drawn
        at, modes = np.divmod(pairs[again], count), given.modes.take(pairs[again])
        some, inverses = own.select(again), 1 / bounds[at][None]
        fresh = draw_groups(some, modes, inverses, propose_student, lambda _, x: rng.random(x))
        for whole, part in zip(drawn, fresh, strict=True):
            whole[..., *at] = part[..., 0, :]
        is_new[at] = True
    return drawn._replace(chances=np.where(is_new, 0, drawn.chances))
