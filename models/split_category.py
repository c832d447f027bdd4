"""Robust regressions in which half of one category lies above the rest and half below.

That category's coefficient has two modes. A sample of the rows may show either, or only one.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jax.scipy.stats import expon, norm, t

import jaxrs

DEGREES, PRIOR_SCALE = 4, 10


class Problem(NamedTuple):
    model: jaxrs.Model
    residuals: np.ndarray  # of the category's rows, from the truth less its own coefficient
    coefficient: tuple[str, tuple[int, ...]]  # its name and index


def regression(seed: int = 9, rows: int = 50_000, share: float = 0.05, gap: float = 3.7) -> Problem:
    rng = np.random.default_rng(seed)
    g = rng.choice(4, rows, p=[0.5 - share, 0.3, 0.2, share])
    x = np.column_stack([np.ones(rows), *(g == level for level in (1, 2, 3))])
    y = x @ [1, 0.5, -0.5, 1] + rng.standard_t(DEGREES, rows)
    y += (g == 3) * gap * rng.choice([-1, 1], rows)
    model = jaxrs.Model(
        {"b": jaxrs.real(4), "sigma": jaxrs.positive()},
        lambda p: norm.logpdf(p["b"], 0, PRIOR_SCALE).sum() + expon.logpdf(p["sigma"]),
        lambda p, d: t.logpdf(d["y"], DEGREES, d["x"] @ p["b"], p["sigma"]),
        {"x": x, "y": y},
    )
    return Problem(model, y[g == 3] - 1, ("b", (3,)))


def mixed(seed: int = 1, rows: int = 30_000, share: float = 0.06, gap: float = 3.6) -> Problem:
    rng = np.random.default_rng(seed)
    group, x = np.arange(rows) % 20, rng.random(rows) < share
    effects = rng.normal(size=20)[group]
    y = effects + rng.standard_t(DEGREES, rows) + x * (2 + gap * rng.choice([-1, 1], rows))
    model = jaxrs.Model(
        {"b": jaxrs.real(), "tau": jaxrs.positive(), "u": jaxrs.real(20)},
        lambda p: (
            norm.logpdf(p["b"], 0, PRIOR_SCALE)
            + expon.logpdf(p["tau"])
            + norm.logpdf(p["u"], 0, p["tau"]).sum()
        ),
        lambda p, d: t.logpdf(d["y"], DEGREES, p["u"][d["group"]] + p["b"] * d["x"]),
        {"group": group, "x": x * 1.0, "y": y},
    )
    return Problem(model, (y - effects)[x], ("b", ()))


def find_modes(problem: Problem) -> list[tuple[float, float]]:
    """The coefficient and the log of the mass at each mode, by SciPy's optimiser from either half
    and Laplace's approximation. It uses none of jaxrs, and leaves out a constant."""
    data = problem.model.data
    is_mixed, y = "group" in data, data["y"]
    x = np.column_stack([np.eye(20)[data["group"]], data["x"]]) if is_mixed else data["x"]
    is_effect = np.arange(x.shape[1]) < 20 * is_mixed

    def fall(point: np.ndarray) -> tuple[float, np.ndarray]:
        b, scale = point[:-1], np.exp(point[-1])
        sigma, widths = 1 if is_mixed else scale, np.where(is_effect, scale, PRIOR_SCALE)
        z = (y - x @ b) / sigma
        pull, logs = (DEGREES + 1) * z / (DEGREES + z**2), 20 if is_mixed else len(y)
        value = (DEGREES + 1) / 2 * np.log1p(z**2 / DEGREES).sum() + ((b / widths) ** 2).sum() / 2
        spread = ((b / widths)[is_effect] ** 2).sum() if is_mixed else pull @ z
        slopes = np.append(b / widths**2 - pull @ x / sigma, logs - 1 + scale - spread)
        return value + (logs - 1) * point[-1] + scale, slopes

    modes: list[tuple[float, float]] = []
    for half in np.quantile(problem.residuals, [0.2, 0.8]):
        start = np.append(np.linalg.lstsq(x, y)[0], 0)
        start[-2] = half
        point = scipy.optimize.minimize(fall, start, jac=True, method="BFGS").x
        steps = 1e-4 * np.eye(len(point))
        hessian = [(fall(point + step)[1] - fall(point - step)[1]) / 2e-4 for step in steps]
        if all(abs(point[-2] - known) > 0.05 for known, _ in modes):
            modes.append((point[-2], -fall(point)[0] - np.linalg.slogdet(hessian)[1] / 2))
    return modes
