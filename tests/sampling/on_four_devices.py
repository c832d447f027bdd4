"""Run by test_devices.py, in a process that has four simulated CPU devices."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxrs
from jaxrs.fit import strategies
from jaxrs.fit.routes import Choice, Route
from jaxrs.many import routes, tiles
from jaxrs.proposals.product import Product
from jaxrs.runtime import devices as devices_module
from jaxrs.runtime.compilation import Program
from jaxrs.runtime.devices import Devices, Stage
from jaxrs.sampling import verdicts
from jaxrs.target.target import build_posterior_target
from models import classic, hard, many, textbook
from tests.checks import KEY, with_bound


@jax.custom_jvp
def on_the_host(x):
    shape = jax.ShapeDtypeStruct((), np.int32)
    return -x * x + jax.pure_callback(lambda: np.int32(1), shape)


on_the_host.defjvps(lambda tangent, _, x: -2 * x * tangent)


@pytest.fixture(scope="module", params=["automatic", "your own", "LAPACK", "callback"])
def envelope(request, bioassay_envelope):
    if request.param == "automatic":
        return bioassay_envelope
    if request.param == "your own":
        uniform = jaxrs.Proposal(lambda key: {"x": jax.random.uniform(key)}, lambda p: 0.0)
        model = textbook.target(lambda x: jax.numpy.log(x), jaxrs.interval(0, 1))
        return jaxrs.fit_envelope(KEY, model, proposal=uniform)
    if request.param == "callback":
        return jaxrs.fit_envelope(KEY, textbook.target(on_the_host), draws=1)
    normal = jax.scipy.stats.multivariate_normal.logpdf
    model = textbook.target(lambda x: normal(np.ones(6), np.zeros(6), np.eye(6) + x * x) - x * x)
    return jaxrs.fit_envelope(KEY, model, draws=1)


@pytest.fixture
def launches(monkeypatch):
    """The number of devices that hold the result of each launch."""
    counts, launch = [], Stage.launch

    def watched(*arguments):
        result = launch(*arguments)
        counts.append(len(jax.tree.leaves(result)[0].devices()))
        return result

    monkeypatch.setattr(Stage, "launch", watched)
    return counts


def as_accelerators(monkeypatch):
    among = Devices.among
    monkeypatch.setattr(devices_module, "_MOST_BLOCKS", 2)
    monkeypatch.setattr(
        Devices, "among", lambda chosen: replace(among(chosen), accelerated=len(chosen) > 1)
    )


def run(source, devices=None, **options):
    idata = jaxrs.sample(KEY, source, draws=150_000, chains=2, devices=devices, **options)
    return np.stack([x.values for x in idata.posterior.values()]), idata.sample_stats.attrs


def test_any_devices_give_the_same_draws(envelope, launches):
    draws, attrs = run(envelope, jax.devices()[0])
    assert set(launches) == {1}
    for devices in (None, jax.devices()[1:]):
        others, their_attrs = run(envelope, devices)
        np.testing.assert_array_equal(others, draws)
        assert their_attrs == attrs
    assert set(launches) == ({1} if envelope._bound.latest.ratio.runs_alone else {1, 3, 4})


def test_the_accelerator_path_gives_them_too(bioassay_envelope, monkeypatch):
    draws, attrs = run(bioassay_envelope, jax.devices()[0])
    as_accelerators(monkeypatch)
    verdicts.make_compactor.cache_clear()
    others, their_attrs = run(bioassay_envelope)
    assert verdicts.make_compactor.cache_info().hits
    np.testing.assert_allclose(others, draws, rtol=1e-12, atol=1e-12)
    for name in ("proposals", "acceptance", "log_evidence", "log_evidence_se"):
        assert their_attrs[name] == pytest.approx(attrs[name], rel=1e-9)


@pytest.mark.parametrize("accelerated", [False, True])
def test_a_raise_is_the_same(bioassay_envelope, monkeypatch, accelerated):
    low = bioassay_envelope.log_bound - 0.1
    draws, attrs = run(with_bound(bioassay_envelope, low), jax.devices()[0])
    if accelerated:
        as_accelerators(monkeypatch)
    others, their_attrs = run(with_bound(bioassay_envelope, low))
    assert attrs["bound_raises"] == their_attrs["bound_raises"] > 0
    np.testing.assert_allclose(others, draws, rtol=0, atol=1e-12 * accelerated)


@pytest.mark.parametrize("underestimate", [0.0, 5.0], ids=["room enough", "too little room"])
def test_compaction_at_low_acceptance_and_a_budget(bioassay_envelope, monkeypatch, underestimate):
    pilot = bioassay_envelope._bound.latest.pilot
    high = with_bound(
        bioassay_envelope,
        bioassay_envelope.log_bound + 3,
        pilot=pilot._replace(proposals=1, log_sum=pilot.log_mean - underestimate),
        is_automatic=False,
    )

    def partial(devices):
        with pytest.raises(jaxrs.BudgetError) as caught:
            jaxrs.draw(KEY, high, 5000, max_proposals=100_001, devices=devices)
        return caught.value.partial["beta"]

    draws = partial(jax.devices()[0])
    assert len(draws) > 3000
    as_accelerators(monkeypatch)
    np.testing.assert_allclose(partial(None), draws, rtol=1e-12, atol=1e-12)


def exports(monkeypatch):
    """Each stage that is launched from now on, lowered for CUDA."""
    as_accelerators(monkeypatch)
    exported, launch = {}, Stage.launch

    def exporting(stage, devices, *arguments):
        if stage not in exported:
            with jax.enable_x64():
                export = jax.export.export(jax.jit(stage.spread(devices)), platforms=["cuda"])
                exported[stage] = export(*arguments)
        return launch(stage, devices, *arguments)

    monkeypatch.setattr(Stage, "launch", exporting)
    return exported


def test_every_stage_lowers_for_cuda(monkeypatch):
    envelope = jaxrs.fit_envelope(KEY, classic.change_point(), draws=1)
    exported = exports(monkeypatch)
    jaxrs.draw(KEY, envelope, 10)
    assert [(e.platforms, e.nr_devices) for e in exported.values()] == [(("cuda",), 4)] * 3


def test_many_data_sets_get_the_same_draws_anywhere_and_lower_for_cuda(monkeypatch):
    monkeypatch.setattr(routes, "_MOST_IN_A_CHUNK", 4)
    case, used, launch = many.logistic(), set(), Stage.launch

    def watched(*arguments):
        used.update(jax.tree.leaves(result := launch(*arguments))[0].devices())
        return result

    def run_many(devices):
        idata = jaxrs.sample_many(KEY, case.model, case.stacked(8)[1], draws=100, devices=devices)
        assert not idata.sample_stats["fitted_alone"].any()
        return idata.posterior["b"].values

    draws = run_many(jax.devices()[:1])
    monkeypatch.setattr(Stage, "launch", watched)
    np.testing.assert_array_equal(run_many(jax.devices()[:2]), draws)
    assert used == set(jax.devices()[:2])
    exported = exports(monkeypatch)
    monkeypatch.setattr(tiles, "_WIDER_ON_ACCELERATORS", 1)
    np.testing.assert_allclose(run_many(jax.devices()[:2]), draws, rtol=1e-6, atol=1e-6)
    assert [e.platforms for e in exported.values()] == [("cuda",)] * 7


def all_as_accelerators(monkeypatch):
    """The default device too, and with launches of their full size."""
    among = Devices.among
    monkeypatch.setattr(Devices, "among", lambda chosen: replace(among(chosen), accelerated=True))


def test_tiles_of_a_dear_density_have_a_width():
    """As those of 300,000 rows do, a block holds fewer points than one tile."""
    doubled = tiles.Tiled(lambda _, tile, __: 2 * tile[0], together=1, per_launch=0)
    devices, values = Devices(Devices.default().members, True), np.arange(3.0)
    assert doubled(devices, values, (), np.arange(3), ()).tolist() == [0, 2, 4]


def test_the_host_does_no_more_for_an_accelerator(monkeypatch):
    calls, proposed, draw = [], [], Product.draw
    counted = jaxrs.numpy_function(lambda p: calls.append(1) or -(p["x"] ** 2))
    called_back = jaxrs.fit_envelope(KEY, jaxrs.Model({"x": jaxrs.real()}, counted), draws=1)
    uses_flow = jaxrs.fit_envelope(KEY, hard.banana(), draws=4000)
    assert uses_flow._bound.latest.ratio.on_host
    monkeypatch.setattr(Product, "draw", lambda *given: proposed.append(given[2]) or draw(*given))

    def work():
        calls.clear(), proposed.clear()
        for envelope in (called_back, uses_flow):
            jaxrs.draw(KEY, envelope, 4000, devices=jax.devices()[:1])
        return len(calls), sum(proposed)

    on_a_cpu = work()
    all_as_accelerators(monkeypatch)
    assert work() == on_a_cpu


def test_gradients_on_many_rows_go_to_an_accelerator_in_few_trips(monkeypatch):
    all_as_accelerators(monkeypatch)
    target = build_posterior_target(classic.normal_mean(np.zeros(20_000))._density())
    trips, launch = [], Program.launch
    monkeypatch.setattr(Program, "launch", lambda *given: trips.append(1) or launch(*given))
    target.gradients(np.zeros((128, 1)))
    assert len(trips) == 1


def test_options_and_the_lapack_guard_follow_the_device(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    options, jit = [], jax.jit

    def watched(function, **given):
        options.extend(given.get("compiler_options", ()))
        return jit(function, **given)

    monkeypatch.setattr(jax, "jit", watched)
    stage = Stage(lambda _, matrices, __: jax.numpy.linalg.cholesky(matrices))
    devices, matrices = Devices.among(tuple(jax.devices()[1:2])), np.ones((4096, 1, 1)) * np.eye(8)
    stage.launch(devices, matrices, ())
    assert "xla_cpu_multi_thread_eigen" in options and "xla_gpu_deterministic_ops" not in options
    assert "scan" in str(jax.make_jaxpr(stage.spread(devices))(matrices, ()))


def test_the_kernel_for_uneven_groups_has_no_scatter(monkeypatch):
    group = np.array([0, 2, 1, 1, 3, 0, 2, 2, 3, 4, 4, 1, 5])
    y = np.random.default_rng(0).normal(group / 2)

    def log_prior(p):
        return norm.logpdf(p["tau"]) + norm.logpdf(p["x"], 0, p["tau"]).sum()

    params = {"tau": jaxrs.positive(), "x": jaxrs.real(6)}
    model = jaxrs.Model(params, log_prior, lambda p, y: norm.logpdf(y, p["x"][group]), y)
    # Groups that are read run on the host, so these are left to be found from gradients.
    monkeypatch.setattr(strategies, "choose_routes", lambda *_: [Choice(Route.PLAIN)])
    envelope = jaxrs.fit_envelope(KEY, model, draws=1, draw_first="tau")
    draws = jaxrs.draw(KEY, envelope, 1000, devices=jax.devices()[:1])
    exported = exports(monkeypatch)
    np.testing.assert_allclose(jaxrs.draw(KEY, envelope, 1000)["x"], draws["x"], atol=1e-9)
    assert len(exported) == 3
    assert not any("stablehlo.scatter" in stage.mlir_module() for stage in exported.values())
