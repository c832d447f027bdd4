import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from jaxrs.search.ascent import climb
from jaxrs.search.polish import polish
from jaxrs.search.types import Frame

pytestmark = pytest.mark.versions
UNIT = Frame(np.zeros(2), np.eye(2))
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
    peaks = polish(
        function, np.random.default_rng(0), UNIT, climb(function, STARTS, UNIT, 400), 400
    )
    assert peaks.converged[0]
    assert peaks.values[0] == pytest.approx(top, abs=2e-3)


def test_a_held_coordinate_stays_put():
    bowl = Function(lambda x: -x @ x, lambda x: -2 * x)
    skewed = Frame(np.zeros(2), np.array([[2.0, 1.0], [0.5, 1.0]]))
    peaks = climb(bowl, np.array([[3.0, 2.0]] * 2), skewed, 100, np.array([0, 1]), apart=True)
    np.testing.assert_allclose(peaks.points, [[3, 0], [0, 2]], atol=1e-3)
