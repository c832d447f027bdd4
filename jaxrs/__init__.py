"""Exact, independent draws from Bayesian posteriors by rejection sampling."""

from jaxrs.envelope.envelope import Envelope, fit_envelope
from jaxrs.errors import BudgetError, EnvelopeError, JaxrsError, ModelError
from jaxrs.model.model import Model
from jaxrs.model.supports import interval, ordered, positive, real, simplex
from jaxrs.sampling.exact import draw, sample

__version__ = "0.1.0"

__all__ = [
    "BudgetError",
    "Envelope",
    "EnvelopeError",
    "JaxrsError",
    "Model",
    "ModelError",
    "draw",
    "fit_envelope",
    "interval",
    "ordered",
    "positive",
    "real",
    "sample",
    "simplex",
]
