"""Where a free variable lives, from its transform and its distribution."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxrs.frontends.recorded.sites import Site
from jaxrs.model.computation import fingerprint
from jaxrs.model.prior_mass import PriorCheck

if TYPE_CHECKING:
    from pytensor.graph import Variable

_ENDS = {
    "LogTransform": (0.0, None),
    "LogExpM1": (0.0, None),
    "LogOddsTransform": (0.0, 1.0),
    "CircularTransform": (-math.pi, math.pi),
}
_INTERVALS = {"IntervalTransform", "Interval", "MultivariateIntervalTransform"}
_LINEAR = {"ZeroSumTransform", "SumTo1"}
_ONE_TO_ONE = _ENDS.keys() - {"CircularTransform"} | _INTERVALS | _LINEAR
_ONE_TO_ONE |= {"Ordered", "SimplexTransform"}
_ONE_TO_ONE |= {"CholeskyCorrTransform", "CholeskyCovPacked", "CholeskyCovTransform"}
_LUMPED = ("Censored", "DiracDelta", "Hurdle")
_NOT_NORMALIZED = dict.fromkeys(["FlatRV", "HalfFlatRV", "ICARRV"], "improper")
_NOT_NORMALIZED |= {"CARRV": "unnormalized"}


class Constraint(NamedTuple):
    kind: str  # "integer", "interval", "simplex", "ordered", "covariance" or "mapped"
    low: Any = None  # a graph, a number or None
    high: Any = None
    transform: Any = None

    @property
    def is_discrete(self) -> bool:
        return self.kind == "integer"

    @property
    def is_linear(self) -> bool:
        return all(_name(step) in _LINEAR for step in _steps(self.transform))


def _name(item: Any) -> str:
    """A user's subclass may mean anything, so it goes by no name."""
    kind = type(item)
    return kind.__name__ if kind.__module__.startswith(("pymc.", "pytensor.")) else ""


def _steps(transform: Any) -> Iterator[Any]:
    if _name(transform) == "ChainedTransform":
        for part in transform.transform_list:
            yield from _steps(part)
    elif transform is not None:
        yield transform


def default_transform(variable: "Variable") -> Any:
    from pymc.distributions import transforms

    return transforms._default_transform(variable.owner.op, variable)


def _list_types_within(variable: "Variable", named: set[Any]) -> list[type]:
    from pytensor.graph.traversal import ancestors

    found = ancestors([variable], blockers=named - {variable})
    return [type(x.owner.op) for x in found if x.owner and x not in named - {variable}]


def list_kinds_within(variable: "Variable", named: set[Any]) -> list[str]:
    """The kinds of distribution that it is built from."""
    return [kind.__name__ for kind in _list_types_within(variable, named)]


def masked_whole(variable: "Variable") -> tuple[Any, Any] | None:
    """If it is the observed or the missing entries of independent ones: all, and its own mask."""
    node = variable.owner
    if type(node.op).__name__ != "PartialObservedRV" or node.op.ndim_supp:
        return None
    whole, missing = node.inputs[:2]
    return whole, missing if variable.index else ~missing


def _untruncated(variable: "Variable") -> Any:
    """None unless it is truncated. Its last two inputs are then its limits."""
    base = getattr(variable.owner.op, "base_rv_op", None)
    return base and base.make_node(*variable.owner.inputs[:-2]).default_output()


def _tighter(ends: Any, others: Any) -> tuple[Any, Any]:
    import pytensor.tensor as pt

    low, high = (
        other if end is None else end if other is None else choose(end, other)
        for end, other, choose in zip(ends, others, (pt.maximum, pt.minimum), strict=True)
    )
    return low, high


def _integer_ends(variable: "Variable") -> tuple[Any, Any]:
    if (base := _untruncated(variable)) is not None:
        return _tighter(variable.owner.inputs[-2:], _integer_ends(base))
    op = variable.owner.op
    params: Any = op.dist_params(variable.owner) if hasattr(op, "dist_params") else ()
    match getattr(op, "name", None):
        case "bernoulli":
            return 0, 1
        case "categorical":
            return 0, params[0].shape[-1] - 1
        case "binomial" | "beta_binomial":
            return 0, params[0]
        case "hypergeometric":
            return 0, params[2]
        case "discrete_uniform":
            return params[0], params[1]
        case "poisson" | "negative_binomial" | "geometric" | "discrete_weibull":
            return 0, None
    return None, None


def _ends(step: Any, variable: "Variable") -> tuple[Any, Any]:
    if _name(step) not in _INTERVALS:
        return _ENDS.get(_name(step), (None, None))
    ends = step.args_fn(*variable.owner.inputs)
    # A truncated distribution's transform forgets the range of what was truncated.
    base = _untruncated(variable)
    return ends if base is None else _tighter(ends, _ends(default_transform(base), base))


def _masked_constraint(whole: Constraint, mask: Any) -> Constraint:
    import pytensor.tensor as pt

    low, high = (x if x is None else pt.broadcast_to(x, mask.shape)[mask] for x in whole[1:3])
    return whole._replace(low=low, high=high)


def find_constraint(site: Site, variable: Any, transform: Any, named: set[Any]) -> Constraint:
    """`named` are the model's random variables."""
    if transform is None and (masked := masked_whole(variable)):
        return _masked_constraint(find_constraint(site, masked[0], None, named), masked[1])
    op, parts = variable.owner.op, list_kinds_within(variable, named)
    if variable.dtype.startswith(("int", "uint", "bool")):
        if getattr(op, "ndim_supp", 0) or transform is not None:
            raise site.refusal("its counts are tied to each other. Write them as binomials.")
        return Constraint("integer", *_integer_ends(variable))
    if any(kind in part for part in parts for kind in _LUMPED):
        raise site.refusal(
            "it has a lump of mass at one value, and so no density. Draw something continuous, and "
            "compute this with pm.Deterministic."
        )
    if transform is None:
        transform = default_transform(variable)  # the density is zero elsewhere
    if transform is None and "Wishart" in type(op).__name__:
        raise site.refusal("it has no transform. Use pm.LKJCholeskyCov.")
    steps = list(_steps(transform))
    names, ends = list(map(_name, steps)), _ends(steps[0], variable) if steps else (None, None)
    if not steps or (len(steps) == 1 and names[0] in _INTERVALS | _ENDS.keys()):
        return Constraint("interval", *ends)
    if unknown := [step for step in steps if _name(step) not in _ONE_TO_ONE]:
        raise site.refusal(
            f"its transform, {type(unknown[0]).__name__}, is not one that jaxrs knows. Use one "
            "from pm.distributions.transforms, or compute this with pm.Deterministic."
        )
    if names == ["SimplexTransform"]:
        return Constraint("simplex")
    if names == ["CholeskyCovPacked"]:
        return Constraint("covariance")
    if names == ["Ordered"] and steps[0].ascending and not steps[0].positive:
        return Constraint("ordered")
    return Constraint("mapped", ends[0], ends[1], transform)


def check_prior(variable: "Variable", transform: Any, named: set[Any]) -> PriorCheck:
    """A transform that is not the distribution's own cuts the prior, which is not scaled up."""
    from pymc.logprob.abstract import MeasurableOp

    def list_steps(transform: Any) -> set[Any]:
        return {
            fingerprint(x.args_fn) if _name(x) in _INTERVALS else _ENDS.get(_name(x), _name(x))
            for x in _steps(transform)
        }

    name, whole = variable.name, (masked_whole(variable) or (variable,))[0]
    if list_steps(transform) - list_steps(default_transform(whole)):
        return PriorCheck("unnormalized", f"the transform of {name!r} cuts its prior")
    for kind in _list_types_within(variable, named):
        if status := _NOT_NORMALIZED.get(kind.__name__):
            return PriorCheck(status, f"{name!r} has a {kind.__name__.removesuffix('RV')} prior")
        is_own = any(x.__name__.startswith("Custom") for x in kind.__mro__)
        is_own |= not kind.__module__.startswith(("pymc.", "pytensor."))
        if is_own and issubclass(kind, MeasurableOp):
            return PriorCheck("unnormalized", f"{name!r} has a density of your own")
    if type(variable.owner.op).__name__ == "_LKJCholeskyCovRV":
        scales = variable.owner.inputs[-1]
        if _name(default_transform(scales)) != "LogTransform":
            return PriorCheck("unnormalized", f"the sd_dist of {name!r} is cut off at zero")
    return PriorCheck("normalized")


def correct_lkj_constant(variable: "Variable", term: "Variable") -> "Variable":
    """PyMC 5 multiplies an LKJ density by its integral, where it should divide by it."""
    if "LKJ" not in type(getattr(variable.owner, "op", None)).__name__:
        return term
    from pymc.distributions.multivariate import _lkj_normalizing_constant as log_constant

    if log_constant(1, 2).eval() < 0:  # that of a uniform correlation is −log 2
        return term
    size, eta = variable.owner.op.dist_params(variable.owner)[:2]
    return term - 2 * log_constant(float(eta.eval().item()), int(size.eval().item()))


def trust_zero_sum(variable: "Variable", transform: object, term: "Variable") -> "Variable":
    """Its transform makes the sum zero. PyMC's check of that would hide that it is normal."""
    names = [_name(x) for x in (variable.owner.op, transform, getattr(term.owner, "op", None))]
    is_needless = names == ["ZeroSumNormalRV", "ZeroSumTransform", "CheckParameterValue"]
    return term.owner.inputs[0] if is_needless else term
