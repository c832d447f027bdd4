"""The exceptions that jaxrs raises. Each message gives the cause, the numbers and the next step."""

from typing import Any


class JaxrsError(Exception):
    """The base of every error that jaxrs raises on purpose.

    Examples:
        >>> issubclass(jaxrs.ModelError, jaxrs.JaxrsError)
        True
    """


class ModelError(JaxrsError):
    """The model, its data or an argument is not valid.

    Examples:
        >>> try:
        ...     jaxrs.interval(1, 0)
        ... except jaxrs.ModelError as error:
        ...     print(error)
        interval(1, 0) is empty: low must be below high.
    """


class EnvelopeError(JaxrsError):
    """No bound on the ratio of posterior to proposal can be trusted, so there are no draws.

    Examples:
        >>> try:
        ...     jaxrs.sample(0, jaxrs.Model({"x": jaxrs.real()}, lambda p: 0.0))
        ... except jaxrs.EnvelopeError as error:
        ...     print("improper" in str(error))
        True
    """


class FaultError(EnvelopeError):
    """The cause would spoil any sampler's draws, as an improper posterior does."""


class BudgetError(JaxrsError):
    """The draws asked for do not fit in the budget of proposals or seconds.

    `partial` holds the draws made so far, in the type that the call returns. They are as exact as
    those of a finished run.

    Examples:
        >>> model = jaxrs.Model({"x": jaxrs.real()}, lambda p: -p["x"] ** 2 / 2)
        >>> try:
        ...     jaxrs.draw(0, model, 10**6, max_proposals=1000)
        ... except jaxrs.BudgetError as error:
        ...     print(len(error.partial["x"]) <= 1000)
        True
    """

    def __init__(self, message: str, partial: Any = None) -> None:
        super().__init__(message)
        self.partial = partial


class OutOfReach(EnvelopeError, BudgetError):
    """No automatic proposal would give the draws within the budget."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a call. `partial` holds the draws made so far, as in a `BudgetError`.

    It is no `Exception`, so it passes through `except Exception` and stops a loop of calls.
    """

    def __init__(self, message: str, partial: Any = None) -> None:
        super().__init__(message)
        self.partial = partial


class UnreadableError(Exception):
    """A density lacks the structure that a route needs. The message says how, as a clause."""
