"""Where Newton's method starts its search for the groups' modes."""

from typing import NamedTuple

import numpy as np

_PREDICTED = 6.0  # posterior widths beyond the usual distance from the centre


class Prediction(NamedTuple):
    """Of the groups' modes: linear in the point, and level far from the centre."""

    centre: np.ndarray
    whitener: np.ndarray
    modes: np.ndarray
    slopes: np.ndarray  # (effect, whitened coordinate, group)

    def measure_radii(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm((points - self.centre) @ self.whitener.T, axis=1)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With which of the points are far."""
        whitened = (points - self.centre) @ self.whitener.T
        excess = np.linalg.norm(whitened, axis=1) / (np.sqrt(points.shape[1]) + _PREDICTED)
        whitened /= np.maximum(excess, 1)[:, None]
        return self.modes[:, None] + whitened @ self.slopes, ~(excess < 1)
