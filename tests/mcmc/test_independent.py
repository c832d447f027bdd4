"""The independence chain: its steps, the judging of its weights, and the fallback that runs it."""

import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.stats import nbinom, norm, poisson, t
from scipy import special, stats

import jaxrs
from jaxrs.envelope.ratio import Block
from jaxrs.errors import OutOfReach
from jaxrs.fit import driver, independent
from jaxrs.fit.envelope import get_bound
from jaxrs.linear.target import LinearTarget
from jaxrs.mcmc.independent import IndependentWalker, WeightDiagnostics
from jaxrs.runtime.host import host_numerics
from jaxrs.runtime.streams import Stream
from jaxrs.sampling import verdicts
from jaxrs.sampling.fallback_chains import FallbackChains
from jaxrs.sampling.run import Run
from jaxrs.target.target import build_posterior_target
from models import classic, for_chains, mixed
from tests.checks import (
    KEY,
    THREE_KEYS,
    assert_chains_match_reference,
    assert_follows,
    exact_reference,
    scalars,
)
from tests.references import by_nuts

slow, lengthy = pytest.mark.slow, pytest.mark.lengthy
STREAM = Stream.from_key(KEY)
FIRST, SECOND = np.divmod(np.arange(240) % 60, 5)


def propose_normals(scale, power=1):
    """For a standard normal."""

    def pilot(stream, count):
        x = stream.generator().normal(0, scale, count)
        lp = stats.norm.logpdf(x)
        return Block(x, x[:, None], lp, power * (lp - stats.norm.logpdf(x, 0, scale)), x)

    return pilot


@pytest.mark.parametrize("power", [1, 0], ids=["weighted", "control"])
def test_many_chains_end_in_the_target(power):
    pilot = propose_normals(2.0, power)
    walker = IndependentWalker(pilot, starts := pilot(STREAM, 4000), 4000)
    walker.start_at(starts.rows, starts.lp, starts.log_ratios)
    rows, steps = walker.advance(STREAM.child(0), 30)
    np.testing.assert_allclose(steps["lp"], stats.norm.logpdf(rows[..., 0]))
    if power:
        assert_follows(rows[:, -1, 0], stats.norm.cdf)
    else:
        with pytest.raises(AssertionError):
            assert_follows(rows[:, -1, 0], stats.norm.cdf)


@pytest.mark.versions
def test_weights_are_judged_by_their_tail_and_their_moves():
    wide, narrow, vast = (
        WeightDiagnostics.of(propose_normals(x)(STREAM, 200_000).log_ratios) for x in (2, 0.2, 50)
    )
    assert wide.is_good() and wide.moves == pytest.approx(4 / np.pi * np.arctan(1 / 2), abs=0.01)
    assert narrow.pareto_k > 0.7 and not narrow.is_good()
    assert vast.pareto_k < 0.7 and not vast.is_good()
    assert not WeightDiagnostics.of(np.append(np.linspace(0, 1, 99), np.nan)).is_good()


def predict(p):
    return p["a"] + p["scales"][0] * p["u"][FIRST] + p["v"][SECOND]


def ordinal(p, y):
    cuts = jnp.concatenate([np.array([-1e3]), p["cuts"], np.array([1e3])])
    return jnp.log(sigmoid(cuts[y + 1] - predict(p)) - sigmoid(cuts[y] - predict(p)))


LIKELIHOODS = {
    "logistic": lambda p, y: log_sigmoid((2 * (y % 2) - 1) * predict(p)),
    "poisson": lambda p, y: poisson.logpmf(y, jnp.exp(predict(p))),
    "negative binomial": lambda p, y: nbinom.logpmf(
        y, p["scales"][2], sigmoid(jnp.log(p["scales"][2]) - predict(p))
    ),
    "ordinal": lambda p, y: ordinal(p, jnp.minimum(y, 2)),
}


def crossed(log_likelihood, y=None):
    """One factor is centred, and the other is not."""

    def log_prior(p):
        logs = jnp.log(p["scales"])
        total = (norm.logpdf(logs, -0.5, 0.5) - logs).sum() + norm.logpdf(
            p["cuts"], np.array([-0.5, 1]), 0.15
        ).sum()
        effects = norm.logpdf(p["u"]).sum() + norm.logpdf(p["v"], 0, p["scales"][1]).sum()
        return total + effects + norm.logpdf(p["a"])

    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(0, 0.5, 12)[FIRST] + rng.normal(0, 0.5, 5)[SECOND])
    params = {"a": jaxrs.real(), "scales": jaxrs.positive(3), "cuts": jaxrs.ordered(2)}
    params |= {"u": jaxrs.real(12), "v": jaxrs.real(5)}
    return jaxrs.Model(params, log_prior, log_likelihood, rng.poisson(rates) if y is None else y)


@lengthy
def test_a_proposal_s_weight_can_be_had_from_its_values():
    with host_numerics():
        plain = build_posterior_target(crossed(LIKELIHOODS["poisson"])._density())
        proposal = independent.fit_laplace_proposal(plain, STREAM, lambda _: None)
        block = proposal.pilot(STREAM, 64)
        block = block.take(block.log_ratios > np.nanmax(block.log_ratios) - 5)
        np.testing.assert_allclose(proposal.weigh(block.rows), block.log_ratios, atol=1e-6)


@slow
def test_a_proposal_from_several_tries_has_the_right_weight(without_exact_draws, monkeypatch):
    exact = jaxrs.sample(KEY, model := crossed(LIKELIHOODS["logistic"]))
    monkeypatch.setattr(WeightDiagnostics, "proposals_for_a_draw", 4)
    without_exact_draws()
    idata, attrs = fall_back(model)
    assert_chains_match_reference(idata.posterior, summarise(exact))
    known = exact.sample_stats.attrs
    allowed = 5 * np.hypot(attrs["log_evidence_se"], known["log_evidence_se"])
    assert abs(attrs["log_evidence"] - known["log_evidence"]) < allowed


@pytest.fixture
def without_exact_draws(monkeypatch):
    def refuse(_):
        raise OutOfReach("Exact draws are out of reach.")

    return lambda: monkeypatch.setattr(driver._Contest, "run", refuse)


def fall_back(source, key=KEY, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        idata = jaxrs.sample(key, source, fallback="mcmc", **options)
    (text,) = [str(x.message) for x in caught if "not exact" in str(x.message)]
    attrs = idata.sample_stats.attrs
    assert attrs["guarantee"] == "none" and "R-hat" in text
    assert ("log_evidence" in attrs) == ("Pareto k" in text) == (attrs["chain"] == "independent")
    return idata, attrs


def summarise(idata):
    """Exact draws, in the form of a reference."""
    drawn = scalars({k: np.concatenate(x.values) for k, x in idata.posterior.items()})
    return {
        name: {"mean": x.mean(), "sd": x.std(), "ess": len(x)}
        | {f"q{y:02}": np.percentile(x, y) for y in (5, 25, 50, 75, 95)}
        for name, x in drawn.items()
    }


@slow
@pytest.mark.parametrize("family", LIKELIHOODS)
def test_its_draws_and_evidence_are_those_of_the_exact_route(family, without_exact_draws):
    exact = jaxrs.sample(KEY, model := crossed(LIKELIHOODS[family]))
    without_exact_draws()
    idata, attrs = fall_back(model)
    assert attrs["chain"] == "independent"
    assert_chains_match_reference(idata.posterior, summarise(exact))
    table = jaxrs.compare_evidence({"exact": exact, "chain": idata}, constants_cancel=True)
    assert abs(table["log_bayes_factor"]).max() < 5 * np.hypot(*table["log_evidence_se"])


@slow
def test_a_regression_with_no_scales_has_a_chain_too(without_exact_draws):
    counts = np.random.default_rng(0).poisson(30, 12)
    model = jaxrs.Model(
        {"x": jaxrs.real(12)},
        lambda p: 0.0 * p["x"][0],
        lambda p, y: y * p["x"] - jnp.exp(p["x"]),
        counts,
    )
    without_exact_draws()
    idata, attrs = fall_back(model)
    assert attrs["chain"] == "independent"
    assert_chains_match_reference(
        idata.posterior,
        {f"x[{i + 1}]": exact_reference(stats.loggamma(x)) for i, x in enumerate(counts)},
    )
    assert abs(attrs["log_evidence"] - special.gammaln(counts).sum()) < 5 * attrs["log_evidence_se"]


@slow
@pytest.mark.parametrize("narrowing", [0.5, 0.1])
def test_a_chain_whose_proposal_has_light_tails_is_not_returned(
    narrowing, without_exact_draws, monkeypatch
):
    exact = jaxrs.sample(KEY, model := crossed(LIKELIHOODS["poisson"]))
    solve, weigh = LinearTarget.solve, LinearTarget.weigh_effects

    def draw_narrowly(self, points, rng, tries):
        standard = rng.standard_normal((tries, len(self.inner), len(points)))
        solution = solve(self, points, get_standard=lambda x: narrowing * standard[..., x])
        squares = (standard**2).sum(axis=1).T
        change = (narrowing**2 - 1) * squares / 2 - len(self.inner) * np.log(narrowing)
        return solution._replace(log_densities=solution.log_densities + change)

    def weigh_narrowly(self, points, effects):
        middle = solve(self, points, get_standard=self.list_zeros)
        top = middle.log_densities - middle.values
        return (
            top
            + (weigh(self, points, effects) - top) / narrowing**2
            - effects.shape[1] * np.log(narrowing)
        )

    monkeypatch.setattr(LinearTarget, "draw", draw_narrowly)
    monkeypatch.setattr(LinearTarget, "weigh_effects", weigh_narrowly)
    without_exact_draws()
    idata, attrs = fall_back(model)
    assert attrs["chain"] != "independent"
    assert_chains_match_reference(idata.posterior, summarise(exact))


@slow
def test_proposals_in_turn_with_nuts_keep_the_posterior(without_exact_draws, monkeypatch):
    exact = jaxrs.sample(KEY, model := crossed(LIKELIHOODS["poisson"]))
    monkeypatch.setattr(WeightDiagnostics, "is_good", lambda *_, **__: False)
    without_exact_draws()
    idata, attrs = fall_back(model)
    assert attrs["chain"] == "alternating"
    assert_chains_match_reference(idata.posterior, summarise(exact))


@slow
def test_a_likelihood_that_is_not_concave_is_left_to_nuts(without_exact_draws):
    without_exact_draws()
    y = np.random.default_rng(0).standard_cauchy(240)
    _, attrs = fall_back(crossed(lambda p, y: t.logpdf(y, 1, predict(p)), y), draws=50, tune=50)
    assert attrs["chain"] == "nuts"


@slow
def test_a_scale_of_either_sign_gives_no_evidence(without_exact_draws):
    y = np.random.default_rng(0).poisson(np.exp(2 + np.cos(FIRST)))
    model = jaxrs.Model(
        {"scale": jaxrs.real(), "z": jaxrs.real(12)},
        lambda p: norm.logpdf(p["scale"]) + norm.logpdf(p["z"]).sum(),
        lambda p, y: poisson.logpmf(y, jnp.exp(p["scale"] * p["z"][FIRST])),
        y,
    )
    without_exact_draws()
    assert fall_back(model, draws=50, tune=50)[1]["chain"] == "nuts"


@slow
def test_it_is_calibrated(without_exact_draws):
    """The control draws each chain halfway in to its mean."""
    without_exact_draws()
    model, ranks = crossed(LIKELIHOODS["logistic"]), []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        truth = {"a": rng.normal(), "scales": rng.lognormal(-0.5, 0.5, 3), "u": rng.normal(size=12)}
        truth["v"] = rng.normal(0, truth["scales"][1], 5)
        y = rng.binomial(1, special.expit(predict(truth)))
        posterior = fall_back(model.with_data(y), seed, draws=100)[0].posterior
        drawn = np.hstack([posterior[k].values.reshape(400, -1) for k in truth])
        known = np.hstack(list(truth.values()))
        ranks.append([(x < known).mean(axis=0) for x in (drawn, (drawn + drawn.mean(axis=0)) / 2)])
    for own, is_right in zip(np.swapaxes(ranks, 0, 1), (True, False), strict=True):
        columns = np.hstack([own, np.abs(2 * own - 1)])
        least = stats.ks_1samp(columns, stats.uniform.cdf).pvalue.min()
        assert (least * columns.shape[1] > 1e-5) == is_right


@lengthy
def test_ctrl_c_keeps_the_chains_so_far(without_exact_draws, monkeypatch):
    def advance_once(self, *arguments):
        monkeypatch.setattr(IndependentWalker, "advance", interrupt)
        return advance(self, *arguments)

    def interrupt(*_):
        raise KeyboardInterrupt

    advance = IndependentWalker.advance
    monkeypatch.setattr(IndependentWalker, "advance", advance_once)
    without_exact_draws()
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxrs.sample(KEY, crossed(LIKELIHOODS["poisson"]), fallback="mcmc")
    partial = caught.value.partial
    assert 0 < partial.posterior.sizes["draw"] < 1000
    assert partial.sample_stats.attrs["chain"] == "independent"
    assert "log_evidence" not in partial.sample_stats.attrs


def test_it_runs_from_exact_starts():
    idata = jaxrs.sample_mcmc(KEY, classic.gamma_poisson(), kernel="independent")
    assert_chains_match_reference(
        idata.posterior, {"rate": exact_reference(stats.gamma(5, scale=1 / 4))}
    )
    assert 0.5 < idata.sample_stats["acceptance_rate"].mean() < 1


def test_a_proposal_of_the_chain_above_the_bound_withdraws_the_starts(monkeypatch):
    """The bound is too low, and the check of the starts' own proposals is made to miss that."""
    envelope = jaxrs.fit_envelope(KEY, classic.gamma_poisson())
    bound = get_bound(envelope)
    top = bound.latest.log_bound - bound.latest.margin
    bound._state = dataclasses.replace(bound.latest, log_bound=top - 0.5)
    monkeypatch.setattr(verdicts, "_suspects", lambda *_: ())
    idata = jaxrs.sample_mcmc(KEY, envelope, kernel="independent", draws=50)
    assert idata.sample_stats.attrs["log_bound"] >= top - 1e-3
    assert idata.posterior.sizes["draw"] == 50


@slow
def test_a_density_that_is_nan_near_its_mass_gives_no_evidence(without_exact_draws):
    def log_likelihood(p, y):
        return LIKELIHOODS["poisson"](p, y) + 0 * jnp.log(0.6 - p["scales"][0])

    without_exact_draws()
    assert fall_back(crossed(log_likelihood), draws=50, tune=50)[1]["chain"] != "independent"


@slow
@pytest.mark.parametrize("name", ["herds", "penicillin"])
def test_it_runs_from_the_exact_starts_of_a_mixed_model(name, needs_mixed):
    envelope = jaxrs.fit_envelope(KEY, mixed.build(name), draws=4000)
    idata = jaxrs.sample_mcmc(KEY, envelope, kernel="independent")
    assert_chains_match_reference(idata.posterior, summarise(jaxrs.sample(1, envelope)))


@slow
@pytest.mark.parametrize("key", THREE_KEYS)
@pytest.mark.parametrize("name", for_chains.CASES)
def test_everyday_models_match_long_runs_of_nuts(name, key):
    function, arguments = for_chains.CASES[name]()
    idata, attrs = fall_back(jaxrs.from_numpyro(function, **arguments), key)
    assert (attrs["chain"] == "nuts") == (name == "marketing_mix")
    assert_chains_match_reference(
        idata.posterior, by_nuts(f"chains_{name.replace('poll', 'poll_in_cells', name == 'poll')}")
    )


def test_too_many_crossed_effects_are_refused_before_any_fit(monkeypatch):
    monkeypatch.delattr(driver._Contest, "_advance")
    function, arguments = for_chains.poll(in_cells=True)
    with pytest.raises(OutOfReach, match=r'89 effects beside .* is 64\. .* fallback="mcmc"'):
        jaxrs.sample(KEY, jaxrs.from_numpyro(function, **arguments))


def test_a_fourth_effect_of_each_group_is_not_a_crossed_one():
    group, x = np.arange(700) % 70, np.random.default_rng(0).normal(size=(4, 700))
    model = jaxrs.Model(
        {"scale": jaxrs.positive(), "other": jaxrs.positive()}
        | dict.fromkeys("abcd", jaxrs.real(70)),
        lambda p: sum(norm.logpdf(x).sum() for x in p.values()),
        lambda p, x: log_sigmoid(
            p["scale"] * sum(p[k][group] * y for k, y in zip("abc", x, strict=False))
            + p["other"] * p["d"][group] * x[3]
        ),
        x,
    )
    assert "beside those of its largest factor" not in jaxrs.explain(model)


@slow
def test_large_crossed_factors_that_are_normal_keep_their_exact_draws(needs_mixed, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Run, "complete", stop)
    monkeypatch.delattr(FallbackChains, "run")
    with pytest.raises(KeyboardInterrupt, match="0 of 4,000 draws"):
        jaxrs.sample(KEY, mixed.build("lectures"), fallback="mcmc")


@slow
def test_a_disease_map_in_pymc_matches_its_twin():
    idata, attrs = fall_back(for_chains.disease_map_in_pymc())
    assert attrs["chain"] == "independent"
    assert_chains_match_reference(idata.posterior, by_nuts("chains_disease_map"))


@slow
@pytest.mark.parametrize("name", ["ticks", "wine", "pigs", "survey_100"])
def test_exact_draws_that_are_quick_are_kept(name, needs_mixed):
    allowed, exact = (jaxrs.sample(KEY, mixed.build(name), fallback=x) for x in ("mcmc", None))
    assert allowed.posterior.equals(exact.posterior)
