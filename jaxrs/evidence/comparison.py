"""`compare_evidence`: Bayes factors and model probabilities, with their Monte Carlo errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from jaxrs.errors import ModelError
from jaxrs.evidence.observations import require_same_observations
from jaxrs.evidence.priors import find_log_prior_mass
from jaxrs.results.labels import DATASET


def compare_evidence(results: Mapping[Any, Any], *, constants_cancel: bool = False) -> Any:
    """Compare models of the same observations by their evidence, or marginal likelihood.

    A prior that is not known to be normalised is normalised here, by drawing from it. That takes a
    few seconds, and the constant is recorded in the result as `log_prior_mass`.

    Args:
        results: Each model's result from `sample`, `sample_mcmc` or `sample_many`, by name. They
            may have been saved and read again.
        constants_cancel: Whether you vouch that any constant which the densities lack is the same
            in every model. No prior is then checked or normalised.

    Returns:
        A pandas DataFrame with a row for each model, the most probable first. Its columns are
            `log_evidence`, `log_bayes_factor` against the most probable model, and `probability`
            under equal prior odds. Each has its standard error in a column that ends in `_se`. For
            results of `sample_many` the index is (dataset, model), and what rests on a failed fit
            is NaN.

    Raises:
        ModelError: A result has no evidence, a prior cannot be normalised, or the observations
            differ.

    Examples:
        >>> from jax.scipy.stats import norm
        >>> def fit(scale):
        ...     prior = lambda p: norm.logpdf(p["x"], 0, scale)
        ...     likelihood = lambda p, y: norm.logpdf(y, p["x"])
        ...     return jaxrs.sample(0, jaxrs.Model({"x": jaxrs.real()}, prior, likelihood, 5.0))
        >>> list(jaxrs.compare_evidence({"narrow": fit(1.0), "wide": fit(5.0)}).index)
        ['wide', 'narrow']
    """
    import pandas

    if not isinstance(results, Mapping) or not results:
        raise ModelError(
            'compare_evidence takes a dict of results, as {"line": result, "curve": other}; got '
            f"{'an empty one' if isinstance(results, Mapping) else type(results).__name__}."
        )
    stats = {name: _read_stats(name, result) for name, result in results.items()}
    datasets = _read_datasets(stats)
    require_same_observations(results)
    logs, errors = (
        np.column_stack([_read_column(x, column) for x in stats.values()])
        for column in ("log_evidence", "log_evidence_se")
    )
    if not constants_cancel:
        masses = np.array([find_log_prior_mass(name, x.attrs) for name, x in stats.items()])
        logs, errors = logs - masses[:, 0], np.hypot(errors, masses[:, 1])
    order = np.argsort(-logs, axis=1, kind="stable")
    columns = _tabulate(*(np.take_along_axis(x, order, axis=1) for x in (logs, errors)))
    index = pandas.Index(list(results), name="model", tupleize_cols=False)[order.ravel()]
    if datasets is not None:
        levels = [np.repeat(datasets, len(results)), index]
        index = pandas.MultiIndex.from_arrays(levels, names=[DATASET, "model"])
    return pandas.DataFrame({name: x.ravel() for name, x in columns.items()}, index)


@np.errstate(all="ignore")
def _tabulate(logs: np.ndarray, errors: np.ndarray) -> dict[str, np.ndarray]:
    """The first column is the best. The errors are independent, and carried by the delta method."""
    shares, units = scipy.special.softmax(logs, axis=1), np.eye(logs.shape[1])
    slopes = shares[:, :, None] * (units - shares[:, None])
    return {
        "log_evidence": logs,
        "log_evidence_se": errors,
        "log_bayes_factor": logs - logs[:, :1],
        "log_bayes_factor_se": np.hypot(errors, errors[:, :1]) * (1 - units[0]),
        "probability": shares,
        "probability_se": np.linalg.norm(slopes * errors[:, None], axis=2),
    }


def _read_stats(name: Any, result: Any) -> Any:
    if (stats := getattr(result, "sample_stats", None)) is None:
        raise ModelError(
            f"{name!r} is a {type(result).__name__}, and not a result. Pass what jaxrs.sample, "
            "sample_mcmc or sample_many returned."
        )
    if "log_evidence" in stats.attrs or "log_evidence" in stats.data_vars:
        return stats
    cause = {
        None: "jaxrs did not make it. Draw from that model with jaxrs.sample",
        "none": "it is from the fallback to NUTS. Compare such models by az.compare",
    }.get(stats.attrs.get("guarantee"), "its proposal is not normalised. Use one that is")
    raise ModelError(f"{name!r} has no evidence, since {cause}.")


def _read_column(stats: Any, column: str) -> np.ndarray:
    if column in stats.attrs:
        return np.array([stats.attrs[column]], float)
    return np.where(np.ravel(stats["succeeded"]), np.ravel(stats[column]), np.nan)


def _read_datasets(stats: dict[Any, Any]) -> np.ndarray | None:
    """Their labels, if the results are of `sample_many`."""
    labels = [
        np.ravel(x[DATASET]) if "log_evidence" in x.data_vars else None for x in stats.values()
    ]
    for name, own in zip(stats, labels, strict=True):
        if not np.array_equal(own, labels[0]):  # type: ignore[arg-type]
            raise ModelError(
                f"{next(iter(stats))!r} and {name!r} are not for the same data sets. Compare "
                "results of sample_many only with others for the same data sets, in the same order."
            )
    return labels[0]
