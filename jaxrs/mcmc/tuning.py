"""Tuning a kernel on pilot chains: a step size by dual averaging, and a metric between windows."""

import functools
from collections.abc import Callable

import numpy as np

from jaxrs.mcmc.chains import LONGEST_LEG, Chains
from jaxrs.mcmc.metric import Metric
from jaxrs.mcmc.transitions import Recipe, Tuning
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.streams import Stream

_WINDOWS = (15, 15, 25, 45, 70, 30)  # legs
_MOST_CUTS, _CUT = 3, 0.6  # of the step size, while the pilots diverge


@functools.cache
def _compile_averaging(target_acceptance: float) -> list[Program]:
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    return [Program(x, Use.BRIEF) for x in dual_averaging_adaptation(target_acceptance)[:2]]


def tune(
    chains: Chains,
    recipe: Recipe,
    metric: Metric,
    starts: np.ndarray,
    stream: Stream,
    on_progress: Callable[[float], None] = lambda share: None,
) -> tuple[Tuning, np.ndarray]:
    """Gives the points at which the pilots end, too."""
    begin, update = _compile_averaging(recipe.target_acceptance)
    positions, step_size = metric.whiten(starts), 0.1
    for window, legs in enumerate(_WINDOWS):
        averaging, visited, gradients = begin(np.float64(step_size)), [], []
        for leg in range(legs):
            tuning = Tuning(metric, float(np.exp(averaging.log_step_size)))
            path, stats = chains.advance(
                positions, stream.child(window).child(leg), recipe.stride, tuning
            )
            positions = path[:, -1]
            if leg >= legs // 4:
                visited.append(positions)
                gradients += [stats["gradient"][:, -1]] if "gradient" in stats else []
            averaging = update(averaging, stats["acceptance_rate"].mean())
            on_progress((sum(_WINDOWS[:window]) + leg + 1) / sum(_WINDOWS))
        step_size, points = float(np.exp(averaging.log_step_size_avg)), metric.place(positions)
        if window < len(_WINDOWS) - 1:
            metric = metric.refit(
                np.stack(visited, 1), np.stack(gradients, 1) if gradients else None
            )
            positions = metric.whiten(points)
    for cut in range(_MOST_CUTS * ("diverging" in stats)):
        tuning, own = Tuning(metric, step_size), stream.child("divergences").child(cut)
        path, stats = chains.advance(positions, own, LONGEST_LEG, tuning)
        positions, points = path[:, -1], metric.place(path[:, -1])
        if not stats["diverging"].any():
            break
        step_size *= _CUT
    return Tuning(metric, step_size), points
