"""Noticing mass that lies nearer to the edge of a support than float64 can go.

Under a Gamma(0.001, 0.001) prior, half of the mass is below the smallest float. Points that are
halfway there, on the scale of the logarithm, are followed out to the edge. Their share, times the
ratio of the densities at the edge and at them, is about the share that lies beyond.
"""

import numpy as np
import scipy

from jaxrs.errors import FaultError
from jaxrs.model.continuation import CONTINUED_REACH, can_continue
from jaxrs.model.density import Density
from jaxrs.target.target import build_posterior_target

MOST_LEFT_OUT = 2e-3  # of the mass, where the density cannot be continued
_WORTH_CONTINUING = 1e-5  # a share of the mass
_HALFWAY = 0.5
_FOLLOWED = 9  # points
_MOST_EXAMINED = 2**20  # numbers
_WAY_OUT = np.append(0, np.geomspace(0.5, 1500, 160))  # in a coordinate that is a logarithm


def report_mass_beyond(name: str, reason: str) -> FaultError:
    return FaultError(
        f"The posterior of {name} has mass nearer to the edge of its support than float64 can go, "
        f"and {reason}. Make its log or logit the parameter, or give it a prior that dies away "
        "sooner there."
    )


def continue_if_needed(
    density: Density, rows: np.ndarray, log_weights: np.ndarray | None = None
) -> Density | None:
    """The density that keeps such mass, if these weighted rows show some that this one loses."""
    layout = density.layout
    rows = rows[: _MOST_EXAMINED // layout.size + 1]
    logs = np.zeros(len(rows)) if log_weights is None else log_weights[: len(rows)]
    weights = np.nan_to_num(scipy.special.softmax(np.where(logs < np.inf, logs, -np.inf)))
    if not (is_halfway := layout.crowds_edge(rows, _HALFWAY) & (weights > 0)[:, None]).any():
        return None
    density, needed = density.whole or density, []
    for name, entries in layout.from_rows(is_halfway).items():
        own = weights * entries.reshape(len(rows), -1).any(axis=1)
        if name in density.definition.continued or own.sum() < _WORTH_CONTINUING:
            continue
        typical = np.cumsum(own).searchsorted(own.sum() * (np.arange(_FOLLOWED) + 0.5) / _FOLLOWED)
        share = own.sum() * np.median(_follow_to_the_edge(density, name, rows[typical]))
        if density.may_continue and can_continue(layout, name):
            needed += [name] * bool(share > _WORTH_CONTINUING)
        elif share > MOST_LEFT_OUT:
            raise report_mass_beyond(name, _explain_limit(density))
    return density.with_continuation(tuple(needed)) if needed else None


def continue_if_near_an_edge(density: Density, row: np.ndarray) -> Density | None:
    """For a row next to the mass at which the density is undefined, as overflow makes it there."""
    layout, density = density.layout, density.whole or density
    crowding = layout.from_rows(layout.crowds_edge(row[None], CONTINUED_REACH)[0])
    names = [k for k, x in crowding.items() if x.any() and can_continue(layout, k)]
    if not names:
        return None
    if not density.may_continue:
        raise report_mass_beyond(names[0], _explain_limit(density))
    if new := tuple(name for name in names if name not in density.definition.continued):
        return density.with_continuation(new)
    raise report_mass_beyond(names[0], "its density is not seen to follow a power law there")


def _explain_limit(density: Density) -> str:
    if density.may_continue:
        return "jaxrs cannot continue a density past the edge of such a support"
    return "neither a proposal of your own nor a proof can reach that"


def _follow_to_the_edge(density: Density, name: str, rows: np.ndarray) -> np.ndarray:
    """For each row, the density at the last float over that at the row, along the parameter's most
    extreme coordinate."""
    target, layout = build_posterior_target(density), density.layout
    is_own = (layout.owners() == layout.names.index(name)) & layout.logarithmic()
    points = np.nan_to_num(target.locate(rows))
    axes = np.abs(points * is_own).argmax(axis=1)
    outwards = np.sign(points) * (np.arange(layout.dimension) == axes[:, None]) * is_own
    paths = points[:, None] + _WAY_OUT[:, None] * outwards[:, None]
    values, _, reached = target.evaluate(paths.reshape(-1, layout.dimension))
    is_past = layout.from_rows(layout.crowds_edge(reached))[name].reshape(*paths.shape[:2], -1)
    values = values.reshape(paths.shape[:2])
    is_past = np.column_stack([is_past.any(axis=2) | np.isnan(values), np.ones(len(rows), bool)])
    last = np.maximum(is_past.argmax(axis=1) - 1, 0)
    ratios = np.exp(values[np.arange(len(rows)), last] - values[:, 0])
    return np.nan_to_num(ratios) * is_own.any()
