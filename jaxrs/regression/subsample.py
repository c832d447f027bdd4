"""An upper confidence limit on a regression's log-density, from a sample of its rows.

With dᵢ the change in row i's term from the mode, and lᵢ the linear part of that, whose sum L over
all the rows is known, the regression estimator (Särndal, Swensson and Wretman 1992) gives

    limit = Σ wᵢ (dᵢ − β lᵢ) + β L + z √( Σ wᵢ (wᵢ − 1) (dᵢ − β lᵢ)² ),

where wᵢ is one over the row's chance of being in the sample, and β makes the root least. A row that
is sure to be in the sample adds no error, so on all the rows the limit is the log-density itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.model.computation import Traced
from jaxrs.model.density import Density, Traces
from jaxrs.optimize.types import Whitening
from jaxrs.regression.expansion import Expansion, list_chunks
from jaxrs.regression.leverage import measure_leverages
from jaxrs.regression.predictors import trace_on_design
from jaxrs.regression.regression import Regression
from jaxrs.regression.terms import Case
from jaxrs.runtime.host import map_on_all_cores
from jaxrs.runtime.internals import type_of
from jaxrs.symbolic.tracing import trace_expression
from jaxrs.symbolic.values import Values

STANDARD_ERRORS = 5.0  # z
_FEWEST_OF_A_CASE = 128  # rows
_STEP = 0.01  # whitened, for a slope
# One row that falls by far more than this would be all of the estimate, and all of its error too.
_STEEPEST = 30.0
_TINY = 1e-12  # it keeps the limit smooth at the mode

PerRow = list[np.ndarray]  # for each case, with its rows on the last axis


def _evaluate_rows(case: Case, points: np.ndarray) -> np.ndarray:
    """Each row's term at each of some points."""
    chunks = [rows for _, rows in list_chunks([case], points.size)]

    def evaluate(place: int) -> np.ndarray:
        values = Values(points.T[:, :, None], chunks[place])(case.total)
        return np.broadcast_to(values, (len(points), len(chunks[place])))

    return np.hstack(map_on_all_cores(evaluate, range(len(chunks))))


def _normalise(sizes: PerRow) -> PerRow:
    """To shares of the total over all the cases."""
    totals = sum(np.nan_to_num(x).sum(axis=-1, keepdims=True) for x in sizes)
    return [np.nan_to_num(x / totals) for x in sizes]


def _soften(changes: np.ndarray | jax.Array) -> np.ndarray | jax.Array:
    """It only ever raises a change, so a limit stays one."""
    xp = changes.__array_namespace__()
    steep = -_STEEPEST * (1 + xp.log(xp.maximum(-changes / _STEEPEST, 1)))
    return xp.where(changes < -_STEEPEST, steep, changes)


@dataclass(frozen=True)
class Design:
    """How many rows to draw, and how each row's chance compares with the others'."""

    cases: Sequence[Case]
    mode: Whitening  # on the parameters' own scale
    scores: PerRow
    count: int

    @classmethod
    def first(cls, cases: Sequence[Case], mode: Whitening, count: int) -> "Design":
        """Rows count evenly; by leverage, so that no rare category is missed; and by how badly the
        mode fits them, since those have the most to gain elsewhere."""
        dimension, lengths = len(mode.centre), {case.rows.length for case in cases}
        leverages = {length: measure_leverages(cases, dimension, length) for length in lengths}
        terms = [_evaluate_rows(case, mode.centre[None])[0] for case in cases]
        kinds = (
            [np.ones(len(case.rows)) for case in cases],
            [leverages[case.rows.length][case.rows.indices] for case in cases],
            [np.maximum(np.median(x) - x, 0) for x in terms],
        )
        scores = [2 * x + 2 * y + z for x, y, z in zip(*map(_normalise, kinds), strict=True)]
        return cls(cases, mode, _normalise(scores), count)

    @property
    def is_whole(self) -> bool:
        return self.count >= sum(map(len, self.scores))

    def list_chances(self) -> PerRow:
        """In proportion to the scores, up to certainty. Each case's add up to a whole number."""
        found = []
        for scores in self.scores:
            count = max(round(self.count * scores.sum()), _FEWEST_OF_A_CASE)
            if self.is_whole or count >= len(scores):
                found.append(np.ones(len(scores)))
                continue
            ranked = -np.sort(-scores)
            factors = (count - np.arange(count)) / np.cumsum(ranked[::-1])[::-1][:count]
            found.append(np.minimum(scores * factors[np.argmax(factors * ranked[:count] <= 1)], 1))
        return found

    def grown(self, points: np.ndarray, allowed_errors: np.ndarray) -> "Design":
        """Larger, and with half its rows among those that tell these points from the mode, until
        the standard error at each is as small as is allowed."""
        design = replace(self, count=4 * self.count)
        if not len(points):
            return design
        centre, shares = self.mode.centre, _STEP / self.mode.radii(points)[:, None]
        trials = np.vstack([centre, points, centre + shares * (points - centre)])
        values = [x[1:] - x[0] for x in (_evaluate_rows(case, trials) for case in self.cases)]
        changes, slopes = np.split(np.hstack(values), 2)
        changes = np.nan_to_num(np.asarray(_soften(changes)), neginf=0)
        fits = (changes * slopes).sum(axis=1) / ((slopes**2).sum(axis=1) + _TINY**2)
        residuals = np.abs(changes - fits[:, None] * slopes)
        own = np.split(residuals, np.cumsum(list(map(len, self.scores)))[:-1], axis=1)
        scores = [x + y.mean(axis=0) for x, y in zip(self.scores, _normalise(own), strict=True)]
        design = replace(design, scores=_normalise(scores))
        while not design.is_whole:
            errors = np.sqrt(residuals**2 @ (1 / np.concatenate(design.list_chances()) - 1))
            if (errors <= allowed_errors).all():
                break
            design = replace(design, count=2 * design.count)
        return design

    def draw(self, rng: np.random.Generator) -> list[tuple[Case, np.ndarray]]:
        """Each case on its sample, with the weights. The sampling is systematic."""
        drawn = []
        for case, chances in zip(self.cases, self.list_chances(), strict=True):
            order, marks = (
                rng.permutation(len(chances)),
                np.arange(round(chances.sum())) + rng.random(),
            )
            places = order[np.cumsum(chances[order])[:-1].searchsorted(marks)]
            drawn.append((replace(case, rows=case.rows.take(places)), 1 / chances[places]))
        return drawn


def _trace_changes(case: Case, mode: Whitening, entries: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Of each row's term from the mode, and their linear parts."""
    centre, basis = mode
    points = centre + _STEP * np.vstack([0 * centre, basis.T, -basis.T])
    values, ahead, behind = np.split(_evaluate_rows(case, points), [1, 1 + len(centre)])
    slopes = (ahead - behind).T @ mode.whitener() / (2 * _STEP)
    terms = trace_on_design(case, entries, centre)
    return terms - values[0], slopes @ (entries - centre)


def build_upper_limit(
    density: Density,
    regression: Regression,
    of_rows: Expansion,
    design: Design,
    rng: np.random.Generator,
) -> Density:
    """A density of its own, to be searched but never sampled. `of_rows` is of all the rows."""
    sample, mode, computation = design.draw(rng), design.mode, density.definition.computation

    def limit_rows(entries: jax.Array) -> jax.Array:
        parts = (_trace_changes(case, mode, entries) for case, _ in sample)
        changes, linear = map(jnp.concatenate, zip(*parts, strict=True))
        weights = np.concatenate([own for _, own in sample])
        variances, is_possible = weights * (weights - 1), (changes != -jnp.inf).all()
        changes = jnp.where(weights > 1, _soften(changes), changes)
        weighted = variances * linear
        fit = ((weighted * changes).sum() + _TINY) / ((weighted * linear).sum() + _TINY)
        residuals = changes - fit * linear
        total = (of_rows.gradient @ mode.whitener()) @ (entries - mode.centre)
        error = jnp.sqrt((variances * residuals**2).sum() + _TINY)
        limit = (weights * residuals).sum() + fit * total + STANDARD_ERRORS * error
        return jnp.where(is_possible, np.float64(of_rows.value) + limit, -jnp.inf)

    def terms(values: list[jax.Array], data: list[jax.Array]) -> list[jax.Array]:
        entries = jnp.concatenate([jnp.ravel(x) for x in values])
        if regression.prior_has_rows:
            return [limit_rows(entries), trace_expression(regression.exact.total, entries)]
        shared = trace_expression(regression.shared.total, entries)
        return [
            shared + (limit_rows(entries) if sample else 0),
            computation(values, tuple(data))[1],
        ]

    data = list(map(np.asarray, density.operands.arrays))
    arguments = list(map(type_of, computation.jaxpr.invars[: -len(data)]))
    with jax.enable_x64():
        traced = Traced(jax.make_jaxpr(terms)(arguments, data), data)
    traces = Traces(traced, traced, traced)
    return Density.of(density.layout, traces, density.program_cache, density.origin)
