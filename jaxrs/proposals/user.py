"""The user's own proposal."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.errors import ModelError
from jaxrs.model.data import in_order_of
from jaxrs.runtime.internals import Tracer


@dataclass(frozen=True, eq=False)
class Proposal:
    """A distribution to propose from, on the parameters' own scale.

    Args:
        sample: A function `sample(key)` that gives one `{name: value}`.
        log_prob: A function `log_prob(params)` that gives its log-density. That must be −inf
            wherever `sample` never goes.
        normalized: False if `log_prob` lacks its constant. No evidence is then reported.

    Raises:
        ModelError: `sample` or `log_prob` is not a function.

    Examples:
        >>> import jax
        >>> from jax.scipy.stats import cauchy
        >>> model = jaxrs.Model({"x": jaxrs.real()}, lambda p: -p["x"] ** 2 / 2)
        >>> proposal = jaxrs.Proposal(
        ...     lambda key: {"x": jax.random.cauchy(key)}, lambda p: cauchy.logpdf(p["x"])
        ... )
        >>> round(float(jaxrs.fit_envelope(0, model, proposal=proposal).log_bound), 1)
        1.3
    """

    sample: Callable[[jax.Array], Any]
    log_prob: Callable[[Any], Any]
    normalized: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.sample) or not callable(self.log_prob):
            raise ModelError("A Proposal takes two functions: sample(key) and log_prob(params).")

    @classmethod
    def mixture(cls, weights: Any, proposals: Sequence["Proposal"]) -> "Proposal":
        """Make a mixture of proposals.

        Args:
            weights: A weight for each proposal. They need not sum to one.
            proposals: The components, which must all be normalised.

        Raises:
            ModelError: A component is not a normalised `Proposal`, or the weights do not suit them.

        Examples:
            >>> import numpyro.distributions as dist
            >>> narrow = jaxrs.Proposal.from_distributions({"x": dist.Normal(0.0, 1.0)})
            >>> wide = jaxrs.Proposal.from_distributions({"x": dist.Cauchy(0.0, 5.0)})
            >>> proposal = jaxrs.Proposal.mixture([0.9, 0.1], [narrow, wide])
        """
        parts = tuple(proposals)
        if not parts or not all(isinstance(part, Proposal) and part.normalized for part in parts):
            raise ModelError(
                "Proposal.mixture needs one or more normalised Proposals: with a constant missing, "
                "the mixture's density would not be that of its draws."
            )
        mixed = _Mixed(_mixture_weights(weights, len(parts)), parts)
        return cls(mixed.sample, mixed.log_prob)

    @classmethod
    def from_distributions(cls, distributions: Mapping[str, Any]) -> "Proposal":
        """Make a proposal under which the parameters are independent.

        Args:
            distributions: For each parameter's name, an object with the methods `sample(key)` and
                `log_prob(value)` in JAX, such as a NumPyro distribution.

        Raises:
            ModelError: There is no distribution, or one lacks those methods.

        Examples:
            >>> import numpyro.distributions as dist
            >>> proposal = jaxrs.Proposal.from_distributions({"rate": dist.HalfCauchy(2.0)})
        """
        parts = dict(distributions) if isinstance(distributions, Mapping) else {}
        methods = [getattr(d, m, None) for d in parts.values() for m in ("sample", "log_prob")]
        if not parts or not all(map(callable, methods)):
            raise ModelError(
                "Proposal.from_distributions takes {name: distribution}, each with the methods "
                "sample(key) and log_prob(value) written in JAX, as NumPyro's are."
            )
        independent = _Independent(parts)
        return cls(independent.sample, independent.log_prob)


@dataclass(frozen=True, eq=False)
class _Mixed:
    weights: Any
    parts: tuple[Proposal, ...]

    def _log_weights(self) -> jax.Array:
        raw = jnp.asarray(self.weights, float)
        return jnp.log(raw / raw.sum())

    def sample(self, key: jax.Array) -> Any:
        pick_key, part_key = jax.random.split(key)
        pick = jax.random.categorical(pick_key, self._log_weights())
        draws = [part.sample(part_key) for part in self.parts]
        picked = jax.tree.map(lambda *values: jnp.stack(values)[pick], *draws)
        return in_order_of(draws[0], picked)

    def log_prob(self, params: Any) -> jax.Array:
        terms = jnp.stack([jnp.asarray(part.log_prob(params), float) for part in self.parts])
        return jax.nn.logsumexp(self._log_weights() + terms)


@dataclass(frozen=True, eq=False)
class _Independent:
    parts: dict[str, Any]

    def sample(self, key: jax.Array) -> dict[str, Any]:
        pairs = zip(self.parts.items(), jax.random.split(key, len(self.parts)), strict=True)
        return {name: _sample(part, key) for (name, part), key in pairs}

    def log_prob(self, params: Mapping[str, Any]) -> Any:
        return sum(_log_prob(part, params[name]) for name, part in self.parts.items())


def _mixture_weights(weights: Any, count: int) -> Any:
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(weights)):
        return weights  # knobs of `tune_proposal`; bad values show up as NaN there
    weights = np.array(weights, float)
    if weights.shape != (count,) or not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
        raise ModelError(
            f"Proposal.mixture needs {count} weights, one for each proposal, none negative and "
            f"not all zero; got {weights.tolist()}."
        )
    return weights


def _sample(distribution: Any, key: jax.Array) -> Any:
    takes_seed = "seed" in inspect.signature(distribution.sample).parameters  # Distrax and TFP
    return distribution.sample(seed=key) if takes_seed else distribution.sample(key)


def _log_prob(distribution: Any, value: Any) -> jax.Array:
    log_prob = jnp.sum(distribution.log_prob(value))
    # Unless it validates its arguments, NumPyro gives a finite density outside the support.
    support = getattr(distribution, "support", None)
    if hasattr(support, "feasible_like"):
        return jnp.where(jnp.all(distribution.support(value)), log_prob, -jnp.inf)
    return log_prob
