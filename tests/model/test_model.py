import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from models import classic

REAL = {"x": jaxrs.real()}


def flat(p):
    return 0.0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"x": jaxrs.real(3)}, lambda p: -(p["x"] ** 2)), r"scalar.*\(3,\).*sum"),
        ((REAL, lambda p: np.exp(p["x"])), "NumPy"),
        ((REAL, lambda p: math.exp(p["x"])), "jax.numpy"),
        ((REAL, lambda p: 0.0 if p["x"] > 0 else -1.0), "Python `if`.*jnp.where"),
        ((REAL, lambda p: p["y"]), r"'y'.*\['x'\]"),
        ((REAL, lambda p: None), "return missing"),
        ((REAL, lambda p: p["x"] > 0), "real log-densities"),
        ((REAL, None), "must be a function"),
        ((REAL, flat, lambda p: 0.0), r"log_likelihood\(params, data\)"),
        ((REAL, flat, lambda p, d: d["z"], {"y": 1.0}), "'z'"),
        ((REAL, flat, lambda p, d: d[d > 0], [1.0, -1.0]), "boolean mask"),
        ((REAL, flat, None, {"y": 1.0}), "data would be ignored"),
        (({}, flat), "dict of supports"),
        (({"x": jaxrs.real}, flat), "parentheses"),
        (({"a/b": jaxrs.real()}, flat), "netCDF"),
        (({"": jaxrs.real()}, flat), "netCDF"),
        (({3: jaxrs.real()}, flat), "netCDF"),
        (({"chain": jaxrs.real()}, flat), "dimension"),
        (({"x": jaxrs.real(2), "x_dim_0": jaxrs.real()}, flat), "dimension"),
    ],
)
def test_slips_are_named(arguments, message):
    with pytest.raises(jaxrs.ModelError, match=message):
        jaxrs.Model(*arguments)


def test_observed_must_name_data():
    with pytest.raises(jaxrs.ModelError, match=r"\['z'\].*\['y'\]"):
        jaxrs.Model(REAL, flat, lambda p, d: jnp.sum(d["y"]), {"y": [1.0]}, observed="z")


def test_a_model_is_immutable_and_owns_its_data():
    y = np.array([1.0, 2.0])
    model = classic.normal_mean(y)
    y[0] = 99
    model.data["y"] = None
    model.params.clear()
    assert model.data["y"].tolist() == [1, 2]
    assert list(model.params) == ["mu"]
    with pytest.raises(ValueError, match="read-only"):
        model.data["y"][0] = 5
    with pytest.raises(AttributeError):
        model.data = {}


def test_with_data_leaves_the_first_model_alone():
    first = classic.normal_mean([1.0])
    second = first.with_data({"y": [2.0, 3.0]})
    assert (first.data["y"].tolist(), second.data["y"].tolist()) == ([1], [2, 3])
    assert repr(second) == "Model(params={mu: real()}, data={y: (2,)})"
