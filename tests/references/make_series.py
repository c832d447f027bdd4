"""Store the posteriors of the series for which a filter gives the marginal density.

    python -m tests.references.make_series [NAME ...]

The few parameters are drawn by adaptive importance sampling, which also gives the evidence, and the
states are drawn given those. No jaxrs sampler takes part.
"""

import functools
import json
import sys

import numpy as np
from scipy import special, stats

from models import series
from tests.references import FOLDER
from tests.references.filters import ForwardPass, StateSpace, build_step, draw_on_a_grid

KERNELS, DEGREES, TIMES = 256, 4, 12
PERCENTS = 5, 25, 50, 75, 95


def log_half_normal(log_scale, width):
    return stats.halfnorm.logpdf(np.exp(log_scale), scale=width) + log_scale


class OnAGrid:
    """A model whose `run` gives the forward pass at one point."""

    rounds, share = 8, 0.9  # of adapting; and of the mass that shapes a kernel
    count, total = 300, 4000  # points in a round of adapting, and in the last

    def log_density(self, points):
        return self.log_prior(points.T) + [self.run(x).log_likelihood for x in points]

    def draw_states(self, points, times, rng):
        return np.array(
            [draw_on_a_grid(self.grid, self.run(x).smooth()[times], rng) for x in points]
        )


class Returns(OnAGrid):
    state, start, grid = "h", [-0.3, 5, -2], np.linspace(-4.5, 4, 120)

    def __init__(self):
        self.y = series.returns()[1]["y"]
        self.terms = stats.norm.logpdf(self.y[:, None], 0, np.exp(self.grid / 2))

    def name(self, x):
        return {"mu": x[0], "phi": np.tanh(x[1] / 2), "sigma": np.exp(x[2])}

    def log_prior(self, x):
        return (
            stats.norm.logpdf(x[0], 0, 5) + stats.logistic.logpdf(x[1]) + log_half_normal(x[2], 1)
        )

    def run(self, point):
        mu, phi, sigma = self.name(point).values()
        step = build_step(self.grid, phi, mu * (1 - phi), sigma)
        return ForwardPass.run(self.grid, self.terms, (mu, sigma / np.sqrt(1 - phi**2)), step)


class Walk(OnAGrid):
    """Its start is taken into its first state."""

    def __init__(self, scale, state, widths, grid, terms):
        self.scale, self.state, self.widths, self.grid, self.terms = (
            scale,
            state,
            widths,
            grid,
            terms,
        )
        self.y, self.start = terms, [np.log(widths[0] / 4)]

    def name(self, x):
        return {self.scale: np.exp(x[0])}

    def log_prior(self, x):
        return log_half_normal(x[0], self.widths[0])

    def run(self, point):
        sd = np.exp(point[0])
        first, step = (0, np.hypot(self.widths[1], sd)), build_step(self.grid, 1, 0, sd)
        return ForwardPass.run(self.grid, self.terms, first, step)


def counts_on_a_walk(case, state):
    grid = np.linspace(-5, 4, 450)
    terms = stats.poisson.logpmf(case()[1]["y"][:, None], np.exp(grid))
    return Walk("spread", state, (1, 3), grid, terms)


def polls():
    data, grid, terms = series.polls()[1], np.linspace(-1.3, 0.7, 300), np.zeros((365, 300))
    each = stats.binom.logpmf(data["y"][:, None], data["size"][:, None], special.expit(grid))
    np.add.at(terms, data["day"], each)
    return Walk("step", "support", (0.05, 1), grid, terms)


class Normal:
    """A model whose `build` gives its state-space form at some points."""

    rounds, share, count, total = 20, 0.15, 3000, 30_000

    def log_density(self, points):
        return self.log_prior(points.T) + self.build(points).log_likelihood(self.y)

    def draw_states(self, points, times, rng):
        return self.build(points).draw(self.y, rng)[times, :, 0].T


def repeat(array, points):
    return np.tile(np.array(array, float), (len(points), *[1] * np.ndim(array)))


class Nile(Normal):
    state, start = "level", [3.5, 4.8]

    def __init__(self):
        self.y = series.nile()[1]["y"]

    def name(self, x):
        return {"drift": np.exp(x[0]), "noise": np.exp(x[1])}

    def log_prior(self, x):
        return log_half_normal(x, 200).sum(axis=0)

    def build(self, points):
        (drift, noise), fixed = np.exp(points.T), ([1000], [500], [[1]])
        arrays = (repeat(x, points) for x in fixed)
        return StateSpace(*arrays, drift[:, None, None], np.ones(1), noise)


class Gas(Normal):
    state, start = "level", [-4.5, -6, -3, -3.3]

    def __init__(self):
        self.y = series.gas()[1]["y"]

    def name(self, x):
        return dict(zip(["sd_level", "sd_slope", "sd_season", "noise"], np.exp(x), strict=True))

    def log_prior(self, x):
        return log_half_normal(x, 0.1).sum(axis=0)

    def build(self, points):
        transition, shocks, scales = np.zeros((5, 5)), np.eye(5, 3), np.exp(points)
        transition[:2, :2], transition[2:, 2:] = np.triu(np.ones(2)), np.eye(3, k=-1)
        transition[2, 2:], shocks[0, 1] = -1, 1
        arrays = (repeat(x, points) for x in ([5, 0, 0, 0, 0], [2, 0.1, 1, 1, 1], transition))
        loading = np.array([1.0, 0, 1, 0, 0])
        return StateSpace(*arrays, shocks * scales[:, None, :3], loading, scales[:, 3])


class NoisyAutoregression(Normal):
    """Its state is the last two values and the mean."""

    state, start = "x", [0.8, -0.1, -0.5, -1]

    def __init__(self):
        self.y = series.noisy_ar2()[1]["y"]

    def name(self, x):
        return {"phi[1]": x[0], "phi[2]": x[1], "sigma": np.exp(x[2]), "noise": np.exp(x[3])}

    def log_prior(self, x):
        return stats.norm.logpdf(x[:2]).sum(axis=0) + log_half_normal(x[2:], 1).sum(axis=0)

    def build(self, points):
        transition = repeat([[0, 0, 0], [1, 0, 0], [0, 0, 1]], points)
        transition[:, 0, :2], (sigma, noise) = points[:, :2], np.exp(points[:, 2:].T)
        shocks, loading = np.eye(3, 1) * sigma[:, None, None], np.array([1.0, 0, 1])
        arrays = (repeat(x, points) for x in ([0, 0, 0], [0, 0, 5]))
        return StateSpace(*arrays, transition, shocks, loading, noise, free=(2, 2.0))


def weigh(model, kernels, count, rng):
    """Points from a mixture of Student-t's, with their log-weights."""
    counts = rng.multinomial(count, np.full(len(kernels), 1 / len(kernels)))
    drawn = (
        x.rvs(size, rng).reshape(size, -1) for x, size in zip(kernels, counts, strict=True) if size
    )
    points = np.vstack(list(drawn))
    log_q = special.logsumexp([x.logpdf(points) for x in kernels], axis=0) - np.log(len(kernels))
    with np.errstate(all="ignore"):
        logs = model.log_density(points) - log_q
    return points, np.where(np.isfinite(logs), logs, -np.inf)


def place_kernel(centre, points, weights, share):
    """With the shape of that share of the mass which is nearest, so as to follow a curved ridge."""
    order = np.argsort(np.linalg.norm(points - centre, axis=1))
    near = order[: weights[order].cumsum().searchsorted(share) + 1]
    shape = np.atleast_2d(np.cov(points[near].T, aweights=weights[near]))
    return stats.multivariate_t(centre, shape / 2, DEGREES)


def sample(model, rng):
    kernels = [stats.multivariate_t(model.start, 0.25, DEGREES)]
    for _ in range(model.rounds):
        points, logs = weigh(model, kernels, model.count, rng)
        tempered = (special.softmax(logs * 0.8**power) for power in range(200))
        weights = next(x for x in tempered if 1 / (x @ x) > model.count / 8)
        centres = points[rng.choice(len(points), KERNELS, p=weights)]
        kernels = [place_kernel(x, points, weights, model.share) for x in centres]
    return weigh(model, kernels, model.total, rng)


def summarise(values, ess):
    numbers = values.mean(), values.std(), round(ess), *np.percentile(values, PERCENTS)
    return [float(f"{x:.7g}") for x in numbers]


def store(name):
    model, rng = MODELS[name](), np.random.default_rng(0)
    points, logs = sample(model, rng)
    weights, times = special.softmax(logs), np.linspace(0, len(model.y) - 1, TIMES).astype(int)
    ess, many = 1 / (weights @ weights), points[rng.choice(len(points), 200_000, p=weights)]
    rows = {k: summarise(x, ess / 2) for k, x in model.name(many.T).items()}
    if model.state:
        states = model.draw_states(few := many[: min(model.total // 3, 4000)], times, rng)
        for time, own in zip(times, states.T, strict=True):
            rows[f"{model.state}[{time + 1}]"] = summarise(own, 1 / (2 / ess + 1 / len(few)))
    lines = (f'"{scalar}": {row}' for scalar, row in rows.items())
    (FOLDER / f"series_{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    known = json.loads((path := FOLDER / "series_evidence.json").read_text())
    evidence = special.logsumexp(logs) - np.log(len(logs)), np.sqrt(1 / ess - 1 / len(logs))
    path.write_text(json.dumps(known | {name: np.round(evidence, 4).tolist()}) + "\n")


MODELS = {
    "nile": Nile,
    "gas": Gas,
    "noisy_ar2": NoisyAutoregression,
    "discoveries": functools.partial(counts_on_a_walk, series.discoveries, "path"),
    "poisson_walk": functools.partial(counts_on_a_walk, series.CASES["poisson_walk"], ""),
    "polls": polls,
    "returns": Returns,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or MODELS:
        print(name, flush=True)
        store(name)
