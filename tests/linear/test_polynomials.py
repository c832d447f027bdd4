"""Polynomial matrices and changes of variable, against dense algebra at some values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrs.errors import UnreadableError
from jaxrs.linear.polynomials import MatrixPolynomial, Terms, build_matrix, stack
from jaxrs.linear.substitution import WeightedSubstitution, solve_equations
from jaxrs.linear.weights import Weights

MONOMIALS = [(), (1,), (-1,), (2,), (-2, 1), (3, 3)]
SCALARS = np.array([0.7, -1.9, 1.3])


def draw(rng, *shape):
    count = rng.integers(12)
    places = (rng.integers(x, size=count) for x in shape)
    terms = Terms(*places, rng.normal(size=count), rng.integers(len(MONOMIALS), size=count))
    return MatrixPolynomial(terms, MONOMIALS, shape)


def dense(matrix):
    return matrix.evaluate(SCALARS).toarray()


def weigh(weights):
    return np.array(
        [np.prod([SCALARS[abs(x) - 1] ** np.sign(x) for x in y]) for y in weights.monomials]
    )


@given(st.integers(0, 10**6))
def test_the_algebra(seed):
    rng, weights = np.random.default_rng(seed), Weights()
    first, second, third = draw(rng, 4, 3), draw(rng, 4, 3), draw(rng, 3, 5)
    pairs = [
        (first + second, dense(first) + dense(second)),
        (first @ third, dense(first) @ dense(third)),
        (first.substitute(third), dense(first) @ dense(third)),
        (first.transpose(), dense(first).T),
        (first.diagonal(), np.diag(dense(first)[:, -1])),
        (stack([first, second]), np.vstack([dense(first), dense(second)])),
    ]
    for result, expected in pairs:
        np.testing.assert_allclose(dense(result), expected, atol=1e-12)
        tabulated = weights.tabulate(result)
        np.testing.assert_allclose(
            tabulated.evaluate(weigh(weights)).toarray(), expected, atol=1e-12
        )


def test_what_cancels_leaves_no_term():
    row = MatrixPolynomial(Terms(*np.array([[0, 0], [0, 1], [1, 1], [0, 1]])), [(1,), ()], (1, 2))
    terms = Terms(np.arange(2), np.zeros(2, int), np.array([0.1 * 3, -0.3]), np.arange(2))
    column = MatrixPolynomial(terms, [(-1,), ()], (2, 1))
    assert len((row @ column).terms.rows) == 1 and not len(row.substitute(column).terms.rows)


def build_recurrence(size, lagged_noise):
    """sₜ = θ₁ sₜ₋₁ + θ₂ zₜ + 1, perhaps with a share of zₜ₋₁ too."""
    every, shape = np.arange(size), (size, 2 * size + 1)

    def scale(rows, columns, number):
        return MatrixPolynomial(Terms(rows, columns, 0.0 * rows + 1, 0 * rows), [(number,)], shape)

    fixed = build_matrix(every, size + every, -1, shape) + build_matrix(every, 2 * size, 1, shape)
    fixed += build_matrix(every[1:], every[:-1], lagged_noise, shape)
    equations = fixed + scale(every[1:], size + every[:-1], 1) + scale(every, every, 2)
    return equations, np.repeat([2, 1, 0], [size, size, 1])


def test_a_recurrence_is_solved_for_its_innovations():
    equations, ranks = build_recurrence(200, 0)
    solved, weights = solve_equations(equations, ranks), Weights()
    np.testing.assert_allclose(dense(equations) @ dense(solved.matrix), 0, atol=1e-12)
    assert len(solved.matrix.terms.rows) <= 4 * 200
    weighted = WeightedSubstitution.of(solved, weights)
    expected = np.linalg.slogdet(dense(solved.matrix)[:200, :200])[1]
    np.testing.assert_allclose(weighted.measure_log_jacobians(weigh(weights)[None]), expected)


def test_one_whose_steps_share_their_noise_is_not():
    with pytest.raises(UnreadableError):
        solve_equations(*build_recurrence(500, 0.5))
