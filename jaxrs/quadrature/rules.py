"""Quadrature rules for ∫ g(z) dz, where g is near a standard normal. For vectors, take products.

Gauss–Hermite rules need the fewest nodes for that. The trapezoid rule after a sinh map (Takahasi
and Mori 1974) needs more, but it converges as quickly for skewed shapes and heavy tails.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy

_ROOM = 4608 + 1  # nodes; every rule is padded to this, so that one program serves for all
_BEND = 3.0  # the nodes of a trapezoid rule are evenly spaced out to about here
# By the number of effects: the first trapezoid rule's step and reach, and how often it is halved.
_TRAPEZOIDS = {1: (0.5, 36, 5), 2: (0.75, 18, 3), 3: (1.0, 12, 2)}


class Rule(NamedTuple):
    nodes: jax.Array
    weights: jax.Array
    size: np.int32


def _pad(nodes: np.ndarray, weights: np.ndarray) -> Rule:
    with jax.enable_x64():
        padded = [jax.device_put(np.resize(x, _ROOM)) for x in (nodes, weights)]
    return Rule(padded[0], padded[1], np.int32(len(nodes)))


@functools.cache
def build_gauss_hermite(count: int) -> Rule:
    nodes, weights = scipy.special.roots_hermitenorm(count)
    return _pad(nodes, weights * np.exp(nodes**2 / 2))


@functools.cache
def list_trapezoids(effects: int) -> tuple[Rule, ...]:
    """Each has twice the nodes of the one before."""
    first, reach, halvings = _TRAPEZOIDS[effects]
    rules = []
    for step in first / 2 ** np.arange(halvings + 1):
        places = np.arange(-reach, reach + step / 2, step) / _BEND
        rules.append(_pad(_BEND * np.sinh(places), step * np.cosh(places)))
    return tuple(rules)
