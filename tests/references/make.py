"""Run NUTS on the models that have no closed form, and store a summary of each posterior.

    python -m tests.references.make [NAME ...]

Run it for a model whenever its code or its simulated data change. No jaxrs sampler takes part.
"""

import functools
import json
import sys

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
from numpyro.infer import MCMC, NUTS

from benchmarks import nuts
from models import (
    applied,
    awkward_groups,
    for_chains,
    in_numpyro,
    in_pymc,
    mixed,
    multilevel,
    out_of_reach,
    richer,
    scientific,
    series,
)
from tests.checks import KEY, scalars
from tests.references import FOLDER, untied

MOST_SCALARS = 40
SERIES_BY_NUTS = dict.fromkeys(["immunisation", "three_levels", "subjects"], 10_000)
SERIES_BY_NUTS |= {"monthly": 60_000, "field": 20_000}
HIERARCHIES = "heavy_tailed_groups", "noncentred_logistic", "ordinal_raters", "nested_levels"


def by_numpyro(case, draws, dense_mass=False):
    function, arguments = case()
    kernel = NUTS(function, dense_mass=dense_mass, target_accept_prob=0.95)
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=draws, progress_bar=False)
    mcmc.run(KEY, **arguments)
    return jax.device_get(mcmc.get_samples())


def by_numpyros_defaults(case):
    """For a model on which shorter steps would take hours."""
    return jax.device_get(nuts.run_as_written(*case(), dense=False, draws=4000).get_samples())


def by_numpyro_on_few_rows(family, *sizes):
    simulate = richer.simulate if sizes else richer.simulate_few_rows
    case = richer.in_numpyro(family), simulate(family, *sizes)
    return by_numpyro(lambda: case, 6000, dense_mass=True)


def by_pymc(build):
    options = {"nuts_sampler": "pymc", "target_accept": 0.9, "progressbar": False}
    idata = pm.sample(10_000, chains=1, model=build(), random_seed=0, **options)
    return {name: x.values[0] for name, x in idata.posterior.items()}


def by_density(build, name):
    """NumPyro's NUTS on the translated density, which takes a tenth of the time of PyMC's."""
    model = build(name)
    kernel = NUTS(potential_fn=nuts.potential_of(model), target_accept_prob=0.9)
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=10_000, progress_bar=False)
    mcmc.run(KEY, init_params=jnp.full(model._layout.dimension, 0.1))
    return nuts.constrained(model, np.asarray(mcmc.get_samples()))


def by_numpyro_in_part(name):
    draws = by_numpyro(out_of_reach.CASES[name], 8000)
    return {k: draws[k] for k in out_of_reach.IDENTIFIED.get(name, draws)}


def by_numpyro_on_a_series(name, draws):
    """Every short parameter, and a few entries from all along each long one."""
    kept = {}
    for key, values in by_numpyro(series.CASES[name], draws).items():
        entries = list(scalars({key: values}).items())
        kept |= dict(entries[:: -(-len(entries) // 7)])
    return kept


def lotka_volterra():
    model = scientific.lotka_volterra(scientific.by_fixed_steps)

    def potential(logs):
        p = jax.tree.map(jnp.exp, logs)
        jacobian = sum(x.sum() for x in logs.values())
        return -model.log_prior(p) - model.log_likelihood(p, model.data).sum() - jacobian

    start = {"rates": scientific.RATES, "start": scientific.START, "sigma": np.full(2, 0.25)}
    kernel = NUTS(potential_fn=potential, dense_mass=True)
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=10_000, progress_bar=False)
    mcmc.run(KEY, init_params={name: jnp.log(x) for name, x in start.items()})
    return {name: np.exp(np.asarray(x)) for name, x in mcmc.get_samples().items()}


RUNS = {
    "lotka_volterra": lotka_volterra,
    **{
        f"mixed_{k}": functools.partial(by_density, mixed.build, k)
        for k in [*mixed.IN_BAMBI, "radon_slopes"]
    },
    **{
        f"mixed_{name}": functools.partial(by_numpyro, case, 4000)
        for name, case in mixed.IN_NUMPYRO.items()
    },
    **{
        f"mixed_{name}": functools.partial(by_numpyros_defaults, mixed.IN_NUMPYRO[name])
        for name in ("survey_1000", "slopes_250", "uneven", "fixed_factor", "lectures")
    },
    "mixed_districts": functools.partial(by_numpyros_defaults, mixed.districts_in_numpyro),
    **{
        f"awkward_{k}": functools.partial(by_density, awkward_groups.build, k)
        for k in awkward_groups.CASES
        if k != "equal_outcomes"
    },
    **{f"richer_{k}": functools.partial(by_numpyro_on_few_rows, k) for k in richer.FAMILIES},
    "richer_short_spline": functools.partial(by_numpyro_on_few_rows, "poisson_spline", 2000, 4),
    "beyond_volatility": functools.partial(by_numpyro_in_part, "volatility"),
    **{f"beyond_{k}": functools.partial(by_numpyro_in_part, k) for k in out_of_reach.FOR_NUTS},
    **{
        f"chains_{k}": functools.partial(by_numpyro, for_chains.CASES[k], 4000)
        for k in ("poll_in_cells", "pair", "disease_map", "marketing_mix")
    },
    **{
        f"series_{name}": functools.partial(by_numpyro_on_a_series, name, draws)
        for name, draws in SERIES_BY_NUTS.items()
    },
    **{f"pymc_{k}": functools.partial(by_pymc, build) for k, build in in_pymc.MODELS.items()},
    **{k: functools.partial(by_numpyro, case, 20_000) for k, case in in_numpyro.CASES.items()},
    **{
        name: functools.partial(by_numpyro, case, 10_000, dense_mass=True)
        for name, case in applied.SINGLE_LEVEL.items()
    },
    **{
        name: functools.partial(by_numpyro, multilevel.VARIED[name], 10_000) for name in HIERARCHIES
    },
}


def summary(chain):
    """With the least effective sample size among those of the mean and the quantiles."""
    quantiles = np.percentile(chain, [5, 25, 50, 75, 95])
    tested = [chain, *(1.0 * (chain < q) for q in quantiles)]
    ess = min(float(az.ess(series.reshape(2, -1), method="mean")) for series in tested)
    return [float(f"{x:.7g}") for x in (chain.mean(), chain.std(), round(ess), *quantiles)]


def store(name):
    chains = [(k, x) for k, x in scalars(RUNS[name]()).items() if x.std() > 1e-9]
    if len(chains) > MOST_SCALARS:  # every scalar parameter, and the first entries of the others
        chains.sort(key=lambda pair: json.loads("[" + (pair[0] + "[0]").split("[")[1]))
    kept = untied(dict(chains[:MOST_SCALARS]))
    lines = (f'"{scalar}": {summary(chain)}' for scalar, chain in kept.items())
    (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or RUNS:
        print(name, flush=True)
        store(name)
