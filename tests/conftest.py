import os

import jax
import matplotlib
import pytest
from hypothesis import settings

import jaxrs
from models import classic, posteriordb, rethinking

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "pymc" in item.nodeid or "bambi" in item.nodeid:
            item.add_marker("pymc")


def needs(folder):
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{folder} is missing")


@pytest.fixture(scope="session")
def needs_posteriordb():
    needs(posteriordb.FOLDER)


@pytest.fixture(scope="session")
def needs_rethinking():
    needs(rethinking.FOLDER)


@pytest.fixture(scope="session")
def bioassay_envelope():
    return jaxrs.fit_envelope(jax.random.key(0), classic.bioassay())


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
