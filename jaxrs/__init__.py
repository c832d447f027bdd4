"""Exact, independent draws from Bayesian posteriors by rejection sampling."""

from jaxrs import kernels, plots
from jaxrs.errors import BudgetError, EnvelopeError, JaxrsError, ModelError
from jaxrs.evidence.comparison import compare_evidence
from jaxrs.fit.envelope import Envelope, fit_envelope
from jaxrs.fit.explanation import explain
from jaxrs.fit.tuning import tune_proposal
from jaxrs.frontends.numpyro_models.translation import from_numpyro
from jaxrs.frontends.pymc_models.bambi_models import from_bambi
from jaxrs.frontends.pymc_models.translation import from_pymc
from jaxrs.many.sample import sample_many
from jaxrs.model.model import Model
from jaxrs.model.numpy_functions import numpy_function
from jaxrs.model.supports import integer, interval, ordered, positive, real, simplex
from jaxrs.proposals.user import Proposal
from jaxrs.sampling.exact import draw, sample
from jaxrs.sampling.perfect import sample_mcmc

__version__ = "0.1.0"

__all__ = [
    "BudgetError",
    "Envelope",
    "EnvelopeError",
    "JaxrsError",
    "Model",
    "ModelError",
    "Proposal",
    "compare_evidence",
    "draw",
    "explain",
    "fit_envelope",
    "from_bambi",
    "from_numpyro",
    "from_pymc",
    "integer",
    "interval",
    "kernels",
    "numpy_function",
    "ordered",
    "plots",
    "positive",
    "real",
    "sample",
    "sample_many",
    "sample_mcmc",
    "simplex",
    "tune_proposal",
]
