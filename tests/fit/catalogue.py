"""Every model in `models/`, by the name of its module and its own."""

import functools
import inspect

import jaxrs
from models import (
    applied,
    awkward_groups,
    classic,
    for_chains,
    hard,
    in_numpyro,
    in_pymc,
    latent_classes,
    many,
    mixed,
    multilevel,
    multimodal,
    out_of_reach,
    posteriordb,
    rerun,
    rethinking,
    richer,
    routes,
    rugged,
    scientific,
    series,
    simulated,
    spellings,
    split_category,
    tall,
    textbook,
)


def needs_no_argument(function):
    return all(x.default is not x.empty for x in inspect.signature(function).parameters.values())


def list_functions(module):
    """The public ones that need no argument."""
    own = inspect.getmembers(module, inspect.isfunction)
    own = {k: x for k, x in own if x.__module__ == module.__name__ and not k.startswith("_")}
    return {name: function for name, function in own.items() if needs_no_argument(function)}


def give(function, arguments):
    return {str(x): functools.partial(function, x) for x in arguments}


BUILDERS = {
    **{x: list_functions(x) for x in (applied, classic, hard, latent_classes, split_category)},
    **{x: list_functions(x) for x in (in_pymc, posteriordb, simulated)},
    awkward_groups: give(awkward_groups.build, awkward_groups.CASES),
    in_numpyro: in_numpyro.CASES,
    many: many.MODELS,
    mixed: give(mixed.build, mixed.NAMES),
    multilevel: list_functions(multilevel) | multilevel.VARIED,
    for_chains: for_chains.CASES | {"disease_map_in_pymc": for_chains.disease_map_in_pymc},
    multimodal: multimodal.PROBLEMS,
    out_of_reach: out_of_reach.CASES,
    rerun: {name: functools.partial(x, 1.0) for name, x in rerun.BUILDERS.items()},
    rethinking: rethinking.SINGLE_LEVEL | rethinking.MULTILEVEL,
    richer: give(lambda x: richer.by_hand(x, richer.simulate(x, 20_000, 4)), richer.FAMILIES)
    | {
        "short_spline": lambda: richer.by_hand(
            "poisson_spline", richer.simulate("poisson_spline", 2000, 4)
        )
    },
    routes: {name: lambda x=x: x(1)[:2] for name, x in routes.CASES.items()},
    rugged: {name: functools.partial(x, 21) for name, x in rugged.PROBLEMS.items()},
    scientific: scientific.SOLVED,
    series: series.CASES,
    spellings: {
        "schools": lambda: spellings.SCHOOLS["PyMC, centred"](spellings.simulate_schools(900, 30)),
        "walk": lambda: spellings.WALKS["PyMC, AR"](spellings.simulate_counts(100)),
    },
    tall: give(lambda x: tall.by_hand(x, tall.simulate(x, 20_000, 4)), tall.FAMILIES),
    textbook: textbook.CASES,
}
CATALOGUE = {
    f"{module.__name__.removeprefix('models.')}.{name.replace(' ', '_')}": build
    for module, builders in BUILDERS.items()
    for name, build in builders.items()
}


def build_model(name):
    made = CATALOGUE[name]()
    if type(made) is tuple:
        return jaxrs.from_numpyro(made[0], **made[1])
    if type(made).__module__.startswith("models."):
        return made.model() if callable(made.model) else made.model
    return made
