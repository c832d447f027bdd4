"""Simulation-based calibration (Talts et al. 2018), and the coverage of the evidence's interval.

    python -m benchmarks.calibration [data sets, 500 by default]

Two checks are made of the draws. *Ranks*: the true parameters, and their log-density, must rank
uniformly among the draws. *Tails*: the share of draws in the lowest twentieth of the posterior must
agree with importance sampling, which uses no bound. The control lowers the bound by 1 and bypasses
the running check. A fitted proposal is so near the posterior that this moves only a few percent of
the mass, which ranks can seldom see and the tails can.
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy import special, stats

import jaxrs
from jaxrs.envelope.cover import Cover
from jaxrs.runtime.devices import Devices
from jaxrs.runtime.streams import Stream
from jaxrs.sampling.ledger import Accepted
from jaxrs.sampling.verdicts import Judge
from models import classic, simulated

MODELS = (
    simulated.logistic_regression,
    simulated.student_t_regression,
    simulated.growth_curve,
    simulated.binomial_hierarchy,
)
DRAWS = 4000
THRESHOLD = 1e-5  # on each p-value


class Score(NamedTuple):
    ranks: np.ndarray  # between 0 and 1, for each scalar and then for the log-density
    tail_gap: float
    tail_variance: float


class Report(NamedTuple):
    refusals: int
    scores: list[Score]
    controls: list[Score]


def _score(draws: Accepted, truth: np.ndarray, cover: Cover, stream: Stream) -> Score:
    values = np.column_stack([draws.rows, draws.lp])
    ranks = ((values < truth).sum(axis=0) + 0.5) / (len(values) + 1)
    # One batch of proposals places the cut, and another weighs what is below it.
    placing, weighing = (cover.ratio.pilot(stream.child(i), 8192) for i in range(2))
    first, second = (special.softmax(np.fmax(b.log_ratios, -np.inf)) for b in (placing, weighing))
    cut = np.quantile(np.fmax(placing.lp, -1e300), 0.05, weights=first, method="inverted_cdf")
    below = weighing.lp < cut
    share = second @ below
    variance = second**2 @ (below - share) ** 2 + share * (1 - share) / len(values)
    return Score(ranks, np.mean(draws.lp < cut) - share, variance)


def calibrate(index: int, data_sets: range) -> Report:
    base, simulate = MODELS[index]()
    refusals, scores, controls = 0, [], []
    for seed in data_sets:
        truth, data = simulate(np.random.default_rng([index, seed]))
        model, key = base.with_data(data), jax.random.key(seed)
        try:
            envelope = jaxrs.fit_envelope(key, model)
            idata = jaxrs.sample(key, envelope, draws=DRAWS, chains=1)
        except jaxrs.JaxrsError:
            refusals += 1
            continue
        with jax.enable_x64():
            lp = model.log_prior(truth) + model.log_likelihood(truth, model.data).sum()
        target = np.hstack([*truth.values(), np.asarray(lp)])
        rows = np.column_stack([idata.posterior[name][0] for name in truth])
        draws = Accepted(rows, idata.sample_stats["lp"].values[0], *[np.empty(0)] * 2)
        cover, stream = envelope._bound.latest, Stream((index, seed))
        scores.append(_score(draws, target, cover, stream))
        low = replace(cover, log_bound=cover.log_bound - 1)
        judge = Judge(low, Devices.default(), stream.child("control").key_data(), 10**9, False)
        unchecked = judge(range(1))[0].accepted
        controls.append(_score(unchecked.take(slice(DRAWS)), target, cover, stream))
    return Report(refusals, scores, controls)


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


def evidence_hits(data_sets: range) -> list[bool]:
    """Whether the 95% interval holds the true evidence of a conjugate normal model."""
    base, marginal = (
        classic.normal_mean(np.zeros(10)),
        stats.multivariate_normal(cov=np.eye(10) + 1),
    )
    hits = []
    for seed in data_sets:
        y = marginal.rvs(random_state=seed)
        attrs = jaxrs.sample(jax.random.key(seed), base.with_data({"y": y})).sample_stats.attrs
        hits.append(
            abs(attrs["log_evidence"] - marginal.logpdf(y)) < 1.96 * attrs["log_evidence_se"]
        )
    return hits


def main(count: int) -> bool:
    halves = [range(0, count // 2), range(count // 2, count)]
    passed = True
    print(
        "| model | data sets | refusals | ranks p | tails p | control: ranks p | control: tails p |"
    )
    print("|---" + "|--:" * 6 + "|")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for index, build in enumerate(MODELS):
            first, second = pool.map(calibrate, [index] * 2, halves)
            refusals, scores, controls = (a + b for a, b in zip(first, second, strict=True))
            values = [
                check(s) for s in (scores, controls) for check in (ranks_p_value, tails_p_value)
            ]
            passed &= min(values[:2]) > THRESHOLD > min(values[2:])
            cells = " | ".join(f"{value:.2g}" for value in values)
            print(f"| {build.__name__} | {count} | {refusals} | {cells} |", flush=True)
        hits = sum(map(sum, pool.map(evidence_hits, halves)))
    passed &= stats.binomtest(int(hits), count, 0.95).pvalue > THRESHOLD
    print(f"\nThe evidence's 95% interval held the truth {hits} times in {count}.")
    print("passed" if passed else "FAILED")
    return passed


if __name__ == "__main__":
    sys.exit(0 if main(int(sys.argv[1]) if sys.argv[1:] else 500) else 1)
