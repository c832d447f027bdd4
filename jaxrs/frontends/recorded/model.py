"""A Model that is read from a recording of its sites."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.errors import ModelError
from jaxrs.frontends.recorded.impossible import describe_impossible_observation
from jaxrs.frontends.recorded.limits import ENDS, FixedValues
from jaxrs.frontends.recorded.reduced import reduced
from jaxrs.frontends.recorded.sites import Recording, Site
from jaxrs.model import data as data_tools
from jaxrs.model.computation import Traced
from jaxrs.model.density import Density, Traces
from jaxrs.model.entries import Entries, Path, flat_name, get_entry
from jaxrs.model.layout import Params
from jaxrs.model.lone_prior import keep_lone_prior
from jaxrs.model.model import DataOfMany, Description, Model, Simulation, build_layout
from jaxrs.model.prior_mass import PriorCheck
from jaxrs.model.supports import Support
from jaxrs.model.tracing import TRACING
from jaxrs.model.wording import Wording
from jaxrs.runtime.compilation import Program, Use


class RecordedModel(Model):
    """A front end sets `_arguments`, `_data`, `_program_cache`, `_sites`, `_users_x64`
    and `_wording`, then calls `_read`."""

    __slots__ = ("_arguments", "_fixed", "_literal", "_reduction", "_sites", "_wording")
    _arguments: dict[str, Any]
    _reduction: Model | None
    _sites: list[Site]
    _wording: Wording
    _library_density: Callable[..., Any] | None = None  # as in `Density`, with sites to leave out

    def _support(self, site: Site) -> Support:
        raise NotImplementedError

    def _recorded_on(self, paths: Iterable[Path], arrays: list[Any]) -> Recording:
        """With those entries of the arguments as its inputs."""
        raise NotImplementedError

    def _recorded_with(self, changed: dict[str, Any]) -> Recording:
        """With these in place of whole arguments, and as its inputs."""
        return self._recorded_on(
            [(name,) for name in changed], list(map(jnp.asarray, changed.values()))
        )

    def _simulator(self, names: list[str]) -> Callable[..., Any] | Simulation:
        """It gives new values of those sites, as `posterior_predictive` does."""
        raise NotImplementedError

    def _imputed(self) -> list[str]:
        """Missing values that `_simulator` can draw, should nothing depend on them."""
        return []

    def _read(self, literal: Recording) -> None:
        self._observed, self._literal, self._reduction = None, literal, None
        self._sites = [self._judge_observed(site) for site in self._sites]
        self._fixed = FixedValues(literal, self._sites, self._program_cache)
        latent = (site for site in self._sites if site.kind == "latent")
        self._layout = build_layout({site.name: self._support(site) for site in latent})
        self._traces = self._trace_terms(literal)

    def _judge_observed(self, site: Site) -> Site:
        if site.kind != "observed" or not (parents := self._literal.parents(("value", site.name))):
            return site
        if parents == {site.name.removesuffix("_observed") + "_unobserved"}:
            return site
        fault = f"what {site.name!r} observes depends on {sorted(parents)}"
        return site._replace(prior=PriorCheck("unnormalized", fault, is_of_prior=False))

    def _names(self, *kinds: str) -> list[str]:
        return [site.name for site in self._sites if site.kind in kinds]

    def _terms_of(self, recording: Recording, as_written: bool = False) -> Traced:
        groups = self._names("observed", "factor"), self._names("latent")
        traced = recording.traced(recording.terms(*groups, as_written))
        return traced._replace(varying=len(self._examples))

    def _trace_terms(self, recording: Recording) -> Traces:
        plain = self._terms_of(recording)
        as_written = self._terms_of(recording, as_written=True) if recording.is_rewritten else plain
        return Traces(as_written, plain, plain)

    def _as_given(self) -> Any:
        return self._arguments

    def _require_keys(self, data: Any, what: str) -> None:
        if not isinstance(data, Mapping) or not set(data) <= set(self._arguments):
            found = list(data) if isinstance(data, Mapping) else type(data).__name__
            raise ModelError(
                f"with_data takes a dict with some of the keys {list(self._arguments)}, which are "
                f"{what}; got {found}."
            )

    def _reduced(self) -> Model:
        with TRACING, jax.enable_x64():
            self._reduction = self._reduction or reduced(self)
        return self._reduction

    def _opened(self, examples: Entries) -> Model:
        model: Any = super()._opened(examples)
        with TRACING, jax.enable_x64():
            recording = self._recorded_on(examples, list(map(np.asarray, examples.values())))
        fixing = [name for name in recording.outputs if name[0] in ENDS]
        fixing += [("value", name.removesuffix("_unobserved")) for name in self._names("latent")]
        for name in fixing:
            if name in recording.outputs and recording.reads_arrays(name):
                raise ModelError(f"The support of {name[1]!r} depends on the data set.")
        model._literal, model._reduction = recording, None
        model._traces = model._trace_terms(recording)
        return model

    def _all_that_it_computes(self) -> Traced:
        outputs = self._literal.function(list(self._literal.outputs))
        return self._literal.traced(outputs)._replace(varying=len(self._examples))

    def _own_entries(self, data: Any) -> list[jax.Array]:
        arrays = (jnp.asarray(get_entry(data, path)) for path in self._examples)
        return [
            x.astype(like.dtype) for x, like in zip(arrays, self._examples.values(), strict=True)
        ]

    def _data_of_many(self, entries: Entries, opened: Any) -> DataOfMany:
        """If it is not known which observations vary, they are left among the arguments."""
        own, varying = self._description(), {flat_name(path): x for path, x in entries.items()}
        if opened is None:
            return [({}, set()), (data_tools.name_arrays(self.data) | varying, set(varying))]
        names = [name for name in own.observed if opened._literal.reads_arrays(("value", name))]
        values = functools.partial(opened._literal.function([("value", x) for x in names]), {})
        pairs = zip(entries.values(), opened._examples.values(), strict=True)
        arrays = [np.asarray(x, example.dtype) for x, example in pairs]
        seen = dict(zip(names, Program(jax.vmap(values), Use.BRIEF)(*arrays), strict=True))
        constant = self._constants(data_tools.name_arrays(self.data) | varying, own.observed | seen)
        return [(own.observed | seen, set(seen)), (constant, set(varying))]

    def _density(self) -> Density:
        parts = self._layout, self._traces, self._program_cache, self._density
        return Density.of(*parts, self._library_density, self._culprit, self._wording)

    def _check_prior(self, density: Density, params: Params) -> PriorCheck:
        faults = [site.prior for site in self._sites if site.prior.fault]
        worst = [x for x in faults if x.status == "improper"] or faults
        if not worst:
            return PriorCheck("normalized")
        check = PriorCheck(worst[0].status, " and ".join(sorted(x.fault for x in worst)))
        factors = [x.name for x in self._sites if x.prior.fault and x.kind == "factor"]
        layout = self._layout.among(self._list_doubtful_sites())
        is_measurable = layout.names and set(layout.names) <= set(params)
        if check.status == "improper" or not (is_measurable and all(x.is_of_prior for x in faults)):
            return check
        traced = self._literal.traced(self._literal.terms(factors, [*layout.names]), layout.names)
        row = np.hstack([np.ravel(params[name]) for name in layout.names])
        return check._replace(identifier=keep_lone_prior(layout, traced, row, bool(factors)))

    def _list_doubtful_sites(self) -> set[str]:
        """Those that may not be normalised, and their ancestors. The others integrate to one."""
        found, waiting = set(), {site.name for site in self._sites if site.prior.fault}
        while waiting:
            found.add(name := waiting.pop())
            outputs = [(what, name) for what in ("log_prob", *ENDS)]
            parents = (self._literal.parents(x) for x in outputs if x in self._literal.outputs)
            waiting |= set().union(*parents) - found
        return found

    def _prior_may_vary(self, opened: Any) -> bool:
        outputs = [("log_prob", name) for name in self._list_doubtful_sites()]
        return opened is None or any(map(opened._literal.reads_arrays, outputs))

    def _describe_evidence(self, density: Density, row: np.ndarray) -> dict[str, str]:
        attrs, values = super()._describe_evidence(density, row), self._fixed.values
        pairs = [
            np.broadcast_arrays(x, values.get(("counted", name), True))
            for name, x in self._fixed.observations.items()
        ]
        if not all(is_counted.all() for _, is_counted in pairs):
            counted = np.concatenate([x[is_counted] for x, is_counted in pairs])
            attrs["counted_observations"] = data_tools.checksum(counted)
        return attrs

    def _culprit(self) -> str:
        observations = self._fixed.observations
        return describe_impossible_observation(
            self._literal, self._sites, self._layout, observations
        )

    @property
    def log_prior(self) -> Callable[..., Any]:
        return jax.enable_x64()(self._literal.total(self._names("latent")))

    @property
    def log_likelihood(self) -> Callable[..., Any]:
        @jax.enable_x64()
        def log_likelihood(params: Params, data: Any) -> jax.Array:
            own = data_tools.name_arrays(self.data)
            changed = {
                name: part
                for name, part in data.items()
                if any(own.get(k) is not x for k, x in data_tools.name_arrays(part, name).items())
            }
            with TRACING:
                recording = self._recorded_with(changed) if changed else self._literal
            return recording.total(self._names("observed", "factor"))(params, *recording.arrays)

        return log_likelihood

    def _by_site(self, what: str, names: list[str]) -> Callable[..., Any] | None:
        function = self._literal.function([(what, name) for name in names])

        def by_site(params: Params, data: Any) -> dict[str, jax.Array]:
            return dict(zip(names, function(params, *self._own_entries(data)), strict=True))

        return by_site if names else None

    def _constants(
        self, data: dict[str, np.ndarray], observed: dict[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Those of the data that are not the observations."""
        return {
            name: array
            for name, array in data.items()
            if not any(np.array_equal(array, x, equal_nan=True) for x in observed.values())
        }

    def _description(self) -> Description:
        observed, values = self._names("observed"), self._fixed.observations
        return Description(
            observed=values,
            constant=self._constants(data_tools.name_arrays(self.data), values),
            pointwise=self._by_site("log_prob", observed or self._names("factor")),
            derived=self._by_site("value", self._names("deterministic")),
            simulator=self._simulator(observed) if observed else None,
            dims={site.name: site.plates for site in self._sites},
        )
