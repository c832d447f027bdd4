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
from jaxrs.frontends.numpyro_models.latents import find_latent_support
from jaxrs.frontends.numpyro_models.sites import find_sites, recorded, simulate
from jaxrs.frontends.recorded.model import RecordedModel
from jaxrs.frontends.recorded.sites import Recording, Site
from jaxrs.model import data as data_tools
from jaxrs.model import readings
from jaxrs.model.entries import Path, replace_entries
from jaxrs.model.labelled import is_labelled
from jaxrs.model.layout import Params
from jaxrs.model.model import Model
from jaxrs.model.precision import widen
from jaxrs.model.program_cache import ProgramCache
from jaxrs.model.supports import Support
from jaxrs.model.tracing import TRACING, abstract_key, abstract_params, blaming, trace
from jaxrs.model.wording import NUMPYRO
from jaxrs.runtime.arrays import freeze
from jaxrs.runtime.internals import ClosedJaxpr, convert_arrays_by_precision, eval_jaxpr
from jaxrs.runtime.stamps import stamp

Call = Callable[[dict[str, Any]], Any]  # runs the model function on arguments given by name
_NAME = "The NumPyro model"


def from_numpyro(fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """Make a `Model` from a NumPyro function and its arguments.

    Its latent sites are the parameters, and its arguments that hold arrays are the data. Results
    also hold its deterministic sites, and name their dimensions after its plates.

    Args:
        fn: The NumPyro model.
        *args: Its arguments, as `MCMC.run` would take them.
        **kwargs: Its keyword arguments.

    Raises:
        ModelError: NumPyro is not installed, or jaxrs cannot use a site. The message names it.

    Examples:
        >>> import numpyro, numpyro.distributions as dist
        >>> def coin(heads):
        ...     chance = numpyro.sample("chance", dist.Beta(2, 2))
        ...     numpyro.sample("heads", dist.Binomial(10, chance), obs=heads)
        >>> list(jaxrs.from_numpyro(coin, heads=7).params)
        ['chance']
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
    return NumPyroModel(functools.partial(_called, fn, named), arguments, jax.enable_x64.value)


def _called(fn: Callable[..., Any], named: dict[str, Any], arguments: dict[str, Any]) -> object:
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


def _frozen(item: Any) -> Any:
    """A copy that no one else can change."""
    return freeze(item) if type(item) is np.ndarray and item.dtype.kind in "biuf" else _copied(item)


def _copied(item: Any) -> Any:
    """A copy that the model may change at will."""
    return copy.deepcopy(item) if isinstance(item, np.ndarray) or is_labelled(item) else item


def _widened(item: Any) -> Any:
    """Under a trace. Only an array of float32 becomes JAX's, and no other is copied."""
    return widen(item) if type(item) is np.ndarray or isinstance(item, jax.Array) else _copied(item)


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


class NumPyroModel(RecordedModel):
    """The function is traced on its arguments just as they are, which is what it means.

    It is also traced with its plain arrays as inputs, if it can be, so that other data can share
    the compiled programs. That trace is used only for as long as it agrees with the first.
    """

    __slots__ = ("_call", "_form", "_prepare", "_simulation")

    def __init__(
        self,
        call: Call,
        arguments: dict[str, Any],
        users_x64: bool,
        like: "NumPyroModel | None" = None,
    ) -> None:
        self._call, self._users_x64, self._wording = call, users_x64, NUMPYRO
        self._program_cache = like._program_cache if like else ProgramCache()
        self._arguments = data_tools.map_leaves(_frozen, arguments)
        self._data = _data_among(self._arguments)
        convert_arrays_by_precision()
        with TRACING, jax.enable_x64():
            self._read(self._record())
            if arrays := list(filter(_is_plain_array, data_tools.leaves(self._arguments))):
                # It may well use NumPy on its arguments.
                with contextlib.suppress(ModelError), blaming(_NAME):
                    reusable = recorded(self._on_arrays, self._sites, arrays, users_x64)
                    self._traces = self._traces._replace(reusable=self._terms_of(reusable))
            self._simulation = self._trace_simulation()
        self._check_broadcasting(self._traces.reusable)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = data_tools.map_leaves(_on_host, self._arguments)
        return stamp(NumPyroModel, self._call, arguments, self._users_x64)

    def _run_on(self, paths: Iterable[Path] = (), arrays: Iterable[Any] = ()) -> object:
        given = data_tools.map_leaves(self._prepare, self._arguments) | self._form()
        return self._call(replace_entries(given, zip(paths, map(widen, arrays), strict=True)))

    def _on_arrays(self, *arrays: Any) -> object:
        remaining = map(widen, arrays)

        def given(item: Any) -> Any:
            return next(remaining) if _is_plain_array(item) else _widened(item)

        return self._call(data_tools.map_leaves(given, self._arguments))

    def _record(self) -> Recording:
        """A function that writes to its arguments, or uses NumPy on float32, gets plain copies.
        What NumPyro itself cannot run, such as `slope * series`, is tried on stand-ins."""
        errors: list[ModelError] = []
        ways: list[tuple[Callable[[Any], Any], Callable[[], dict[str, Any]]]]
        ways = [(_widened, dict), (_copied, dict)]
        ways += [(_widened, form) for form in readings.as_constants(self._data)]
        for self._prepare, self._form in ways:
            try:
                with blaming(_NAME):
                    self._sites = find_sites(self._run_on)
                    literal = recorded(self._run_on, self._sites, [], self._users_x64)
                break
            except ModelError as error:
                errors.append(error)
                if readings.is_refusal(error) and self._prepare is _copied:
                    raise
        else:
            raise next(filter(readings.is_refusal, errors), errors[1])
        if not self._names("latent"):
            raise ModelError("The NumPyro model has no latent site, so there is nothing to draw.")
        return literal

    def _support(self, site: Site) -> Support:
        return find_latent_support(site, self._sites, self._fixed, self._program_cache)

    def _recorded_on(self, paths: Iterable[Path], arrays: list[Any]) -> Recording:
        with blaming(_NAME):
            return recorded(
                lambda *given: self._run_on(paths, given), self._sites, arrays, self._users_x64
            )

    def _recorded_with(self, changed: dict[str, Any]) -> Recording:
        def run(*arrays: Any) -> Any:
            remaining, own = (
                map(widen, arrays),
                data_tools.map_leaves(self._prepare, self._arguments),
            )
            given = data_tools.map_leaves(lambda _: next(remaining), changed)
            return self._call(own | self._form() | given)

        return recorded(run, self._sites, data_tools.leaves(changed), self._users_x64)

    def _trace_simulation(self) -> ClosedJaxpr | ModelError:
        """Now, while the function's globals are those that its density was traced with."""
        names = self._names("observed")

        def flat(key: jax.Array, values: list[jax.Array], arrays: list[jax.Array]) -> list[Any]:
            run = functools.partial(self._run_on, self._examples, arrays)
            return list(simulate(run, key, self._layout.named(values), names).values())

        arguments = abstract_key(), abstract_params(self._layout), list(self._examples.values())
        try:
            name, x64 = "The simulation of the NumPyro model", self._users_x64
            return trace(name, flat, self._layout, *arguments, users_x64=x64)[0]
        except ModelError as error:  # which matters only if predictions are asked for
            return error

    def _simulator(self, names: list[str]) -> Callable[..., Any]:
        def simulator(key: jax.Array, params: Params, data: Any) -> dict[str, jax.Array]:
            closed = self._trace_simulation() if self._examples else self._simulation
            if isinstance(closed, ModelError):
                raise closed
            inputs = key, *params.values(), *self._own_entries(data)
            return dict(zip(names, eval_jaxpr(closed.jaxpr, closed.consts, *inputs), strict=True))

        return simulator

    def with_data(self, data: Any) -> Model:
        """The same function, with some of its arguments replaced by name."""
        self._require_keys(data, "the arguments that from_numpyro was given")
        return NumPyroModel(
            self._call, self._arguments | self._like_given(data), self._users_x64, self
        )

    def _like_given(self, data: Mapping[str, Any]) -> dict[str, Any]:
        """A list that takes the place of an array is one too."""
        return {
            name: np.array(value)
            if isinstance(value, list | tuple) and _is_plain_array(self._arguments[name])
            else value
            for name, value in data.items()
        }
