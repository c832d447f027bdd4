"""Summaries of posteriors, which tests hold exact draws against. `make.py` writes those of long
NUTS runs, and `make_series.py` those that filters give."""

import json
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent
COLUMNS = ("mean", "sd", "ess", "q05", "q25", "q50", "q75", "q95")


def by_nuts(name):
    """In the form that `checks.assert_matches_reference` takes."""
    rows = json.loads((FOLDER / f"{name}.json").read_text())
    return {scalar: dict(zip(COLUMNS, row, strict=True)) for scalar, row in rows.items()}


def untied(scalars):
    """Counts are jittered, since ties would make their quantiles no test."""
    rng = np.random.default_rng(0)
    return {k: x + rng.random(len(x)) if (x % 1 == 0).all() else x for k, x in scalars.items()}
