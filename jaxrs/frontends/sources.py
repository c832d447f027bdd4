"""A `Model` from whatever the user has in hand."""

import sys
from typing import Any

from jaxrs.errors import ModelError
from jaxrs.frontends.pymc_models.bambi_models import from_bambi
from jaxrs.frontends.pymc_models.translation import from_pymc, is_pymc_model
from jaxrs.model.model import Model


def read_model(source: Any, expected: str = "a jaxrs.Model") -> Model:
    """A library that has not been imported cannot have made it, so this imports none."""
    if isinstance(source, Model):
        return source
    if "bambi" in sys.modules and isinstance(source, sys.modules["bambi"].Model):
        return from_bambi(source)
    if "pymc" in sys.modules and is_pymc_model(source):
        return from_pymc(source)
    hint = " For a NumPyro function, pass jaxrs.from_numpyro(function, *its_arguments)."
    raise ModelError(
        f"Expected {expected}, or a PyMC or Bambi model; got "
        f"{type(source).__name__}." + hint * callable(source)
    )
