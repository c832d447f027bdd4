"""A function's arguments mean what they would if the user called it."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from jax.scipy.stats import norm

import jaxrs
from jaxrs import Model, from_numpyro, real
from tests.checks import KEY, assert_moments

pytestmark = pytest.mark.versions
ARMS = {"placebo": np.zeros(4), "drug": np.full(4, 5.0)}
Y = np.array([1.0, 3, 2, 5, 4, 7, 6, 9])


def arms_model(arms):
    return Model(
        {"mu": real(2)},
        lambda p: norm.logpdf(p["mu"], 0, 10).sum(),
        lambda p, d: sum(norm.logpdf(y, p["mu"][i]).sum() for i, y in enumerate(d.values())),
        arms,
    )


def arms_in_numpyro(arms):
    mu = numpyro.sample("mu", dist.Normal(0, 10).expand([2]))
    for i, (name, y) in enumerate(arms.items()):
        numpyro.sample(name, dist.Normal(mu[i]), obs=y)


@pytest.mark.parametrize("build", [arms_model, lambda arms: from_numpyro(arms_in_numpyro, arms)])
def test_dicts_keep_their_order(build):
    mu = jaxrs.draw(KEY, build(ARMS), 10_000)["mu"]
    assert_moments(mu[:, 0], 0, 4.01**-0.5)
    assert_moments(mu[:, 1], 20 / 4.01, 4.01**-0.5)


def test_other_data_may_come_in_another_order():
    model = arms_model(OrderedDict(ARMS))
    swapped = model.with_data(OrderedDict(reversed(ARMS.items())))
    assert swapped._density().definition is model._density().definition
    assert list(swapped.data) == ["drug", "placebo"]
    assert_moments(jaxrs.draw(KEY, swapped, 10_000)["mu"][:, 1], 0, 4.01**-0.5)


def frame_in_numpyro(df):
    mu = numpyro.sample("mu", dist.Normal(0, 100))
    numpyro.sample("mean", dist.Normal(mu, len(df) ** -0.5), obs=df["y"].sum() / len(df))


def frame_model(df):
    return Model(
        {"mu": real()},
        lambda p: norm.logpdf(p["mu"], 0, 100),
        lambda p, df: norm.logpdf(df["y"].sum() / len(df), p["mu"], len(df) ** -0.5),
        df,
    )


@pytest.mark.parametrize("build", [frame_model, lambda df: from_numpyro(frame_in_numpyro, df)])
def test_the_length_of_a_frame_is_its_rows(build):
    model = build(pd.DataFrame({"x": np.arange(8), "y": Y}))
    assert_moments(jaxrs.draw(KEY, model, 10_000)["mu"], 4.625, 8**-0.5)


@pytest.mark.parametrize("as_array", [lambda z: z.values, lambda z: z], ids=["values", "series"])
def test_a_numpyro_model_standardises_a_series(as_array):
    def regression(x, y):
        z = as_array((x - x.mean()) / x.std())
        numpyro.sample("y", dist.Normal(numpyro.sample("b", dist.Normal(0, 100)) * z, 0.1), obs=y)

    x = pd.Series([1.0, 2, 4, 7, 11])
    model = from_numpyro(regression, x, (2 * (x - x.mean()) / x.std()).to_numpy())
    assert_moments(jaxrs.draw(KEY, model, 10_000)["b"], 2.0, 0.05)


def test_a_numpyro_model_looks_up_by_label():
    def calibration(known, site, y):
        bias = numpyro.sample("bias", dist.Normal(0, 1000))
        numpyro.sample("y", dist.Normal(bias + jnp.asarray(known[site])), obs=y)

    site = np.array([1, 1, 2, 2, 3, 3])
    model = from_numpyro(calibration, pd.Series([10.0, 20, 30], [1, 2, 3]), site, 10.0 * site)
    assert_moments(jaxrs.draw(KEY, model, 10_000)["bias"], 0, 6**-0.5)


@pytest.mark.lengthy
def test_params_come_in_the_order_declared_everywhere():
    def log_prior(p):
        slope, intercept = p.values()
        return norm.logpdf(slope, 5) + norm.logpdf(intercept)

    def first(*dicts):
        return {f"first{i}": next(iter(d.values())) for i, d in enumerate(dicts)}

    model = Model({"slope": real(), "intercept": real()}, log_prior, lambda p, d: 0.0, ARMS)
    idata = jaxrs.sample(
        KEY, model, derived=first, posterior_predictive=lambda _, *rest: first(*rest)
    )
    assert_moments(idata.posterior["slope"], 5, 1)
    assert_moments(idata.posterior["intercept"], 0, 1)
    for group in (idata.posterior, idata.posterior_predictive):
        np.testing.assert_array_equal(group["first0"], idata.posterior["slope"])
        assert not group["first1"].values.any()

    def family(knobs):
        centre, breadth = knobs.values()

        def sample(key):
            a, b = breadth * jax.random.normal(key, (2,))
            return {"slope": centre + a, "intercept": b}

        def log_prob(p):
            slope, intercept = p.values()
            return norm.logpdf(slope, centre, breadth) + norm.logpdf(intercept, 0, breadth)

        return jaxrs.Proposal(sample, log_prob)

    knobs = jaxrs.tune_proposal(KEY, model, family, {"centre": 4.0, "breadth": 2.0})
    assert list(knobs.values()) == pytest.approx([5, 1], abs=0.05)
    both = jaxrs.Proposal.mixture([1, 1], [family({"centre": 5.0, "breadth": 1.5})] * 2)
    point, _ = jaxrs.kernels.draw_one(KEY, log_prior, both, 1.0)
    assert list(point) == ["slope", "intercept"]


COLUMNS = {"y": Y, "x": np.linspace(-1, 2, 8), "g": np.array([0, 1, 1, 0, 2, 2, 1, 0])}
PANDAS = pd.DataFrame(COLUMNS, index=[13, 11, 12, 10, 3, 2, 1, 0])
POLARS = pl.DataFrame(COLUMNS)
KNOWN = pd.Series([10.0, 20, 30], [2, 0, 1])
EITHER = {
    "len": lambda b, d: b * len(d) + len(d["y"]) + d.shape[1],
    "moments": lambda b, d: b * d["y"].std() + d["y"].var() + d["x"].mean() + d["y"].median(),
    "standardised": lambda b, d: (b * ((d["x"] - d["x"].mean()) / d["x"].std()) ** 2).sum(),
    "computed column": lambda b, d: b * (d["x"] * d["y"] + 1).std() + np.log(d["y"]).std(),
    "loop": lambda b, d: sum(b * i * value for i, value in enumerate(d["y"])),
    "columns": lambda b, d: sum(b * i * d[name].max() for i, name in enumerate(d.columns)),
    "as an array": lambda b, d: b * jnp.asarray(d["y"].to_numpy()).std(),
    "residuals": lambda b, d: ((d["y"] - b * d["x"]) ** 2).mean(),
    "stated ddof": lambda b, d: (d["y"] - b * d["x"]).std(ddof=1),
}
ONLY = {
    "names": (PANDAS, lambda b, d: sum(b * i * d[name].sum() for i, name in enumerate(d))),
    "means": (PANDAS, lambda b, d: (b * d.mean() * np.arange(3)).sum() + d.std()["x"]),
    "label": (PANDAS, lambda b, d: b * d["y"][0] + d.y.iloc[0] + d.loc[12, "x"] + (13 in d["y"])),
    "mask": (PANDAS, lambda b, d: b * d[d["g"] == 1]["y"].std() + d.loc[d.x > 0, "y"].sum()),
    "groups": (PANDAS, lambda b, d: (b * d.groupby("g")["y"].std()).sum()),
    "rows": (PANDAS, lambda b, d: sum(b * row.x * row.y for row in d.itertuples())),
    "new column": (PANDAS, lambda b, d: d.__setitem__("z", d["x"] ** 2) or b * d["z"].std()),
    "pandas function": (PANDAS, lambda b, d: b * pd.get_dummies(d["g"]).mean().iloc[1]),
    "look-up": ({"k": KNOWN, "i": COLUMNS["g"]}, lambda b, d: (b * d["k"][d["i"]] * Y).sum()),
    "look-up by JAX's codes": (
        {"k": KNOWN, "i": jnp.asarray(COLUMNS["g"])},
        lambda b, d: (b * (d["k"][np.asarray(d["i"])] + d["k"].iloc[1]) * Y).sum(),
    ),
    "by position": ({"k": KNOWN, "i": COLUMNS["g"]}, lambda b, d: (b * d["k"].iloc[d["i"]]).sum()),
    "aligned": ({"k": KNOWN, "l": KNOWN.sort_index()}, lambda b, d: b * (d["k"] * d["l"]).sum()),
    "text labels": ({"k": pd.Series({"b": 1.0, "a": 4})}, lambda b, d: b * d["k"]["a"]),
    "polars loop": (POLARS, lambda b, d: sum(b * i * part.std() for i, part in enumerate(d))),
    "polars filter": (POLARS, lambda b, d: b * d.filter(pl.col("g") == 1)["y"].std()),
    "xarray": (
        {"u": xr.DataArray(Y, dims="i"), "v": xr.DataArray(Y, dims="j")},
        lambda b, d: b * (d["u"] * d["v"]).mean(),
    ),
}
CASES = ONLY | {
    f"{name}, {library}": (frame, function)
    for name, function in EITHER.items()
    for library, frame in (("pandas", PANDAS), ("polars", POLARS))
}


def model_of(function, data):
    return Model({"b": real()}, lambda p: 0.0, lambda p, d: function(p["b"], d), data)


def both_routes(model):
    density = model._density()
    return [float(route.log_density({"b": 0.7})) for route in (density, density.literally())]


@pytest.mark.parametrize(("data", "function"), CASES.values(), ids=CASES)
def test_frames_and_columns_mean_what_they_do_in_their_library(data, function, x64):
    expected = float(function(0.7, data.copy() if isinstance(data, pd.DataFrame) else data))
    assert both_routes(model_of(function, data)) == pytest.approx([expected] * 2, rel=1e-12)


MATRIX = np.column_stack(list(COLUMNS.values()))
AS_ARRAYS = {
    "logpdf": lambda b, d: norm.logpdf(d["y"], b * d["x"]).sum(),
    "asarray": lambda b, d: (
        b * jnp.asarray(d["y"]).std() + jnp.asarray(d["y"])[0] + jnp.std(d["x"])
    ),
    "index": lambda b, d: (b * jnp.arange(3.0))[d["g"]].sum(),
    "new axis": lambda b, d: (b * d["x"][:, None] * np.ones(2)).sum(),
    "scan": lambda b, d: jax.lax.scan(lambda c, row: (b * c + row["y"], None), 0.0, d)[0],
    "jit": lambda b, d: jax.jit(lambda d: b * d["x"] @ d["y"])(d),
}
AS_MATRICES = {
    "product": lambda b, X: jnp.sum(jax.nn.sigmoid(X @ (b * jnp.arange(3.0)))),
    "dot": lambda b, X: jnp.dot(X, b * jnp.arange(3.0))[2] + X[:, 1].sum(),
    "transposed": lambda b, X: jnp.sum(b * (X.T @ jnp.arange(8.0))),
    "rows": lambda b, X: jnp.sum((X * (b * jnp.arange(3.0))).sum(axis=1) ** 2),
}


@pytest.mark.parametrize("frame", [PANDAS, POLARS], ids=["pandas", "polars"])
@pytest.mark.parametrize("name", AS_ARRAYS | AS_MATRICES)
def test_jax_takes_them_as_arrays(name, frame, x64):
    function = (AS_ARRAYS | AS_MATRICES)[name]
    expected = float(function(0.7, COLUMNS if name in AS_ARRAYS else MATRIX))
    assert both_routes(model_of(function, frame)) == pytest.approx([expected] * 2, rel=1e-12)


def test_a_jitted_likelihood_still_sees_columns(x64):
    model = Model({"b": real()}, lambda p: 0.0, jax.jit(lambda p, d: p["b"] * d.std()), PANDAS["y"])
    assert both_routes(model) == pytest.approx([0.7 * Y.std(ddof=1)] * 2)


def test_frames_that_are_only_read_share_their_programs():
    model = model_of(AS_ARRAYS["logpdf"], PANDAS)
    assert model.with_data(PANDAS * 2)._density().definition is model._density().definition


@pytest.mark.parametrize(
    ("data", "function", "message"),
    [
        (PANDAS, lambda b, d: (d["y"] - b).std(), r"\.std\(\) means one thing in pandas"),
        (POLARS, lambda b, d: (jnp.exp(b) * d["y"]).var(), r"\.var\(\) means one thing in polars"),
        (PANDAS, lambda b, d: (b * d).sum() ** 2, r"\.sum\(\) means one thing"),
        (PANDAS, lambda b, d: b * d["y"][5], "no label 5"),
        (PANDAS, lambda b, d: (b * d["y"]).iloc[0], r"\.iloc cannot take a value that JAX"),
        (PANDAS, lambda b, d: b * (d["y"][1:] - d["y"][:-1]).sum(), "by label.*NaN"),
        (PANDAS, lambda b, d: (d["y"][1:] - b * d["y"][:-1]).sum(), "means one thing"),
        ({"k": KNOWN, "i": [1, 3]}, lambda b, d: b * d["k"][d["i"]].sum(), "no label 3"),
        ({"x": pd.Series(Y), "i": [1, 8]}, lambda b, d: b * d["x"][d["i"]].sum(), "past the end"),
        ({"x": Y, "i": [1, 8]}, lambda b, d: b * d["x"][d["i"]].sum(), "past the end"),
    ],
)
def test_what_cannot_keep_its_meaning_is_refused_with_a_remedy(data, function, message):
    with pytest.raises(jaxrs.ModelError, match=message + ".*(to_numpy|count from 0)"):
        jaxrs.fit_envelope(KEY, model_of(function, data))


def test_each_fit_sees_the_functions_as_they_are_then():
    settings = {"centre": 0.0}
    model = Model({"x": real()}, lambda p: norm.logpdf(p["x"], settings["centre"]))
    before = jaxrs.fit_envelope(KEY, model)
    settings["centre"] = 3.0
    assert_moments(jaxrs.draw(KEY, model, 5000)["x"], 3, 1)
    assert_moments(jaxrs.draw(KEY, before, 5000)["x"], 0, 1)


def test_codes_that_count_from_one_are_refused_unless_a_mask_hides_them():
    def log_likelihood(p, d):
        return jnp.where(d["counted"], -((p["effect"][d["group"]] - 1) ** 2), 0.0)

    data = {"group": np.array([1, 2]), "counted": np.array([True, True])}
    params = {"effect": jaxrs.real(2)}
    model = jaxrs.Model(params, lambda p: -(p["effect"] ** 2).sum(), log_likelihood, data)
    with pytest.raises(jaxrs.ModelError, match="past the end of an array of 2 entries"):
        jaxrs.draw(KEY, model, 10)
    padded = model.with_data(data | {"counted": np.array([True, False])})
    assert jaxrs.draw(KEY, padded, 10)["effect"].shape == (10, 2)
