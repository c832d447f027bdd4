"""The public Envelope, and `fit_envelope`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.density.derivatives import with_plain_gradient
from jaxrs.density.surface import posterior_surface
from jaxrs.envelope.automatic import automatic_cover
from jaxrs.envelope.cover import Cover
from jaxrs.errors import ModelError
from jaxrs.model.layout import Params
from jaxrs.model.model import Model
from jaxrs.streams import Stream

MAX_AUTOMATIC_DIMENSION = 300


class Envelope:
    """A model, a proposal, and a bound on their ratio. `fit_envelope` makes one.

    If sampling ever finds the bound too low, the envelope keeps the correction, so that no later
    call uses a bound known to be exceeded. Nothing else changes it.
    """

    def __init__(self, model: Model, cover: Cover) -> None:
        self._model, self._cover = model, cover
        self._offenders: np.ndarray | None = None

    @property
    def model(self) -> Model:
        return self._model

    @property
    def log_bound(self) -> float:
        """log M̃, which log f̃ − log q̃ is believed never to exceed."""
        return self._cover.log_bound

    @property
    def acceptance(self) -> float:
        """The estimated share of proposals that are accepted."""
        return self._cover.pilot.acceptance(self.log_bound)

    @property
    def guarantee(self) -> str:
        """Where the bound came from: "given" or "searched"."""
        return self._cover.guarantee

    def log_ratio(self, params: Mapping[str, Any]) -> jax.Array:
        """log f̃ − log q̃ at parameters on their own scale, for auditing the bound.

        It works under `jax.grad`, `jit` and `vmap`, and always computes in float64.
        """
        self._model._definition.layout.check(params, "The argument of log_ratio")
        with jax.enable_x64():
            values = {name: jnp.asarray(value, jnp.float64) for name, value in params.items()}
            return _auditable(self._cover)(values)

    def _report(self, offenders: np.ndarray) -> None:
        """Record points above the bound. They stay on record until the cover has been mended."""
        self._offenders = offenders

    def _sound_cover(self) -> Cover:
        if self._offenders is not None:
            self._cover = self._cover.mended(self._offenders)
            self._offenders = None
        return self._cover

    def __repr__(self) -> str:
        return (
            f"Envelope({self._cover.description}, log_bound={self.log_bound:.6g}, "
            f"acceptance={self.acceptance:.3g}, guarantee={self.guarantee!r})"
        )


@functools.lru_cache(maxsize=4)
def _auditable(cover: Cover) -> Callable[[Params], jax.Array]:
    return jax.jit(with_plain_gradient(cover.ratio.trace))


def fit_envelope(key: jax.Array, model: Model) -> Envelope:
    """Build a proposal for `model` and search for the bound on their ratio."""
    stream = Stream.from_key(key).child("fit")
    if not isinstance(model, Model):
        raise ModelError(f"Expected a jaxrs.Model after the key; got {type(model).__name__}.")
    dimension = model._definition.layout.dimension
    if dimension > MAX_AUTOMATIC_DIMENSION:
        raise ModelError(
            f"The model has {dimension:,} parameters, and the automatic proposal handles at most "
            f"{MAX_AUTOMATIC_DIMENSION}. Integrate some out, pass your own proposal, or use NUTS."
        )
    with np.errstate(all="ignore"):
        return Envelope(model, automatic_cover(posterior_surface(model), stream))
