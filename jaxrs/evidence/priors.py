"""The constant that normalises a result's prior.

The evidence is ∫ prior × likelihood / ∫ prior. Where the denominator is not known to be one, it is
the evidence of a model that has the prior alone, and is found by drawing from that.
"""

from typing import Any

import numpy as np

from jaxrs.errors import JaxrsError, ModelError
from jaxrs.model.lone_prior import LonePrior, find_lone_prior
from jaxrs.model.model import Model
from jaxrs.runtime.streams import read_key
from jaxrs.sampling.job import Job

_NUMBERS_DRAWN, _FEWEST_DRAWS, _MOST_DRAWS = 2 * 10**6, 4000, 100_000
_MOST_PROPOSALS = 10**8
_FACTORS_CHECKED = 4096  # draws
_REMEDY = (
    "If every model has the same unknown constant, pass constants_cancel=True. Or compare by "
    "az.compare, which needs no constants."
)


def find_log_prior_mass(name: Any, attrs: dict[str, Any]) -> tuple[float, float]:
    """With its standard error. Both are recorded in `attrs`, so that they are saved with it."""
    if attrs.get("prior", "normalized") == "normalized":
        return 0.0, 0.0
    if "log_prior_mass" not in attrs:
        attrs["log_prior_mass"], attrs["log_prior_mass_se"] = _measure(name, attrs)
    return attrs["log_prior_mass"], attrs["log_prior_mass_se"]


def _measure(name: Any, attrs: dict[str, Any]) -> tuple[float, float]:
    fault = attrs.get("prior_fault", "log_prior is not known to integrate to one")

    def refuse(reason: str) -> ModelError:
        return ModelError(f"In {name!r}, {fault}. {reason} {_REMEDY}")

    if attrs["prior"] == "improper":
        raise refuse(
            "The evidence under an improper prior has an arbitrary constant in it, so a Bayes "
            "factor would mean nothing. Give a proper prior."
        )
    unclear = (
        "So jaxrs cannot tell the prior from the likelihood, to normalise it. Write the prior as "
        "distributions of the parameters, and the likelihood as those of the observations."
    )
    if "prior_id" not in attrs:
        raise refuse(unclear)
    if (prior := find_lone_prior(attrs["prior_id"])) is None:
        raise refuse(
            "Its constant can be found only in the process that made the result. Call "
            "compare_evidence there before you save the result, on that one alone if need be."
        )
    if prior.log_mass is None:
        try:
            prior.log_mass = _sample(prior)
        except JaxrsError as error:
            raise refuse(f"Its constant could not be found by drawing from it. {error}") from error
    if prior.log_mass is None:
        raise refuse(unclear)
    return prior.log_mass


def _sample(prior: LonePrior) -> tuple[float, float] | None:
    """None if its factors do more than rule values out, since they may then be a likelihood."""
    if not prior.only_truncates(prior.example[None]):
        return None
    layout = prior.layout
    model = Model(dict(zip(layout.names, layout.supports, strict=True)), prior.log_density)
    count = int(np.clip(_NUMBERS_DRAWN // layout.size, _FEWEST_DRAWS, _MOST_DRAWS))
    job = Job(read_key(0), model, count, _MOST_PROPOSALS, None, None)
    draws, attrs = job.within_budget(lambda: job.complete(None), job.outcome, job.done)
    if not prior.only_truncates(draws.rows[:_FACTORS_CHECKED]):
        return None
    return attrs["log_evidence"], attrs["log_evidence_se"]
