"""Running sums of the ratios of proposals: the evidence, and the acceptance under any bound."""

import math
from typing import NamedTuple

import numpy as np


class WeightSums(NamedTuple):
    proposals: int = 0
    log_sum: float = -math.inf
    log_sum_of_squares: float = -math.inf

    @classmethod
    def of(cls, log_ratios: np.ndarray) -> "WeightSums":
        """NaN counts as a ratio of zero."""
        top = float(np.fmax.reduce(log_ratios, initial=-np.inf))
        if math.isinf(top):
            return cls(len(log_ratios), top, top)
        scaled = np.exp(np.fmax(log_ratios - top, -300.0))
        squares = float(np.square(scaled).sum())
        return cls(len(log_ratios), top + math.log(scaled.sum()), 2 * top + math.log(squares))

    def plus(self, other: "WeightSums") -> "WeightSums":
        return WeightSums(
            self.proposals + other.proposals,
            float(np.logaddexp(self.log_sum, other.log_sum)),
            float(np.logaddexp(self.log_sum_of_squares, other.log_sum_of_squares)),
        )

    @property
    def log_mean(self) -> float:
        """The log evidence, if the proposal is normalised."""
        return self.log_sum - math.log(max(self.proposals, 1))

    @property
    def log_mean_se(self) -> float:
        if self.proposals < 2 or math.isinf(self.log_sum):
            return math.inf
        relative = math.exp(self.log_sum_of_squares - 2 * self.log_sum) * self.proposals - 1
        return math.sqrt(max(relative, 0.0) / (self.proposals - 1))

    def acceptance(self, log_bound: float) -> float:
        """The mean probability of acceptance, which is less noisy than the share accepted."""
        return math.exp(min(self.log_mean - log_bound, 0.0))

    def acceptance_ceiling(self, log_bound: float) -> float:
        """A rate that the true one is below, but for odds of a million to one.

        It allows for a region of high ratio that no proposal has hit yet.
        """
        expected = self.proposals * self.acceptance(log_bound)
        return min(1.0, (expected + 5.3 * math.sqrt(expected) + 28) / max(self.proposals, 1))
