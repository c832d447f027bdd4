import warnings

import pytensor
import pytest


@pytest.fixture
def pymc_in_python():
    """For PyMC's own functions on a few draws, which need no compiler."""
    with (
        pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"),
        warnings.catch_warnings(action="ignore"),
    ):
        yield
