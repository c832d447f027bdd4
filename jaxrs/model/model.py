"""The Model: supports, two log-densities and data."""

import functools
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrs.errors import ModelError
from jaxrs.model import data as data_tools
from jaxrs.model import readings
from jaxrs.model.broadcasting import check_broadcasting
from jaxrs.model.computation import Traced
from jaxrs.model.density import Density, Traces
from jaxrs.model.entries import Entries, Path, flat_name, replace_entries
from jaxrs.model.layout import Layout, Params
from jaxrs.model.lone_prior import keep_lone_prior
from jaxrs.model.numpy_functions import NumpyFunction
from jaxrs.model.precision import widen
from jaxrs.model.prior_mass import PriorCheck, check_prior
from jaxrs.model.program_cache import ProgramCache
from jaxrs.model.supports import Support
from jaxrs.model.tracing import abstract_params, blaming, result_shape, trace
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.internals import eval_jaxpr
from jaxrs.runtime.jaxprs import prune
from jaxrs.runtime.stamps import stamp

# What netCDF accepts as the name of a variable.
SAVABLE_NAME = re.compile(r"\w[^/\x00-\x1f\x7f]{0,200}(?<!\s)")
_PRIOR, _LIKELIHOOD = "log_prior(params)", "log_likelihood(params, data)"
DataOfMany = list[tuple[dict[str, np.ndarray], set[str]]]  # arrays, and which of them vary


class Simulation(NamedTuple):
    """Random arrays that are made on the host, for many draws at once."""

    names: list[str]
    shapes: list[Any]
    run: Callable[..., list[np.ndarray]]  # of a generator, the params, and a data set's own entries


class Description(NamedTuple):
    """What a model can tell a result about itself."""

    observed: dict[str, np.ndarray]
    constant: dict[str, np.ndarray]
    pointwise: Callable[..., Any] | None  # of (params, data)
    derived: Callable[..., Any] | None = None  # likewise
    simulator: Callable[..., Any] | Simulation | None = None  # of (key, params, data)
    dims: Mapping[str, list[str | None]] = {}
    coords: Mapping[str, np.ndarray] = {}
    # The same as `derived`, by a route of its own: of names, params and a data set's entries.
    library_derived: Callable[..., dict[str, np.ndarray]] | None = None
    hidden: Collection[str] = ()  # parameters and derived quantities that results leave out
    attrs: Mapping[str, str] = {}  # of every group
    keeps_scalars: Collection[str] = ()  # groups in which a lone number is given no axis


class Model:
    """A Bayesian model, or with no likelihood a bare density. It is immutable.

    Args:
        params: The support of each parameter, by name.
        log_prior: A function `log_prior(params)` that gives a scalar, on the parameters' own scale.
            It may lack its constant. jaxrs adds the Jacobians.
        log_likelihood: A function `log_likelihood(params, data)` that gives a scalar, or one value
            for each observation.
        data: Arrays, lists, columns or frames, alone or in nested dicts. They are copied.
        observed: The keys of `data` that go to ArviZ's `observed_data`. The rest go to
            `constant_data`. By default all of the data count as observed.

    Raises:
        ModelError: A support, a function or the data is at fault. The message says which.

    Examples:
        >>> from jax.scipy.stats import expon, poisson
        >>> jaxrs.Model(
        ...     params={"rate": jaxrs.positive()},
        ...     log_prior=lambda p: expon.logpdf(p["rate"]),
        ...     log_likelihood=lambda p, data: poisson.logpmf(data["y"], p["rate"]),
        ...     data={"y": [2, 0, 3]},
        ... )
        Model(params={rate: positive()}, data={y: (3,)})
    """

    __slots__ = (
        "__weakref__",
        "_data",
        "_functions",
        "_layout",
        "_observed",
        "_original",
        "_program_cache",
        "_traces",
        "_users_x64",
        "_varying",
    )
    _original: "Model"  # set only by `_snapshot`
    _traces: Traces  # likewise, or by a front end
    _varying: Entries  # set only by `_opened`

    def __init__(
        self,
        params: Mapping[str, Support],
        log_prior: Callable[..., Any],
        log_likelihood: Callable[..., Any] | None = None,
        data: Any = None,
        *,
        observed: str | Iterable[str] | None = None,
    ) -> None:
        self._layout, self._program_cache = build_layout(params), ProgramCache()
        if not callable(log_prior):
            raise ModelError("log_prior must be a function. For a flat prior, pass lambda p: 0.0.")
        if log_likelihood is not None and not callable(log_likelihood):
            raise ModelError("log_likelihood must be a function of (params, data), or None.")
        self._functions, self._users_x64 = (log_prior, log_likelihood), jax.enable_x64.value
        names = (observed,) if isinstance(observed, str) else observed
        self._observed = None if names is None else tuple(names)
        self._bind(data)

    def _bind(self, data: Any) -> None:
        self._data = data_tools.clean(data)
        if self.log_likelihood is None and data is not None:
            raise ModelError(
                "The model has data but no log_likelihood, so the data would be ignored. "
                "Pass log_likelihood=lambda params, data: ..., or leave the data out."
            )
        keys = list(self.data) if isinstance(self.data, dict) else []
        if unknown := [name for name in self._observed or () if name not in keys]:
            raise ModelError(f"observed names {unknown}, but the keys of data are {keys}.")
        self._check_broadcasting(self._trace(_LIKELIHOOD, self._terms))

    def _check_broadcasting(self, traced: Traced) -> None:
        jaxpr = prune(traced.closed, [0]).jaxpr
        check_broadcasting(jaxpr, len(self._layout.names), data_tools.name_arrays(self.data))

    def with_data(self, data: Any) -> "Model":
        """Make the same model on other data. Arrays of the same shapes reuse its compiled programs.

        Args:
            data: The new data, in the form of the old. For a model from NumPyro or PyMC, it is a
                dict of just the entries to be replaced.

        Raises:
            ModelError: The data are not valid, or do not suit the model.

        Examples:
            >>> log_likelihood = lambda p, y: -((y - p["mean"]) ** 2) / 2
            >>> model = jaxrs.Model({"mean": jaxrs.real()}, lambda p: 0.0, log_likelihood, [1.0])
            >>> model.with_data([2.0, 3.0]).data.tolist()
            [2.0, 3.0]
        """
        model = _restored(self._layout, self._functions, self._observed, None, self._users_x64)
        model._program_cache = self._program_cache
        model._bind(data)
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self._layout, self._functions, self._observed, self._data, self._users_x64
        return stamp(_restored, *parts)

    def _terms(self, params: Any, data: Any) -> list[Any]:
        with blaming(_PRIOR, self._layout):
            log_prior = self.log_prior(dict(params))
        if shape := result_shape("log_prior", log_prior):
            raise ModelError(
                f"log_prior must return a scalar; it returned shape {shape}. Call .sum() on each "
                "vector term before adding the terms together."
            )
        if self.log_likelihood is None:
            return [0.0, log_prior]
        terms = self._given_data(self.log_likelihood)(params, data)
        result_shape("log_likelihood", terms)
        return [terms, log_prior]

    def _given_data(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, less a `jax.jit` that would turn columns into arrays on the way in."""
        if isinstance(function, NumpyFunction):
            if self._examples:
                raise ModelError("A NumPy function takes one data set at a time.")
            return lambda *arguments: function(*arguments[:-1], readings.own(self._data))
        if isinstance(function, jax.stages.Wrapped) and readings.has_labels(self._data):
            return getattr(function, "__wrapped__", function)
        return function

    def _trace(
        self,
        name: str,
        function: Callable[..., Any],
        leading: Sequence[Any] = (),
        read: Callable[..., Traced] = readings.reusably,
    ) -> Traced:
        """`function(*leading, params, data)`."""

        examples = [np.asarray(array) for array in self._examples.values()]

        def tracer(present: Callable[[list[Any]], Any], arrays: list[np.ndarray]) -> Any:
            def flat(leading: Any, values: Any, varying: Any, arrays: Any) -> Any:
                data = replace_entries(
                    present(arrays), zip(self._examples, map(widen, varying), strict=True)
                )
                return function(*leading, self._layout.named(values), data)

            arguments = (leading, abstract_params(self._layout), examples, arrays)
            return trace(name, flat, self._layout, *arguments, users_x64=self._users_x64)[0]

        closed, arrays, _ = read(tracer, self._data)
        return Traced(closed, [*examples, *arrays], len(examples))

    @property
    def _examples(self) -> Entries:
        return getattr(self, "_varying", {})

    def _reduced(self) -> "Model":
        """What the automatic fit works on. It may lack parameters that are drawn afterwards."""
        return self

    def _unreduced(self) -> "Model":
        return self

    def _completions(self) -> list[Callable[..., Any] | Simulation]:
        """They draw those parameters, in turn, as simulators would."""
        return []

    def _as_given(self) -> Any:
        """The data in a form that `with_data` takes."""
        return readings.own(self._data)

    def _copy(self) -> "Model":
        model = object.__new__(type(self))
        for kind in type(self).__mro__[:-1]:
            for name in kind.__slots__:  # type: ignore[attr-defined]
                if name != "__weakref__" and hasattr(self, name):
                    setattr(model, name, getattr(self, name))
        return model

    def _opened(self, examples: Entries) -> "Model":
        """A copy whose traces take these entries of the data as their first operands."""
        model = self._copy()
        model._varying = examples
        return model

    def _snapshot(self) -> "Model":
        """A copy that keeps its functions as they are now, whatever globals they read."""
        if hasattr(self, "_traces"):
            return self
        model, trace = self._copy(), functools.partial(self._trace, _LIKELIHOOD, self._terms)
        plainly = functools.partial(trace, read=readings.plainly)
        reusable, plain = trace().in_stable_forms(), plainly()
        model._traces = Traces(plain, plain.in_stable_forms(), reusable, plainly)
        model._original = self
        return model

    def _checked_entry(self, path: Path, values: np.ndarray) -> np.ndarray:
        """Values of any shape for that entry, as `with_data` would check and hold them."""
        return data_tools.plain(data_tools.clean(np.asarray(values)))

    def _all_that_it_computes(self) -> Traced:
        return self._trace(_LIKELIHOOD, self._terms)

    def _data_of_many(self, entries: Entries, opened: "Model | None") -> DataOfMany:
        """Observed and constant data, where `entries` hold those of all the data sets."""
        varying, own = {flat_name(path): x for path, x in entries.items()}, self._description()
        return [
            ({k: varying.get(k, x) for k, x in group.items()}, set(varying))
            for group in (own.observed, own.constant)
        ]

    def _density(self) -> Density:
        return Density.of(
            self._layout, self._snapshot()._traces, self._program_cache, self._density
        )

    def _description(self) -> Description:
        observed, constant = self.data, {}
        if self._observed is not None:
            constant = {key: part for key, part in observed.items() if key not in self._observed}
            observed = {key: part for key, part in observed.items() if key in self._observed}
        groups = map(data_tools.name_arrays, (observed, constant))
        return Description(next(groups), next(groups), self.log_likelihood)

    def _check_prior(self, density: Density, params: Params) -> PriorCheck:
        """`params` is a draw from the `density` that was fitted."""
        density, row = density.whole or density, np.hstack(list(map(np.ravel, params.values())))
        check = check_prior(density, row)
        if check.status in ("normalized", "improper"):
            return check
        if self.log_likelihood is None:
            return check._replace(fault="log_prior is the whole density")
        closed, data, _ = density.traces.plain

        def terms(values: list[jax.Array], data: list[jax.Array]) -> list[Any]:
            return [0.0, *eval_jaxpr(prune(closed, [1]).jaxpr, closed.consts, *values, *data)]

        traced = Traced(
            trace(_PRIOR, terms, self._layout, abstract_params(self._layout), data)[0], data
        )
        return check._replace(identifier=keep_lone_prior(self._layout, traced, row, False))

    def _prior_may_vary(self, opened: "Model | None") -> bool:
        """From one data set to another."""
        return False

    def _describe_evidence(self, density: Density, row: np.ndarray) -> dict[str, str]:
        """What a result must record for `compare_evidence`. `row` is a draw from the `density`."""
        return self._check_prior(density, density.layout.from_rows(row)).attrs

    def _pointwise(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` as the density has it, with a term for each observation."""
        if not isinstance(function, NumpyFunction):
            return self._traced_terms if hasattr(self, "_original") else function
        # Only a call can show how many terms a NumPy function gives.
        layout, data = self._layout, readings.own(self._data)
        points = np.random.default_rng(0).normal(size=(16, layout.dimension))
        rows = Program(jax.vmap(lambda x: layout.to_row(layout.constrain(x)[0])), Use.BRIEF)(points)
        trials = (data_tools.map_leaves(lambda x: x[()], layout.from_rows(row)) for row in rows)
        return function.pointwise((params, data) for params in trials)

    def _traced_terms(self, params: Any, _: Any) -> jax.Array:
        closed, data, _ = self._traces.plain
        return eval_jaxpr(closed.jaxpr, closed.consts, *params.values(), *data)[0]

    @property
    def params(self) -> dict[str, Support]:
        """The support of each parameter, by name."""

        return dict(zip(self._layout.names, self._layout.supports, strict=True))

    @property
    def log_prior(self) -> Callable[..., Any]:
        """The function that was given as the log-prior."""

        return self._functions[0]

    @property
    def log_likelihood(self) -> Callable[..., Any] | None:
        """The function that was given as the log-likelihood, if any."""

        return self._functions[1]

    @property
    def data(self) -> Any:
        """The model's own copy of its data, as read-only NumPy arrays."""
        return data_tools.plain(self._data)

    def __repr__(self) -> str:
        params = ", ".join(f"{name}: {support}" for name, support in self.params.items())
        arrays = data_tools.name_arrays(self.data)
        data = ", ".join(f"{name}: {array.shape}" for name, array in arrays.items())
        return f"Model(params={{{params}}}" + (f", data={{{data}}})" if data else ")")


def _restored(layout: Layout, functions: Any, observed: Any, data: Any, users_x64: bool) -> Model:
    model = object.__new__(Model)
    model._layout, model._program_cache, model._users_x64 = layout, ProgramCache(), users_x64
    model._functions, model._observed, model._data = functions, observed, data
    return model


def build_layout(params: Any) -> Layout:
    if not isinstance(params, Mapping) or not params:
        raise ModelError(
            f'params must be a dict of supports, such as {{"mu": jaxrs.real()}}; got {params!r}.'
        )
    for name, support in params.items():
        if not isinstance(support, Support):
            raise ModelError(
                f"params[{name!r}] must be a support such as jaxrs.real() or jaxrs.positive(3), "
                f"with the parentheses; got {support!r}."
            )
    reserved = {"chain", "draw"}
    reserved |= {f"{name}_dim_{i}" for name, s in params.items() for i in range(len(s.shape))}
    for name in params:
        if not isinstance(name, str) or not SAVABLE_NAME.fullmatch(name):
            raise ModelError(
                f"netCDF cannot save a parameter named {name!r}. Use a string that starts with a "
                "letter, digit or underscore and has no '/' and no trailing space."
            )
        if name in reserved:
            raise ModelError(f"ArviZ uses {name!r} to name a dimension. Rename that parameter.")
    return Layout(tuple(params), tuple(params.values()))
