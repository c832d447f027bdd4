"""Moving a Laplace approximation from the mode to the mass, by the density's gradients.

In many dimensions the mode lies outside the mass, and weighted draws are too noisy to fit a
covariance. Regressing gradients on positions gives the mean curvature with little noise; its fixed
point is the normal of least Kullback–Leibler divergence.
"""

import numpy as np

from jaxrs.optimize.types import Objective, Whitening

_ITERATIONS = 8


def fit_gaussian(target: Objective, whitening: Whitening, rng: np.random.Generator) -> Whitening:
    """The whitening with the best evidence lower bound on the way from `whitening`."""
    dimension = len(whitening.centre)
    half = rng.standard_normal((64 + 4 * dimension, dimension))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    normals = np.vstack([half, -half])
    best, best_bound = whitening, -np.inf
    for _ in range(_ITERATIONS):
        values, gradients = target.gradients(whitening.place(normals))
        bound = values.mean() + np.linalg.slogdet(whitening.basis)[1]
        if not bound > best_bound:
            break
        gain, best, best_bound = bound - best_bound, whitening, bound
        if gain < 0.02:
            break
        gradients = gradients @ whitening.basis
        curvature = -gradients.T @ normals / len(normals)
        eigenvalues, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        root = (vectors * np.clip(eigenvalues, 0.3, 30) ** -0.5) @ vectors.T
        step = root @ root @ gradients.mean(axis=0)
        whitening = Whitening(
            whitening.place(step / max(1, np.linalg.norm(step) / dimension**0.5)),
            whitening.basis @ root,
        )
    return best
