"""A recorded model as the automatic fit sees it: less the sites that can be drawn afterwards."""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxrs.frontends.recorded.limits import ENDS
from jaxrs.frontends.recorded.summing import MOST_STATES, CoupledError, Summing
from jaxrs.model.density import Density, Traces
from jaxrs.model.entries import Entries
from jaxrs.model.layout import MAX_CELLS, Layout, Params
from jaxrs.model.model import Model, Simulation
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.stamps import stamp

_BESIDE_A_WIDE_RANGE = 256  # combinations that a table may hold with the bins of one count
_MOST_SHARED = 8  # discrete sites that may be kept so that the others part


def _fits_a_table(layout: Layout) -> bool:
    supports: Any = [support for support in layout.supports if support.discrete]
    counts = sorted(s.high - s.low + 1 for s in supports for _ in range(s.dimension))
    return math.prod(counts) <= MAX_CELLS or math.prod(counts[:-1]) <= _BESIDE_A_WIDE_RANGE


def reduced(whole: Any) -> Model:
    """`whole` is a `RecordedModel`. It is its own reduction if nothing need be left out."""
    if not whole._imputed() and _fits_a_table(whole._layout):
        return whole
    recording = whole._literal
    parents = {name: recording.parents(name) for name in recording.outputs if name[0] != "value"}
    childless = [
        site
        for site in whole._imputed()
        if all(name[1] == site for name, found in parents.items() if site in found)
    ]
    layout = whole._layout.among(childless, inside=False)
    terms = {s: x for (what, s), x in parents.items() if what == "log_prob" and s not in childless}
    if _fits_a_table(layout):
        return Reduced(whole, list(terms), childless, None) if childless and layout.names else whole
    limiting = set().union(*(found for name, found in parents.items() if name[0] in ENDS))
    return Reduced(whole, list(terms), childless, _summing(whole, layout, terms, limiting))


def _summing(whole: Any, layout: Layout, terms: dict[str, set[str]], limiting: set[str]) -> Summing:
    recording, problems = whole._literal, {}
    discrete: dict[str, Any] = {name: s for name, s, _ in layout.by_point() if s.discrete}
    for name, support in discrete.items():
        if support.high - support.low >= MOST_STATES:
            problems[name] = f"an entry has over {MOST_STATES:,} values. Truncate it"
        elif name in limiting:
            problems[name] = "the limits of another variable depend on it. Fix those limits"

    def reach(name: str) -> float:
        """The terms that may depend on one of its entries."""
        sizes = (recording.shapes["log_prob", site].size for site in terms if name in terms[site])
        return sum(sizes) / max(discrete[name].dimension, 1)

    for _ in range(_MOST_SHARED):
        summed = [name for name in discrete if name not in problems]
        if not summed or not _fits_a_table(rest := layout.among(summed, inside=False)):
            break
        if not rest.names:
            problems[summed[0]] = "every variable would be summed out. Give one a continuous prior"
            continue
        touched = [site for site, found in terms.items() if found.intersection(summed)]
        try:
            return Summing(recording, whole._fixed, layout.among(summed), touched)
        except CoupledError as error:
            problems[max(terms[error.args[0]].intersection(summed), key=reach)] = (
                f"its entries depend on each other, through {error.args[0]!r}. If that term is a "
                "sum over observations, leave the sum out; or else sum them out yourself"
            )
    name = max(problems, key=lambda name: discrete[name].dimension)
    raise next(site for site in whole._sites if site.name == name).refusal(
        "the discrete variables have too many combinations to be drawn together, and this one "
        f"cannot be summed out, since {problems[name]}."
    )


class Reduced(Model):
    """Its density has the terms of `sites`. Nothing depends on the `childless`."""

    __slots__ = ("_childless", "_conditional", "_summing", "_whole")

    def __init__(
        self, whole: Any, sites: list[str], childless: list[str], summing: Summing | None
    ) -> None:
        self._whole: Any = whole
        self._childless, self._summing = childless, summing
        self._data = whole._data
        self._program_cache = whole._program_cache
        self._varying, self._users_x64 = whole._examples, whole._users_x64
        summed, touched = (summing.layout.names, summing.touched) if summing else ((), [])
        self._layout = whole._layout.among([*summed, *childless], inside=False)
        recording, apart = whole._literal, set(sites) - set(touched)
        groups = whole._names("observed", "factor"), whole._names("latent")
        untouched = recording.terms(*([x for x in group if x in apart] for group in groups))

        def terms(*inputs: Any) -> list[jax.Array]:
            log_likelihood, log_prior = untouched(*inputs)
            return [log_likelihood + (summing.total(*inputs) if summing else 0), log_prior]

        traced = recording.traced(terms, self._layout.names)._replace(varying=len(self._varying))
        self._traces = Traces(traced, traced, traced)

    def __reduce__(self) -> tuple[Any, ...]:
        return stamp(_reduction_of, self._whole)

    def _unreduced(self) -> Model:
        return self._whole

    def _as_given(self) -> Any:
        return self._whole._as_given()

    def with_data(self, data: Any) -> Model:
        return self._whole.with_data(data)._reduced()

    def _opened(self, examples: Entries) -> Model:
        return self._whole._opened(examples)._reduced()

    def _completions(self) -> list[Callable[..., Any] | Simulation]:
        def summed(key: jax.Array, params: Params, data: Any) -> Params:
            assert self._summing is not None
            return self._summing.draw(key, params, *self._whole._own_entries(data))[0]

        imputed = [self._whole._simulator(self._childless)] if self._childless else []
        return [summed] * (self._summing is not None) + imputed

    def _density(self) -> Density:
        parts = self._layout, self._traces, self._program_cache, self._density
        return Density.of(*parts, self._library_density, self._whole._culprit, self._whole._wording)

    def _library_density(self, params: dict[str, Any]) -> Any:
        """By p(rest) = p(rest, z) / p(z | rest), which holds for any z."""
        whole, summing = self._whole, self._summing
        if summing is None:
            return whole._library_density(params, self._childless)

        def completed(params: Params) -> list[jax.Array]:
            drawn, log_chance = summing.draw(jax.random.key(0), params)
            sites = whole._names("latent", "observed", "factor")
            as_written = whole._literal.total(sites, as_written=True)
            joint = 0.0 if whole._library_density else as_written(params | drawn)
            return [joint - log_chance, *drawn.values()]

        if not hasattr(self, "_conditional"):
            computation, operands = whole._literal.traced(completed, params).parted(
                scalars_too=True
            )
            program = self._program_cache.get(computation, lambda: Program(computation, Use.BRIEF))
            self._conditional = lambda values: program(values, operands)
        value, *drawn = self._conditional(list(params.values()))
        params = params | summing.layout.named(drawn)
        return float(value) + (
            whole._library_density(params, self._childless) if whole._library_density else 0.0
        )


def _reduction_of(whole: Model) -> Model:
    return whole._reduced()
