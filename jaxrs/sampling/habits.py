"""What to say of the arguments that users of PyMC and NumPyro type by habit."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from jaxrs.errors import ModelError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_REMEDIES = {
    "model": "Pass the model second, after a seed: jaxrs.sample(0, model)",
    "random_seed seed rng_key": "Pass the seed first: jaxrs.sample(0, model)",
    "cores mp_ctx blas_cores chain_method": "Leave it out, since all the cores are used",
    "init n_init initvals start init_params init_strategy jitter_max_retries": (
        "Leave it out, since jaxrs finds its own starts"
    ),
    "progressbar progress_bar progressbar_theme quiet": "Pass progress=True or progress=False",
    "return_inferencedata": "Leave it out, since the result is always ArviZ's",
    "idata_kwargs": "Pass log_likelihood=True, coords or dims directly",
    "nuts nuts_kwargs nuts_sampler_kwargs": "Pass target_accept directly, and leave the rest out",
    "step nuts_sampler inference_method backend compile_kwargs": (
        'Leave it out. fallback="mcmc" allows a chain, and sample_mcmc lets you choose its kernel'
    ),
    "max_treedepth max_tree_depth dense_mass": "Leave it out, since jaxrs sets NUTS up itself",
    "discard_tuned_samples keep_warning_stat": "Leave it out, since no tuning steps are returned",
    "compute_convergence_checks": "Leave it out. Exact draws need none; chains always get them",
    "trace callback": "Leave it out. After Ctrl-C, the draws so far are in the error's .partial",
    "num_samples": "Pass draws",
    "num_chains": "Pass chains",
    "num_warmup warmup": "Pass tune",
    "target_accept_prob adapt_delta": "Pass target_accept",
}


class HabitError(ModelError, TypeError):
    """A `TypeError` too, as any other unknown argument is."""


def explaining_habits(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    remedies = {name: remedy for names, remedy in _REMEDIES.items() for name in names.split()}
    assert remedies.keys().isdisjoint(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if known := [name for name in kwargs if name in remedies]:
            sentences = (f"{function.__name__} has no argument {x}. {remedies[x]}." for x in known)
            raise HabitError(" ".join(sentences))
        return function(*args, **kwargs)

    return checked
