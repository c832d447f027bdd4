"""Moving a Laplace approximation from the mode to the mass, by the density's gradients.

In many dimensions the mode lies outside the mass, and weighted draws are too noisy to fit a
covariance. Regressing gradients on positions gives the mean curvature with little noise; its fixed
point is the normal of least Kullback–Leibler divergence.
"""

import numpy as np

from jaxrs.search.types import Frame, Objective

_ITERATIONS = 8


def fit_gaussian(target: Objective, frame: Frame, rng: np.random.Generator) -> Frame:
    """The frame with the best evidence lower bound on the way from `frame`."""
    dimension = len(frame.centre)
    half = rng.standard_normal((64 + 4 * dimension, dimension))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    normals = np.vstack([half, -half])
    best, best_bound = frame, -np.inf
    for _ in range(_ITERATIONS):
        values, gradients = target.gradients(frame.place(normals))
        bound = values.mean() + np.linalg.slogdet(frame.basis)[1]
        if not bound > best_bound:
            break
        gain, best, best_bound = bound - best_bound, frame, bound
        if gain < 0.02:
            break
        gradients = gradients @ frame.basis
        curvature = -gradients.T @ normals / len(normals)
        eigenvalues, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        root = (vectors * np.clip(eigenvalues, 0.3, 30) ** -0.5) @ vectors.T
        step = root @ root @ gradients.mean(axis=0)
        frame = Frame(
            frame.place(step / max(1, np.linalg.norm(step) / dimension**0.5)), frame.basis @ root
        )
    return best
