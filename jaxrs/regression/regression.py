"""Seeing a regression in a density."""

from dataclasses import dataclass

import numpy as np

from jaxrs.model.density import Density
from jaxrs.regression.concavity import are_concave
from jaxrs.regression.expansion import split_shared
from jaxrs.regression.limits import Limits
from jaxrs.regression.statistics import summarise
from jaxrs.regression.terms import Case, separate
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.expressions import Node, UnreadableError
from jaxrs.symbolic.reading import begin_reading


@dataclass(frozen=True)
class Regression:
    limits: Limits
    on_rows: list[
        Case
    ]  # the likelihood's terms that need the data; none, given sufficient statistics
    shared: Case  # its other terms
    prior: Case
    unsummarised: list[Case]
    is_concave: bool  # whether the likelihood is, perhaps in the coordinates of a scale
    scale: int | None  # its place among the parameters

    @property
    def rows(self) -> int:
        return sum(len(case.rows) for case in self.unsummarised)

    @property
    def exact(self) -> Case:
        """All of the log-density that can be computed with no pass over the data."""
        shared, prior = self.shared, self.prior
        return Case(shared.terms + prior.terms, shared.conditions + prior.conditions)


def find_regression(density: Density) -> Regression:
    """Raises UnreadableError, which says why there is none."""
    if density.definition.has_loops_or_callbacks:
        raise UnreadableError("it has a solver or a callback")
    limits = Limits.of(density.layout)
    entries = [ex.entry(place, bool(low >= 0)) for place, low in enumerate(limits.lows)]
    reading = begin_reading(density.definition.formula, density.operands.arrays, entries)
    (cases, shared), (of_prior, prior) = (
        separate(reading.expression(i), reading.arrays) for i in (0, 1)
    )
    on_rows = cases = cases + of_prior
    if not any(ex.varies(term) for case in cases for term in case.terms):
        raise UnreadableError("it has no sum over rows")
    if (summary := summarise(cases, entries)) is not None:
        on_rows, shared = [], Case((*shared.terms, *summary), shared.conditions)
    likelihood = [*on_rows, *split_shared(shared)]
    scales: list[Node | None] = [None, *(x for x in entries if x.is_positive)]
    for scale in scales:
        if are_concave(likelihood, scale):
            place = None if scale is None else entries.index(scale)
            return Regression(limits, on_rows, shared, prior, cases, True, place)
    return Regression(limits, on_rows, shared, prior, cases, False, None)


def evaluate_exact(exact: Case, limits: Limits, entries: np.ndarray) -> np.ndarray:
    return np.where(limits.contain(entries), exact.evaluate(entries), -np.inf)
