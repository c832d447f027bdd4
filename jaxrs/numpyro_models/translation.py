"""`from_numpyro`."""

import contextlib
import copy
import functools
import importlib.util
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.errors import ModelError
from jaxrs.model import data as data_tools
from jaxrs.model import readings
from jaxrs.model.density import Density, Shelf
from jaxrs.model.entries import Entries, Path, entry_at, flat_name, with_entries
from jaxrs.model.formula import Traced
from jaxrs.model.labelled import is_labelled
from jaxrs.model.model import DataOfMany, Description, Model
from jaxrs.model.tracing import TRACING, blaming
from jaxrs.numpyro_models.latents import FixedValues, layout_of
from jaxrs.numpyro_models.sites import Recording, find_sites, simulate
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.stamps import stamped

Call = Callable[[dict[str, Any]], Any]  # runs the model function on arguments given by name


def from_numpyro(fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """The model that the NumPyro function `fn` defines when it is called with these arguments.

    Its latent sites are the parameters, and its arguments that hold arrays are the data. Results
    also hold its deterministic sites, and name their dimensions after its plates.
    """
    if importlib.util.find_spec("numpyro") is None:
        raise ModelError("from_numpyro needs NumPyro. Install it with: pip install numpyro")
    try:
        call = inspect.signature(fn).bind(*args, **kwargs)
    except TypeError as error:
        raise ModelError(
            f"from_numpyro takes a model function and then its arguments, but {error}."
        ) from None
    arguments: dict[str, Any] = {}
    for name, value in call.arguments.items():
        kind = call.signature.parameters[name].kind
        arguments |= value if kind is inspect.Parameter.VAR_KEYWORD else {name: value}

    named = {
        name: list(value) if isinstance(value, dict) else None
        for name, value in call.arguments.items()
    }
    return NumPyroModel(functools.partial(_called, fn, named), arguments)


def _called(fn: Callable[..., Any], named: dict[str, Any], arguments: dict[str, Any]) -> Any:
    """`named` has the parameters of `fn` that were given, and the keys of its `**kwargs`."""
    signature = inspect.signature(fn)
    values = {
        name: {key: arguments[key] for key in keys}
        if signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
        else arguments[name]
        for name, keys in named.items()
    }
    bound = inspect.BoundArguments(signature, values)  # type: ignore[arg-type]
    return fn(*bound.args, **bound.kwargs)


def _data_among(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments that can be data, cleaned. Lone numbers are often sizes, and are not data."""
    found = {}
    for name, value in arguments.items():
        with contextlib.suppress(ModelError, TypeError, ValueError):
            cleaned = data_tools.clean(value, name)
            arrays = data_tools.leaves(data_tools.plain(cleaned))
            if arrays and all(array.ndim for array in arrays):
                found[name] = cleaned
    return found


def _copied(item: Any) -> Any:
    """A copy that the model may change at will, with its floats in float64."""
    if isinstance(item, np.ndarray | jax.Array) and jnp.issubdtype(item.dtype, jnp.floating):
        return item.astype(np.float64)
    return copy.deepcopy(item) if isinstance(item, np.ndarray) or is_labelled(item) else item


def _on_host(item: Any) -> Any:
    return (
        _HostCopy(np.asarray(item))
        if isinstance(item, jax.Array) and _is_plain_array(item)
        else item
    )


class _HostCopy(NamedTuple):
    """A JAX array that is unpickled whole, where JAX itself would narrow it to 32 bits."""

    values: np.ndarray

    def __reduce__(self) -> tuple[Any, ...]:
        return _on_device, (self.values,)


def _on_device(values: np.ndarray) -> jax.Array:
    with jax.enable_x64():
        return jnp.asarray(values)


def _is_plain_array(item: Any) -> bool:
    is_array = type(item) is np.ndarray or isinstance(item, jax.Array)
    return is_array and item.ndim > 0 and getattr(item.dtype, "kind", "O") in "biuf"


class NumPyroModel(Model):
    """The function is traced on its arguments just as they are, which is what it means.

    It is also traced with its plain arrays as inputs, if it can be, so that other data can share
    the compiled programs. That trace is used only for as long as it agrees with the first.
    """

    __slots__ = ("_arguments", "_call", "_fixed", "_form", "_literal", "_sites", "_traces")

    def __init__(self, call: Call, arguments: dict[str, Any], like: "NumPyroModel | None" = None):
        self._call, self._data, self._observed = call, _data_among(arguments), None
        self._shelf = like._shelf if like else Shelf()
        with TRACING, jax.enable_x64():
            self._arguments = data_tools.map_leaves(_copied, arguments)
            self._record()
            self._fixed = FixedValues(self._literal, self._sites, self._shelf)
            self._layout = layout_of(self._sites, self._fixed, self._shelf)
            self._traces = [self._terms_of(self._literal)]
            if arrays := list(filter(_is_plain_array, data_tools.leaves(self._arguments))):
                with contextlib.suppress(Exception):  # it may well use NumPy on its arguments
                    reusable = Recording(self._on_arrays, self._sites, arrays)
                    self._traces.append(self._terms_of(reusable))
        self._check_broadcasting(self._traces[-1])

    def __reduce__(self) -> tuple[Any, ...]:
        return stamped(NumPyroModel, self._call, data_tools.map_leaves(_on_host, self._arguments))

    def _with(self, replaced: Callable[[], dict[str, Any]]) -> Any:
        return self._call(data_tools.map_leaves(_copied, self._arguments) | replaced())

    def _run(self) -> Any:
        return self._with(self._form)

    def _on_arrays(self, *arrays: Any) -> Any:
        remaining = iter(arrays)

        def given(item: Any) -> Any:
            return next(remaining) if _is_plain_array(item) else _copied(item)

        return self._call(data_tools.map_leaves(given, self._arguments))

    def _record(self) -> None:
        """What NumPyro itself cannot run, such as `slope * series`, is tried on stand-ins."""
        errors: list[ModelError] = []
        forms: list[Callable[[], dict[str, Any]]] = [dict, *readings.as_constants(self._data)]
        for form in forms:
            self._form = form
            try:
                with blaming("The NumPyro model"):
                    self._sites = find_sites(self._run)
                    self._literal = Recording(self._run, self._sites, [])
                break
            except ModelError as error:
                errors.append(error)
                if readings.is_refusal(error):
                    raise
        else:
            raise errors[0]
        if not self._names("latent"):
            raise ModelError("The NumPyro model has no latent site, so there is nothing to draw.")

    def _names(self, *kinds: str) -> list[str]:
        return [site.name for site in self._sites if site.kind in kinds]

    def _total(self, recording: Recording, *kinds: str) -> Callable[..., jax.Array]:
        terms = recording.function([("log_prob", name) for name in self._names(*kinds)])
        return lambda *inputs: jnp.asarray(sum(map(jnp.sum, terms(*inputs))), float)

    def _terms_of(self, recording: Recording) -> Traced:
        groups = [self._names("observed", "factor"), self._names("latent")]
        names = [name for group in groups for name in group]
        log_probs = recording.function([("log_prob", name) for name in names])

        def terms(*inputs: Any) -> list[Any]:
            sums = dict(zip(names, map(jnp.sum, log_probs(*inputs)), strict=True))
            return [sum((sums[name] for name in group), 0.0) for group in groups]

        return recording.traced(terms)

    def _as_given(self) -> Any:
        return self._arguments

    def _run_on(self, paths: Iterable[Path], arrays: Iterable[Any]) -> Any:
        given = data_tools.map_leaves(_copied, self._arguments) | self._form()
        return self._call(with_entries(given, zip(paths, arrays, strict=True)))

    def _opened(self, examples: Entries) -> Model:
        model: Any = super()._opened(examples)
        arrays = list(map(np.asarray, examples.values()))
        with TRACING, jax.enable_x64(), blaming("The NumPyro model"):
            recording = Recording(lambda *x: self._run_on(examples, x), self._sites, arrays)
        fixing = [name for name in recording.outputs if name[0] in ("low", "high")]
        fixing += [("value", name.removesuffix("_unobserved")) for name in self._names("latent")]
        for name in fixing:
            if name in recording.outputs and recording.reads_arrays(name):
                raise ModelError(f"The support of {name[1]!r} depends on the data set.")
        model._literal = recording
        model._traces = [self._terms_of(recording)._replace(varying=len(arrays))]
        return model

    def _own_entries(self, data: Any) -> list[jax.Array]:
        return [jnp.asarray(entry_at(data, path)) for path in self._examples]

    def _data_of_many(self, entries: Entries, opened: Any) -> DataOfMany:
        """If it is not known which observations vary, they are left among the arguments."""
        own, varying = self._description(), {flat_name(path): x for path, x in entries.items()}
        if opened is None:
            return [({}, set()), (data_tools.named_arrays(self.data) | varying, set(varying))]
        names = [name for name in own.observed if opened._literal.reads_arrays(("value", name))]
        values = functools.partial(opened._literal.function([("value", x) for x in names]), {})
        pairs = zip(entries.values(), opened._examples.values(), strict=True)
        arrays = [np.asarray(x, example.dtype) for x, example in pairs]
        seen = dict(zip(names, Program(jax.vmap(values), Use.BRIEF)(*arrays), strict=True))
        constant = {
            name: array
            for name, array in (own.constant | varying).items()
            if not any(np.array_equal(array, x, equal_nan=True) for x in seen.values())
        }
        return [(own.observed | seen, set(seen)), (constant, set(varying))]

    def _density(self) -> Density:
        literal, reusable = self._traces[0], self._traces[-1]
        return Density.of(self._layout, reusable, lambda: literal, self._shelf, self._density)

    def with_data(self, data: Any) -> Model:
        """The same function, with some of its arguments replaced by name."""
        if not isinstance(data, Mapping) or not set(data) <= set(self._arguments):
            found = list(data) if isinstance(data, Mapping) else type(data).__name__
            raise ModelError(
                f"with_data takes a dict with some of the keys {list(self._arguments)}, which are "
                f"the arguments that from_numpyro was given; got {found}."
            )
        return NumPyroModel(self._call, self._arguments | self._like_given(data), self)

    def _like_given(self, data: Mapping[str, Any]) -> dict[str, Any]:
        """A list that takes the place of an array is one too."""
        return {
            name: np.array(value)
            if isinstance(value, list | tuple) and _is_plain_array(self._arguments[name])
            else value
            for name, value in data.items()
        }

    @property
    def log_prior(self) -> Callable[..., Any]:
        return jax.enable_x64()(self._total(self._literal, "latent"))

    @property
    def log_likelihood(self) -> Callable[..., Any]:
        @jax.enable_x64()
        def log_likelihood(params: Any, data: Any) -> jax.Array:
            own = data_tools.named_arrays(self.data)
            changed = {
                name: part
                for name, part in data.items()
                if any(own.get(k) is not x for k, x in data_tools.named_arrays(part, name).items())
            }
            if not changed:
                return self._total(self._literal, "observed", "factor")(params)
            arrays = data_tools.leaves(changed)

            def run(*arrays: Any) -> Any:
                remaining = iter(arrays)
                given = data_tools.map_leaves(lambda _: next(remaining), changed)
                return self._with(lambda: self._form() | given)

            with TRACING:
                recording = Recording(run, self._sites, arrays)
            return self._total(recording, "observed", "factor")(params, *arrays)

        return log_likelihood

    def _by_site(self, what: str, names: list[str]) -> Callable[..., Any] | None:
        function = self._literal.function([(what, name) for name in names])

        def by_site(params: Any, data: Any) -> dict[str, Any]:
            return dict(zip(names, function(params, *self._own_entries(data)), strict=True))

        return by_site if names else None

    def _description(self) -> Description:
        observed, values = self._names("observed"), self._fixed.observations
        constant = {
            name: array
            for name, array in data_tools.named_arrays(self.data).items()
            if not any(np.array_equal(array, seen) for seen in values.values())
        }

        def simulator(key: jax.Array, params: Any, data: Any) -> dict[str, Any]:
            run = functools.partial(self._run_on, self._examples, self._own_entries(data))
            return simulate(run, key, params, self._sites)

        return Description(
            observed=values,
            constant=constant,
            pointwise=self._by_site("log_prob", observed or self._names("factor")),
            derived=self._by_site("value", self._names("deterministic")),
            simulator=simulator if observed else None,
            dims={site.name: site.plates for site in self._sites},
        )
