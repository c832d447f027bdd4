"""Many L-BFGS ascents at once, driven from the host.

So the model is compiled once for every ascent of a fit, and only unfinished ascents cost anything.
"""

import numpy as np

from jaxrs.optimize.directions import blank_memory, next_directions
from jaxrs.optimize.line_search import LEAST_GAIN, REVIEW_STEPS, Ascents, Steering
from jaxrs.optimize.types import LocalMaxima, Objective, Whitening

_STEPS_IN_THE_NOISE = 100  # so many idle steps together could not be told from an objective's error


def climb(
    objective: Objective,
    starts: np.ndarray,
    whitening: Whitening,
    max_steps: int,
    held: np.ndarray | None = None,
    *,
    apart: bool = False,
    path: list[tuple[np.ndarray, np.ndarray]] | None = None,
) -> LocalMaxima:
    """Ascend from each start until it converges or has used `max_steps` evaluations.

    `held` names, for each ascent, one coordinate that it may not move. Ascents that are `apart` do
    not compete: each runs to its own end, and they come back in the order of their starts. Others
    come highest first. The points tried at each step, and their values, are appended to `path`.
    """
    if held is None and (bases_at := getattr(objective, "bases_at", None)):
        steering, whitened = Steering(bases_at(starts)), np.zeros(starts.shape)
    else:
        steering = Steering(whitening.basis, None if held is None else whitening.normals()[held])
        whitened = whitening.whiten(starts)
    ascents = Ascents.begun(starts, whitened, *objective.gradients(starts), steering)
    lanes, memory, earlier = np.arange(len(starts)), blank_memory(*starts.shape), ascents.values
    points, values = starts.copy(), np.full(len(starts), -np.inf)
    least_gain = max(getattr(objective, "noise", 0.0) / _STEPS_IN_THE_NOISE, LEAST_GAIN)
    for step in range(max_steps + 1):
        if step:
            trial = np.asarray(ascents.trial(steering))
            tried, gradients = objective.gradients(trial)
            ascents = ascents.judged(trial, tried, gradients, steering, least_gain)
            if path is not None:
                path.append((trial, tried))
        ascents = _aimed(ascents, memory)
        if step and step % REVIEW_STEPS == 0 and held is None and not apart:
            crawling = ascents.crawling(earlier, max(values.max(), ascents.values.max()))
            ascents, earlier = ascents._replace(active=ascents.active & ~crawling), ascents.values
        if step == max_steps or not (going := ascents.active).all():
            points[lanes], values[lanes] = ascents.ends()
            going = np.flatnonzero(ascents.active)
            ascents, steering = ascents.take(going), steering.take(going)
            lanes, memory, earlier = lanes[going], memory[going], earlier[going]
        if not len(lanes):
            break
    maxima = LocalMaxima(points, values, np.bincount(lanes, minlength=len(starts)) == 0)
    return maxima if apart else maxima.ranked()


def _aimed(ascents: Ascents, memory: np.ndarray) -> Ascents:
    """It changes `memory`."""
    if not len(lanes := np.flatnonzero(ascents.turning)):
        return ascents
    memory[lanes[ascents.fresh[lanes]]] = 0
    directions = np.zeros(ascents.points.shape)
    directions[lanes], memory[lanes] = next_directions(
        np.take(ascents.slopes, lanes, 0), np.take(ascents.whitened, lanes, 0), memory[lanes]
    )
    return ascents.aimed(directions)
