import collections
import gc
import os

import jax
import matplotlib
import pytest
import scipy.linalg  # noqa: F401  It loads a BLAS of its own, which is limited below.
from hypothesis import settings
from threadpoolctl import threadpool_limits

import jaxrs
from jaxrs.runtime import compilation
from models import classic, mixed, posteriordb, rethinking, series

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# Tracing makes millions of objects, and under pytest a deep traceback for each operation.
gc.set_threshold(100_000, 20, 50)
jax.config.update("jax_traceback_in_locations_limit", 0)
# Thousands of eager operations each run once, so only jaxrs's own programs are optimised.
jax.config.update("jax_disable_most_optimizations", True)
for options in compilation._CPU_OPTIONS.values():
    if options.setdefault("xla_backend_optimization_level", 3):
        options["xla_llvm_disable_expensive_passes"] = False
threadpool_limits(1, "blas")  # idle threads spin, which makes SciPy's audits several times slower


# The files that take longest. They are dealt first, so that the workers finish together.
LONGEST = """test_series_posteriors test_mixed_posteriors test_multilevel test_users_process
    test_posteriordb test_richer test_rugged test_certified test_numpyro_posteriors
    test_examples test_distributions test_calibration test_scientific_code test_devices
    test_user_envelope test_operations test_programs test_hierarchy test_hostile_models
    test_team test_interpreter test_modes test_bambi test_against_nuts test_translation
    test_integrated test_fallback test_multistart test_tall test_summing""".split()


def pytest_addoption(parser):
    parser.addoption("--turn", type=int, help="run one third of each long test's cases, in turn")


def take_turn(items, turn):
    """Every test keeps a case, and any three turns in a row run all the cases."""
    cases = collections.defaultdict(list)
    for item in items:
        cases[item.nodeid.partition("[")[0]].append(item)
    return [x for own in cases.values() for x in own[turn % min(len(own), 3) :: 3]]


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    yield
    if (turn := config.getoption("--turn")) is not None:
        items[:] = take_turn(items, turn)
    items.sort(key=lambda item: [*LONGEST, item.path.stem].index(item.path.stem))


@pytest.fixture(scope="module", autouse=True)
def _release_programs(request):
    """The long tests compile more programs than Linux lets one process map into its memory."""
    yield
    if not request.config.getoption("markexpr").startswith("not"):
        jax.clear_caches()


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
def needs_mixed():
    needs(mixed.FOLDER)


@pytest.fixture(scope="session")
def needs_series():
    needs(series.FOLDER)


@pytest.fixture(scope="session")
def bioassay_envelope():
    return jaxrs.fit_envelope(jax.random.key(0), classic.bioassay())


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
