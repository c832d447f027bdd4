"""A PyMC model as PyTensor graphs of its variables and its data. They share no state with it."""

import functools
from collections.abc import Container, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrs.errors import JaxrsError, ModelError
from jaxrs.frontends.pymc_models import imputation, sparse
from jaxrs.frontends.pymc_models.callbacks import UnsupportedError
from jaxrs.frontends.pymc_models.constraints import (
    Constraint,
    check_prior,
    correct_lkj_constant,
    find_constraint,
    trust_zero_sum,
)
from jaxrs.frontends.pymc_models.guards import remove_guards
from jaxrs.frontends.recorded.sites import Output, Site
from jaxrs.model.prior_mass import PriorCheck
from jaxrs.model.tracing import blaming

if TYPE_CHECKING:
    import pymc
    from pytensor.graph import Variable

_NEEDLESS_REWRITES = (
    "fusion inplace BlasOpt cxx_only jax_shape_parameter_as_tuple "
    "jax_blockwise_unbatched_scalar_inputs".split()
)
_WRONG_REWRITES = (
    # These two put a mask along the last axes, where it belongs on the first.
    "jax_boolean_indexing_set_or_inc",
    "jax_boolean_indexing_sum",
    "local_replace_AdvancedSubtensor",  # it fails on an index that is a scalar
)


@contextmanager
def blaming_site(site: Site) -> Iterator[None]:
    try:
        yield
    except JaxrsError:
        raise
    except UnsupportedError as error:
        raise site.refusal(str(error)) from error.__cause__
    except Exception as error:
        raise site.refusal(f"it raised {type(error).__name__}: {error}") from error


def _with_observed_once(model: "pymc.Model") -> "pymc.Model":
    """PyMC 5's `sample_posterior_predictive` adds whatever it has drawn to the model's own list."""
    view = object.__new__(type(model))
    observed = [x for x in dict.fromkeys(model.observed_RVs) if x in model.rvs_to_values]
    vars(view).update(vars(model), observed_RVs=observed)
    return view


def _site(model: "pymc.Model", variable: Any, kind: str) -> Site:
    from pytensor.tensor import TensorType

    dims = list(model.named_vars_to_dims.get(variable.name, ()))
    plates = [None if dim in dims[:axis] else dim for axis, dim in enumerate(dims)]
    site = Site(variable.name, kind, (), plates, noun="variable")
    if not isinstance(variable.type, TensorType):
        raise site.refusal("it is not a plain tensor. Use pymc's distributions, not pymc.dims'.")
    if "Minibatch" in type(getattr(variable.owner, "op", None)).__name__:
        raise site.refusal("it subsamples, and exact draws need all the data. Drop total_size.")
    if kind == "factor":
        fault = f"the Potential {site.name!r} need not be a normalised density"
        return site._replace(prior=PriorCheck("unnormalized", fault))
    if kind == "latent":
        transform = model.rvs_to_transforms[variable]
        return site._replace(prior=check_prior(variable, transform, set(model.basic_RVs)))
    return site


class Graphs:
    """`outputs` are named as a recording's. They also hold, for a free or observed variable, its
    "shape", a "new" draw, and PyMC's "own" terms; and the maps of a transform."""

    def __init__(self, model: "pymc.Model", unreported: Container[str] = ()) -> None:
        from pymc.backends.arviz import find_constants
        from pytensor.compile import SharedVariable
        from pytensor.graph.replace import clone_replace
        from pytensor.graph.traversal import graph_inputs
        from pytensor.tensor.random.type import RandomType

        model = _with_observed_once(model)
        if not model.free_RVs:
            raise ModelError("The PyMC model has no free variable, so there is nothing to draw.")
        kinds = {"latent": model.free_RVs, "observed": model.observed_RVs}
        reported = [x for x in model.deterministics if x.name not in unreported]
        kinds |= {"factor": model.potentials, "deterministic": reported}
        self.sites = [_site(model, x, kind) for kind, members in kinds.items() for x in members]
        self.values = {x.name: x.type(x.name) for x in model.free_RVs}
        self.coordinates: dict[str, Any] = {}  # the inputs of the transforms' maps
        self.imputed = [
            x.name for x in model.free_RVs if imputation.can_be_drawn_afterwards(model, x)
        ]
        self.refusals: dict[str, ModelError] = {}  # of those, should they have to be fitted
        self.hidden: set[str] = set()  # from results
        self.attrs: dict[str, str] = {}
        outputs = self._of_transforms(model) | self._of_densities(model, reported)
        outputs |= self._of_draws(model)

        shared = [*graph_inputs(outputs.values()), *model.data_vars, *model.dim_lengths.values()]
        inputs: Any = {x: x.type(x.name) for x in shared if isinstance(x, SharedVariable)}
        replaced = clone_replace(remove_guards(list(outputs.values())), inputs)
        self.outputs: dict[Output, Any] = dict(zip(outputs, replaced, strict=True))
        self.generators = [x for x in inputs.values() if isinstance(x.type, RandomType)]
        self.settings = {x: s.get_value() for s, x in inputs.items() if x not in self.generators}
        dense = [x for x in model.data_vars if x in inputs and not sparse.is_sparse(x)]
        self.data = {x.name: inputs[x] for x in dense}
        self.constants = [name for name in find_constants(model) if name in self.data]
        self.lengths = {dim: inputs[x] for dim, x in model.dim_lengths.items() if x in inputs}
        self.dims = {name: list(dims) for name, dims in model.named_vars_to_dims.items()}
        self.coords = {dim: _labels(x) for dim, x in model.coords.items() if x is not None}

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "rewritten"}

    def value_of(self, name: str) -> Any:
        return self.values[name] if name in self.values else self.outputs["value", name]

    def report_as(self, name: str, value: Any, dims: list[str], new_name: str) -> None:
        """Results give `value` under `name`. What had that name is renamed, and hidden."""

        def renamed(old: str) -> str:
            return new_name if old == name else old

        for table in ("values", "value_variables", "coordinates", "dims"):
            setattr(self, table, {renamed(k): x for k, x in getattr(self, table).items()})
        self.outputs = {(what, renamed(k)): x for (what, k), x in self.outputs.items()}
        self.sites = [site._replace(name=renamed(site.name)) for site in self.sites]
        self.sites.append(Site(name, "deterministic", (), [*dims], noun="variable"))
        self.outputs["value", name], self.dims[name] = value, dims
        self.hidden.add(new_name)

    def _given_values(self, model: "pymc.Model", graphs: dict[Output, Any]) -> dict[Output, Any]:
        from pymc.logprob.utils import replace_rvs_by_values
        from pytensor.tensor import as_tensor

        tensors = list(map(as_tensor, graphs.values()))
        replaced = replace_rvs_by_values(tensors, rvs_to_values=self._values_of(model))
        return dict(zip(graphs, replaced, strict=True))

    def _values_of(self, model: "pymc.Model") -> dict[Any, Any]:
        free = {x: self.values[x.name] for x in model.free_RVs}
        return free | {x: model.rvs_to_values[x] for x in model.observed_RVs}

    def _of_transforms(self, model: "pymc.Model") -> dict[Output, Any]:
        found: dict[Output, Any] = {}
        for place, variable in enumerate(model.free_RVs):
            site, transform = self.sites[place], model.rvs_to_transforms[variable]
            name, inputs = site.name, variable.owner.inputs
            with blaming_site(site):
                constraint = self._constraint(site, variable, model)
                self.sites[place] = site._replace(constraint=constraint._replace(low=0, high=0))
                ends = {"low": constraint.low, "high": constraint.high}
                found |= {(end, name): x for end, x in ends.items() if x is not None}
                if (maps := constraint.transform) is not None:
                    found["forward", name] = maps.forward(self.values[name], *inputs)
                    free = self.coordinates[name] = found["forward", name].type()
                    found["backward", name] = maps.backward(free, *inputs)
                    found["log_jacobian", name] = maps.log_jac_det(free, *inputs)
                if transform is not None:
                    found["transformed", name] = transform.forward(self.values[name], *inputs)
        return self._given_values(model, found)

    def _constraint(self, site: Site, variable: Any, model: "pymc.Model") -> Constraint:
        transform = model.rvs_to_transforms[variable]
        try:
            return find_constraint(site, variable, transform, set(model.basic_RVs))
        except ModelError as refusal:
            if site.name not in self.imputed:
                raise
            self.refusals[site.name] = refusal
            return Constraint("interval" if variable.dtype.startswith("float") else "integer")

    def _of_densities(
        self, model: "pymc.Model", deterministics: "list[Variable]"
    ) -> dict[Output, Any]:
        from pymc import logp
        from pymc.logprob.basic import conditional_logp

        values, sites = self._values_of(model), {site.name: site for site in self.sites}
        try:
            terms = conditional_logp(values, warn_rvs=False)
        except Exception:
            for variable, value in values.items():
                with blaming_site(sites[variable.name]):
                    logp(variable, value, warn_rvs=False)
            raise
        terms = {value: correct_lkj_constant(x, terms[value]) for x, value in values.items()}
        for x in model.free_RVs:
            terms[values[x]] = trust_zero_sum(x, model.rvs_to_transforms[x], terms[values[x]])
        found = {("log_prob", x.name): x for x in model.potentials}
        found |= {("value", x.name): x for x in deterministics}
        found = self._given_values(model, found)
        found |= {("log_prob", x.name): terms[value] for x, value in values.items()}
        for x in model.observed_RVs:
            term = imputation.drop_missing_values(terms[values[x]], x, values)
            found |= {("log_prob", x.name): term, ("value", x.name): values[x]}
        for name in self.imputed:
            checks = imputation.collect_parameter_checks(found["log_prob", name], self.values[name])
            if checks is not None:
                self.sites.append(Site(f"checks of {name}", "factor", (), [], noun="variable"))
                found["log_prob", self.sites[-1].name] = checks
        self.value_variables = {x.name: model.rvs_to_values[x] for x in model.free_RVs}
        variables = model.basic_RVs + model.potentials
        with blaming("PyMC's own model.logp()"):
            own = model.logp(variables, jacobian=False, sum=False)
        pairs = zip(variables, own, strict=True)
        return found | {("own", x.name): correct_lkj_constant(x, term) for x, term in pairs}

    def _of_draws(self, model: "pymc.Model") -> dict[Output, Any]:
        """A new observation sees the new values of those before it."""
        from pymc.logprob.utils import replace_rvs_by_values

        found: dict[Output, Any] = {}
        free = {x: self.values[x.name] for x in model.free_RVs}
        groups = [model.observed_RVs] + [[model[name]] for name in self.imputed]
        for group in groups:
            known = free if group is model.observed_RVs else self._values_of(model)
            others = {x: value for x, value in known.items() if x not in group}
            new = replace_rvs_by_values(list(group), rvs_to_values=others) if group else []
            found |= {("new", x.name): draw for x, draw in zip(group, new, strict=True)}
        return found | {("shape", x.name): imputation.shape_of(x) for x in model.basic_RVs}

    @functools.cached_property
    def precision(self) -> type[np.floating]:
        """The narrowest float in which PyMC works on the parameters. jaxrs widens them all."""
        from pytensor.graph.traversal import toposort

        varying = {*self.values.values(), *self.value_variables.values()}
        graphs = [x for (what, _), x in self.outputs.items() if what in ("own", "value")]
        for node in toposort(graphs):
            if not varying.isdisjoint(node.inputs):
                varying.update(node.outputs)
        is_narrow = any(getattr(x, "dtype", "") == "float32" for x in varying)
        return np.float32 if is_narrow else np.float64

    @functools.cached_property
    def rewritten(self) -> dict[Output, Any]:
        """Those that JAX runs, in the stable forms that PyMC's samplers use too."""
        from pytensor.compile.mode import JAX

        names = [name for name in self.outputs if name[0] not in ("own", "transformed", "new")]
        graph = copied([self.outputs[name] for name in names])
        JAX.excluding(*_NEEDLESS_REWRITES, *_WRONG_REWRITES).optimizer.rewrite(graph)
        return dict(zip(names, graph.outputs, strict=True))


def copied(outputs: "list[Variable]") -> Any:
    """A function graph that may be rewritten. Its inputs are the same objects."""
    from pytensor.graph.fg import FunctionGraph

    return FunctionGraph(outputs=outputs, copy_inputs=False, clone_inner_graphs=True)


def _labels(values: Any) -> np.ndarray:
    array = np.asarray(values, object)
    if array.ndim != 1 or any(isinstance(x, tuple) for x in array):
        return np.array(list(map(str, values)))
    return np.asarray(values)
