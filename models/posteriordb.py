"""Posteriors from posteriordb (github.com/stan-dev/posteriordb, BSD 3-Clause), as jaxrs models.

The data and reference summaries are not part of this repository. They are read from the folder
that JAXRS_POSTERIORDB names, by default `../shared/posteriordb`.
"""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.stats import norm

import jaxrs

_BESIDE_REPOSITORY = Path(__file__).resolve().parents[2] / "shared" / "posteriordb"
FOLDER = Path(os.environ.get("JAXRS_POSTERIORDB", _BESIDE_REPOSITORY))


def _load(name: str) -> dict[str, np.ndarray]:
    raw = json.loads((FOLDER / "data" / f"{name}.json").read_text())
    return {key: np.asarray(value) for key, value in raw.items()}


def _with_intercept(*columns: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(columns[0])), *columns])


def _flat(p: dict) -> float:
    return 0.0


def _regression(X: np.ndarray, y: np.ndarray, log_prior: Callable[..., Any]) -> jaxrs.Model:
    return jaxrs.Model(
        {"beta": jaxrs.real(X.shape[1]), "sigma": jaxrs.positive()},
        log_prior,
        lambda p, d: norm.logpdf(d["y"], d["X"] @ p["beta"], p["sigma"]),
        {"X": X, "y": y.astype(float)},
        observed="y",
    )


def earnings() -> jaxrs.Model:
    d = _load("earnings")
    return _regression(_with_intercept(d["height"]), d["earn"], _flat)


def kidiq() -> jaxrs.Model:
    d = _load("kidiq")
    X = _with_intercept(d["mom_hs"], d["mom_iq"], d["mom_hs"] * d["mom_iq"])
    return _regression(X, d["kid_score"], lambda p: stats.cauchy.logpdf(p["sigma"], 0, 2.5))


def mesquite() -> jaxrs.Model:
    d = _load("mesquite")
    sizes = ("diam1", "diam2", "canopy_height", "total_height", "density")
    X = _with_intercept(*(np.log(d[size]) for size in sizes), d["group"])
    return _regression(X, np.log(d["weight"]), _flat)


def ar5() -> jaxrs.Model:
    y = _load("arK")["y"]
    lags = np.column_stack([y[5 - k : -k] for k in range(1, 6)])
    return jaxrs.Model(
        {"alpha": jaxrs.real(), "beta": jaxrs.real(5), "sigma": jaxrs.positive()},
        lambda p: (
            norm.logpdf(p["alpha"], 0, 10)
            + norm.logpdf(p["beta"], 0, 10).sum()
            + stats.cauchy.logpdf(p["sigma"], 0, 2.5)
        ),
        lambda p, d: norm.logpdf(d["y"], p["alpha"] + d["lags"] @ p["beta"], p["sigma"]),
        {"lags": lags, "y": y[5:]},
        observed="y",
    )


def garch() -> jaxrs.Model:
    """β₁ is written as a share of 1 − α₁, so its flat prior becomes a density of 1 − α₁."""

    def log_likelihood(p: dict, d: dict) -> jax.Array:
        beta1 = p["share"] * (1 - p["alpha1"])

        def step(variance: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
            return p["alpha0"] + p["alpha1"] * (y - p["mu"]) ** 2 + beta1 * variance, variance

        _, variances = jax.lax.scan(step, d["sigma1"] ** 2, d["y"])
        return norm.logpdf(d["y"], p["mu"], jnp.sqrt(variances))

    d = _load("garch")
    unit = jaxrs.interval(0, 1)
    return jaxrs.Model(
        {"mu": jaxrs.real(), "alpha0": jaxrs.positive(), "alpha1": unit, "share": unit},
        lambda p: jnp.log1p(-p["alpha1"]),
        log_likelihood,
        {"y": d["y"], "sigma1": d["sigma1"]},
        observed="y",
    )


def gp_regr() -> jaxrs.Model:
    def log_likelihood(p: dict, d: dict) -> jax.Array:
        distances = (d["x"][:, None] - d["x"]) ** 2
        covariance = p["alpha"] ** 2 * jnp.exp(-distances / (2 * p["rho"] ** 2))
        covariance += p["sigma"] * jnp.eye(len(d["x"]))
        return stats.multivariate_normal.logpdf(d["y"], jnp.zeros_like(d["y"]), covariance)

    d = _load("gp_pois_regr")
    return jaxrs.Model(
        {"rho": jaxrs.positive(), "alpha": jaxrs.positive(), "sigma": jaxrs.positive()},
        lambda p: (
            stats.gamma.logpdf(p["rho"], 25, scale=1 / 4)
            + norm.logpdf(p["alpha"], 0, 2)
            + norm.logpdf(p["sigma"])
        ),
        log_likelihood,
        {"x": d["x"].astype(float), "y": d["y"]},
        observed="y",
    )


def gauss_mix() -> jaxrs.Model:
    return jaxrs.Model(
        {"mu": jaxrs.ordered(2), "sigma": jaxrs.positive(2), "theta": jaxrs.interval(0, 1)},
        lambda p: (
            norm.logpdf(p["mu"], 0, 2).sum()
            + norm.logpdf(p["sigma"], 0, 2).sum()
            + stats.beta.logpdf(p["theta"], 5, 5)
        ),
        lambda p, d: jnp.logaddexp(
            jnp.log(p["theta"]) + norm.logpdf(d["y"], p["mu"][0], p["sigma"][0]),
            jnp.log1p(-p["theta"]) + norm.logpdf(d["y"], p["mu"][1], p["sigma"][1]),
        ),
        {"y": _load("low_dim_gauss_mix")["y"]},
    )


def eight_schools() -> jaxrs.Model:
    d = _load("eight_schools")
    return jaxrs.Model(
        {"z": jaxrs.real(8), "mu": jaxrs.real(), "tau": jaxrs.positive()},
        lambda p: (
            norm.logpdf(p["z"]).sum()
            + norm.logpdf(p["mu"], 0, 5)
            + stats.cauchy.logpdf(p["tau"], 0, 5)
        ),
        lambda p, d: norm.logpdf(d["y"], p["mu"] + p["tau"] * p["z"], d["sigma"]),
        {"y": d["y"].astype(float), "sigma": d["sigma"].astype(float)},
        observed="y",
    )


def diamonds() -> jaxrs.Model:
    d = _load("diamonds")
    X = d["X"][:, 1:] - d["X"][:, 1:].mean(axis=0)
    return jaxrs.Model(
        {"b": jaxrs.real(X.shape[1]), "Intercept": jaxrs.real(), "sigma": jaxrs.positive()},
        lambda p: (
            norm.logpdf(p["b"]).sum()
            + stats.t.logpdf(p["Intercept"], 3, 8, 10)
            + stats.t.logpdf(p["sigma"], 3, 0, 10)
        ),
        lambda p, d: norm.logpdf(d["y"], p["Intercept"] + d["X"] @ p["b"], p["sigma"]),
        {"X": X, "y": d["Y"]},
        observed="y",
    )


def wells() -> jaxrs.Model:
    d = _load("wells_data")
    return jaxrs.Model(
        {"beta": jaxrs.real(4)},
        _flat,
        lambda p, d: jax.nn.log_sigmoid((2 * d["y"] - 1) * (d["X"] @ p["beta"])),
        {"X": _with_intercept(d["dist"] / 100, d["arsenic"], d["educ"] / 4), "y": d["switched"]},
        observed="y",
    )


def schools_centred() -> jaxrs.Model:
    return jaxrs.Model(
        {"theta": jaxrs.real(8), "mu": jaxrs.real(), "tau": jaxrs.positive()},
        lambda p: (
            norm.logpdf(p["theta"], p["mu"], p["tau"]).sum()
            + norm.logpdf(p["mu"], 0, 5)
            + stats.cauchy.logpdf(p["tau"], 0, 5)
        ),
        lambda p, d: norm.logpdf(d["y"], p["theta"], d["sigma"]),
        eight_schools().data,
        observed="y",
    )


def radon() -> jaxrs.Model:
    d = _load("radon_mn")
    real, positive = jaxrs.real(), jaxrs.positive()
    return jaxrs.Model(
        {
            "alpha": jaxrs.real(85),
            "beta": real,
            "mu": real,
            "sigma_alpha": positive,
            "sigma_y": positive,
        },
        lambda p: (
            norm.logpdf(p["alpha"], p["mu"], p["sigma_alpha"]).sum()
            + norm.logpdf(p["mu"], 0, 10)
            + norm.logpdf(p["beta"], 0, 10)
            + norm.logpdf(p["sigma_alpha"])
            + norm.logpdf(p["sigma_y"])
        ),
        lambda p, d: norm.logpdf(
            d["y"], p["alpha"][d["county"]] + p["beta"] * d["floor"], p["sigma_y"]
        ),
        {"y": d["log_radon"], "county": d["county_idx"] - 1, "floor": d["floor_measure"]},
        observed="y",
    )


def surgical() -> jaxrs.Model:
    d = _load("surgical_data")
    return jaxrs.Model(
        {"b": jaxrs.real(12), "beta": jaxrs.real(1), "tau": jaxrs.positive()},
        lambda p: (
            norm.logpdf(p["b"], p["beta"], p["tau"]).sum()
            + norm.logpdf(p["beta"], 0, 5).sum()
            + norm.logpdf(p["tau"])
        ),
        lambda p, d: d["r"] * p["b"] - d["n"] * jax.nn.softplus(p["b"]),
        {"r": d["r"], "n": d["n"]},
        observed="r",
    )


def kidiq_small() -> jaxrs.Model:
    """kidiq with the mother's IQ as its only predictor."""
    d = _load("kidiq")
    return _regression(_with_intercept(d["mom_iq"]), d["kid_score"], kidiq().log_prior)


def wells_small() -> jaxrs.Model:
    """wells with the distance as its only predictor."""
    whole = wells()
    data = {"X": whole.data["X"][:, :2], "y": whole.data["y"]}
    return jaxrs.Model({"beta": jaxrs.real(2)}, _flat, whole.log_likelihood, data, observed="y")


HIERARCHICAL = {build.__name__: build for build in (schools_centred, radon, surgical)}
TEN = {
    build.__name__: build
    for build in (
        earnings,
        gp_regr,
        wells,
        garch,
        kidiq,
        gauss_mix,
        ar5,
        mesquite,
        eight_schools,
        diamonds,
    )
}


def reference(name: str) -> dict[str, dict[str, float]]:
    """The mean, sd, quantiles and effective sample size of each scalar, indexed from 1."""
    return json.loads((FOLDER / "reference" / f"{name}.json").read_text())


def reference_scalars(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Draws of shape (n, ...) under the references' names, derived quantities included."""
    draws = dict(draws)
    if "share" in draws:
        draws["beta1"] = draws["share"] * (1 - draws["alpha1"])
    if "z" in draws:
        draws["theta"] = draws["mu"][:, None] + draws["tau"][:, None] * draws["z"]
    scalars = {name: values for name, values in draws.items() if values.ndim == 1}
    for name, values in draws.items():
        if values.ndim == 2:
            scalars |= {f"{name}[{i + 1}]": column for i, column in enumerate(values.T)}
    return scalars
