"""Seeing a regression in a density."""

import contextlib
import itertools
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
    prior: Case | None  # none if it cannot be read
    prior_has_rows: bool  # if so, they are among the likelihood's
    unsummarised: list[Case]
    is_concave: bool  # whether the likelihood is, perhaps in the coordinates of a scale
    scale: int | None  # its place among the parameters

    @property
    def rows(self) -> int:
        return sum(len(case.rows) for case in self.unsummarised)

    @property
    def has_independent_priors(self) -> bool:
        terms = self.prior.terms if self.prior else ()
        counts = (sum(x.op == "entry" for x in ex.walk(y)) for y in terms if not ex.is_affine(y))
        return self.prior is not None and all(count == 1 for count in counts)

    @property
    def exact(self) -> Case:
        """All of the log-density that can be computed with no pass over the data."""
        if (prior := self.prior) is None:
            raise UnreadableError("its prior has operations with no Taylor model")
        shared = self.shared
        return Case(shared.terms + prior.terms, shared.conditions + prior.conditions)


def find_regression(density: Density) -> Regression:
    """Raises UnreadableError, which says why there is none."""
    if density.definition.has_loops_or_callbacks:
        raise UnreadableError("it has a solver or a callback")
    limits = Limits.of(density.layout)
    entries = [ex.entry(place, bool(low >= 0)) for place, low in enumerate(limits.lows)]
    reading = begin_reading(density.definition.formula, density.operands.arrays, entries)
    cases, shared = separate(reading.expression(0), reading.arrays)
    prior: Case | None = None
    of_prior: list[Case] = []
    with contextlib.suppress(UnreadableError):
        of_prior, prior = separate(reading.expression(1), reading.arrays)
    on_rows = cases = cases + of_prior
    if not any(ex.varies(term) for case in cases for term in case.terms):
        raise UnreadableError("it has no sum over rows")
    if (summary := summarise(cases, entries)) is not None:
        on_rows, shared = [], Case((*shared.terms, *summary), shared.conditions)
    likelihood = [*on_rows, *split_shared(shared)]
    scales: list[Node | None] = [None, *(x for x in entries if x.is_positive)]
    concave_in = (scale for scale in scales if are_concave(likelihood, scale))
    found = list(itertools.islice(concave_in, 1))
    place = entries.index(found[0]) if found and found[0] is not None else None
    return Regression(limits, on_rows, shared, prior, bool(of_prior), cases, bool(found), place)


def evaluate_exact(exact: Case, limits: Limits, entries: np.ndarray) -> np.ndarray:
    return np.where(limits.contain(entries), exact.evaluate(entries), -np.inf)
