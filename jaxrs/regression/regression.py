"""Seeing a regression in a density."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.regression.concavity import are_concave
from jaxrs.regression.expansion import split_shared
from jaxrs.regression.limits import Limits
from jaxrs.regression.statistics import summarise
from jaxrs.regression.terms import Case, separate
from jaxrs.structure.graph import Tensor
from jaxrs.structure.structure import Structure
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.expressions import Expression, Node
from jaxrs.symbolic.lowering import FEWEST_ROWS, Lowering


@dataclass(frozen=True)
class Regression:
    limits: Limits
    on_rows: list[Case]  # the terms that need the data; none, given sufficient statistics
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


def read_cases(
    structure: Structure, entries: Sequence[Expression], output: Tensor
) -> tuple[list[Case], Case]:
    """Of an output of the graph, with `entries` for the numbers of the parameters, in order."""
    values = structure.graph.values
    starts = dict(
        zip(values, itertools.accumulate((x.size for x in values), initial=0), strict=False)
    )
    reader = structure.read(values, [output])

    @functools.cache
    def name_entry(tensor: Tensor, place: int) -> Expression:
        if tensor in starts:
            return entries[starts[tensor] + place]
        if tensor.size >= FEWEST_ROWS:
            raise UnreadableError("it has a long series")
        return lowering.lower(read_definition(tensor), place)

    read_definition = functools.cache(reader.read_definition)
    lowering = Lowering(lambda selections, places: name_entry(selections[0].tensor, places[0]))
    return separate(lowering, reader.list_blocks(output, by_rows=True))


def find_regression(structure: Structure) -> Regression:
    """In the parameters themselves."""
    graph, limits = structure.graph, Limits.of(structure.layout)
    entries = [ex.entry(place, bool(low >= 0)) for place, low in enumerate(limits.lows)]
    cases, shared = read_cases(structure, entries, graph.likelihood)
    try:
        of_prior, prior = read_cases(structure, entries, graph.prior)
    except UnreadableError:
        return build_regression(limits, entries, cases, shared)
    regression = build_regression(limits, entries, cases + of_prior, shared)
    return replace(regression, prior=prior, prior_has_rows=bool(of_prior))


def build_regression(
    limits: Limits, entries: list[Node], cases: list[Case], shared: Case
) -> Regression:
    """With no prior."""
    if not any(ex.varies(term) for case in cases for term in case.terms):
        raise UnreadableError(f"it has no sum over {FEWEST_ROWS} rows or more")
    on_rows = cases
    if (summary := summarise(cases, entries)) is not None:
        on_rows, shared = [], Case((*shared.terms, *summary), shared.conditions)
    likelihood = [*on_rows, *split_shared(shared)]
    scales: list[Node | None] = [None, *(x for x in entries if x.is_positive)]
    concave_in = (scale for scale in scales if are_concave(likelihood, scale))
    found = list(itertools.islice(concave_in, 1))
    place = entries.index(found[0]) if found and found[0] is not None else None
    return Regression(limits, on_rows, shared, None, False, cases, bool(found), place)


def evaluate_exact(exact: Case, limits: Limits, entries: np.ndarray) -> np.ndarray:
    return np.where(limits.contain(entries), exact.evaluate(entries), -np.inf)
