import os

import jax
import matplotlib
import pytest
from hypothesis import settings

import jaxrs
from models import classic, posteriordb

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def needs_posteriordb():
    if not posteriordb.FOLDER.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{posteriordb.FOLDER} is missing")


@pytest.fixture(scope="session")
def bioassay_envelope():
    return jaxrs.fit_envelope(jax.random.key(0), classic.bioassay())


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
