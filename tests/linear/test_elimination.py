"""The sparse factor, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import jaxrs
from jaxrs.linear import elimination
from jaxrs.linear.elimination import Elimination
from models.series import list_neighbours


def build_design(rng, *factors):
    dummies = [np.eye(codes.max() + 1)[codes] for codes in factors]
    return np.column_stack([*dummies, rng.normal(size=(len(factors[0]), 3))])


def build_field(rng, first, second):
    areas = np.eye(second.max() + 1)[rng.permutation(second.max() + 1)]
    return np.column_stack([areas[first] - areas[second], rng.normal(size=(len(first), 3))])


DESIGNS = {
    "nested": lambda rng: build_design(rng, g := np.arange(900) % 300, g % 30),
    "crossed": lambda rng: build_design(rng, *rng.integers([[400], [70]], size=(2, 1500))),
    "a chain": lambda rng: np.column_stack([np.diff(np.eye(200), axis=0), rng.normal(size=199)]),
    "a field": lambda rng: build_field(rng, *list_neighbours(14, 35)),
    "dense": lambda rng: rng.normal(size=(20, 6)),
}


@pytest.mark.parametrize("points", [1, 80])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_integral_its_gradient_and_the_draws(name, points):
    design = DESIGNS[name](rng := np.random.default_rng(0))
    matrix = design.T @ design + np.eye(design.shape[1])
    order = Elimination(sparse.csr_array(matrix))
    assert (order.band is not None) == (name == "a field")
    rows, columns = np.nonzero(np.tril(matrix))
    entries = np.zeros((order.entries, points))
    entries[order.locate(rows, columns)] = matrix[rows, columns, None]
    factor, covariance = order.factorise(entries), np.linalg.inv(matrix[:-1, :-1])
    mean = np.append(-covariance @ matrix[:-1, -1], 1)
    np.testing.assert_allclose(factor.log_determinant, -np.linalg.slogdet(covariance)[1])
    np.testing.assert_allclose(factor.least, mean @ matrix @ mean)
    moments = np.pad(covariance, (0, 1)) + np.outer(mean, mean)
    slopes = order.differentiate(factor)[order.locate(rows, columns), -1]
    expected = -moments[rows, columns] / (1 + (rows == columns))
    np.testing.assert_allclose(slopes, expected, atol=1e-10)
    standard = rng.standard_normal((len(covariance), points))
    moves = (order.place(factor, standard) - mean[:, None])[:-1]
    np.testing.assert_allclose(moves.T @ matrix[:-1, :-1] @ moves, standard.T @ standard, atol=1e-8)


def test_a_dense_block_past_the_limit_is_refused_with_that_limit(monkeypatch):
    monkeypatch.setattr(elimination, "SETTINGS", replace(elimination.SETTINGS, most_crossed=50))
    design = DESIGNS["crossed"](np.random.default_rng(0))
    with pytest.raises(jaxrs.EnvelopeError, match="in one dense block, and the limit is 50"):
        Elimination(sparse.csr_array(design.T @ design))
