"""The mass that lies nearer to the edges of the support than float64 can go.

Each entry may have little there and many of them, together, much. On the scale of the logarithm of
the distance to an edge, a pole is an exponential tail. So the counts of draws in the last two
quarters of the way out say how many lie beyond.
"""

import warnings

import numpy as np

from jaxrs.envelope.unbounded import MOST_MASS_AT_AN_EDGE
from jaxrs.model.layout import Layout

_FEWEST_COUNTED = 8
_MOST_EXAMINED = 2**20  # numbers


def mass_beyond_edges(layout: Layout, rows: np.ndarray) -> float:
    """Its share of the whole, judged from draws; or 0 if that is within the limit."""
    rows = rows[: min(_MOST_EXAMINED // layout.size, 2**14) + 1]
    if (last := layout.crowds_edge(rows, 0.25).sum()) < _FEWEST_COUNTED:
        return 0.0
    before = layout.crowds_edge(rows, 0.5).sum() - last
    share = -np.expm1(-(last**2) / (before - last) / len(rows)) if before > last else 0.0
    return float(share) if share > MOST_MASS_AT_AN_EDGE else 0.0


def warn_of_edges(layout: Layout, rows: np.ndarray, share: float) -> None:
    name = layout.entry_names()[layout.crowds_edge(rows[:4096], 0.25).sum(axis=0).argmax()]
    warnings.warn(
        f"About {share:.1%} of the posterior has some entry, such as {name}, nearer to the edge of "
        "its support than float64 can go. The draws and the evidence leave that part out. Declare "
        "the log or logit of such entries as the parameter, or give them a milder prior.",
        stacklevel=2,
    )
