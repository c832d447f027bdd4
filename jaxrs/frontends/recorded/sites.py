"""The sites of a model from another library, and one jaxpr of all that they compute."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrs.errors import ModelError
from jaxrs.model.computation import Traced
from jaxrs.model.precision import trace_in_float64
from jaxrs.model.prior_mass import PriorCheck
from jaxrs.model.stable_forms import rewrite_in_stable_forms
from jaxrs.runtime.arrays import Array
from jaxrs.runtime.internals import eval_jaxpr
from jaxrs.runtime.jaxprs import find_inputs_of_output, prune

Output = tuple[str, str]  # "value", "counted", "log_prob", "low" or "high"; and a site


class Site(NamedTuple):
    name: str
    kind: str  # "latent", "observed", "factor" or "deterministic"
    shape: tuple[int, ...]
    plates: list[str | None]  # for each axis
    constraint: Any = None  # the front end's own, with `.is_discrete`
    noun: str = "site"
    prior: PriorCheck = PriorCheck("normalized")  # or what its term does to the prior's mass

    def refusal(self, problem: str) -> ModelError:
        return ModelError(f"jaxrs cannot use the {self.noun} {self.name!r}: {problem}")


class Recording:
    """`outputs(params, *arrays)`, traced on the latent sites and on those arrays.

    `users_x64` is JAX's setting for the user, if it is the user's own JAX code that is traced.
    """

    def __init__(
        self,
        outputs: Callable[..., dict[Output, Any]],
        sites: list[Site],
        arrays: list[np.ndarray],
        users_x64: bool | None = None,
    ) -> None:
        self.arrays = arrays
        self.stand_ins = {
            site.name: jax.ShapeDtypeStruct(
                site.shape, int if site.constraint.is_discrete else float
            )
            for site in sites
            if site.kind == "latent"
        }

        def flat(values: list[jax.Array], arrays: list[jax.Array]) -> dict[Output, jax.Array]:
            found = outputs(dict(zip(self.stand_ins, values, strict=True)), *arrays)
            return {name: jnp.asarray(value) for name, value in found.items()}

        values = list(self.stand_ins.values())
        self._as_written, self.shapes = trace_in_float64(flat, (values, arrays), users_x64)
        self._jaxpr = rewrite_in_stable_forms(self._as_written)
        self.is_rewritten = self._jaxpr is not self._as_written
        self.outputs = {name: place for place, name in enumerate(sorted(self.shapes))}

    def parents(self, name: Output) -> set[str]:
        used = find_inputs_of_output(self._jaxpr, self.outputs[name])
        return {site for site, is_used in zip(self.stand_ins, used, strict=False) if is_used}

    def reads_arrays(self, name: Output) -> bool:
        return any(find_inputs_of_output(self._jaxpr, self.outputs[name])[len(self.stand_ins) :])

    def function(
        self, names: list[Output], as_written: bool = False
    ) -> Callable[..., list[jax.Array]]:
        """Of params and arrays. Sites that these outputs do not depend on may be left out."""
        closed = prune(
            self._as_written if as_written else self._jaxpr, [self.outputs[name] for name in names]
        )

        def evaluate(params: dict[str, Array | float], *arrays: Any) -> list[jax.Array]:
            latent = (
                jnp.asarray(params.get(site, np.zeros(like.shape)), like.dtype)
                for site, like in self.stand_ins.items()
            )
            return eval_jaxpr(closed.jaxpr, closed.consts, *latent, *arrays)

        return evaluate

    def total(self, sites: Iterable[str], as_written: bool = False) -> Callable[..., jax.Array]:
        terms = self.function([("log_prob", name) for name in sites], as_written)
        return lambda *inputs: jnp.asarray(sum(map(jnp.sum, terms(*inputs))), float)

    def traced(self, function: Callable[..., Any], sites: Iterable[str] | None = None) -> Traced:
        """`function(params, *arrays)`, where the params are those `sites`, by default all."""
        likes = {name: self.stand_ins[name] for name in sites or self.stand_ins}

        def flat(values: list[jax.Array], arrays: list[jax.Array]) -> Any:
            return function(dict(zip(likes, values, strict=True)), *arrays)

        with jax.enable_x64():
            return Traced(jax.make_jaxpr(flat)([*likes.values()], self.arrays), self.arrays)

    def terms(
        self, likelihood: list[str], prior: list[str], as_written: bool = False
    ) -> Callable[..., list[Any]]:
        """The two totals of a computation, with the work that they share done once."""
        log_probs = self.function([("log_prob", name) for name in likelihood + prior], as_written)

        def terms(*inputs: Any) -> list[ArrayLike]:
            sums = list(map(jnp.sum, log_probs(*inputs)))
            return [sum(sums[: len(likelihood)], 0.0), sum(sums[len(likelihood) :], 0.0)]

        return terms
