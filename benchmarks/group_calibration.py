"""Simulation-based calibration of `sample` on groups that are integrated out.

    python -m benchmarks.group_calibration [data sets, 200 by default]

The checks are those of `calibration`. Ranks are taken of the shared parameters and of each group's
effects. The tails are those of the marginal density, which is worked out here on a plain grid. The
controls lower the shared parameters' bound, and then the groups', and bypass the running check.
"""

import sys
from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import jaxrs
from benchmarks.calibration import THRESHOLD, Score, ranks_p_value, score, tails_p_value
from jaxrs.envelope.bound import Bound
from jaxrs.envelope.state import EnvelopeState

DRAWS, PLACING, WEIGHING = 1200, 200, 2048


class Family(NamedTuple):
    """Effects are normal about `mu`, with the scales `sd`."""

    design: np.ndarray  # with the axes (row, effect), alike for all groups
    groups: int
    usual_sd: float
    is_binary: bool
    spread_of_sd: float = 0.25  # of its log, under the prior
    reach: float = 12.0  # of the grid
    marks: int = 145

    def log_likelihoods(self, predictors: jax.Array, y: jax.Array) -> jax.Array:
        return y * predictors - (jax.nn.softplus if self.is_binary else jnp.exp)(predictors)

    def log_prior(self, mu: jax.Array, sd: jax.Array) -> jax.Array:
        """Of the means and the logs of the sds."""
        of_sds = norm.logpdf(jnp.log(sd / self.usual_sd), 0, self.spread_of_sd)
        return (norm.logpdf(mu, 0, 0.5) + of_sds).sum()

    def simulate(self, rng: np.random.Generator) -> tuple[dict[str, np.ndarray], np.ndarray]:
        size = self.design.shape[1]
        mu, sd = rng.normal(0, 0.5, size), self.usual_sd * rng.lognormal(0, self.spread_of_sd, size)
        predictors = (u := rng.normal(mu, sd, (self.groups, size))) @ self.design.T
        y = rng.random(predictors.shape) < special.expit(predictors)
        return {"mu": mu, "sd": sd, "u": u}, 1.0 * (
            y if self.is_binary else rng.poisson(np.exp(predictors))
        )

    def build(self, y: np.ndarray) -> jaxrs.Model:
        size = self.design.shape[1]
        return jaxrs.Model(
            {
                "mu": jaxrs.real(size),
                "sd": jaxrs.positive(size),
                "u": jaxrs.real((self.groups, size)),
            },
            lambda p: (
                self.log_prior(p["mu"], p["sd"])
                - jnp.log(p["sd"]).sum()
                + norm.logpdf(p["u"], p["mu"], p["sd"]).sum()
            ),
            lambda p, y: self.log_likelihoods(p["u"] @ self.design.T, y),
            y,
        )

    def log_marginals(self, points: np.ndarray, y: np.ndarray) -> np.ndarray:
        """At means and logs of sds, less a constant."""
        size, line = self.design.shape[1], np.linspace(-self.reach, self.reach, self.marks)
        grid = np.stack(np.meshgrid(*[line] * size), axis=-1).reshape(-1, size)
        predictors = grid @ self.design.T
        logs = predictors @ y.T + self.log_likelihoods(predictors, 0).sum(axis=1, keepdims=True)
        likelihoods = np.exp(logs - logs.max(axis=0))
        mu, sd = points[:, :size], np.exp(points[:, size:])
        weights = [stats.norm.pdf(line, mu[:, i, None], sd[:, i, None]) for i in range(size)]
        # A normal that is narrower than the grid would gain mass on it, once for each group.
        weights = [
            x / np.maximum(x.sum(axis=1, keepdims=True), 1 / np.diff(line[:2])) for x in weights
        ]
        sums = np.tensordot(weights[-1], np.reshape(likelihoods, (len(line), -1, self.groups)), 1)
        sums = sums[:, 0] if size == 1 else (sums * weights[0][:, :, None]).sum(axis=1)
        return np.log(sums).sum(axis=1) + jax.vmap(self.log_prior)(mu, sd)


FAMILIES = {
    "poisson_slopes": Family(
        np.column_stack([np.ones(4), np.linspace(-1, 1, 4)]), 20, 0.5, False, reach=7
    ),
    "binary_threes": Family(np.ones((3, 1)), 50, 2.0, True, reach=21),
    "scale_near_zero": Family(np.ones((5, 1)), 30, 0.05, False, 0.8, 3.5, 7001),
    "on_tables": Family(np.linspace(0.5, 1.5, 150)[:, None], 70, 0.6, True, reach=6, marks=601),
}


def lowered(envelope: jaxrs.Envelope, shared: float, groups: float) -> jaxrs.Envelope:
    state: EnvelopeState = envelope._bound.latest
    accuracy = state.ratio.accuracy._replace(margin=state.ratio.accuracy.margin - groups)
    ratio = replace(state.ratio, accuracy=accuracy, log_bound=state.log_bound - shared)
    state = replace(state, ratio=ratio, bracket=ratio.bracket, log_bound=ratio.log_bound)
    return jaxrs.Envelope(envelope.model, state, None)


def scored(family: Family, draws: dict, truth: dict, y: np.ndarray, seed: int) -> list[Score]:
    """One for the shared parameters, and then the ranks of the groups' effects."""
    points, true = (np.hstack([x["mu"], np.log(x["sd"])]) for x in (draws, truth))
    first = points[:PLACING]
    cloud = stats.multivariate_t(first.mean(axis=0), 1.2 * np.cov(first.T), 5, seed=seed)
    weighing = cloud.rvs(WEIGHING)
    with jax.enable_x64(), np.errstate(all="ignore"):
        heights = np.asarray(family.log_marginals(np.vstack([true, points, weighing]), y))
    own, lp, others = np.split(heights, [1, DRAWS + 1])
    values, cut = np.column_stack([points, lp])[PLACING:], np.quantile(lp[:PLACING], 0.05)
    shared = score(values, np.append(true, own), cut, others, others - cloud.logpdf(weighing))
    # Standardised effects are independent under the prior, so their ranks are nearly so.
    deviations = (draws["u"] - draws["mu"][:, None]) / draws["sd"][:, None]
    ranks = (deviations < (truth["u"] - truth["mu"]) / truth["sd"]).mean(axis=0)
    return [shared, *(Score(x, 0, 0) for x in ranks)]


def main(count: int) -> bool:
    print(
        "| model | refits | ranks p | tails p | groups' ranks p | control: tails p "
        "| control: groups' ranks p |"
    )
    print("|---" + "|--:" * 6 + "|")
    passed = True
    for name, family in FAMILIES.items():
        model, trials, refits = family.build(family.simulate(np.random.default_rng(0))[1]), [], 0
        for seed in range(count):
            (truth, y), key = family.simulate(np.random.default_rng(seed)), jax.random.key(seed)
            envelope = jaxrs.fit_envelope(key, model.with_data(y), draws=DRAWS, progress=False)
            runs = [jaxrs.draw(key, envelope, DRAWS)]
            refits += envelope._bound.latest.refits
            with mock.patch.object(Bound, "report"):
                runs += [jaxrs.draw(key, lowered(envelope, *x), DRAWS) for x in ((2, 0), (0, 2))]
            trials.append([scored(family, draws, truth, y, seed) for draws in runs])
        shared = [[trial[run][0] for trial in trials] for run in range(3)]
        groups = [[x for trial in trials for x in trial[run][1:]] for run in range(3)]
        values = ranks_p_value(shared[0]), tails_p_value(shared[0]), ranks_p_value(groups[0])
        controls = tails_p_value(shared[1]), ranks_p_value(groups[2])
        passed &= min(values) > THRESHOLD > max(controls)
        print(
            f"| {name} | {refits} | {' | '.join(f'{x:.2g}' for x in (*values, *controls))} |",
            flush=True,
        )
    print("passed" if passed else "FAILED")
    return passed


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if sys.argv[1:] else 200))
