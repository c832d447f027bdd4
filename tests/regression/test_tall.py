"""Regressions on many rows, by the default call."""

import functools
from dataclasses import replace

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy import stats as jax_stats
from jax.scipy.stats import norm
from scipy import special, stats

import jaxrs
from benchmarks.calibration import THRESHOLD, ranks_p_value, score, tails_p_value
from jaxrs.runtime.streams import Stream
from jaxrs.target.target import Target
from models import tall
from tests.checks import (
    KEY,
    Z,
    assert_evidence,
    assert_follows,
    assert_matches_quadrature,
    assert_mean,
    assert_same_without_the_bracket,
    with_bound,
)

ROWS = 10_000
PROVED = ("logistic", "poisson", "linear", "probit", "ordinal")


@functools.cache
def data_of(family):
    return tall.simulate(family, 4 * ROWS if family == "negative_binomial" else ROWS, 3)


@functools.cache
def fitted(family):
    return jaxrs.fit_envelope(KEY, tall.by_hand(family, data_of(family)), draws=4000)


def rows_of(model, idata):
    arrays = [idata.posterior[name].values for name in model.params]
    return np.hstack([x.reshape(x.shape[0] * x.shape[1], -1) for x in arrays])


def assert_matches_importance_sampling(model, idata, shift=0.0):
    """The evidence, the means and the variances, from a Student-t and the user's own functions."""
    layout, rows = model._layout, rows_of(model, idata)

    def log_density(point):
        params, log_jacobian = layout.constrain(point)
        lp = model.log_prior(params) + model.log_likelihood(params, model.data).sum()
        return lp + log_jacobian

    with jax.enable_x64():
        points = np.asarray(
            jax.jit(jax.vmap(lambda x: layout.unconstrain(layout.from_rows(x))))(rows)
        )
        root, centre = np.linalg.cholesky(np.atleast_2d(np.cov(points.T))), points.mean(axis=0)
        cloud = stats.multivariate_t(0 * centre, df=6, seed=0)
        whitened = cloud.rvs(3000).reshape(3000, -1)
        values = jax.jit(lambda x: jax.lax.map(log_density, x, batch_size=8))(
            centre + whitened @ root.T
        )
    log_weights = np.asarray(values) - cloud.logpdf(whitened) + np.log(np.diag(root)).sum()
    weights, attrs = special.softmax(log_weights), idata.sample_stats.attrs
    error = np.hypot(np.sqrt(weights @ weights - 1 / len(weights)), attrs["log_evidence_se"])
    expected = special.logsumexp(log_weights) - np.log(len(weights))
    assert error < 0.05 and abs(attrs["log_evidence"] - expected) < Z * error
    ours = np.linalg.solve(root, (points - centre).T).T + shift
    for theirs, own in ((whitened, ours), (whitened**2, ours**2)):
        means = weights @ theirs
        errors = np.sqrt(weights**2 @ (theirs - means) ** 2 + own.var(axis=0) / len(own))
        assert (np.abs(own.mean(axis=0) - means) < Z * errors).all()


@pytest.mark.parametrize(
    "family",
    [pytest.param(x, marks=[pytest.mark.lengthy] * (x not in PROVED[:3])) for x in tall.FAMILIES],
)
def test_draws_are_right_and_the_same_without_the_bracket(family):
    envelope = fitted(family)
    assert "radial" in repr(envelope) and envelope.acceptance > 0.4
    assert envelope.guarantee == ("certified" if family in PROVED else "searched")
    assert_matches_importance_sampling(envelope.model, jaxrs.sample(KEY, envelope))
    assert_same_without_the_bracket(envelope, 500)


def test_shifted_draws_would_be_noticed():
    envelope = fitted("logistic")
    with pytest.raises(AssertionError):
        assert_matches_importance_sampling(envelope.model, jaxrs.sample(KEY, envelope), shift=0.25)


@pytest.mark.lengthy
@pytest.mark.parametrize("library", ["numpyro", "pymc"])
@pytest.mark.parametrize("family", tall.FAMILIES)
def test_each_library_gives_the_same_posterior_and_evidence(family, library, monkeypatch):
    data, by_hand = data_of(family), jaxrs.sample(KEY, fitted(family))
    if library == "pymc":
        model = jaxrs.from_pymc(tall.in_pymc(family, data))
    else:
        model = jaxrs.from_numpyro(tall.in_numpyro(family), **data)
    # The search of a tail knows nothing of the library, and is slow to compile.
    only_the_mode = lambda *_: None  # noqa: E731
    monkeypatch.setattr("jaxrs.regression.envelope.search_tail", only_the_mode)
    envelope = jaxrs.fit_envelope(KEY, model, draws=4000)
    assert "radial" in repr(envelope)
    assert envelope.guarantee == "certified" or family not in PROVED[:3]
    idata = jaxrs.sample(jax.random.key(1), envelope)
    for name in model.params:
        ours, theirs = (x.posterior[name].values.reshape(4000, -1) for x in (idata, by_hand))
        assert stats.ks_2samp(ours, theirs).pvalue.min() > 1e-7
    ours, theirs = idata.sample_stats.attrs, by_hand.sample_stats.attrs
    halves = np.log(2) * bool({"sigma", "shape"} & set(model.params))  # a half-normal's constant
    error = np.hypot(ours["log_evidence_se"], theirs["log_evidence_se"])
    assert abs(ours["log_evidence"] - theirs["log_evidence"] - halves) < Z * error + 0.005


@pytest.mark.lengthy
@pytest.mark.versions
def test_a_bambi_regression_with_categories_raw_years_and_an_offset():
    import bambi
    import pandas as pd

    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"year": rng.integers(1990, 2020, ROWS), "g": rng.choice(list("abc"), ROWS)}
    )
    frame["time"] = rng.uniform(1, 3, ROWS)
    eta = 0.02 * (frame.year - 2005) + 0.3 * (frame.g == "b")
    frame["count"], frame["yes"] = (
        rng.poisson(frame.time * np.exp(eta)),
        rng.binomial(1, special.expit(eta)),
    )
    for formula, family in (
        ("count ~ offset(np.log(time)) + year + g", "poisson"),
        ("yes ~ year + g + time", "bernoulli"),
    ):
        idata = jaxrs.sample(KEY, jaxrs.from_bambi(bambi.Model(formula, frame, family=family)))
        assert idata.sample_stats.attrs["guarantee"] == "certified"
        assert abs(idata.posterior["year"].mean() - 0.02) < Z * idata.posterior["year"].std()


def test_a_normal_regression_on_raw_years_has_its_conjugate_posterior():
    rng = np.random.default_rng(0)
    year = rng.uniform(2000, 2020, ROWS)
    x, y = np.column_stack([year**0, year, year**2]), rng.normal(1e6 + 3 * year, 0.5)
    model = jaxrs.Model(
        {"b": jaxrs.real(3), "sigma": jaxrs.positive()},
        lambda p: -jnp.log(p["sigma"]),
        lambda p, d: norm.logpdf(d["y"], d["x"] @ p["b"], p["sigma"]),
        {"x": x, "y": y},
    )
    envelope = jaxrs.fit_envelope(KEY, model, certify=True)
    assert "sufficient statistics" in repr(envelope)
    idata = jaxrs.sample(KEY, envelope, draws=25_000)
    centred = np.vander(year - 2010, 3, increasing=True)  # the same model, by a map of volume one
    best, (squares,), *_ = np.linalg.lstsq(centred, y - 1e6)
    degrees, gram = ROWS - 3, centred.T @ centred
    assert_follows(squares / idata.posterior["sigma"] ** 2, stats.chi2(degrees).cdf)
    error = np.sqrt(squares / degrees * np.linalg.inv(gram)[2, 2])
    assert_follows(idata.posterior["b"][..., 2], stats.t(degrees, best[2], error).cdf)
    evidence = special.gammaln(degrees / 2) - degrees / 2 * np.log(np.pi * squares)
    evidence -= np.linalg.slogdet(gram)[1] / 2 + np.log(2)
    assert_evidence(idata, evidence)
    low, high = envelope.certificate.log_evidence
    assert low < evidence < high < low + 0.1


@pytest.mark.lengthy
def test_certify_goes_far_beyond_six_parameters_or_says_why_not():
    model = tall.by_hand("logistic", tall.simulate("logistic", ROWS, 10))
    envelope = jaxrs.fit_envelope(KEY, model, certify=True)
    assert envelope.guarantee == "certified" and envelope.acceptance > 0.3
    draws = jaxrs.draw(KEY, envelope, 1000)["beta"]
    low, high = envelope.certificate.region["beta"]
    assert (high - low > 2e6 * draws.std(axis=0) * 0.9).all()
    with jax.enable_x64():
        ratios = jax.vmap(envelope.log_ratio)({"beta": draws[:200]})
    assert envelope.log_bound - 0.5 < ratios.max() < envelope.log_bound
    robust = tall.by_hand("student_t", tall.simulate("student_t", 2000, 10))
    with pytest.raises(jaxrs.EnvelopeError, match="not seen to be concave.*at most 6"):
        jaxrs.fit_envelope(KEY, robust, certify=True)


def test_the_data_are_read_a_few_dozen_times(monkeypatch):
    counts, evaluate = [], Target.evaluate_rows
    monkeypatch.setattr(
        Target, "evaluate_rows", lambda x, rows: counts.append(len(rows)) or evaluate(x, rows)
    )
    for name in ("evaluate", "gradients"):
        monkeypatch.delattr(Target, name)
    model = tall.by_hand("logistic", tall.simulate("logistic", 10 * ROWS, 3))
    idata = jaxrs.sample(KEY, model)
    assert sum(counts) < 60
    error, rows = idata.sample_stats.attrs["lp_error"], rows_of(model, idata)
    x, y = model.data["x"], model.data["y"]
    for place in np.argsort(idata.sample_stats["lp"].values.ravel())[[0, 1, 2000]]:
        exact = special.log_expit((2 * y - 1) * (x @ rows[place])).sum()
        exact += stats.norm.logpdf(rows[place], 0, tall.PRIOR_SCALE).sum()
        assert abs(idata.sample_stats["lp"].values.ravel()[place] - exact) <= error < 0.01


def test_lp_is_exact_where_that_is_cheap():
    idata = jaxrs.sample(KEY, fitted("logistic"), draws=100)
    assert idata.sample_stats.attrs["lp_error"] <= 1e-7


def test_a_bracket_that_the_data_contradict_is_an_error_from_then_on():
    envelope = fitted("logistic")
    ratio = envelope._bound.latest.ratio
    wrong = ratio.density_bracket.of_rows._replace(value=ratio.density_bracket.of_rows.value - 0.01)
    ratio = replace(ratio, density_bracket=ratio.density_bracket._replace(of_rows=wrong))
    broken = with_bound(envelope, envelope.log_bound, ratio=ratio, bracket=ratio.bracket)
    for count in (1000, 1):
        with pytest.raises(jaxrs.EnvelopeError, match="outside its proved limits"):
            jaxrs.draw(KEY, broken, count)


@pytest.mark.lengthy
def test_a_searched_tail_that_is_exceeded_leads_to_another_fit():
    envelope = fitted("logistic")
    exceeded = with_bound(envelope, envelope.log_bound, guarantee="searched", certificate=None)
    state = exceeded._bound.latest
    block = state.ratio.pilot(Stream((1, 2)), 1)
    exceeded._bound.report(state, block._replace(log_ratios=np.array([state.log_bound + 1])))
    idata = jaxrs.sample(KEY, exceeded)
    assert idata.sample_stats.attrs["bound_raises"] == 1 and "radial" not in repr(exceeded)
    assert_matches_importance_sampling(envelope.model, idata)


@pytest.mark.lengthy
def test_an_envelope_can_be_pickled_and_can_start_chains():
    envelope = fitted("logistic")
    copy = cloudpickle.loads(cloudpickle.dumps(envelope))
    first, second = (jaxrs.draw(KEY, x, 100)["beta"] for x in (envelope, copy))
    np.testing.assert_array_equal(first, second)
    chains = jaxrs.sample_mcmc(KEY, copy, draws=50).posterior["beta"].values
    assert np.abs(chains - first.mean(axis=0)).max() < 7 * first.std(axis=0).max()


def logistic_on(x, y, prior_scale=2.5):
    return jaxrs.Model(
        {"b": jaxrs.real(x.shape[1])},
        lambda p: norm.logpdf(p["b"], 0, prior_scale).sum(),
        lambda p, d: jax.nn.log_sigmoid((2 * d["y"] - 1) * (d["x"] @ p["b"])),
        {"x": x, "y": y},
    )


@pytest.mark.lengthy
@pytest.mark.parametrize("kind", ["rare category", "leverage", "separation", "raw years"])
def test_awkward_data_give_right_draws(kind):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 2))])
    y = rng.binomial(1, special.expit(x[:, 1] / 2))
    if kind == "leverage":
        x[:3, 2], y[:3] = [300, -200, 250], [1, 0, 0]
    elif kind == "raw years":
        x[:, 2] = rng.integers(2000, 2020, ROWS)
    else:
        x[:, 2], y[:8] = np.arange(ROWS) < 8, (np.arange(8) < 6) | (kind == "separation")
        if kind == "rare category":  # centred, as by Bambi, so that it shadows the intercept
            x[:, 2] -= x[:, 2].mean()
    model = logistic_on(x, y, 1000 if kind == "raw years" else 2.5)
    idata = jaxrs.sample(KEY, model)
    assert "lp_error" in idata.sample_stats.attrs  # so a bracket was used
    assert_matches_importance_sampling(model, idata)


@pytest.mark.lengthy
def test_a_mode_that_newtons_method_does_not_reach_gets_its_mass():
    y = np.random.default_rng(0).standard_cauchy(ROWS // 2) * 0.1
    model = jaxrs.Model(
        {"m": jaxrs.real()},
        lambda p: norm.logpdf(p["m"], 0, 10),
        lambda p, y: jax_stats.cauchy.logpdf(y, p["m"], 0.1),
        np.append(y - 1, 5 - y),
    )
    assert_mean(jaxrs.draw(KEY, model, 4000)["m"] > 2, special.expit((1 - 25) / 200), rounding=1e-3)


@pytest.mark.lengthy
def test_masks_weights_indices_two_data_sets_and_a_kinked_prior():
    rng = np.random.default_rng(0)
    g, x, w = rng.integers(3, size=ROWS), rng.normal(size=ROWS), rng.uniform(0.5, 1.5, ROWS)
    y, z = rng.binomial(1, special.expit(g - 1.0)), rng.poisson(1.0, 3000)

    def function(g, x, w, y, z):
        a = numpyro.sample("a", dist.StudentT(3, 0, 2).expand([3]))
        b = numpyro.sample("b", dist.Laplace(0, 1))
        with numpyro.handlers.mask(mask=x > -1), numpyro.handlers.scale(scale=w):
            numpyro.sample("y", dist.Bernoulli(logits=a[g] + b * x), obs=y)
        numpyro.sample("z", dist.Poisson(jnp.exp(a[1] - b)), obs=z)

    model = jaxrs.from_numpyro(function, g, x, w, y, z)
    idata = jaxrs.sample(KEY, model)
    assert idata.sample_stats.attrs["guarantee"] == "certified"
    assert_matches_importance_sampling(model, idata)


@pytest.mark.lengthy
@pytest.mark.parametrize("family", ["logistic", "linear"])
def test_a_prior_far_from_normal_is_fitted_on_a_surrogate(family):
    """The likelihood does not read the scale, so given the coefficients it has a known law."""
    plain = tall.by_hand(family, data_of(family))

    def log_prior(p):
        return norm.logpdf(p["beta"], 0, p["tau"]).sum() - 3 * jnp.log(p["tau"]) - p["tau"] ** -2

    model = jaxrs.Model(
        plain.params | {"tau": jaxrs.positive()}, log_prior, plain.log_likelihood, plain.data
    )
    envelope = jaxrs.fit_envelope(KEY, model, draws=4000)
    state = envelope._bound.latest
    assert (
        (state.bracket is None)
        == (state.ratio.target.density.surrogate is not None)
        == (family == "linear")
    )
    idata = jaxrs.sample(KEY, cloudpickle.loads(cloudpickle.dumps(envelope)))
    rates = 1 + (idata.posterior["beta"].values ** 2).sum(axis=2) / 2
    assert_follows(rates / idata.posterior["tau"].values ** 2, stats.gamma(2.5).cdf)
    assert_matches_importance_sampling(model, idata)
    if family == "logistic":
        assert_same_without_the_bracket(envelope, 500)


def test_a_skewed_posterior_of_one_parameter_matches_quadrature():
    exposure = np.random.default_rng(0).uniform(0, 0.1, 2000)
    y = np.random.default_rng(1).poisson(exposure)
    model = jaxrs.Model(
        {"a": jaxrs.real()},
        lambda p: 0.0,
        lambda p, d: jax_stats.poisson.logpmf(d["y"], d["exposure"] * jnp.exp(p["a"])),
        {"y": y, "exposure": exposure},
    )
    idata, grid = jaxrs.sample(KEY, model, draws=25_000), np.linspace(-1, 1, 4001)
    assert idata.sample_stats.attrs["guarantee"] == "certified"
    log_density = y.sum() * grid - exposure.sum() * np.exp(grid)
    assert_matches_quadrature(idata.posterior["a"], grid, log_density)


def test_an_index_past_the_end_is_an_error():
    g = np.arange(ROWS) % 3 + 1
    data = {"g": g, "x": np.sin(np.arange(ROWS)), "y": np.arange(ROWS) % 2}
    model = jaxrs.Model(
        {"a": jaxrs.real(3), "b": jaxrs.real()},
        lambda p: -(p["a"] ** 2).sum() / 2,
        lambda p, d: jax.nn.log_sigmoid((2 * d["y"] - 1) * (p["a"][d["g"]] + p["b"] * d["x"])),
        data,
    )
    with pytest.raises(jaxrs.ModelError, match="past the end"):
        jaxrs.sample(KEY, model)


def test_a_deterministic_too_large_for_memory_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr("jaxrs.sampling.job.fit_model", None)
    with pytest.raises(jaxrs.BudgetError, match="'eta'.* 10,000 values.*afterwards"):
        model = tall.by_hand("logistic", data_of("logistic"))
        jaxrs.sample(KEY, model, draws=100_000, derived=lambda p, d: {"eta": d["x"] @ p["beta"]})


@pytest.mark.slow
def test_a_tall_logistic_regression_is_calibrated():
    def log_densities(rows, x, y):
        log_priors = stats.norm.logpdf(rows, 0, 0.5).sum(axis=1)
        return log_priors + special.log_expit((2 * y - 1) * (rows @ x.T)).sum(axis=1)

    base, scores, controls = None, [], []
    for seed in range(100):
        truth = np.random.default_rng([1, seed]).normal(0, 0.5, 4)
        data = tall.simulate("logistic", 5000, 4, seed, truth)
        base = base.with_data(data) if base else logistic_on(**data, prior_scale=0.5)
        idata = jaxrs.sample(jax.random.key(seed), base, draws=1200, chains=1)
        assert idata.sample_stats.attrs["guarantee"] == "certified"
        rows, lp = rows_of(base, idata), idata.sample_stats["lp"].values[0]
        cloud = stats.multivariate_t(rows[:200].mean(axis=0), np.cov(rows[:200].T), 4, seed=seed)
        weighing = cloud.rvs(1000)
        own, *heights = log_densities(np.vstack([truth, weighing]), **data)
        known = np.append(truth, own), np.quantile(lp[:200], 0.05), np.array(heights)
        values, log_weights = np.column_stack([rows, lp])[200:], heights - cloud.logpdf(weighing)
        scores.append(score(values, *known, log_weights))
        controls.append(score(values[values[:, -1] > np.quantile(lp, 0.015)], *known, log_weights))
    assert ranks_p_value(scores) > THRESHOLD
    assert tails_p_value(scores) > THRESHOLD > tails_p_value(controls)
