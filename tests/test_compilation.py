"""What is compiled, and when."""

import gc
import os
import subprocess
import sys
import weakref

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxrs
from jaxrs.model import program_cache
from jaxrs.runtime import compilation
from models import classic, hard, rerun
from tests.checks import KEY, assert_evidence, assert_follows


@pytest.fixture
def compiled(monkeypatch):
    monkeypatch.setattr(program_cache, "_OF_THE_PROCESS", program_cache._Latest())
    names = []

    def listen(event, _, fun_name=None, **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def test_a_first_call_compiles_six_programs_at_most(compiled):
    model = classic.bioassay()
    compiled.clear()
    jaxrs.draw(KEY, model, 4000)
    assert 3 <= len(compiled) <= 6, compiled


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("build", "others", "first"),
    [
        (
            classic.bioassay,
            lambda d: [d | {"deaths": y} for y in ([0, 0, 0, 0], [5, 2, 4, 1])],
            4000,
        ),
        (hard.clutter, lambda y: [np.abs(y), 3 * y], 4000),
        (lambda: hard.groups(np.arange(3.0)), lambda y: [-3 * y], 50_000),
    ],
    ids=["bioassay", "other numbers of modes", "hierarchy"],
)
def test_further_data_sets_compile_nothing(build, others, first, compiled):
    """Only a mixed model has programs of its own for a long call."""
    model = build()
    jaxrs.draw(KEY, model, first)
    assert compiled
    compiled.clear()
    for data in others(model.data):
        jaxrs.draw(KEY, model.with_data(data), 50_000)
    assert not compiled


@pytest.mark.versions
@pytest.mark.parametrize(
    "build",
    [
        pytest.param(build, id=name, marks=[pytest.mark.lengthy] * (name != "Model"))
        for name, build in rerun.BUILDERS.items()
    ],
)
def test_a_cell_that_is_run_again_compiles_nothing(build, compiled):
    first = jaxrs.sample(0, build(2.0)).posterior
    assert compiled
    compiled.clear()
    again, narrower = (jaxrs.sample(0, build(scale)).posterior for scale in (2.0, 0.02))
    assert not compiled
    np.testing.assert_array_equal(again["x"], first["x"])
    assert abs(narrower["x"].mean()) < 0.1 < 0.5 < first["x"].mean()


def test_shared_programs_read_each_models_own_numbers():
    y = np.array([0.3, 1.1, 2.0])

    def model(centre, scale, noise):
        return jaxrs.Model(
            {"mu": jaxrs.real()},
            lambda p: norm.logpdf(p["mu"], centre, scale),
            lambda p, y: norm.logpdf(y, p["mu"], noise),
            y,
        )

    cases = [(0, 1, 1), (0, 3, 1), (-2.0, 0.5, 1), (-2.0, 0.25, 1), (-2.0, 0.25, 2)]
    envelopes = [jaxrs.fit_envelope(KEY, model(*case), draws=4000) for case in cases]
    for (centre, scale, noise), envelope in zip(cases, envelopes, strict=True):
        idata, precision = jaxrs.sample(KEY, envelope), scale**-2 + 3 / noise**2
        mean = (centre / scale**2 + y.sum() / noise**2) / precision
        assert_follows(idata.posterior["mu"], stats.norm(mean, precision**-0.5).cdf)
        marginal = stats.multivariate_normal([centre] * 3, noise**2 * np.eye(3) + scale**2)
        assert_evidence(idata, marginal.logpdf(y))


def test_the_process_keeps_only_its_latest_programs(compiled):
    def definition(size):
        model = jaxrs.Model({"x": jaxrs.real(size)}, lambda p: -(p["x"] ** 2).sum())
        return model._density().definition

    first = weakref.ref(definition(1))
    gc.collect()
    assert first() is definition(1)
    for size in range(2, 2 + program_cache._MOST_CACHED):
        definition(size)
    gc.collect()
    assert first() is None


def test_few_draws_are_fitted_for_less_long():
    model = classic.bioassay()
    few, many = (jaxrs.fit_envelope(KEY, model, draws=n).acceptance for n in (4000, 10**7))
    assert 0.7 < few < many


def test_an_option_that_xla_has_dropped_is_left_out(monkeypatch):
    monkeypatch.setitem(compilation._CPU_OPTIONS, compilation.Use.BRIEF, {"xla_no_such_thing": 1})
    assert compilation.Program(lambda x: x + 1, compilation.Use.BRIEF)(1.0) == 2


@pytest.mark.lengthy
def test_the_persistent_cache_serves_a_second_process(tmp_path):
    script = """
import jax, jaxrs
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
draws = jaxrs.draw(jax.random.key(0), jaxrs.Model({"x": jaxrs.real()}, lambda p: -p["x"] ** 2), 9)
print(events.count("cache_misses"), events.count("cache_hits"), draws["x"].sum())
"""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command, environment = [sys.executable, "-c", script], os.environ | settings
    first, second = (
        subprocess.check_output(command, env=environment, text=True, timeout=300).split()
        for _ in range(2)
    )
    assert int(first[0]) >= 5
    assert second[0] == "0"
    assert second[2] == first[2]


@pytest.mark.parametrize("use", compilation.Use)
@pytest.mark.parametrize("count", [16_385, 32_768])
def test_a_sum_that_ynnpack_fuses_wrongly(use, count):
    rng = np.random.default_rng(0)
    matrix, rows = rng.normal(size=(3, 3)), rng.normal(size=(count, 3))
    program = compilation.Program(jax.vmap(lambda row: ((matrix @ row) ** 2).sum()), use)
    np.testing.assert_allclose(program(rows), ((rows @ matrix.T) ** 2).sum(axis=1))
