"""Drawing the effects with no factor, by perturbing each square and solving (Papandreou and Yuille
2010). If A = Σ LᵀWL, then A x = −b + Σ LᵀW^½ ε has a solution x with the conditional distribution.

Conjugate gradients solve it, with the diagonal and the reduced model as their preconditioner.
"""

import numpy as np

from jaxrs.errors import EnvelopeError
from jaxrs.linear.reduction import ReducedTarget
from jaxrs.linear.target import Solution
from jaxrs.runtime.deadline import check_deadline

_TOLERANCE = 1e-7  # of the error, in the conditional's own standard deviations
_MOST_STEPS = 2000
_USUAL_STEPS, _WORK_OF_A_NORMAL = 20, 18


def forecast_iteration(target: ReducedTarget) -> float:
    """The work of one draw."""
    if target.squares is None:
        return np.inf
    work = _USUAL_STEPS * sum(x.nnz + 2 * x.shape[0] for x in target.matrices)
    return work + _WORK_OF_A_NORMAL * sum(x.rows for x in target.squares)


def draw_by_iteration(
    target: ReducedTarget, points: np.ndarray, rng: np.random.Generator
) -> Solution:
    """Arrays have the points on their last axis."""
    assert target.squares is not None
    _, _, rest, weights = target.prepare(points)
    subspace, dense, diagonals, _, _ = target.reduction
    inverses = np.linalg.inv(np.tensordot(weights, dense, 1)[:, :-1, :-1])
    scales, count = 1 / (diagonals.T @ weights.T), len(points)

    def multiply(x: np.ndarray) -> np.ndarray:
        return sum(
            (y @ x * k for y, k in zip(target.matrices, weights.T, strict=True) if y.nnz), 0 * x
        )

    def precondition(x: np.ndarray) -> np.ndarray:
        coarse = (inverses @ (x[:-1].T @ subspace)[:, :, None])[:, :, 0]
        return np.vstack([scales * x[:-1] + subspace @ coarse.T, np.zeros(count)])

    solution = np.zeros((len(subspace) + 1, count))
    solution[-1] = 1
    residual = sum(x.perturb(weights, rng) for x in target.squares) - multiply(solution)
    direction = precondition(residual)
    sizes = (residual * direction).sum(axis=0)
    for _ in range(_MOST_STEPS):
        if sizes.max() < _TOLERANCE**2:
            log_densities = rest - (solution * multiply(solution)).sum(axis=0) / 2
            effects = target.find_effects(solution.T, weights)
            return Solution(rest, 0 * rest, None, solution.T, effects, log_densities)
        check_deadline()
        product = multiply(direction)
        lengths = np.nan_to_num(sizes / (direction * product).sum(axis=0))
        solution += lengths * direction
        residual -= lengths * product
        earlier, sizes = sizes, (residual * (steepest := precondition(residual))).sum(axis=0)
        direction = steepest + np.nan_to_num(sizes / earlier) * direction
    raise EnvelopeError(
        f"The effects cannot be solved for at {target.describe(points[sizes.argmax()])}. Give the "
        "scales priors that rule such values out."
    )
