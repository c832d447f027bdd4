"""Results from `from_bambi` mean what those of `model.fit()` mean."""

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import jaxrs
from jaxrs.results.report import Report
from models import mixed
from tests.checks import KEY, assert_follows, assert_mean
from tests.pymc_models.results import assert_same_groups, groups

pytestmark = pytest.mark.usefixtures("pymc_in_python")


def simulated(rows=60):
    rng = np.random.default_rng(0)
    x, kinds = rng.normal(5, 1, rows), np.array(["low", "mid", "top"])
    y = 1 + 0.5 * x + rng.normal(0, 0.5, rows)
    columns = {"x": x, "z": rng.uniform(1, 3, rows), "y": y, "share": rng.beta(2, 3, rows)}
    columns |= {"g": np.resize(list("abcde"), rows), "kind": rng.choice(kinds, rows)}
    columns |= {"count": rng.poisson(3, rows), "n": 20, "yes": rng.integers(2, size=rows)}
    columns["rank"] = pd.Categorical(rng.choice(kinds, rows), kinds, ordered=True)
    return pd.DataFrame(columns | {"status": rng.choice(["none", "right"], rows)})


FRAME = simulated()


def aliased():
    model = bmb.Model(bmb.Formula("y ~ x + (1|g)", "sigma ~ z"), FRAME)
    names = {"mu": "mean", "Intercept": "level", "x": "slope"}
    model.set_alias({"mu": names, "sigma": {"Intercept": "noise"}})
    return model


def of(*formula, **options):
    return lambda: bmb.Model(bmb.Formula(*formula), FRAME, **options)


MODELS = {
    "gaussian": of("y ~ x * kind + z"),
    "not centred": of("y ~ x", center_predictors=False),
    "no intercept": of("y ~ 0 + x + kind"),
    "intercept alone": of("y ~ 1"),
    "groups": of("y ~ x + (x|g) + (0 + kind|g)"),
    "centred groups": of("y ~ x + (kind|g)", noncentered=False),
    "spline and offset": of("count ~ bs(x, df=4) + offset(z)", family="poisson"),
    "bounded intercept": of("y ~ x", priors={"Intercept": bmb.Prior("HalfNormal", sigma=5)}),
    "distributional": of("y ~ x", "sigma ~ z + kind"),
    "aliased": aliased,
    "hsgp": of("y ~ z + hsgp(x, m=5, c=1.5)"),
    "hsgp by level": of("y ~ z + hsgp(x, by=kind, m=4, c=1.5)"),
    "bernoulli": of("yes ~ x", family="bernoulli"),
    "binomial": of("p(count, n) ~ x", family="binomial"),
    "beta": of("share ~ x", "kappa ~ z", family="beta"),
    "gamma": of("y ~ x", family="gamma", link="log"),
    "t": of("y ~ x", family="t"),
    "negative binomial": of("count ~ x", family="negativebinomial"),
    "zero inflated": of("count ~ x", "psi ~ z", family="zero_inflated_poisson"),
    "hurdle": of("y ~ x", family="hurdle_lognormal"),
    "censored": of("censored(y, status) ~ x", family="weibull", link="log"),
    "categorical": of("kind ~ x + g", family="categorical"),
    "multinomial": of("c(count, yes, n) ~ x", family="multinomial"),
    "cumulative": of("rank ~ x + z", family="cumulative"),
    "stopping ratio": of("rank ~ x", family="sratio"),
}


def fitted_by_bambi(model, monkeypatch):
    """A few draws as `fit` reports them, and the same as PyMC gave them to it."""
    raw, sample = {}, pm.sample

    def briefly(*_, var_names=None, **__):
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0}
        points = [model.backend.model.initial_point() for _ in range(2)]
        rng, step = np.random.default_rng(0), pm.Metropolis(scaling=1e-3)
        starts = [{k: x + rng.uniform(0, 0.2, x.shape) for k, x in p.items()} for p in points]
        idata = sample(
            1, tune=0, chains=2, cores=1, step=step, initvals=starts, var_names=var_names, **options
        )
        raw.update({name: x.values.copy() for name, x in idata.posterior.data_vars.items()})
        return idata

    monkeypatch.setattr(pm, "sample", briefly)
    return model.fit(), raw


@pytest.mark.lengthy
@pytest.mark.parametrize("name", MODELS)
def test_the_same_draws_are_reported_as_fit_reports_them(name, monkeypatch):
    translated = jaxrs.from_bambi(model := MODELS[name]())
    theirs, raw = fitted_by_bambi(model, monkeypatch)
    built = (k.removesuffix("_centred").removesuffix("_transposed") for k in translated.params)
    rows = np.concatenate([raw[k].reshape(2, 1, -1) for k in built], axis=2)
    ours = Report(translated, KEY).to_arviz(rows, {"lp": np.zeros((2, 1))}, {})
    assert_same_groups(ours, theirs)
    for variable, expected in groups(theirs)["posterior"].data_vars.items():
        np.testing.assert_allclose(ours.posterior[variable], expected, 1e-7, 1e-10)
    assert ours.posterior.attrs["modeling_interface"] == "bambi"


@pytest.mark.lengthy
@pytest.mark.parametrize("sample", [jaxrs.sample, jaxrs.sample_mcmc])
@pytest.mark.versions
def test_bambi_and_arviz_read_the_result(sample):
    """Under flat priors and a known sigma, the coefficients are normal about least squares."""
    flat = {"Intercept": bmb.Prior("Flat"), "x": bmb.Prior("Flat"), "sigma": 0.5}
    model = bmb.Model("y ~ x", FRAME, priors=flat)
    idata = sample(
        KEY,
        jaxrs.from_bambi(model),
        draws=4,
        chains=250,
        log_likelihood=True,
        derived=lambda p, _: {"at_ten": p["Intercept"] + 10 * p["x"]},
    )
    design = np.column_stack([np.ones(len(FRAME)), FRAME["x"]])
    centre = np.linalg.lstsq(design, FRAME["y"])[0]
    covariance = np.linalg.inv(design.T @ design) / 4

    def assert_is_the_line_at(x, values):
        row = np.array([1, x])
        assert_follows(values[:, -1], stats.norm(row @ centre, np.sqrt(row @ covariance @ row)).cdf)

    assert_is_the_line_at(0, idata.posterior["Intercept"].values)
    assert_is_the_line_at(10, idata.posterior["at_ten"].values)
    for data, x in ((None, FRAME["x"][0]), (pd.DataFrame({"x": [20.0]}), 20)):
        predicted = model.predict(idata, data=data, inplace=False)
        assert_is_the_line_at(x, predicted.posterior["mu"].values[..., 0])
    theirs = model.compute_log_likelihood(idata, inplace=False).log_likelihood["y"]
    np.testing.assert_allclose(idata.log_likelihood["y"], theirs)
    assert 1 < az.loo(idata)["p_loo" if az.__version__.startswith("0.") else "p"] < 3
    table = bmb.interpret.predictions(model, idata, conditional={"x": np.array([0.0, 10])})
    estimates = getattr(table, "summary", table)["estimate"]
    np.testing.assert_allclose(estimates, [centre[0], centre @ [1, 10]], atol=0.1)


@pytest.mark.slow
def test_the_pigs_weigh_what_they_weigh(needs_mixed):
    model = mixed.pigs()
    idata = jaxrs.sample(KEY, jaxrs.from_bambi(model))
    assert_mean(idata.posterior["Intercept"], 15.7, rounding=0.1)
    pig = model.data[model.data["Pig"] == model.data["Pig"][0]]
    predicted = (
        model.predict(idata, data=pig, inplace=False).posterior["mu"].mean(["chain", "draw"])
    )
    np.testing.assert_allclose(predicted, pig["Weight"], atol=6)


@pytest.mark.versions
def test_from_pymc_refuses_centred_predictors_and_no_others():
    centred, plain = MODELS["gaussian"](), MODELS["not centred"]()
    centred.build()
    plain.build()
    with pytest.raises(jaxrs.ModelError, match="centred predictors.*from_bambi"):
        jaxrs.from_pymc(centred.backend.model)
    assert "x" in jaxrs.from_pymc(plain.backend.model).params


def test_each_front_end_points_to_the_other():
    with pytest.raises(jaxrs.ModelError, match="use from_pymc"):
        jaxrs.from_bambi(pm.Model())
    with pytest.raises(jaxrs.ModelError, match="use from_bambi"):
        jaxrs.from_pymc(MODELS["gaussian"]())


@pytest.mark.versions
@pytest.mark.parametrize("slope", [-0.3, 2.0, 12.0, -400.0])
def test_the_logit_link_is_exact_however_far_out(slope):
    model = bmb.Model("yes ~ 0 + x", FRAME, family="bernoulli")
    model = jaxrs.from_bambi(model)
    exact = special.log_expit((2 * FRAME["yes"] - 1) * slope * FRAME["x"]).sum()
    terms = np.asarray(model.log_likelihood({"x": slope}, model.data))
    assert terms.sum() == pytest.approx(exact, rel=1e-9)


@pytest.mark.lengthy
def test_a_predictor_may_be_named_like_an_offset():
    model = bmb.Model("y ~ utc_offset + (1|g)", FRAME.assign(utc_offset=FRAME["x"]))
    names = set(jaxrs.draw(KEY, model, 10))
    assert "utc_offset" in names and "1|g_offset" not in names
