"""Priors that may not be normalised, kept apart from their models until a Bayes factor needs them.

To find a prior's constant takes a fit of its own, which most calls have no use for. So a result
records only an identifier, under which this process keeps the prior.
"""

import threading
import uuid
from collections import OrderedDict
from dataclasses import dataclass

import jax
import numpy as np

from jaxrs.model.computation import Arrays, Computation, Traced
from jaxrs.model.layout import Layout, Params
from jaxrs.runtime.callbacks import exclusive_if
from jaxrs.runtime.compilation import Program, Use

_MOST_KEPT, _MOST_BYTES = 4096, 2**28  # of priors, and of the arrays that they read


@dataclass(eq=False)
class LonePrior:
    """The computation gives the sum of some factors, and that of the other terms."""

    layout: Layout
    computation: Computation
    operands: Arrays
    example: np.ndarray  # a row at which its density is finite
    has_factors: bool
    log_mass: tuple[float, float] | None = None  # with its standard error, once it has been found

    def _terms(self, params: Params) -> list[jax.Array]:
        return self.computation(list(params.values()), self.operands)

    def log_density(self, params: Params) -> jax.Array:
        return jax.numpy.add(*self._terms(params))

    def only_truncates(self, rows: np.ndarray) -> bool:
        """Whether its factors are zero at these rows."""
        if not self.has_factors:
            return True
        program = Program(jax.vmap(lambda x: self._terms(self.layout.from_rows(x))[0]), Use.BRIEF)
        with exclusive_if(self.computation.calls_back):
            return not program(rows).any()


_kept: OrderedDict[str, LonePrior] = OrderedDict()
_lock = threading.Lock()


def keep_lone_prior(layout: Layout, traced: Traced, example: np.ndarray, has_factors: bool) -> str:
    """Gives its identifier."""
    prior = LonePrior(layout, *traced.parted(scalars_too=True), example.copy(), has_factors)
    with _lock:
        _kept[identifier := uuid.uuid4().hex] = prior
        sizes = [sum(x.nbytes for x in own.operands) for own in _kept.values()]
        while len(sizes) > _MOST_KEPT or (len(sizes) > 1 and sum(sizes) > _MOST_BYTES):
            _kept.popitem(last=False)
            sizes.pop(0)
    return identifier


def find_lone_prior(identifier: str) -> LonePrior | None:
    return _kept.get(identifier)
