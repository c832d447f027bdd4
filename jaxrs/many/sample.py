"""`sample_many`."""

import logging
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrs.errors import BudgetError, Interrupted
from jaxrs.frontends.sources import read_model
from jaxrs.many.family import Family
from jaxrs.many.outcomes import ManyReport, Outcomes
from jaxrs.many.routes import Routes
from jaxrs.many.sharing import share_out
from jaxrs.model.model import Model
from jaxrs.results.packaging import Packaging
from jaxrs.runtime.arguments import read_seconds, read_whole_number
from jaxrs.runtime.compilation import compiling_ahead
from jaxrs.runtime.deadline import OutOfTimeError, time_limit
from jaxrs.runtime.devices import Devices, choose_devices
from jaxrs.runtime.host import host_numerics
from jaxrs.runtime.progress import progress_bar
from jaxrs.runtime.streams import Key, Stream, read_key
from jaxrs.sampling.job import require_room
from jaxrs.sampling.team import PeerLostError, Team


def sample_many(
    key: Key,
    model: Model,
    datasets: Any,
    *,
    draws: int = 1000,
    chains: int = 4,
    max_proposals: int = 10**9,
    max_seconds: float | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Any] | None = None,
    derived: Callable[..., Any] | None = None,
    log_likelihood: bool = False,
    posterior_predictive: Callable[..., Any] | bool | None = None,
    var_names: str | Sequence[str] | None = None,
) -> Any:
    """Make exact draws from one model on each of many data sets.

    The arguments that it shares with `sample` describe one data set. The draws of a data set that
    fails are NaN, and one warning says how many have failed.

    Args:
        key: An integer seed, or a JAX key. The same key gives the same result.
        model: A `Model`, or a PyMC or Bambi model, built on any one of the data sets.
        datasets: The entries of the model's data that vary, each with one more leading axis.
        draws: As in `sample`.
        chains: As in `sample`.
        max_proposals: The most proposals to spend on each data set.
        max_seconds: As in `sample`.
        progress: As in `sample`.
        devices: As in `sample`.
        coords: As in `sample`. `{"dataset": names}` labels the data sets.
        dims: As in `sample`.
        derived: As in `sample`.
        log_likelihood: As in `sample`.
        posterior_predictive: As in `sample`.
        var_names: As in `sample`.

    Returns:
        ArviZ data in which a `dataset` dimension follows `chain` and `draw`. Along it,
            `sample_stats` holds `succeeded`, `failure`, `acceptance`, `log_evidence` and more.

    Raises:
        BudgetError: `max_seconds` ran out. The error's `partial` is the result so far, as is that
            of the `KeyboardInterrupt` from Ctrl-C.
        ModelError: An argument is at fault.

    Examples:
        >>> log_likelihood = lambda p, data: -((data["y"] - p["x"]) ** 2)
        >>> model = jaxrs.Model({"x": jaxrs.real()}, lambda p: 0.0, log_likelihood, {"y": 0.0})
        >>> jaxrs.sample_many(0, model, {"y": [1.0, 2.0, 3.0]}).posterior["x"].shape
        (4, 1000, 3)
    """
    key, model = read_key(key), read_model(model)
    stream = Stream.from_key(key).child("many")
    draws, chains = read_whole_number("draws", draws), read_whole_number("chains", chains)
    max_proposals = read_whole_number("max_proposals", max_proposals)
    seconds, chosen = read_seconds(max_seconds), choose_devices(devices)
    family = Family(model._reduced(), datasets)
    report = ManyReport(
        family, key, coords, dims, derived, log_likelihood, posterior_predictive, var_names
    )
    require_room(
        family.count * draws * chains,
        report.report.numbers_per_draw + 1,
        "Ask for fewer draws, or pass the data sets in batches, with a new key for each.",
    )
    outcomes = Outcomes(family.count, draws * chains, family.example._layout.size)

    packaging = Packaging(lambda: report.to_arviz(outcomes, chains), report, seconds)

    def stopped(kind: type[BudgetError | Interrupted], cause: str) -> BaseException:
        return packaging.error(
            kind,
            f"{cause} with {len(outcomes.unfinished()):,} of {family.count:,} data sets "
            "unfinished. The error's .partial holds the others, and its sample_stats.succeeded "
            "says which.",
        )

    routes = Routes(family, outcomes, stream, draws * chains, max_proposals)
    try:
        with time_limit(seconds), host_numerics():
            _complete(routes, chosen, progress)
            result = packaging.whole()
    except OutOfTimeError:
        raise stopped(BudgetError, f"max_seconds = {seconds or np.inf:g} ran out") from None
    except PeerLostError as error:
        raise stopped(BudgetError, f"{error},") from error.__cause__
    except KeyboardInterrupt:
        raise stopped(Interrupted, "Interrupted") from None
    if len(failed := np.flatnonzero(outcomes.failures != "")):
        warnings.warn(
            f"{len(failed):,} of {family.count:,} data sets failed, and their draws are NaN. "
            f"sample_stats.failure says why for each. At position {failed[0]}, "
            f"{outcomes.failures[failed[0]]}",
            stacklevel=2,
        )
    return result


def _complete(routes: Routes, chosen: tuple[Any, ...], progress: bool | None) -> None:
    family, outcomes = routes.family, routes.outcomes
    devices, team = Devices.among(chosen), Team(chosen)
    if family.obstacle:
        logging.getLogger("jaxrs").warning(
            "sample_many fits these data sets one by one, which is slower. %s", family.obstacle
        )
    with team.together(), progress_bar(family.count, progress, " data sets") as show:

        def on_progress() -> None:
            show(family.count - len(outcomes.unfinished()))

        if len(team.processes) > 1:
            facts = *routes.stream.words, routes.draws, routes.max_proposals, family.checksum()
            team.exchange(b"", zlib.crc32(repr((facts, family.example)).encode()))
        if chunks := routes.chunks():
            with compiling_ahead() as precompile:
                routes.compile_ahead(precompile, devices)
                share_out(routes.together, chunks, devices, team, outcomes, on_progress)
        # The hard ones come last, so that they keep none of the others waiting.
        left = list(outcomes.unfinished()[:, None])
        share_out(routes.alone, left, Devices.default(), team, outcomes, on_progress)
