"""`from_pymc`."""

import contextlib
import functools
import importlib.util
from collections.abc import Callable, Container, Iterable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.errors import ModelError
from jaxrs.frontends.pymc_models.evaluation import GraphEvaluator, find_outermost_checks
from jaxrs.frontends.pymc_models.graphs import Graphs, blaming_site
from jaxrs.frontends.pymc_models.operations import kind
from jaxrs.frontends.pymc_models.own_functions import OwnFunctions
from jaxrs.frontends.pymc_models.settings import in_python
from jaxrs.frontends.recorded.model import RecordedModel
from jaxrs.frontends.recorded.sites import Output, Recording, Site
from jaxrs.frontends.recorded.supports import CovarianceFactor, Mapped, stacked
from jaxrs.model import data as data_tools
from jaxrs.model.computation import Traced, fingerprint
from jaxrs.model.density import Density
from jaxrs.model.entries import Path
from jaxrs.model.layout import Params
from jaxrs.model.model import Description, Model, Simulation
from jaxrs.model.program_cache import ProgramCache
from jaxrs.model.supports import Support, ordered, simplex
from jaxrs.model.wording import BAMBI, PYMC
from jaxrs.runtime.internals import eval_jaxpr
from jaxrs.runtime.stamps import stamp

if TYPE_CHECKING:
    import pymc

_VECTORS: dict[str, Callable[[int], Support]] = {
    "simplex": simplex,
    "ordered": ordered,
    "covariance": lambda size: CovarianceFactor((size,)),
}


def from_pymc(model: Any = None) -> Model:
    """Make a `Model` from a PyMC model.

    Its free variables are the parameters, on their own scale, and its `pm.Data` are the data, as
    they are now. Results also hold its deterministics, and have its `dims` and `coords`.

    Args:
        model: The PyMC model. By default it is the one whose `with` block is open.

    Raises:
        ModelError: PyMC is not installed, or jaxrs cannot use a variable. The message names it.

    Examples:
        >>> import pymc as pm
        >>> with pm.Model():
        ...     heads = pm.Binomial("heads", 10, pm.Beta("chance", 2, 2), observed=7)
        ...     model = jaxrs.from_pymc()
        >>> list(model.params)
        ['chance']
    """
    if importlib.util.find_spec("pymc") is None:
        raise ModelError("from_pymc needs PyMC. Install it with: pip install pymc")
    import pymc

    model = pymc.Model.get_context(error_if_none=False) if model is None else model
    if not is_pymc_model(model):
        raise ModelError(
            "from_pymc takes a pm.Model, or is called inside its `with` block; got "
            f"{type(model).__name__}. For a Bambi model, use from_bambi."
        )
    if _has_centred_design(model):
        raise ModelError(
            "Bambi has built this model with centred predictors, so its Intercept is not the one "
            "that Bambi's fit reports and its predict expects. Pass the Bambi model itself to "
            "jaxrs.sample, or to jaxrs.from_bambi."
        )
    with in_python():
        graphs = Graphs(model)
    return PyMCModel(graphs, graphs.settings)


def is_pymc_model(item: Any) -> bool:
    import pymc

    return isinstance(item, pymc.model.core.Model.__mro__[:-1])


def _has_centred_design(model: "pymc.Model") -> bool:
    """A model keeps no link to the Bambi model that built it, but it has Bambi's row dimension."""
    from pytensor.graph.traversal import applys_between, graph_inputs

    if "__obs__" not in model.coords:
        return False
    products = (x for x in applys_between([], model.observed_RVs) if kind(x) == "Dot")
    constants = (x for node in products for x in graph_inputs(node.inputs[:1]))
    designs = (x for x in (getattr(c, "data", np.empty(0)) for c in constants) if x.ndim == 2)
    return any((abs(x.mean(axis=0)) <= 1e-5 * x.std(axis=0)).all() for x in designs)


class PyMCModel(RecordedModel):
    """`settings` are the values of the graphs' data, lengths and other shared variables."""

    __slots__ = ("_graphs", "_own", "_settings")

    def __init__(self, graphs: Graphs, settings: dict[Any, Any], like: "PyMCModel | None" = None):
        self._graphs, self._settings = graphs, settings
        self._users_x64 = like._users_x64 if like else jax.enable_x64.value
        self._wording = BAMBI if graphs.attrs.get("modeling_interface") == "bambi" else PYMC
        self._program_cache = like._program_cache if like else ProgramCache()
        self._own: OwnFunctions = like._own if like else OwnFunctions(graphs)
        self._arguments = {name: settings[x] for name, x in graphs.data.items()}
        self._data = {
            k: data_tools.with_infinities(x, f"data[{k!r}]") for k, x in self._arguments.items()
        }
        with in_python(), jax.enable_x64():
            self._sites = [self._shaped(site) for site in graphs.sites]
            self._read(self._recorded_on([], []))
        self._check_broadcasting(self._traces.plain)

    def __reduce__(self) -> tuple[Any, ...]:
        return stamp(PyMCModel, self._graphs, self._settings)

    def _shaped(self, site: Site) -> Site:
        if (shape := self._graphs.rewritten.get(("shape", site.name))) is None:
            return site
        with blaming_site(site):
            return site._replace(shape=tuple(GraphEvaluator(self._settings)(shape).tolist()))

    def _with_entries(self, paths: Iterable[Path], arrays: Iterable[Any]) -> dict[Any, Any]:
        inputs = (self._graphs.data[name] for name, *_ in paths)
        return self._settings | dict(zip(inputs, arrays, strict=True))

    def _recorded_on(self, paths: Iterable[Path], arrays: list[Any]) -> Recording:
        graphs = self._graphs.rewritten
        checks = find_outermost_checks(x for name, x in graphs.items() if name[0] == "log_prob")

        def outputs(params: Params, *arrays: Any) -> dict[Output, Any]:
            values = {x: params[name] for name, x in self._graphs.values.items()}
            known, found = self._with_entries(paths, arrays) | values, {}
            for_density, for_results = (
                GraphEvaluator(known, checks),
                GraphEvaluator(known, same_signs=True),
            )
            for site in self._sites:
                evaluate = for_results if site.kind == "deterministic" else for_density
                with blaming_site(site):
                    for what in ("low", "high", "log_prob", "value"):
                        if (name := (what, site.name)) in graphs:
                            dtype = None if what == "value" else float
                            found[name] = jnp.asarray(evaluate(graphs[name]), dtype)
                found["counted", site.name] = jnp.asarray(True)
            return found

        with in_python():
            return Recording(outputs, self._sites, arrays)

    def _support(self, site: Site) -> Support:
        limits, kind = self._fixed.limits(site), site.constraint.kind
        if kind == "integer":
            return limits.integers(site)
        if kind == "interval":
            return self._program_cache.get(fingerprint(limits.facts), lambda: limits.between(site))
        if kind != "mapped":
            return stacked(_VECTORS[kind], site.shape)
        if limits.moving:
            raise site.refusal("it has moving limits and a further transform. Drop one of them.")
        with blaming_site(site):
            return self._mapped(site)

    def _mapped(self, site: Site) -> Support:
        def traced(given: Any, like: Any, *wanted: str) -> Any:
            def function(x: jax.Array) -> list[Any]:
                evaluate = GraphEvaluator(self._settings | {given: x})
                return [evaluate(self._graphs.rewritten[what, site.name]) for what in wanted]

            return jax.make_jaxpr(function)(like)

        forward = traced(self._graphs.values[site.name], np.zeros(site.shape), "forward")
        free = np.zeros(forward.out_avals[0].shape)
        backward = traced(self._graphs.coordinates[site.name], free, "backward", "log_jacobian")
        there, back = (
            functools.partial(eval_jaxpr, x.jaxpr, x.consts) for x in (forward, backward)
        )
        name, is_linear = site.constraint.transform.name, site.constraint.is_linear
        return self._program_cache.get(
            fingerprint([name, is_linear, site.shape, *Traced(backward).parted()]),
            lambda: Mapped(name, site.shape, free.shape, there, back, is_linear),
        )

    def _imputed(self) -> list[str]:
        return self._graphs.imputed

    def _density(self) -> Density:
        for refusal in self._graphs.refusals.values():
            raise refusal
        return super()._density()

    def _reduced(self) -> Model:
        model = super()._reduced()
        for name in self._graphs.refusals.keys() & set(model._layout.names):
            raise self._graphs.refusals[name]
        return model

    def _filled(
        self, params: dict[str, np.ndarray], leading: tuple[int, ...] = ()
    ) -> dict[str, np.ndarray]:
        """With stand-ins for the imputed values, on which nothing that is wanted depends."""
        likes = self._literal.stand_ins
        return {k: np.ones(leading + x.shape, x.dtype) for k, x in likes.items()} | params

    def _library_density(self, params: dict[str, np.ndarray], left_out: Container[str] = ()) -> Any:  # type: ignore[override]
        return self._own.log_density(self._settings, self._filled(params), left_out)

    def _simulator(self, names: list[str]) -> Simulation:
        def simulate(rng: Any, params: dict[str, np.ndarray], varying: Any) -> list[np.ndarray]:
            settings = self._with_entries(self._examples, varying)
            params = self._filled(params, (len(next(iter(params.values()))),))
            return self._own.new_values(names, settings, params, rng)

        shapes = {site.name: site.shape for site in self._sites}
        likes = [
            jax.ShapeDtypeStruct(shapes[x], self._graphs.outputs["new", x].dtype) for x in names
        ]
        return Simulation(names, likes, simulate)

    def _deterministics(
        self, names: list[str], params: dict[str, np.ndarray], varying: Any
    ) -> dict[str, np.ndarray]:
        settings = self._with_entries(self._examples, varying)
        with contextlib.suppress(ModelError):  # an operation may have a JAX form and no other
            return dict(zip(names, self._own.deterministics(names, settings, params), strict=True))
        return {}

    def _constants(
        self, data: dict[str, np.ndarray], observed: dict[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """PyMC draws afresh from the prior whatever rests on a constant that it finds changed."""
        return {name: data[name] for name in self._graphs.constants}

    def _description(self) -> Description:
        import pymc

        graphs, general = self._graphs, super()._description()
        return general._replace(
            constant=self._constants(self._arguments, {}),
            dims=graphs.dims | {site.name: site.plates for site in self._sites},
            coords=graphs.coords,
            library_derived=self._deterministics,
            hidden=graphs.hidden,
            attrs=graphs.attrs,
            keeps_scalars=["constant_data"] + ["observed_data"] * (pymc.__version__[:2] != "5."),
        )

    def _checked_entry(self, path: Path, values: np.ndarray) -> np.ndarray:
        name, dtype = f"data[{path[0]!r}]", np.dtype(self._graphs.data[path[0]].dtype)
        given = data_tools.plain(data_tools.with_infinities(values, name))
        with np.errstate(all="ignore"):
            held = given.astype(dtype)
        if dtype.kind != "f" and (held != given).any():
            raise ModelError(
                f"{name} must hold {dtype}, as it does in the model; it has the value "
                f"{given[held != given].flat[0]}. Or build the model on data of that type."
            )
        return data_tools.plain(data_tools.with_infinities(held, name))

    def with_data(self, data: Any) -> Model:
        """The same model, with some of its `pm.Data` replaced by name."""
        self._require_keys(data, "the model's pm.Data")
        graphs, settings = self._graphs, dict(self._settings)
        for name, given in data.items():
            variable = graphs.data[name]
            array = settings[variable] = self._checked_entry((name,), given).astype(variable.dtype)
            if array.ndim != variable.ndim:
                raise ModelError(
                    f"data[{name!r}] must have {variable.ndim} axes, as it does in the model; it "
                    f"has {array.ndim}."
                )
            for dim, length in zip(graphs.dims.get(name, ()), array.shape, strict=False):
                if dim in graphs.lengths:
                    settings[graphs.lengths[dim]] = np.asarray(length, graphs.lengths[dim].dtype)
        return PyMCModel(graphs, settings, self)
