"""Simulation-based calibration (Talts et al. 2018) of `sample_many`, and an audit of its bounds.

    python -m benchmarks.calibration [data sets, 10,000 by default]

Two checks are made of the draws. *Ranks*: the true parameters, and their log-density, must rank
uniformly among the draws. *Tails*: the share of draws in the lowest twentieth of the posterior must
agree with importance sampling, which uses no bound. The control lowers the bound by 1 and bypasses
the running check. A fitted proposal is so near the posterior that this moves only a few percent of
the mass, which ranks can seldom see and the tails can.
"""

import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from scipy import optimize, special, stats

import jaxrs
from jaxrs.many import driver, kernel
from jaxrs.many.mixtures import COMPONENTS
from jaxrs.many.routes import Routes
from jaxrs.optimize.types import take
from models import classic, many, simulated

MODELS = many.MODELS | {
    build.__name__: build
    for build in (simulated.student_t_regression, simulated.growth_curve, simulated.signed_root)
}
DRAWS, PLACING, WEIGHING = 1200, 200, 4096  # the first draws place the cut and the weighing points
THRESHOLD = 1e-5  # on each p-value
KEY = jax.random.key(0)


class Score(NamedTuple):
    ranks: np.ndarray  # between 0 and 1, for each scalar and then for the log-density
    tail_gap: float
    tail_variance: float


def score(
    values: np.ndarray, truth: np.ndarray, cut: float, lp: np.ndarray, log_weights: np.ndarray
) -> Score:
    """Each row of `values`, like `truth`, ends in a log-density. `lp` is of the weighing points."""
    ranks = ((values < truth).sum(axis=0) + 0.5) / (len(values) + 1)
    weights, below = special.softmax(np.fmax(log_weights, -np.inf)), lp < cut
    share = weights @ below
    share += weights**2 @ (below - share)  # a ratio's bias would add up over the data sets
    variance = weights**2 @ (below - share) ** 2 + share * (1 - share) / len(values)
    return Score(ranks, np.mean(values[:, -1] < cut) - share, variance)


def ranks_p_value(scores: list[Score]) -> float:
    """Kolmogorov–Smirnov on each quantity's ranks and on their distance from ½, by Bonferroni."""
    ranks = np.array([score.ranks for score in scores])
    columns = np.hstack([ranks, np.abs(2 * ranks - 1)]).T
    return min(
        1.0, len(columns) * min(stats.kstest(column, "uniform").pvalue for column in columns)
    )


def tails_p_value(scores: list[Score]) -> float:
    gap, variance = np.sum([score[1:] for score in scores], axis=0)
    return 2 * stats.norm.sf(abs(gap) / np.sqrt(variance))


@contextmanager
def under_a_low_bound() -> Iterator[None]:
    def draw_each(ratios: Any, bounds: np.ndarray, *rest: Any) -> Any:
        return kernel.draw_each(ratios, bounds - 1, *rest)

    with (
        mock.patch.object(driver, "draw_each", draw_each),
        mock.patch.object(kernel, "_find_offenders", lambda *_: np.zeros((2, 0), int)),
    ):
        yield


class Trial:
    """A model on simulated data sets. The checks evaluate the user's functions, not jaxrs's."""

    def __init__(self, name: str, count: int) -> None:
        self.model = (case := MODELS[name]()).model
        self.truths, self.datasets = case.stacked(count, seed=1)
        self.mixtures: dict[int, Any] = {}  # of those that were not fitted alone
        plain = Routes.finished_among

        def watched(routes: Routes, indices: np.ndarray, devices: Any) -> Iterator[Any]:
            for done in plain(routes, indices, devices):
                for place, index in enumerate(indices[done.owners].tolist()):
                    self.mixtures[index] = take(done.mixtures, place)
                yield done

        with mock.patch.object(Routes, "finished_among", watched):
            self.idata = jaxrs.sample_many(KEY, self.model, self.datasets, draws=DRAWS, chains=1)

    def _densities(self, point: jax.Array, data: dict) -> tuple[jax.Array, jax.Array]:
        """On the parameters' own scale, and in unconstrained coordinates."""
        model, (params, log_jacobian) = self.model, self.model._layout.constrain(point)
        lp = model.log_prior(params) + model.log_likelihood(params, model.data | data).sum()
        return lp, lp + log_jacobian

    def scores(self) -> list[Score]:
        free = jax.enable_x64()(jax.jit(jax.vmap(self.model._layout.unconstrain)))
        evaluate = jax.enable_x64()(jax.jit(jax.vmap(self._densities, (0, None))))
        draws = {k: np.moveaxis(self.idata.posterior[k].values[0], 1, 0) for k in self.truths}
        lps, truths = self.idata.sample_stats["lp"].values[0].T, np.asarray(free(self.truths))

        def scored(index: int) -> Score:
            points, lp = np.asarray(free(take(draws, index))), lps[index]
            first, data = points[:PLACING], take(self.datasets, index)
            cloud = stats.multivariate_t(first.mean(axis=0), 1.2 * np.cov(first.T), 3, seed=index)
            weighing = cloud.rvs(WEIGHING)
            own, heights = jax.device_get(evaluate(np.vstack([truths[index], weighing]), data))
            return score(
                np.column_stack([points, lp])[PLACING:],
                np.append(truths[index], own[0]),
                np.quantile(lp[:PLACING], 0.05),
                own[1:],
                heights[1:] - cloud.logpdf(weighing),
            )

        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(scored, np.flatnonzero(self.idata.sample_stats["succeeded"])))

    def audited(self, count: int) -> np.ndarray:
        """Half from the extremes of acceptance, evidence and each parameter, and half at random."""
        own, figures = np.array(sorted(self.mixtures)), self.idata.sample_stats
        columns = [figures["acceptance"], figures["log_evidence"], *self.truths.values()]
        order = np.argsort(np.column_stack(columns)[own], axis=0)
        inwards = np.hstack([order, order[::-1]]).ravel()
        extremes = inwards[np.sort(np.unique(inwards, return_index=True)[1])][: count // 2]
        others = np.random.default_rng(0).permutation(np.delete(own, extremes))
        return np.append(own[extremes], others[: count - len(extremes)])

    def excesses(self, indices: np.ndarray, starts: int = 12) -> np.ndarray:
        """How far above each bound SciPy's optimiser can get. Below zero, the bound holds."""

        @jax.enable_x64()
        @jax.jit
        @jax.value_and_grad
        def loss(whitened: jax.Array, mixture: Any, data: dict, component: int) -> jax.Array:
            point = mixture.locations[component] + mixture.scales[component] @ whitened
            return mixture.one().log_prob(point[None])[0] - self._densities(point, data)[1]

        def finite_loss(whitened: np.ndarray, index: int, turn: int) -> tuple[float, np.ndarray]:
            own = self.mixtures[index], take(self.datasets, index), turn % COMPONENTS
            value, gradient = map(np.asarray, loss(whitened, *own))
            return (value, np.nan_to_num(gradient)) if np.isfinite(value) else (1e300, 0 * whitened)

        scales = np.resize([1, 2, 3, 5, 10, 30], (starts,))[:, None]
        points = scales * np.random.default_rng(0).normal(
            size=(starts, self.model._layout.dimension)
        )
        tops = [
            max(
                -optimize.minimize(finite_loss, x, (i, turn), "L-BFGS-B", True).fun
                for turn, x in enumerate(points)
            )
            for i in indices.tolist()
        ]
        return tops - self.idata.sample_stats["log_bound"].values[indices]


def evidence_hits(count: int) -> int:
    """How often the 95% interval holds the true evidence of a conjugate normal model."""
    marginal = stats.multivariate_normal(cov=np.eye(10) + 1, seed=0)
    y = marginal.rvs(count)
    found = jaxrs.sample_many(KEY, classic.normal_mean(y[0]), {"y": y}, draws=250).sample_stats
    errors = np.abs(found["log_evidence"] - marginal.logpdf(y))
    return int(np.sum(errors < 1.96 * found["log_evidence_se"]))


def main(count: int) -> bool:
    passed = True
    print(
        "| model | fitted alone | failed | ranks p | tails p | control: ranks p | control: tails p "
        "| highest log-ratio less the bound |"
    )
    print("|---" + "|--:" * 7 + "|")
    for name in MODELS:
        trial = Trial(name, count)
        with under_a_low_bound():
            control = Trial(name, count // 10)
        checks, figures = (ranks_p_value, tails_p_value), trial.idata.sample_stats
        values = [check(s) for s in (trial.scores(), control.scores()) for check in checks]
        excess = trial.excesses(trial.audited(200)).max()
        passed &= min(values[:2]) > THRESHOLD > min(values[2:]) and excess < 0
        counts = int(figures["fitted_alone"].sum()), int((~figures["succeeded"]).sum())
        cells = " | ".join([name, *map(str, counts), *(f"{x:.2g}" for x in (*values, excess))])
        print(f"| {cells} |", flush=True)
    hits = evidence_hits(count)
    passed &= stats.binomtest(hits, count, 0.95).pvalue > THRESHOLD
    print(f"\nThe evidence's 95% interval held the truth {hits} times in {count}.")
    print("passed" if passed else "FAILED")
    return passed


if __name__ == "__main__":
    sys.exit(0 if main(int(sys.argv[1]) if sys.argv[1:] else 10_000) else 1)
