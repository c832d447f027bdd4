"""The independence chain (Tierney 1994): it moves to a proposal with the chance min(1, w′ / w).

The proposals do not depend on the chain, so they are made in batches, and their weights w give the
evidence. The chain sticks where w is high, so the weights' tail says whether to trust it.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxrs.envelope.ratio import Block
from jaxrs.optimize.types import comparable
from jaxrs.runtime.streams import Stream

Pilot = Callable[[Stream, int], Block]  # so many proposals
_WORST_PARETO_K = 0.7  # beyond this, no practical number of weights will do (Vehtari et al. 2024)
_NOISE_OF_A_TRIAL = 0.15  # in its k
_FEWEST_MOVES = 0.1
TRIAL = 768  # proposals, which show whether a chain is worth running
# The least effective share of a chain's steps falls about as this power of the share that move.
_POWER, _MOST_STEPS = 2.5, 16
_MOST_NUMBERS, _MOST_PROPOSALS = 2**22, 1024  # in a leg
_NEGLIGIBLE = 700.0  # below the greatest log-weight


class WeightDiagnostics(NamedTuple):
    pareto_k: float
    moves: float  # the share of steps, once the chain follows the posterior

    @classmethod
    def of(cls, log_weights: np.ndarray) -> "WeightDiagnostics":
        """One weight that is undefined could be the greatest of all."""
        logs = comparable(log_weights)
        if not np.isfinite(top := logs.max()):
            return cls(np.inf, 0.0)
        logs = np.maximum(logs - top, -_NEGLIGIBLE)
        pareto_k = np.inf if np.isnan(log_weights).any() else _estimate_pareto_k(logs)
        return cls(pareto_k, _estimate_moves(logs))

    @property
    def moves_often(self) -> bool:
        return self.moves > _FEWEST_MOVES

    @property
    def proposals_for_a_draw(self) -> int:
        return _count_steps(self.moves)

    def is_good(self, is_a_trial: bool = False) -> bool:
        return self.moves_often and self.pareto_k < _WORST_PARETO_K + _NOISE_OF_A_TRIAL * is_a_trial


def _estimate_moves(log_weights: np.ndarray) -> float:
    """The mean over pairs of the lesser weight, over the mean weight."""
    shares = scipy.special.softmax(np.sort(log_weights))
    return float(2 * shares @ np.arange(len(shares))[::-1] / (len(shares) - 1))


def _count_steps(moves: float) -> int:
    return min(round(np.fmax(moves, _FEWEST_MOVES) ** -_POWER), _MOST_STEPS)


def _estimate_pareto_k(log_weights: np.ndarray) -> float:
    import arviz

    with warnings.catch_warnings(action="ignore"):
        if arviz.__version__.startswith("0."):
            return float(arviz.psislw(log_weights)[1])
        from arviz_stats.base import array_stats

        return float(array_stats.psislw(-log_weights)[1])  # it takes log-likelihoods


class IndependentWalker:
    """It takes several steps for each draw if few of them move. `trial` shows how few."""

    name = "independent proposals"

    def __init__(self, pilot: Pilot, trial: Block, count: int) -> None:
        self._pilot, self._count, self._log_weights = pilot, count, list[np.ndarray]()
        self._steps = _count_steps(_estimate_moves(comparable(trial.log_ratios)))
        proposals = min(_MOST_NUMBERS // trial.rows.shape[1], _MOST_PROPOSALS)
        self.leg_length = max(proposals // (count * self._steps), 1)

    def start_at(self, rows: np.ndarray, lp: np.ndarray, log_weights: np.ndarray) -> dict[str, Any]:
        """Gives the statistics of states that no step led to."""
        self._states = rows, lp, log_weights
        return {"acceptance_rate": 1.0}

    def advance(self, stream: Stream, length: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        count, block = self._count, self._pilot(stream, length * self._steps * self._count)
        self._log_weights.append(block.log_ratios)
        proposed = comparable(block.log_ratios)
        rows, lp, logs = map(
            np.concatenate, zip(self._states, (block.rows, block.lp, proposed), strict=True)
        )
        slacks = (
            stream.child("moves").generator().standard_exponential((length * self._steps, count))
        )
        places, chances = np.arange(len(logs)).reshape(-1, count), np.empty(slacks.shape)
        for step, slack in enumerate(slacks):
            now, offered = places[step : step + 2]
            rises = logs[offered] - logs[now]
            chances[step] = np.exp(np.minimum(rises, 0))
            places[step + 1] = np.where(rises + slack > 0, offered, now)
        kept = places[self._steps :: self._steps].T
        self._states = rows[kept[:, -1]], lp[kept[:, -1]], logs[kept[:, -1]]
        rates = chances.reshape(length, -1, count).mean(axis=1).T
        return rows[kept], {"lp": lp[kept], "acceptance_rate": rates}

    @property
    def log_weights(self) -> np.ndarray:
        """Of all its proposals so far."""
        return np.concatenate([np.empty(0), *self._log_weights])
