"""jaxrs beside other libraries, in fresh processes in which every setting has its default."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

pytestmark = [pytest.mark.lengthy, pytest.mark.versions]

# Each step prints what it found. Its data are NumPy globals, which float32 would round.
PREAMBLE = """
import json, signal, jax, numpy as np

x = 1 + np.arange(20) / 3
y = 2 * x + np.sin(np.arange(20)) / 10

def report(name, values):
    values = np.asarray(values)
    summary = [str(values.dtype), float(values.astype(float).mean()), float(values.std())]
    print("found", json.dumps([name, summary]))
"""
NUMPYRO = """
import numpyro, numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive

def model():
    mean = numpyro.deterministic("mean", numpyro.sample("b", dist.Normal(0, 10)) * x)
    numpyro.sample("y", dist.Normal(mean, 0.1), obs=y)

def theirs():
    (mcmc := MCMC(NUTS(model), num_warmup=100, num_samples=100)).run(jax.random.key(0))
    kept.append(mcmc)
    report("nuts", mcmc.get_samples()["b"])
    report("predictive", Predictive(model, num_samples=5)(jax.random.key(0))["mean"])

def ours():
    import jaxrs
    kept.append(fitted := jaxrs.from_numpyro(model))
    draws = jaxrs.draw(0, fitted, 4000)
    np.testing.assert_allclose(draws["mean"], draws["b"][:, None] * x, rtol=1e-14)
    report("jaxrs", draws["b"])
"""
JIT = """
from jax.scipy.stats import norm

predict = jax.jit(lambda b: b * x)

def theirs():
    report("jit", predict(2.0))
    report("grad", jax.grad(lambda b: ((predict(b) - y) ** 2).sum())(1.0))

def ours():
    import jaxrs
    model = jaxrs.Model(
        {"b": jaxrs.real()},
        lambda p: norm.logpdf(p["b"], 0, 10),
        lambda p, _: norm.logpdf(y, predict(p["b"]), 0.1),
    )
    kept.append(envelope := jaxrs.fit_envelope(0, model))
    draws = jaxrs.sample(0, envelope, derived=lambda p, _: {"mean": predict(p["b"])}).posterior
    np.testing.assert_allclose(draws["mean"], draws["b"].values[..., None] * x, rtol=1e-14)
    report("jaxrs", draws["b"])
"""
WRAPPED = """
import pymc as pm, pytensor

with pm.Model() as model:
    mean = pytensor.wrap_jax(lambda b: b * x)(pm.Normal("b", 0, 10))
    pm.Normal("y", mean, 0.1, observed=y)

def theirs():
    report("logp", model.compile_logp(mode="FAST_COMPILE")({"b": np.array(2.0)}))

def ours():
    import jaxrs
    report("jaxrs", jaxrs.draw(0, model, 4000)["b"])
"""
PYMC = """
import pymc as pm

with pm.Model() as model:
    shifted = pm.Normal("shifted", 1.7e9, 10)
    pm.Deterministic("b", shifted - 1.7e9)
    pm.Normal("y", (shifted - 1.7e9) * x, 0.1, observed=y)

def theirs():
    idata = pm.sample(100, tune=300, chains=1, model=model, nuts_sampler="numpyro", random_seed=0)
    report("nuts", idata.posterior["b"])
    predicted = pm.sample_posterior_predictive(
        idata, model, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    report("predictive", predicted.posterior_predictive["y"])

def ours():
    import jaxrs
    report("jaxrs", jaxrs.draw(0, model, 4000)["b"])
"""
LOOP = """
import threading, jaxrs

envelope = jaxrs.fit_envelope(0, jaxrs.Model({"b": jaxrs.real()}, lambda p: -p["b"] ** 2 / 2))
jaxrs.draw(0, envelope, 10**6)
signal.signal(signal.SIGINT, signal.default_int_handler)
judge, calls = jaxrs.sampling.run.Run._consume, []

def consume(*arguments):
    if calls.append(None) or len(calls) == 3:
        signal.raise_signal(signal.SIGINT)
    return judge(*arguments)

jaxrs.sampling.run.Run._consume = consume
try:
    for seed in range(3):
        try:
            jaxrs.draw(seed, envelope, 10**7)
        except Exception:
            continue
except KeyboardInterrupt as stop:
    report("stopped at", seed)
    report("kept", stop.partial["b"])
"""


def run(script, *steps):
    own = {k: x for k, x in os.environ.items() if not k.startswith(("JAX_ENABLE", "XLA_"))}
    text = "\n".join([PREAMBLE, "kept = []", script, *(f"{step}()" for step in steps)])
    text += "\nreport('x64', jax.enable_x64.value)"
    ended = subprocess.run(
        [sys.executable, "-c", text], capture_output=True, text=True, timeout=400, env=own
    )
    assert ended.returncode == 0, ended.stderr[-3000:]
    lines = [line for line in ended.stdout.splitlines() if line.startswith("found ")]
    return [tuple(json.loads(line.removeprefix("found "))) for line in lines]


def assert_is_the_posterior(summary):
    x = 1 + np.arange(20) / 3
    y, precision = 2 * x + np.sin(np.arange(20)) / 10, 100 * x @ x + 0.01
    kind, mean, sd = summary
    assert kind == "float64" and sd == pytest.approx(precision**-0.5, rel=5 / np.sqrt(8000))
    assert mean == pytest.approx(100 * x @ y / precision, abs=5 * sd / np.sqrt(4000))


@pytest.mark.parametrize(
    "script", [NUMPYRO, JIT, WRAPPED, PYMC], ids=["numpyro", "jit", "wrap_jax", "pymc"]
)
def test_each_library_behaves_as_if_the_other_had_never_run(script):
    first, second = run(script, "theirs", "ours"), run(script, "ours", "theirs", "ours")
    ours = [summary for name, summary in first + second if name == "jaxrs"]
    assert_is_the_posterior(ours[0])
    assert ours == [ours[0]] * 3
    assert [x for x in first if x[0] != "jaxrs"] == [x for x in second if x[0] != "jaxrs"]


def test_ctrl_c_stops_a_loop_and_keeps_the_draws():
    found = dict(run(LOOP))
    assert found["stopped at"][1] == 0
    assert found["kept"][2] == pytest.approx(1, abs=0.1) and not found["x64"][1]
