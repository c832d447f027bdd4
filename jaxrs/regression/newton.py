"""The mode of a regression by Newton's method, on ever more of its rows."""

import numpy as np

from jaxrs.optimize.types import Whitening, comparable
from jaxrs.regression.expansion import Expansion, expand_cases, split_shared
from jaxrs.regression.regression import Regression, evaluate_exact
from jaxrs.regression.terms import SAMPLED_ROWS, Case, thin_cases

_GROWTH = 12  # in the rows, from one sample to the next
_FIRST_STEPS, _LATER_STEPS = 100, 12
_LENGTHS = 2.0 ** np.array([0, 1, 2, 4, -1, -2, -3, -5, -7, -10, -14, -20])  # of a step


def find_mode(regression: Regression, rng: np.random.Generator) -> Whitening | None:
    """With the basis that whitens it, on the parameters' own scale. None if it does not settle."""
    start = regression.limits.choose_start()
    whitening, rows = Whitening(start, np.eye(len(start))), regression.rows
    counts = [rows]
    while regression.on_rows and counts[0] > 2 * (first := max(SAMPLED_ROWS, 32 * len(start))):
        counts.insert(0, max(counts[0] // _GROWTH, first))
    for count in counts:
        cases = thin_cases(regression.on_rows, count, rng)
        tolerance = _choose_tolerance(count, rows, len(start))
        whitening, has_settled = _ascend(
            regression, cases, whitening, tolerance, count == counts[0]
        )
    return whitening if has_settled else None


def climb_to_mode(regression: Regression, start: Whitening) -> Whitening | None:
    """Likewise from a given point, on all the rows."""
    tolerance = _choose_tolerance(regression.rows, regression.rows, len(start.centre))
    whitening, has_settled = _ascend(regression, regression.on_rows, start, tolerance, False)
    return whitening if has_settled else None


def _choose_tolerance(count: int, rows: int, dimension: int) -> float:
    """The next step's error is about the square of this one, over the root of the rows."""
    return np.sqrt(count / dimension) / 200 * np.sqrt(rows / count)


def _ascend(
    regression: Regression,
    cases: list[Case],
    whitening: Whitening,
    tolerance: float,
    is_first: bool,
) -> tuple[Whitening, bool]:
    exact = regression.exact
    every, lengths = [*cases, *split_shared(exact)], _LENGTHS if is_first else _LENGTHS[:1]

    def evaluate(entries: np.ndarray, cases: list[Case]) -> np.ndarray:
        values = evaluate_exact(exact, regression.limits, entries)
        return comparable(values + sum(case.evaluate(entries) for case in cases))

    last, value = whitening, -np.inf
    for _ in range(_FIRST_STEPS if is_first else _LATER_STEPS):
        expansion = expand_cases(every, whitening)
        is_possible = evaluate(whitening.centre[:, None], [])[0] > -np.inf
        if not (is_possible and expansion.is_finite() and expansion.value > value - 1e-3):
            if value == -np.inf:
                break
            whitening = last._replace(centre=(3 * last.centre + whitening.centre) / 4)
            continue
        last, value = whitening, expansion.value
        basis, step, is_maximum = _solve(expansion, whitening.basis)
        trials = whitening.centre[:, None] + (basis @ step)[:, None] * lengths
        is_near = np.linalg.norm(step) < tolerance and is_maximum
        best = evaluate(trials, cases).argmax() if is_first else 0
        whitening = Whitening(trials[:, best], basis)
        if is_near:
            return whitening, True
    return last, False


def _solve(expansion: Expansion, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """The basis that whitens the curvature, the step in it, and whether it is well resolved."""
    scales = np.abs(np.diag(expansion.quadratic)) ** -0.5
    scales[np.isinf(scales)] = 1
    eigenvalues, vectors = np.linalg.eigh(-2 * expansion.quadratic * np.outer(scales, scales))
    change = scales[:, None] * vectors * np.maximum(np.abs(eigenvalues), 1e-10) ** -0.5
    return basis @ change, expansion.gradient @ change, eigenvalues.min() > 1e-8
