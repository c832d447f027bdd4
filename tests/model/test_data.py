from collections import namedtuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from jax.scipy.stats import bernoulli, norm

import jaxrs
from tests.checks import KEY

X, Y = [0.5, -1.25, 2.0, 3.5], [1, 0, 1, 1]
COLUMNS = {"x": X, "y": Y}
REAL = {"b": jaxrs.real()}


def model_with(log_likelihood, data):
    return jaxrs.Model(REAL, lambda p: norm.logpdf(p["b"]), log_likelihood, data)


def received(log_likelihood, data):
    """The log-likelihood at b = 1, with the data as the model would pass it."""
    density = model_with(log_likelihood, data)._density()
    return np.asarray(density.definition.computation([1.0], density.operands.arrays)[0])


@pytest.fixture(scope="module")
def clean():
    model = model_with(
        lambda p, d: bernoulli.logpmf(d["y"], 1 / (1 + jnp.exp(-p["b"] * d["x"]))),
        {name: np.array(column, float) for name, column in COLUMNS.items()},
    )
    return model, jaxrs.draw(KEY, model, 100)["b"]


@pytest.mark.parametrize(
    "data",
    [
        COLUMNS,
        {"x": tuple(X), "y": [bool(y) for y in Y]},
        {"x": np.float32(X), "y": np.uint8(Y)},
        {"x": jnp.array(X), "y": jnp.array(Y)},
        {"x": np.ma.array(X), "y": np.array(Y, object)},
        {"x": pd.Series(X, index=[9, 8, 7, 6]), "y": pd.Series(Y, dtype="Int64")},
        {"x": pl.Series(X), "y": pl.Series(Y).cast(pl.Boolean)},
        {"x": xr.DataArray(X), "y": pd.Series(Y, dtype="category")},
        pd.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS),
        xr.Dataset({name: ("row", column) for name, column in COLUMNS.items()}),
    ],
    ids="lists bools narrow jax object pandas polars xarray pd.frame pl.frame xr.dataset".split(),
)
def test_data_as_people_hold_it_gives_the_same_draws(clean, data):
    model, expected = clean
    np.testing.assert_allclose(
        jaxrs.draw(KEY, model.with_data(data), 100)["b"], expected, rtol=1e-9
    )


@pytest.mark.parametrize(
    ("log_likelihood", "data", "expected"),
    [
        (lambda p, d: d["a"]["x"][d["a"]["i"]], {"a": {"x": X, "i": np.int8([3, 0])}}, [3.5, 0.5]),
        (lambda p, d: jnp.where(~d["m"], 1.0, 0.0), {"m": [True, False]}, [0, 1]),
        (lambda p, d: jnp.ones(d["n"]), {"n": 3}, [1, 1, 1]),
        (lambda p, d: d["X"] @ jnp.ones(2), {"X": pd.DataFrame(COLUMNS)}, np.add(X, Y)),
        (lambda p, d: d["X"] @ jnp.ones(2), {"X": pl.DataFrame(COLUMNS)}, np.add(X, Y)),
        (lambda p, d: d["X"]["x"], {"X": pd.DataFrame(COLUMNS)}, X),
        (lambda p, d: d[0] * d[1], (X, Y), np.multiply(X, Y)),
        (lambda p, d: d.x, namedtuple("Data", "x y")(X, Y), X),
        (lambda p, d: jnp.concatenate(d), [[1.0], [2.0, 3.0]], [1, 2, 3]),
        (lambda p, d: d["x"] ** 2, {"x": np.int8([100])}, [10_000]),
    ],
    ids="index mask size pd.matrix pl.matrix columns tuple namedtuple ragged overflow".split(),
)
def test_structure_and_types_survive(log_likelihood, data, expected, x64):
    np.testing.assert_array_equal(received(log_likelihood, data), expected)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([1, np.nan, 2], "nan at position 1"),
        ([1, 2, -np.inf], "-inf at position 2"),
        ([1, None, 2], "None at position 1"),
        (None, "None"),
        (np.ma.array([1, 2, 3], mask=[0, 1, 0]), "masked value at position 1"),
        ([1, "two", 3], "text 'two' at position 1"),
        (pd.Series(["a", "b"]), "text 'a' at position 0"),
        (pd.Series([1, None], dtype="Int64"), "at position 1"),
        (pl.Series([1, None]), "at position 1"),
        (pl.Series(["1", "2"]), "text '1' at position 0"),
        ([[1, 2], [3, np.nan]], r"position \(1, 1\)"),
        (np.array(["2020-01-01"], "datetime64[ns]"), "position 0"),
        ([1j], "position 0"),
    ],
)
def test_unusable_values_are_located(y, message):
    with pytest.raises(jaxrs.ModelError, match=r"data\['a'\]\['y'\] holds .*" + message):
        model_with(lambda p, d: d["a"]["y"], {"a": {"y": y}})


def test_a_column_against_a_vector_is_an_error():
    with pytest.raises(jaxrs.ModelError, match=r"\(4, 4\).*'y' has shape \(4, 1\).*\(4,\)"):
        model_with(lambda p, d: norm.logpdf(d["y"], p["b"] * d["x"]), {"x": X, "y": np.c_[Y]})


@pytest.mark.parametrize("data", [{"x": X, "y": np.c_[Y]}, {"x": np.c_[X], "y": Y}])
def test_it_is_still_noticed_once_summed(data):
    with pytest.raises(jaxrs.ModelError, match=r"\(4, 1\) with shape \(4,\).*ravel"):
        model_with(lambda p, d: norm.logpdf(d["y"], p["b"] * d["x"]).sum(), data)


@pytest.mark.filterwarnings("error")
def test_a_matrix_of_distances_is_no_mistake(x64):
    distances = received(lambda p, d: (p["b"] * (d["x"] - d["x"].T) ** 2).sum(), {"x": np.c_[X]})
    assert distances == np.square(np.subtract.outer(X, X)).sum()
