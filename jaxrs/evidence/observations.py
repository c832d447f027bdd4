"""Whether results are for the same observations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrs.errors import ModelError
from jaxrs.model.data import checksum

_FLOAT32_ROUNDING = 2e-7  # one library may have rounded the data so
_RULE = "A Bayes factor compares models of the same observations, on the same scale."


def require_same_observations(results: Mapping[Any, Any]) -> None:
    """By their values, since each library names and divides them in its own way."""
    (first, ours), *rest = ((name, _list_observations(x)) for name, x in results.items())
    for name, theirs in rest:
        unmatched = _list_unmatched(ours, theirs) + _list_unmatched(theirs, ours)
        if unmatched and not _are_equal(_pool(ours), _pool(theirs)):
            raise ModelError(
                f"The observed_data of {first!r} and {name!r} differ in {sorted(set(unmatched))}. "
                f"{_RULE} If what differs is only predictors, name the observations in "
                "jaxrs.Model's observed argument, or delete the others from each result, as in "
                f"del result.observed_data[{unmatched[0]!r}]."
            )
        masks = [results[x].sample_stats.attrs.get("counted_observations") for x in (first, name)]
        counted = [x or checksum(_pool(own)) for x, own in zip(masks, (ours, theirs), strict=True)]
        if any(masks) and counted[0] != counted[1]:
            raise ModelError(f"{first!r} and {name!r} mask other observations. {_RULE}")


def _list_observations(result: Any) -> dict[str, np.ndarray]:
    group = getattr(result, "observed_data", None)
    return {} if group is None else {k: np.ravel(x) * 1.0 for k, x in group.data_vars.items()}


def _pool(observations: dict[str, np.ndarray]) -> np.ndarray:
    return np.sort(np.concatenate([[], *observations.values()]))


def _are_equal(one: np.ndarray, other: np.ndarray) -> bool:
    is_alike = one.shape == other.shape
    return is_alike and np.allclose(one, other, _FLOAT32_ROUNDING, 0, equal_nan=True)


def _list_unmatched(own: dict[str, np.ndarray], others: dict[str, np.ndarray]) -> list[str]:
    return [k for k, x in own.items() if not any(_are_equal(x, y) for y in others.values())]
