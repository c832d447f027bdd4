"""Naming the observation that leaves a model with no point of finite density."""

from typing import Any

import jax
import numpy as np

from jaxrs.frontends.recorded.sites import Recording, Site
from jaxrs.model.layout import Layout
from jaxrs.runtime.callbacks import exclusive_if
from jaxrs.runtime.compilation import Program, Use

_TRIALS = 64


def describe_impossible_observation(
    recording: Recording, sites: list[Site], layout: Layout, observations: dict[str, np.ndarray]
) -> str:
    """A sentence on the first observed value that is impossible at every point tried, if any is."""
    names = [site.name for site in sites if site.name in observations]
    log_probs = recording.function([("log_prob", name) for name in names])
    program = Program(lambda point: log_probs(layout.constrain(point)[0]), Use.BRIEF)
    scales = np.geomspace(0.1, 10, _TRIALS)[:, None]
    points = scales * np.random.default_rng(0).standard_normal((_TRIALS, layout.dimension))
    with exclusive_if(True):
        trials: Any = [jax.tree.map(np.isfinite, program(point)) for point in points]
    for name, *possible in zip(names, *trials, strict=True):
        impossible, values = ~np.any(possible, axis=0), observations[name]
        if impossible.any() and values.shape[: impossible.ndim] == impossible.shape:
            index = tuple(np.argwhere(impossible)[0].tolist())
            position = f" at position {index[0] if len(index) == 1 else index}" if index else ""
            sentence = (
                f"The observed variable {name!r} has the value {values[index]}{position}, which "
                f"was impossible at all the points tried ({impossible.sum():,} of its "
                f"{impossible.size:,} values were). Correct the data, or change its distribution."
            )
            if values.dtype.kind == "i" and values[index].min() < -(2**20):
                sentence += " A count above 2³¹ turns negative when it is held in 32 bits."
            return sentence
    return ""
