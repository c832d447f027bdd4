import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from jaxrs.optimize.ascent import climb
from jaxrs.optimize.polish import polish
from jaxrs.optimize.types import Whitening

pytestmark = pytest.mark.versions
UNIT = Whitening(np.zeros(2), np.eye(2))
STARTS = np.random.default_rng(0).normal(size=(100, 2)) * np.geomspace(1, 100, 100)[:, None]


class Function:
    def __init__(self, value, gradient):
        self.value, self.gradient = value, gradient

    def values(self, points):
        return np.array([self.value(point) for point in points])

    def gradients(self, points):
        return self.values(points), np.array([self.gradient(point) for point in points], float)


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize(
    ("function", "top"),
    [
        (Function(lambda x: -rosen(x), lambda x: -rosen_der(x)), 0),
        (Function(lambda x: 1e9 - x @ x, lambda x: -2 * x), 1e9),
        (Function(lambda x: -np.abs(x - 1).sum(), lambda x: -np.sign(x - 1)), 0),
        (Function(lambda x: np.sum(x - np.exp(x)), lambda x: 1 - np.exp(x)), -2),
        (Function(lambda x: -x @ x if x[0] > 1 else -np.inf, lambda x: -2 * x), -1),
        (Function(lambda x: -x @ x if x.sum() > 2 else np.nan, lambda x: -2 * x), -2),
    ],
    ids=["curved", "offset", "kink", "exponential", "wall", "oblique NaN wall"],
)
def test_the_top_is_reached(function, top):
    maxima = polish(
        function, np.random.default_rng(0), UNIT, climb(function, STARTS, UNIT, 400), 400
    )
    assert maxima.converged[0]
    assert maxima.values[0] == pytest.approx(top, abs=2e-3)


def test_a_held_coordinate_stays_put():
    bowl = Function(lambda x: -x @ x, lambda x: -2 * x)
    skewed = Whitening(np.zeros(2), np.array([[2.0, 1.0], [0.5, 1.0]]))
    maxima = climb(bowl, np.array([[3.0, 2.0]] * 2), skewed, 100, np.array([0, 1]), apart=True)
    np.testing.assert_allclose(maxima.points, [[3, 0], [0, 2]], atol=1e-3)
