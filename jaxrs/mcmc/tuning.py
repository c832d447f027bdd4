"""Tuning a kernel on pilot chains: a step size by dual averaging, and a metric between windows."""

import functools
from collections.abc import Callable

import numpy as np

from jaxrs.mcmc.chains import LONGEST_LEG, Chains
from jaxrs.mcmc.metric import Metric
from jaxrs.mcmc.transitions import Recipe, Tuning
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.streams import Stream

_WINDOW_ENDS = np.array([0.075, 0.15, 0.275, 0.5, 0.85, 1])  # as shares of the tuning
_SHORTEST_WINDOW = 8  # legs
_MOST_CUTS, CUT = 3, 0.6  # of the step size, while the pilots diverge
_FIRST_JUDGED = 2  # of the windows; before it, the pilots are still on their way to the mass
_LAG, _SLOW = 2, 0.5  # in legs; and the autocorrelation there of a coordinate that mixes slowly
_NARROW = 3.0  # times the median range, in the metric's units; most posteriors have under two


@functools.cache
def _compile_averaging(target_acceptance: float) -> list[Program]:
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    return [Program(x, Use.BRIEF) for x in dual_averaging_adaptation(target_acceptance)[:2]]


def _list_windows(legs: int) -> list[int]:
    """One that is too short to estimate a metric is joined to the next."""
    ends = np.rint(_WINDOW_ENDS * legs).astype(int)
    is_kept = np.append(np.diff(ends, prepend=0)[:-1] >= _SHORTEST_WINDOW, legs > 0)
    return np.diff(ends[is_kept], prepend=0).tolist()


def _is_too_narrow(metric: Metric, points: np.ndarray) -> bool:
    """Far from a normal, a metric that fits the gradients can end NUTS's paths long before they
    cross the posterior. The pilots then mix slowly, and Stan's diagonal metric does better."""
    variances = points.var(axis=1).mean(axis=0)
    jumps = np.square(points[:, _LAG:] - points[:, :-_LAG]).mean(axis=(0, 1))
    is_slow = (jumps < 2 * (1 - _SLOW) * variances).any()
    ranges = np.sqrt(variances) / metric.spreads()
    return bool(is_slow and ranges.max() > _NARROW * np.median(ranges))


def tune(
    chains: Chains,
    recipe: Recipe,
    metric: Metric,
    starts: np.ndarray,
    stream: Stream,
    on_progress: Callable[[int], None],
) -> tuple[Tuning, np.ndarray, float]:
    """With the points at which the pilots end, and the gradients that a step of theirs took."""
    begin, update = _compile_averaging(recipe.target_acceptance)
    positions, step_size = metric.whiten(starts), 0.1
    points, stats, is_diagonal = starts, dict[str, np.ndarray](), False
    for window, legs in enumerate(windows := _list_windows(recipe.legs)):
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
            on_progress((sum(windows[:window]) + leg + 1) * recipe.stride)
        step_size, points = float(np.exp(averaging.log_step_size_avg)), metric.place(positions)
        if window < len(windows) - 1:
            pilots = np.stack(visited, 1)
            fitted = metric.refit(pilots, np.stack(gradients, 1) if gradients else None)
            is_diagonal |= window >= _FIRST_JUDGED and _is_too_narrow(fitted, metric.place(pilots))
            metric = metric.refit_diagonal(pilots) if is_diagonal else fitted
            positions = metric.whiten(points)
    for cut in range(_MOST_CUTS * ("diverging" in stats)):
        tuning, own = Tuning(metric, step_size), stream.child("divergences").child(cut)
        path, stats = chains.advance(positions, own, LONGEST_LEG, tuning)
        positions, points = path[:, -1], metric.place(path[:, -1])
        if not stats["diverging"].any():
            break
        step_size *= CUT
    return Tuning(metric, step_size), points, float(np.mean(stats.get("n_steps", np.inf)))
