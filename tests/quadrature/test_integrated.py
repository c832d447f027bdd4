"""Draws with the groups integrated out: against grids and closed forms, and with faults planted."""

import functools
import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy, laplace, norm
from scipy import special, stats

import jaxrs
from jaxrs.fit import strategies
from jaxrs.fit.audit import FailedAuditError
from jaxrs.fit.quadrature_audit import require_accurate
from jaxrs.fit.routes import Route
from jaxrs.marginal.settling import settle_on_a_mode
from jaxrs.quadrature.adaptive import ADAPTIVE
from jaxrs.quadrature.conditional import Conditional
from jaxrs.quadrature.factor import part_factor
from jaxrs.quadrature.integrals import Integrals
from jaxrs.quadrature.preparation import begin_target
from jaxrs.quadrature.rules import build_rule
from jaxrs.runtime.host import host_numerics
from jaxrs.structure.structure import Structure
from jaxrs.target.target import build_posterior_target
from models import multimodal
from tests import audits, checks
from tests.checks import KEY, assert_evidence, assert_follows

slow, lengthy = pytest.mark.slow, pytest.mark.lengthy
GRID = np.linspace(-25, 25, 2501)


def log_prior(of_effects, p):
    shared = norm.logpdf(p["mu"], 0, 2) + norm.logpdf(p["tau"], 0, 2)
    return shared + of_effects(p["u"], p["mu"], p["tau"]).sum()


@pytest.fixture
def no_quicker_route(monkeypatch):
    """These models are simple, so that grids can check them."""
    for route in (Route.REGRESSION, Route.LINEAR_MIXED):
        monkeypatch.setitem(strategies._OF_ROUTES, route, lambda survey: iter(()))


def hierarchy(log_likelihood, data, groups, of_effects=norm.logpdf):
    params = {"mu": jaxrs.real(), "tau": jaxrs.positive(), "u": jaxrs.real(groups)}
    return jaxrs.Model(params, functools.partial(log_prior, of_effects), log_likelihood, data)


def log_chances(p, d):
    return jax.nn.log_sigmoid(d["signs"] * (p["u"][d["group"]] + d["offset"]))


def binary_groups(groups, rows, sd):
    """The model, and each group's log-likelihood on the grid. Offsets keep the rows distinct."""
    rng = np.random.default_rng(0)
    group, offset = np.repeat(np.arange(groups), rows), rng.normal(0, 0.5, groups * rows)
    signs = 2.0 * rng.binomial(1, special.expit(rng.normal(0, sd, groups)[group] + offset)) - 1
    model = hierarchy(log_chances, {"signs": signs, "group": group, "offset": offset}, groups)
    pairs = zip(np.split(signs, groups), np.split(offset, groups), strict=True)
    return model, np.array([special.log_expit(s * (GRID[:, None] + o)).sum(1) for s, o in pairs])


def assert_matches_the_grid(idata, log_likelihoods, mus, taus):
    mu, tau = np.meshgrid(mus, taus, indexing="ij")
    weights = stats.norm.pdf(GRID, mu[..., None], tau[..., None]) * (GRID[1] - GRID[0])
    tops = log_likelihoods.max(axis=1)
    heights = np.log(weights @ np.exp(log_likelihoods.T - tops) + 1e-300).sum(axis=2) + tops.sum()
    heights += stats.norm.logpdf(mu, 0, 2) + stats.norm.logpdf(tau, 0, 2)
    assert_evidence(idata, special.logsumexp(heights) + np.log(np.diff(mus)[0] * np.diff(taus)[0]))
    masses = special.softmax(heights)
    for name, x in (("mu", mu), ("tau", tau)):
        mean = (masses * x).sum()
        checks.assert_moments(idata.posterior[name], mean, np.sqrt((masses * x**2).sum() - mean**2))
    assert_follows(rank_in_conditionals(idata, log_likelihoods), stats.uniform.cdf)


def rank_in_conditionals(idata, log_likelihoods):
    """Given the shared parameters, each effect's rank is uniform and independent of the others."""
    mu, tau, u = (idata.posterior[name].values[0] for name in ("mu", "tau", "u"))
    priors, ranks = stats.norm.pdf(GRID, mu[:, None], tau[:, None]), []
    for effects, log_likelihood in list(zip(u.T, log_likelihoods, strict=True))[:20]:
        masses = priors * np.exp(log_likelihood - log_likelihood.max())
        below = np.clip((effects[:, None] - GRID) / (GRID[1] - GRID[0]) + 0.5, 0, 1)
        ranks.append((masses * below).sum(axis=1) / masses.sum(axis=1))
    return np.ravel(ranks)


@pytest.fixture(scope="module")
def skewed():
    """Three binary rows with an sd of 2 leave many groups with the prior's tail on one side."""
    model, log_likelihoods = binary_groups(420, 3, 2.0)
    return jaxrs.fit_envelope(KEY, model, draws=4000), log_likelihoods


def list_rules(*counts):
    return tuple(build_rule(count, 1) for count in counts)


def planted(envelope, **changes):
    ratio = envelope._bound.latest.ratio
    ratio = replace(ratio, accuracy=ratio.accuracy._replace(**changes))
    return checks.with_bound(envelope, envelope.log_bound, ratio=ratio, bracket=ratio.bracket)


@pytest.mark.versions
def test_skewed_groups_match_a_grid(skewed):
    envelope, log_likelihoods = skewed
    assert "420 groups given those, integrated out by quadrature" in repr(envelope)
    idata = jaxrs.sample(KEY, envelope)
    assert_matches_the_grid(idata, log_likelihoods, np.arange(-1, 1, 0.03), np.arange(1, 4, 0.03))
    assert 0 < idata.sample_stats.attrs["quadrature_error"] < 1
    audits.assert_never_repaired(envelope)


@lengthy
def test_brackets_decide_as_a_far_finer_rule_does(skewed):
    envelope, _ = skewed
    finer = planted(envelope, rules=list_rules(61, 81, 121), allowances=(), usual_error=1)
    np.testing.assert_array_equal(*(jaxrs.draw(KEY, x, 3000)["tau"] for x in (envelope, finer)))


@lengthy
def test_a_group_above_its_bound_calls_for_a_new_fit(skewed):
    idata = jaxrs.sample(KEY, faulty := planted(skewed[0], margin=-1.0))
    assert faulty._bound.latest.refits == idata.sample_stats.attrs["bound_raises"] == 1
    assert_follows(rank_in_conditionals(idata, skewed[1]), stats.uniform.cdf)


@lengthy
def test_the_ranks_would_show_groups_drawn_under_low_bounds(skewed, monkeypatch):
    monkeypatch.setattr("jaxrs.envelope.bound.Bound.report", lambda *_: None)
    idata = jaxrs.sample(KEY, planted(skewed[0], margin=-1.0))
    with pytest.raises(AssertionError):
        assert_follows(rank_in_conditionals(idata, skewed[1]), stats.uniform.cdf)


@lengthy
def test_a_false_bracket_calls_for_a_new_fit(skewed):
    faulty = planted(skewed[0], rules=list_rules(2, 2, 61, 121), allowances=())
    jaxrs.draw(KEY, faulty, 1000)
    assert faulty._bound.latest.refits == 1


@slow
def test_an_envelope_is_audited_pickled_and_starts_chains(skewed):
    envelope, _ = skewed
    audits.assert_bound_holds(envelope, 6)
    exact = jaxrs.draw(KEY, envelope, 20_000)["tau"]
    restored = pickle.loads(pickle.dumps(envelope))
    np.testing.assert_array_equal(jaxrs.draw(KEY, restored, 100)["tau"], exact[:100])
    idata = jaxrs.sample_mcmc(KEY, envelope, draws=6, chains=500)
    checks.assert_mean(idata.posterior["tau"][:, 5], exact.mean(), rounding=0.02)


@lengthy
@pytest.mark.versions
def test_compiled_programs_decide_as_the_host_does_and_draw_the_groups(skewed, monkeypatch):
    monkeypatch.setattr("jaxrs.quadrature.ratio._LONGER_IF_COMPILED", 1)  # for the same proposals
    envelope, log_likelihoods = skewed
    ratio = replace(envelope._bound.latest.ratio, is_compiled=True)
    compiled = checks.with_bound(envelope, envelope.log_bound, ratio=ratio, bracket=ratio.bracket)
    idata, on_the_host = (jaxrs.sample(KEY, x) for x in (compiled, envelope))
    np.testing.assert_array_equal(idata.posterior["tau"], on_the_host.posterior["tau"])
    assert (idata.posterior["u"] != on_the_host.posterior["u"]).mean() > 0.5
    assert_follows(rank_in_conditionals(idata, log_likelihoods), stats.uniform.cdf)
    audits.assert_never_repaired(compiled)


@pytest.fixture(scope="module")
def tabulated():
    model, log_likelihoods = binary_groups(20, 1000, 1.0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(strategies._OF_ROUTES, Route.REGRESSION, lambda survey: iter(()))
        return jaxrs.fit_envelope(KEY, model, draws=4000), log_likelihoods


def with_table_errors(envelope, **changes):
    ratio = envelope._bound.latest.ratio
    ratio = replace(ratio, table_errors=ratio.table_errors._replace(**changes))
    return checks.with_bound(envelope, envelope.log_bound, ratio=ratio, bracket=ratio.bracket)


@lengthy
def test_many_rows_are_drawn_from_tables_and_match_a_grid(tabulated):
    envelope, log_likelihoods = tabulated
    assert "on tables" in repr(envelope)
    idata = jaxrs.sample(KEY, restored := pickle.loads(pickle.dumps(envelope)))
    assert_matches_the_grid(idata, log_likelihoods, np.arange(-2, 2, 0.04), np.arange(0.3, 3, 0.03))
    audits.assert_never_repaired(restored)
    model, draw = envelope.model, {k: x.values[0, 0] for k, x in idata.posterior.items()}
    with jax.enable_x64():
        lp = model.log_prior(draw) + model.log_likelihood(draw, model.data).sum()
    assert (
        abs(idata.sample_stats["lp"][0, 0] - float(lp)) < idata.sample_stats.attrs["lp_error"] < 0.1
    )


@lengthy
def test_the_rows_make_the_decisions_that_wide_brackets_leave_open(tabulated):
    envelope, log_likelihoods = tabulated
    wide = with_table_errors(envelope, marginal=0.03, groups=np.full(20, 0.02))
    idata, usual = (jaxrs.sample(KEY, x, draws=500) for x in (wide, envelope))
    np.testing.assert_array_equal(idata.posterior["tau"], usual.posterior["tau"])
    assert_follows(rank_in_conditionals(idata, log_likelihoods), stats.uniform.cdf)
    audits.assert_never_repaired(wide)


@slow
@pytest.mark.usefixtures("no_quicker_route")
def test_a_table_outside_its_bracket_calls_for_a_fit_on_the_rows(tabulated, monkeypatch):
    evaluate = Conditional.of_pairs

    def tilted(blocks, *arguments):
        given = evaluate(blocks, *arguments)
        return given._replace(linear=given.linear + 0.1 * (blocks is rows))

    faulty = with_table_errors(tabulated[0], groups=np.full(20, 0.01))
    rows = faulty._bound.latest.ratio.target.terms.blocks
    monkeypatch.setattr(Conditional, "of_pairs", tilted)
    jaxrs.draw(KEY, faulty, 200)
    assert faulty._bound.latest.refits == 1 and "on tables" not in repr(faulty)


@slow
@pytest.mark.parametrize(("groups", "rows"), [(2100, 4), (20, 2000)])
@pytest.mark.usefixtures("no_quicker_route")
def test_normal_groups_match_a_grid(groups, rows):
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(0, 1, (groups, 1)), 3, (groups, rows))
    data = {"y": y.ravel(), "group": np.repeat(np.arange(groups), rows)}
    model = hierarchy(lambda p, d: norm.logpdf(d["y"], p["u"][d["group"]], 3), data, groups)
    envelope = jaxrs.fit_envelope(KEY, model, draws=4000)
    assert ("on tables" if rows > 100 else "in closed form") in repr(envelope)
    log_likelihoods = np.array([stats.norm.logpdf(x, GRID[:, None], 3).sum(axis=1) for x in y])
    steps = np.arange(-79.5, 80) * (0.05 if groups < 100 else 0.005)
    taus = 1 + steps[steps > -1]
    assert_matches_the_grid(jaxrs.sample(KEY, envelope), log_likelihoods, steps, taus)


def measure(model):
    with host_numerics():
        density, rng = model._density(), np.random.default_rng(0)
        target = begin_target(build_posterior_target(density), part_factor(Structure(density)))
        target, (whitening, *_) = settle_on_a_mode(target, rng)
        points = whitening.place(rng.standard_normal((16, len(whitening.centre))))
        return target, points, require_accurate(target, points, points[:0], ())


def test_a_narrow_mode_between_the_nodes_calls_for_adaptive_rules():
    assert measure(multimodal.paired_readings(12))[2].rules == ADAPTIVE


AWKWARD = {
    "a kink": laplace.logpdf,
    "a hard limit": lambda u, *others: norm.logpdf(u, *others) + jnp.log(u > -1),
    "heavy tails": cauchy.logpdf,
}


@lengthy
@pytest.mark.parametrize("name", AWKWARD)
def test_groups_that_no_fixed_rule_resolves_match_a_grid(name):
    counts, line = np.arange(12) % 4, np.arange(-60, 12, 0.01) + 0.005
    model = hierarchy(lambda p, y: y * p["u"] - jnp.exp(p["u"]), counts, 12, AWKWARD[name])
    target, points, accuracy = measure(model)
    mu, tau = points[:, :1], np.exp(points[:, 1:])
    with jax.enable_x64(), host_numerics():
        priors = np.exp(AWKWARD[name](line, mu, tau)) * 0.01
        priors[:, 0] += stats.cauchy.cdf(-60, mu, tau)[:, 0] * (name == "heavy tails")
        exact = np.log(priors @ np.exp(counts * line[:, None] - np.exp(line)[:, None])).sum(axis=1)
        exact += (stats.norm.logpdf([mu, tau], 0, 2).sum(axis=0) + np.log(tau))[:, 0]
        integrals = Integrals(target, accuracy, points)
    assert (np.abs(integrals.values - exact) < integrals.errors + 2e-3 / tau[:, 0] ** 2).all()
    assert np.median(integrals.errors) < 0.05
    envelope = jaxrs.fit_envelope(KEY, model, draws=1000)
    draws = jaxrs.draw(KEY, envelope, 1000)
    with jax.enable_x64():
        priors = np.exp(AWKWARD[name](line, draws["mu"][:, None], draws["tau"][:, None]))
    masses = priors * np.exp(line - np.exp(line))  # of a group with a count of one
    below = np.clip((draws["u"][:, 1, None] - line) / 0.01 + 0.5, 0, 1)
    is_resolved = draws["tau"] > 0.05
    assert_follows(
        ((masses * below).sum(axis=1) / masses.sum(axis=1))[is_resolved], stats.uniform.cdf
    )
    assert "12 groups given those" in repr(envelope)


@lengthy
def test_two_effects_with_a_step_are_refused_by_name():
    def of_effects(u, *others):
        return norm.logpdf(u, *others) + jnp.log(u > -0.5)

    counts = np.arange(24).reshape(12, 2) % 4
    with pytest.raises(FailedAuditError, match=r"the group of u\["):
        measure(hierarchy(lambda p, y: y * p["u"] - jnp.exp(p["u"]), counts, (12, 2), of_effects))


@slow
def test_the_gradient_and_the_brackets_hold_for_three_effects():
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=(8, 12, 3)), "y": rng.poisson(2, (8, 12))}

    def log_likelihood(p, d):
        predictors = jnp.einsum("gre,ge->gr", d["x"], p["u"])
        return d["y"] * predictors - jnp.exp(predictors)

    target, points, accuracy = measure(hierarchy(log_likelihood, data, (8, 3)))
    with host_numerics():
        fine, steps = replace(target, rule=build_rule(12, 3)), 1e-4 * np.eye(2)
        integrals = Integrals(target, accuracy, points)
        assert (np.abs(integrals.values - fine.values(points)) < integrals.errors).all()
        slopes = (fine.values(points[0] + steps) - fine.values(points[0] - steps)) / 2e-4
        np.testing.assert_allclose(fine.gradients(points[:1])[1][0], slopes, atol=1e-5)


@slow
@pytest.mark.versions
def test_a_probit_model_with_slopes_is_integrated_under_any_jax():
    rng = np.random.default_rng(0)
    x, effects = rng.normal(size=(160, 10)), rng.normal(0, 0.5, (160, 2))
    signs = np.sign(rng.normal(effects[:, :1] + effects[:, 1:] * x))

    def log_likelihood(p, d):
        return jnp.log(norm.cdf(d["signs"] * (p["u"][:, :1] + p["u"][:, 1:] * d["x"])))

    envelope = jaxrs.fit_envelope(
        KEY, hierarchy(log_likelihood, {"x": x, "signs": signs}, (160, 2))
    )
    assert "160 groups given those, integrated out by quadrature" in repr(envelope)
