"""The quadratic terms of a density as weighted squares, −½ Σᵢ Wᵢ(θ) (L(θ) x̃)ᵢ², to be perturbed."""

from typing import NamedTuple

import numpy as np

from jaxrs.linear.polynomials import MatrixPolynomial, Sparse
from jaxrs.linear.reading import QuadraticTerm
from jaxrs.linear.weights import Weights
from jaxrs.structure.fixed import compact


class Squares(NamedTuple):
    """Each is a sum of parts, by the place of the weight that multiplies each."""

    precisions: dict[int, np.ndarray]  # W
    transposes: dict[int, Sparse]  # Lᵀ
    rows: int

    def perturb(self, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """LᵀW^½ ε, with a column for each row of the weights."""
        precisions = sum(np.outer(x, weights[:, place]) for place, x in self.precisions.items())
        noise = rng.standard_normal((self.rows, len(weights))) * np.sqrt(precisions)
        return np.sum(
            [x @ noise * weights[:, place] for place, x in self.transposes.items()], axis=0
        )


def list_squares(
    terms: list[QuadraticTerm], basis: Sparse, weights: Weights
) -> list[Squares] | None:
    """None if some term is another product, or may have the wrong sign."""
    squares = []
    for term in (x for x in terms if not x.is_linear):
        precisions = {
            weights.place(k): -2 * x.diagonal() for k, x in term.weights.by_monomials.items()
        }
        if not term.is_square or len(precisions) != 1 or min(map(np.min, precisions.values())) < 0:
            return None
        matrices = (term.left @ MatrixPolynomial.constant(basis)).by_monomials
        transposes = {weights.place(k): x.T.tocsr() for k, x in matrices.items()}
        squares.append(
            Squares({k: compact(x) for k, x in precisions.items()}, transposes, term.left.shape[0])
        )
    return squares
