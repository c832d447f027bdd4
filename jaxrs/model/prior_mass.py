"""What is known of whether a prior integrates to one, which the evidence rests on.

A prior that is written by hand is integrated along each coordinate, by the trapezoid rule in the
log of the distance from a draw. If it is a product over the coordinates, that gives its whole mass.
This can confirm a mass of one. Any other is left to be found by drawing from the prior.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy

from jaxrs.model.density import Definition, Density, Operands
from jaxrs.model.supports import Ordered
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.jaxprs import find_needed_equations, unfold
from jaxrs.runtime.step_limits import has_loops_or_callbacks

_STEP = 0.125
_DISTANCES = np.exp(np.arange(-16, 24, _STEP))
_MOST_INTEGRATED = 48  # coordinates
_MOST_WORK = 2**13  # numbers computed for one value of the prior
_OVERFLOW = 600  # in a coordinate that is a logarithm
_ALLOWED = 0.002  # in the log of the mass; about the standard error of drawing from the prior
_CRUDE = 0.1  # an error of the rule, as at a step in the prior, beyond which it says nothing


class PriorCheck(NamedTuple):
    status: str = "unchecked"  # or "normalized", "unnormalized" or "improper"
    fault: str = ""
    is_of_prior: bool = True  # if not, the term at fault may be a part of the likelihood
    identifier: str = ""  # under which the prior is kept, if its constant can be found

    @property
    def attrs(self) -> dict[str, str]:
        attrs = {"prior": self.status, "prior_fault": self.fault, "prior_id": self.identifier}
        return {name: text for name, text in attrs.items() if text}


def _move(definition: Definition, row: jax.Array, move: jax.Array, operands: Operands) -> jax.Array:
    layout = definition.layout
    params, log_jacobian = layout.constrain(layout.unconstrain(layout.from_rows(row)) + move)
    return definition.terms(params, operands)[0] + log_jacobian


def _evaluate(density: Density, row: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The log-prior on unconstrained coordinates, at moves from a row."""
    definition, operands = density.plain
    function = jax.vmap(functools.partial(_move, definition), (None, 0, None))
    program = definition.programs.setdefault("prior mass", Program(function, Use.BRIEF))
    return program(row, moves, operands)


def _is_costly(density: Density) -> bool:
    """A `log_prior` may hold a solver, or the whole likelihood."""
    jaxpr = density.plain[0].computation.jaxpr
    steps = [x for step in find_needed_equations(jaxpr, jaxpr.outvars[1:]) for x in unfold(step)]
    work = sum(count * getattr(x.aval, "size", 0) for step, count in steps for x in step.outvars)
    return work > _MOST_WORK or has_loops_or_callbacks(steps)


@np.errstate(all="ignore")
def check_prior(density: Density, row: np.ndarray) -> PriorCheck:
    """`row` is a draw from the posterior."""
    layout, dimension = density.layout, density.layout.dimension
    if dimension > _MOST_INTEGRATED or _is_costly(density) or layout.discrete().any():
        return _check_orderings(density)
    units, offsets = np.eye(dimension), np.outer([-1, 1], _DISTANCES)
    jumps = np.random.default_rng(0).uniform(0.05, 0.1, dimension)

    def rise(first: np.ndarray, axis: int) -> np.ndarray:
        moves = np.vstack([first, jumps[axis] * units[axis], np.outer(offsets, units[axis])])
        return _evaluate(density, row, np.vstack([0 * first, moves]))

    values = np.array([rise(jumps, axis) for axis in range(dimension)])
    base, together, alone = values[0, 0], values[0, 1], values[:, 2]
    lines = np.nan_to_num(values[:, 3:] - base, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
    lines = lines.reshape(dimension, 2, -1)
    if (is_improper := _stays_level(lines, layout.logarithmic() & ~layout.bounded())).any():
        names = list(dict.fromkeys(layout.names[i] for i in layout.owners()[is_improper]))
        return PriorCheck("improper", f"log_prior does not fall off along {names}")

    terms = lines + np.log(_STEP * _DISTANCES)
    masses = scipy.special.logsumexp(terms, axis=(1, 2))
    coarser = scipy.special.logsumexp(terms[..., ::2], axis=(1, 2)) + np.log(2)
    ends = np.maximum(terms[..., 0], _take_last_finite(terms, 0, _OVERFLOW)).max(axis=1)
    is_product = abs(together - base - (alone - base).sum()) < 1e-9 * (1 + abs(base))
    error = np.abs(masses - coarser).sum()
    if not (is_product and (ends < masses - 8).all() and error < _CRUDE):
        return _check_orderings(density)
    if abs(log_mass := base + masses.sum()) < _ALLOWED:
        return PriorCheck("normalized")
    if abs(log_mass) < _CRUDE + error:
        return PriorCheck()
    return PriorCheck("unnormalized", f"the log of the prior's integral is {log_mass:.1f}, not 0")


def _take_last_finite(lines: np.ndarray, back: int, reach: np.ndarray | float) -> np.ndarray:
    """Or so many nodes before it. It is −inf for a line that ends short of the `reach`."""
    last = np.where(np.isfinite(lines), np.arange(len(_DISTANCES)), back).max(axis=2)
    values = np.take_along_axis(lines, last[..., None] - back, axis=2)[..., 0]
    return np.where(_DISTANCES[last] >= reach, values, -np.inf)


def _stays_level(lines: np.ndarray, is_logarithm: np.ndarray) -> np.ndarray:
    """Along each coordinate, as far out as float64 goes."""
    reach = np.where(is_logarithm, _OVERFLOW, _DISTANCES[-1])[:, None]
    last, earlier = (_take_last_finite(lines, back, reach) for back in (0, 4))
    return (np.isfinite(last) & (last > earlier - 1e-9)).any(axis=1)


def _check_orderings(density: Density) -> PriorCheck:
    pairs = zip(density.layout.names, density.layout.supports, strict=True)
    if names := [name for name, x in pairs if isinstance(x, Ordered) and x.size > 1]:
        fault = f"the ordering of {names} cuts the prior, unless log_prior makes up for that"
        return PriorCheck("unnormalized", fault)
    return PriorCheck()
