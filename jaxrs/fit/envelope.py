"""The public Envelope, and `fit_envelope`."""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.certify.certify import require_certifiable
from jaxrs.envelope.bound import Bound
from jaxrs.envelope.state import Certificate, EnvelopeState
from jaxrs.errors import BudgetError, ModelError
from jaxrs.fit import driver
from jaxrs.fit.fit_log import FitLog
from jaxrs.fit.refusals import offer_fallback, offering_fallback
from jaxrs.fit.request import Request
from jaxrs.frontends.sources import read_model
from jaxrs.model.density import Density
from jaxrs.model.model import Model
from jaxrs.optimize.types import SearchOptions
from jaxrs.proposals.user import Proposal
from jaxrs.rewrites.repeated_rows import merge_repeated_rows
from jaxrs.rewrites.row_indexing import index_within_rows
from jaxrs.runtime.arguments import read_finite_number, read_seconds, read_whole_number
from jaxrs.runtime.deadline import OutOfTimeError, time_limit
from jaxrs.runtime.host import host_numerics
from jaxrs.runtime.internals import Tracer
from jaxrs.runtime.progress import progress_line
from jaxrs.runtime.stamps import stamp
from jaxrs.runtime.streams import Key, Stream, read_key


class Envelope:
    """A model, a proposal, and a bound on their ratio. `fit_envelope` makes one.

    If sampling ever finds the bound too low, the envelope keeps the correction, so that no later
    call uses a bound known to be exceeded. Nothing else changes it.

    Examples:
        >>> model = jaxrs.Model({"x": jaxrs.real()}, lambda p: -p["x"] ** 2 / 2)
        >>> envelope = jaxrs.fit_envelope(0, model)
        >>> bool(envelope.log_ratio({"x": 3.0}) <= envelope.log_bound)
        True
    """

    def __init__(self, model: Model, state: EnvelopeState, request: Request) -> None:
        self._hold(model, Bound(state, functools.partial(driver.mend, request)))

    def _hold(self, model: Model, bound: Bound) -> None:
        self._model, self._bound, undefined = model, bound, bound.latest.undefined
        # A trace is a snapshot, but a callback reads its globals whenever it is called.
        self._evaluate_at_mode = functools.partial(undefined.target.values, undefined.anchor[None])
        calls_back = undefined.target.density.definition.calls_back
        self._value_at_mode = self._evaluate_at_mode() if calls_back else None

    @property
    def model(self) -> Model:
        """The model that it was fitted to."""

        whole = self._model._unreduced()
        return getattr(whole, "_original", whole)

    @property
    def log_bound(self) -> float:
        """The log of the bound, which the log-ratio is believed never to exceed."""
        return self._bound.latest.log_bound

    @property
    def acceptance(self) -> float:
        """The estimated share of proposals that are accepted."""
        return self._bound.latest.acceptance

    @property
    def guarantee(self) -> str:
        """Where the bound came from: "given", "searched" or "certified"."""
        return self._bound.latest.guarantee

    @property
    def certificate(self) -> Certificate | None:
        """What was proved, if anything: `.region`, `.log_evidence` (two limits) and `.boxes`."""
        return self._bound.latest.certificate

    def log_ratio(self, params: Mapping[str, Any]) -> Any:
        """The log of the ratio of the unnormalised posterior to the proposal, to audit the bound.

        It works under `jax.grad`, `jit` and `vmap`, and always computes in float64.

        Args:
            params: A value for each parameter, on its own scale.
        """
        self._model._layout.check(params, "The argument of log_ratio")
        with jax.enable_x64():
            values = {name: jnp.asarray(value, jnp.float64) for name, value in params.items()}
            if any(isinstance(value, Tracer) for value in values.values()):
                return self._bound.latest.log_ratio(values)
        # Outside float64 mode, JAX would round its own array to float32 at the first comparison.
        return np.float64(self._bound.latest.compiled_log_ratio(values))

    def __reduce__(self) -> tuple[Any, ...]:
        return stamp(_restored, self._model, self._bound, _some_ratios(self._bound.latest))

    def __repr__(self) -> str:
        return (
            f"Envelope({self._bound.latest.description}, log_bound={self.log_bound:.6g}, "
            f"acceptance={self.acceptance:.3g}, guarantee={self.guarantee!r})"
        )


def _some_ratios(state: EnvelopeState) -> np.ndarray:
    with host_numerics():
        return state.ratio.pilot(state.stream.child("pickle"), 16).log_ratios


def _restored(model: Model, bound: Bound, ratios: np.ndarray) -> Envelope:
    if not np.allclose(_some_ratios(bound.latest), ratios, rtol=1e-9, atol=1e-5, equal_nan=True):
        raise ModelError(
            "The pickled envelope was fitted to another density than its functions give here. "
            "Their code, or a global that they read, has changed. Fit it again."
        )
    envelope = object.__new__(Envelope)
    envelope._hold(model._snapshot(), bound)
    return envelope


def get_bound(envelope: Envelope) -> Bound:
    return envelope._bound


def get_fitted_model(envelope: Envelope) -> Model:
    return envelope._model


def read_source(source: Any) -> Model | Envelope:
    if not isinstance(source, Envelope):
        return read_model(source, "a jaxrs.Model or Envelope")
    before = source._value_at_mode
    if before is not None and not np.allclose(source._evaluate_at_mode(), before, 1e-12, 1e-6):
        raise ModelError(
            "The envelope was fitted to another density than its functions give now. A NumPy "
            "function or a callback reads something that has changed since. Fit it again."
        )
    return source


def fit_envelope(
    key: Key,
    model: Model,
    *,
    proposal: Proposal | None = None,
    log_bound: float | None = None,
    certify: bool = False,
    draws: int = 100_000,
    draw_first: Sequence[str] | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
    search_effort: float = 1,
) -> Envelope:
    """Pair a model with a proposal, and find a bound on the ratio of their densities.

    Args:
        key: An integer seed, or a JAX key. The same key gives the same result.
        model: A `Model`, or a PyMC or Bambi model.
        proposal: A `Proposal` of your own. By default one is built.
        log_bound: The log of the bound for your proposal. By default it is searched for. A bound
            that you give is checked by the same search.
        certify: Whether to prove the bound. That needs a model of a few parameters, or a concave
            regression.
        draws: About how many draws you will want. For more, a poor proposal is trained for longer.
        draw_first: The shared parameters of a hierarchical model, given which the others are drawn.
            By default they are found from the model, and `()` forbids such a split.
        max_seconds: A limit on the time of the fit.
        progress: Whether to show progress. By default it appears on a terminal or in a notebook
            once the call has taken two seconds.
        search_effort: How many times as hard as usual to search for modes.

    Returns:
        An `Envelope`, which `sample` and `draw` take in place of the model.

    Raises:
        BudgetError: `max_seconds` ran out.
        EnvelopeError: No bound can be trusted, or exact draws are out of reach.
        ModelError: The model or an argument is at fault.

    Examples:
        >>> model = jaxrs.Model({"x": jaxrs.real()}, lambda p: -p["x"] ** 2 / 2)
        >>> envelope = jaxrs.fit_envelope(0, model)
        >>> jaxrs.draw(1, envelope, 100_000)["x"].shape
        (100000,)
    """
    key, model = read_key(key), read_model(model)
    model = model._reduced() if proposal is None else model
    if certify and proposal is not None:
        require_certifiable(model._layout)
    if proposal is None and log_bound is not None:
        raise ModelError("log_bound belongs to a proposal: pass that too, or leave both out.")
    if draw_first is not None and (proposal is not None or model._layout.discrete().any()):
        raise ModelError("draw_first is for the automatic proposal of a model with no integers.")
    draws = read_whole_number("draws", draws)
    draw_first = [draw_first] if isinstance(draw_first, str) else draw_first
    if proposal is not None and not isinstance(proposal, Proposal):
        raise ModelError(
            f"proposal must be a jaxrs.Proposal; got {type(proposal).__name__}. To use a "
            "distribution object, wrap it: Proposal.from_distributions({name: distribution})."
        )
    given = None if log_bound is None else read_finite_number("log_bound", log_bound)

    if not 1 <= (search_effort := read_finite_number("search_effort", search_effort)) <= 1000:
        raise ModelError(f"search_effort must be from 1 to 1,000; got {search_effort:g}.")

    seconds = read_seconds(max_seconds)
    search_options = SearchOptions(search_effort, must_finish=not certify and given is None)
    stream, draws = Stream.from_key(key), 1 if certify else draws
    request = Request(stream, draws, None, search_options, draw_first, proposal, given, certify)
    try:
        with time_limit(seconds), host_numerics():
            return fit_model(model, request, progress)
    except OutOfTimeError:
        raise BudgetError(
            f"max_seconds = {seconds:g} ran out while still fitting the envelope. Allow more time; "
            "progress=True shows how far the fit gets." + offer_fallback(model._layout)
        ) from None


def simplify_density(density: Density) -> Density:
    return density.rewritten(index_within_rows).rewritten(merge_repeated_rows)


def fit_model(
    model: Model, request: Request, progress: bool | None, fit_log: FitLog | None = None
) -> Envelope:
    """`fit_envelope` with its arguments checked, under the caller's time limit."""
    is_automatic = request.proposal is None and not request.certify
    offer = offering_fallback(model._layout) if is_automatic else contextlib.nullcontext()
    fit_log = fit_log or FitLog()
    with progress_line(progress) as fit_log.show, offer:
        model = model._snapshot()
        density = simplify_density(model._density())
        density = density if is_automatic else density.within_floats()
        return Envelope(model, driver.fit(request, density, fit_log), request)
