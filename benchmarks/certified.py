"""Certified envelopes: speed beside SciPy and beside a searched envelope, and cost by dimension.

python -m benchmarks.certified
"""

import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from jax.scipy.stats import norm
from scipy.stats.sampling import TransformedDensityRejection

import jaxrs
from benchmarks.reach import logistic_regression
from models import classic, hard, posteriordb, textbook

KEY = jax.random.key(0)
DRAWS = 10**7
# Each target for jaxrs, then its density, derivative and domain for SciPy.
ONE_DIMENSIONAL = {
    "Beta(5,5)": (
        lambda: textbook.CASES["Beta(5,5) under a uniform"]().model,
        lambda x: (x * (1 - x)) ** 4,
        lambda x: 4 * (x * (1 - x)) ** 3 * (1 - 2 * x),
        (0, 1),
    ),
    "normal": (
        lambda: textbook.target(norm.logpdf),
        lambda x: np.exp(-x * x / 2),
        lambda x: -x * np.exp(-x * x / 2),
        (-np.inf, np.inf),
    ),
    "Gamma(3.7, 2)": (
        textbook.gamma_kernel,
        lambda x: x**2.7 * np.exp(-2 * x),
        lambda x: (2.7 - 2 * x) * x**1.7 * np.exp(-2 * x),
        (0, np.inf),
    ),
}
PROVED = {
    "spike of width 1e-9": lambda: classic.spike(1e-9),
    "clutter": hard.clutter,
    "bioassay": classic.bioassay,
    "egg box": lambda: hard.egg_box(2),
    "kidiq, one predictor": posteriordb.kidiq_small,
    **{f"logistic, {10 * d} observations": lambda d=d: logistic_regression(d) for d in range(1, 5)},
}


def nanoseconds(run: Callable[[int], Any], count: int) -> float:
    """For each draw, at the best of five runs."""
    timings = []
    for _ in range(5):
        start = time.perf_counter()
        run(count)
        timings.append(time.perf_counter() - start)
    return 1e9 * min(timings) / count


def drawing(model: jaxrs.Model, certify: bool) -> Callable[[int], Any]:
    envelope = jaxrs.fit_envelope(KEY, model, certify=certify)
    return lambda count: jaxrs.draw(KEY, envelope, count)


def speeds() -> None:
    print("| target | ns a draw | peer | peer's ns a draw | speed ratio |\n|---|--:|---|--:|--:|")
    for name, (build, pdf, dpdf, domain) in ONE_DIMENSIONAL.items():
        peer = TransformedDensityRejection(
            SimpleNamespace(pdf=pdf, dpdf=dpdf),
            center=0.5,
            domain=domain,
            random_state=np.random.default_rng(0),
        )
        ours, theirs = nanoseconds(drawing(build(), True), DRAWS), nanoseconds(peer.rvs, DRAWS)
        print(f"| {name} | {ours:.1f} | SciPy | {theirs:.1f} | {theirs / ours:.2f} |", flush=True)


def costs() -> None:
    print("\n| model | parameters | seconds | boxes | acceptance |\n|---|--:|--:|--:|--:|")
    for name, build in PROVED.items():
        model, start = build(), time.perf_counter()
        try:
            envelope = jaxrs.fit_envelope(KEY, model, certify=True)
            outcome = f"{envelope.certificate.boxes:,} | {envelope.acceptance:.2g}"
        except jaxrs.EnvelopeError:
            outcome = "| did not close"
        size = sum(support.size for support in model.params.values())
        print(f"| {name} | {size} | {time.perf_counter() - start:.0f} | {outcome} |", flush=True)


if __name__ == "__main__":
    speeds()
    costs()
