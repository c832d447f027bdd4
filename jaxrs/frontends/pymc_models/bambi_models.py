"""`from_bambi`: the PyMC model that Bambi builds, reported as Bambi's own `fit` reports it."""

import importlib.util
from typing import TYPE_CHECKING, Any

from jaxrs.errors import ModelError
from jaxrs.frontends.pymc_models.graphs import Graphs
from jaxrs.frontends.pymc_models.settings import in_python
from jaxrs.frontends.pymc_models.translation import PyMCModel
from jaxrs.model.model import Model

if TYPE_CHECKING:
    import bambi


def from_bambi(model: "bambi.Model") -> Model:
    """Make a `Model` from a Bambi model.

    Results mean what those of `model.fit()` mean, so Bambi's `predict` and `interpret` read them.

    Args:
        model: The Bambi model. It is built first, unless it has been.

    Raises:
        ModelError: Bambi is not installed, or jaxrs cannot use a variable. The message names it.

    Examples:
        >>> import bambi as bmb, pandas as pd
        >>> frame = pd.DataFrame({"x": [1.0, 2.0, 3.0, 4.0], "y": [1.2, 1.9, 3.4, 3.8]})
        >>> "sigma" in jaxrs.from_bambi(bmb.Model("y ~ x", frame)).params
        True
    """
    if importlib.util.find_spec("bambi") is None:
        raise ModelError("from_bambi needs Bambi. Install it with: pip install bambi")
    import bambi

    if not isinstance(model, bambi.Model):
        raise ModelError(
            f"from_bambi takes a bambi.Model; got {type(model).__name__}. For a pm.Model, use "
            "from_pymc."
        )
    with in_python():
        if not model.built:
            model.build()
        built = model.backend.model
        # `fit` leaves out the likelihood's parameters, which have a value for each row.
        graphs = Graphs(built, unreported=model.family.likelihood.params)
        # A non-centred effect is a deterministic of its offset. A predictor may have such a name.
        graphs.hidden = {f"{x.name}_offset" for x in built.deterministics} & set(graphs.values)
        for component in model.backend.distributional_components.values():
            _undo_centring(graphs, component)
        _order_axes(graphs, list(built.coords))
    graphs.attrs = {"modeling_interface": "bambi", "modeling_interface_version": bambi.__version__}
    return PyMCModel(graphs, graphs.settings)


def _undo_centring(graphs: Graphs, built: Any) -> None:
    """Bambi samples the intercept at the predictors' means, and reports it at their zeros."""
    import pytensor.tensor as pt
    from bambi.utils import get_aliased_name

    if (design := built.design_matrix_without_intercept) is None:
        return
    name = get_aliased_name(built.component.intercept_term)
    centred = graphs.value_of(name)
    # A term has a row for each of its columns, and maybe a column for each level of the response.
    terms = map(get_aliased_name, built.component.common_terms.values())
    slopes = pt.concatenate([graphs.value_of(term).reshape((-1, centred.size)) for term in terms])
    shift = pt.dot(design.mean(axis=0), slopes).reshape(centred.shape, ndim=centred.ndim)
    graphs.report_as(name, centred - shift, graphs.dims.get(name, []), f"{name}_centred")


def _order_axes(graphs: Graphs, dims: list[str]) -> None:
    """Bambi reports axes in the model's order of dimensions, with those of groups last."""
    order = sorted(dims, key=lambda dim: dim.endswith("__factor_dim"))
    drawn = [site.name for site in graphs.sites if site.kind in ("latent", "deterministic")]
    for name in (name for name in drawn if name not in graphs.hidden):
        own = graphs.dims.get(name, [])
        if set(own) <= set(order) and own != (wanted := sorted(own, key=order.index)):
            value = graphs.value_of(name).transpose(list(map(own.index, wanted)))
            graphs.report_as(name, value, wanted, f"{name}_transposed")
