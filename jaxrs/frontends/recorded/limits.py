"""The limits of latent sites, fixed or moving, and the supports between them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.frontends.recorded.sites import Output, Recording, Site
from jaxrs.frontends.recorded.supports import Limited
from jaxrs.model.program_cache import ProgramCache
from jaxrs.model.supports import Support, integer, interval
from jaxrs.runtime.compilation import Program, Use

_ABSENT = {"low": -math.inf, "high": math.inf}
ENDS = tuple(_ABSENT)


class SiteLimits(NamedTuple):
    fixed: dict[str, np.ndarray]
    moving: dict[str, Callable[..., jax.Array]]  # of the earlier sites
    facts: list[Any]  # equal for equal limits

    def integers(self, site: Site) -> Support:
        """The density enforces what is finer than this."""
        low, high = (self.fixed.get(end, absent) for end, absent in _ABSENT.items())
        return integer(np.min(low), np.max(high), site.shape)

    def between(self, site: Site) -> Support:
        ends: dict[str, Any] = _ABSENT | dict.fromkeys(self.moving)
        for end, limit in self.fixed.items():
            if (limit == limit.flat[0]).all():
                ends[end] = float(limit.flat[0])
            elif np.isfinite(limit).all():
                ends[end] = limit
            else:
                raise site.refusal("only some of its entries have a finite limit. Split it in two.")
        if not self.moving and not np.all(ends["low"] < ends["high"]):
            raise site.refusal(f"its limits, {ends['low']} and {ends['high']}, leave no values.")
        if all(isinstance(end, float) for end in ends.values()):
            return interval(ends["low"], ends["high"], site.shape)

        def limits(params: Any) -> dict[str, jax.Array]:
            return {
                end: jnp.broadcast_to(at(params), site.shape) for end, at in self.moving.items()
            }

        return Limited(ends["low"], ends["high"], site.shape, limits if self.moving else None)


class FixedValues:
    """The limits and the observed values that no latent site moves."""

    def __init__(
        self, recording: Recording, sites: list[Site], program_cache: ProgramCache
    ) -> None:
        self.recording, self.program_cache = recording, program_cache
        observed = [site for site in sites if site.kind == "observed"]
        names = [name for name in recording.outputs if name[0] in ENDS]
        names += [(what, site.name) for site in observed for what in ("value", "counted")]
        names = [name for name in names if not recording.parents(name)]
        self.values = dict(zip(names, self.compute(names), strict=True))
        self.observations = {site: x for (what, site), x in self.values.items() if what == "value"}
        for site in observed:
            counted = self.values.get(("counted", site.name), False)
            if (np.isnan(self.observations.get(site.name, 0)) & counted).any():
                raise site.refusal("it observes NaN. Drop those values, or use obs_mask.")

    def compute(self, names: list[Output], **params: Any) -> list[np.ndarray]:
        traced = self.recording.traced(self.recording.function(names))
        computation, operands = traced.parted(scalars_too=True)
        inputs = [
            np.full(like.shape, params.get(site, 0), like.dtype)
            for site, like in self.recording.stand_ins.items()
        ]
        return self.program_cache.get(computation, lambda: Program(computation, Use.BRIEF))(
            inputs, operands
        )

    def limits(self, site: Site) -> SiteLimits:
        if not math.prod(site.shape):
            raise site.refusal(f"it has no entries (shape {site.shape}). Leave it out.")
        recording, limits = self.recording, SiteLimits({}, {}, [site.shape])
        order = list(recording.stand_ins)
        for end in ENDS:
            if (name := (end, site.name)) in self.values:
                limits.fixed[end] = self.values[name]
                limits.facts.extend([end, self.values[name]])
            elif name in recording.outputs:
                if not recording.parents(name) <= set(order[: order.index(site.name)]):
                    raise site.refusal("its limits depend on its own entries. Unroll that scan.")
                limit = recording.function([name])
                limits.moving[end] = lambda params, at=limit: at(params)[0]  # type: ignore[misc]
                limits.facts.extend([end, *order, *recording.traced(limit).parted()])
        return limits
