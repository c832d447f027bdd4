"""The answers for models/latent_classes.py, by quadrature."""

import numpy as np
from scipy import special, stats

import jaxrs
from models.latent_classes import DETECTIONS, POINTS, VISITS
from tests.checks import KEY, Z, assert_evidence, assert_matches_quadrature, assert_mean


def assert_chances(labels, chances):
    """Each label's count, by an exact test. The level allows for their number."""
    counts, total = labels.sum(["chain", "draw"]).values, labels[..., 0].size
    tails = stats.binom.cdf(counts, total, chances), stats.binom.sf(counts - 1, total, chances)
    assert np.min(tails) > stats.norm.sf(Z) / len(counts)


def assert_occupancy_is_right(model):
    idata = jaxrs.sample(KEY, model, draws=2500, log_likelihood=True)
    grid, seen = np.arange(0.5, 1000) / 1000, DETECTIONS.sum(axis=1)
    psi, p, empty = grid[:, None], grid, np.sum(seen == 0)
    missed = psi * (1 - p) ** VISITS
    heights = empty * np.log(missed + 1 - psi) + (200 - empty) * np.log(psi)
    heights += seen.sum() * np.log(p) + (VISITS * (200 - empty) - seen.sum()) * np.log1p(-p)
    posterior, z = idata.posterior, idata.posterior["z"]
    assert_matches_quadrature(posterior["psi"], grid, special.logsumexp(heights, axis=1))
    assert_matches_quadrature(posterior["p"], grid, special.logsumexp(heights, axis=0))
    assert_evidence(idata, special.logsumexp(heights) - np.log(1e6))
    chance = np.sum(special.softmax(heights) * missed / (missed + 1 - psi))
    assert z.dims == ("chain", "draw", "site") and z.dtype == np.int64
    assert_chances(z, np.where(seen, 1, chance))
    assert (posterior["occupied"] == z.sum("site")).all()
    # The labels belong with their own draw: given them, psi is a beta variable.
    beta = stats.beta(1 + posterior["occupied"], 201 - posterior["occupied"])
    assert_mean(np.abs(beta.cdf(posterior["psi"]) - 0.5), 0.25)
    assert np.abs(idata.log_likelihood["y"].sum("visit").values[z.values == 0]).max() < 1e-9


def assert_mixture_is_right(model):
    idata = jaxrs.sample(KEY, model, draws=2500)
    grids = np.linspace(0.4, 0.95, 111), np.linspace(-2.3, 0, 70), np.linspace(0.6, 1.9, 60)
    w, first, second = np.ix_(*grids)

    def parts(y):
        return (1 - w) * stats.norm.pdf(y, first), w * stats.norm.pdf(y, second)

    heights = sum(np.log(np.add(*parts(y))) for y in POINTS)
    heights += stats.norm.logpdf(first, -1, 0.5) + stats.norm.logpdf(second, 1, 0.5)
    masses, posterior = special.softmax(heights), idata.posterior
    draws = posterior["w"][..., 1], posterior["mu"][..., 0], posterior["mu"][..., 1]
    for values, grid in zip(draws, (w, first, second), strict=True):
        assert_mean(values, np.sum(masses * grid))
        assert_mean(values**2, np.sum(masses * grid**2))
    assert_evidence(idata, special.logsumexp(heights) + sum(np.log(x[1] - x[0]) for x in grids))
    chances = np.array([np.sum(masses * b / (a + b)) for a, b in map(parts, POINTS)])
    assert_chances(posterior["z"], chances)
    return posterior["z"], chances
