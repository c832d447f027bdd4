"""The exceptions that jaxrs raises. Each message gives the cause, the numbers and the next step."""

from typing import Any


class JaxrsError(Exception):
    """The base of every error that jaxrs raises on purpose."""


class ModelError(JaxrsError):
    """The model, its data or an argument is not valid."""


class EnvelopeError(JaxrsError):
    """No trustworthy bound on the ratio of target to proposal is to be had."""


class FaultError(EnvelopeError):
    """The cause would spoil any sampler's draws, as an improper posterior does."""


class BudgetError(JaxrsError):
    """The draws asked for do not fit in the budget of proposals or seconds.

    `partial` holds the draws made so far, in the type that the call returns. They are as exact as
    those of a finished run.
    """

    def __init__(self, message: str, partial: Any = None) -> None:
        super().__init__(message)
        self.partial = partial


class OutOfReach(EnvelopeError, BudgetError):
    """No automatic proposal would give the draws within the budget."""


class Interrupted(BudgetError, KeyboardInterrupt):
    """Ctrl-C during a run: still a KeyboardInterrupt, but one that carries the draws."""
