"""`tune_proposal`: the knobs of a family of proposals that give the smallest bound.

An exchange method. L-BFGS minimises a soft maximum of the ratio over known points; a full search
at the new knobs then adds the points that it missed. Where the ratio is unbounded those points lie
far out, and stand as a boundary for every later step.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxrs.envelope.unbounded import require_bounded
from jaxrs.envelope.user_envelope import REMEDY, SearchedRatio, search
from jaxrs.envelope.user_ratio import PairedPrograms, UserRatio
from jaxrs.errors import EnvelopeError, ModelError
from jaxrs.frontends.sources import read_model
from jaxrs.model.data import in_order_of
from jaxrs.model.density import Density
from jaxrs.model.model import Model
from jaxrs.optimize import probes
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.types import Whitening
from jaxrs.proposals.user import Proposal
from jaxrs.runtime.compilation import Program
from jaxrs.runtime.derivatives import differentiate
from jaxrs.runtime.host import host_numerics
from jaxrs.runtime.streams import Key, Stream, read_key
from jaxrs.target.target import build_posterior_target

_ROUNDS = 16
_POINTS = 4096
_SHARPNESSES = (30.0, 1e3, 3e4)
_TOLERANCE = 1e-3


class _SoftBound:
    """Minus the soft maximum of the ratio over some points, as a function of the knobs."""

    def __init__(self, programs: PairedPrograms) -> None:
        layout = programs.definition.layout

        def value(knobs: jax.Array, rows: jax.Array, lp: jax.Array, sharpness: jax.Array) -> Any:
            log_q = jax.vmap(lambda row: programs.log_proposal_of(layout.from_rows(row), knobs))(
                rows
            )
            return (-jax.nn.logsumexp(sharpness * (lp - log_q)) / sharpness,) * 2

        self._program = Program(
            lambda knobs, *rest: differentiate(lambda k: value(k, *rest), knobs)
        )
        self.inputs: tuple[Any, ...] = ()

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.gradients(points)[0]

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        results = [self._program(knobs, *self.inputs) for knobs in points]
        gradients, values = map(np.stack, zip(*results, strict=True))
        return values, np.where(np.isfinite(gradients), gradients, 0.0)

    def minimise(
        self, knobs: np.ndarray, rows: np.ndarray, lp: np.ndarray
    ) -> tuple[np.ndarray, float]:
        whitening = Whitening(knobs, np.diag(0.2 * np.maximum(np.abs(knobs), 0.5)))
        for sharpness in _SHARPNESSES:
            self.inputs = (rows, lp, sharpness)
            maximum = climb(self, knobs[None], whitening, 200)
            knobs = maximum.points[0]
        return knobs, -float(maximum.values[0])


def tune_proposal(key: Key, model: Model, family: Callable[[Any], Proposal], init: Any) -> Any:
    """Find the member of a family of proposals that has the smallest bound.

    Args:
        key: An integer seed, or a JAX key. The same key gives the same result.
        model: A `Model`, or a PyMC or Bambi model.
        family: A function from tuning parameters to a normalised `Proposal`, whose `log_prob` is
            differentiable in them.
        init: The tuning parameters to start from: a number, an array, or a dict or tuple of them.

    Returns:
        The best tuning parameters, in the form of `init`.

    Raises:
        EnvelopeError: No member near `init` gives a bounded ratio.
        ModelError: The family does not give a normalised `Proposal`.

    Examples:
        >>> import jax
        >>> from jax.scipy.stats import cauchy
        >>> model = jaxrs.Model({"x": jaxrs.real()}, lambda p: -p["x"] ** 2 / 2)
        >>> def family(scale):
        ...     sample = lambda key: {"x": scale * jax.random.cauchy(key)}
        ...     return jaxrs.Proposal(sample, lambda p: cauchy.logpdf(p["x"], 0, scale))
        >>> round(float(jaxrs.tune_proposal(0, model, family, init=3.0)))
        1
    """
    stream, model = Stream.from_key(read_key(key)).child("tune"), read_model(model)
    with jax.enable_x64(), host_numerics():
        start, unflatten = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, jnp.float64), init))

        def unravel(flat: Any) -> Any:
            return in_order_of(init, unflatten(flat))

        if not start.size or not np.isfinite(start).all():
            raise ModelError(f"init must hold one or more finite numbers; got {init!r}.")
        first = family(unravel(start))
        if not isinstance(first, Proposal) or not first.normalized:
            raise ModelError(
                "family must return a normalised Proposal: bounds cannot be compared when "
                "a constant that depends on the tuning parameters is missing."
            )
        knobs = np.asarray(start)
        result: np.ndarray | Density = model._density()
        while isinstance(result, Density):
            programs = PairedPrograms(
                result.definition, lambda flat: family(unravel(flat)), result.operands, knobs
            )
            result = _exchange(
                UserRatio(build_posterior_target(result), programs, knobs, True), stream
            )
        best = unflatten(jnp.asarray(result))
        return in_order_of(init, jax.tree.map(lambda x: np.array(x) if x.ndim else float(x), best))


def _exchange(ratio: UserRatio, stream: Stream) -> np.ndarray | Density:
    rng, soft_bound = stream.generator(), _SoftBound(ratio.programs)
    knobs, promised = ratio.knobs, -np.inf
    best, best_top = None, np.inf
    maxima = np.empty((0, ratio.target.layout.dimension))
    for index in range(_ROUNDS):
        try:
            found = search(replace(ratio, knobs=knobs), stream.child(index), maxima)
        except ModelError:
            if best is None:
                raise
            knobs = (knobs + best) / 2  # the family is not defined that far
            continue
        if isinstance(found, Density):
            return found
        top = float(found.maxima.values[0])
        maxima = np.vstack([maxima, _new_maxima(found)])
        try:
            require_bounded(found.ratio, found.whitening, found.maxima, REMEDY)
        except EnvelopeError as error:
            failure = error
        else:
            if top < best_top:
                best, best_top = knobs, top
            if best_top < promised + _TOLERANCE:
                break
        origin = knobs if best is None else best
        rows, lp = _lesson(found, replace(ratio, knobs=origin), maxima, rng)
        knobs, promised = soft_bound.minimise(origin, rows, lp)
        if best is None and np.array_equal(knobs, origin):
            break
    if best is None:
        raise EnvelopeError(f"No member near init gives a bounded ratio. {failure}")
    return best


def _new_maxima(found: SearchedRatio) -> np.ndarray:
    """The maxima, and the way out to the top one, which may be where float64 gave out."""
    distinct = probes.choose_distinct_standouts(
        found.whitening, found.maxima.points, found.maxima.values, 32
    )
    outward = found.maxima.points[0] - found.whitening.centre
    return np.vstack(
        [distinct, found.whitening.centre + np.geomspace(1e-3, 1, 16)[:, None] * outward]
    )


def _lesson(
    found: SearchedRatio, origin: UserRatio, maxima: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and log-densities: the maxima so far, filled up with a sample of the other points."""
    points = np.vstack([maxima, rng.permutation(found.points)[:_POINTS]])
    value, lp, rows = origin.evaluate(points)
    usable = np.flatnonzero(np.isfinite(value) & (np.abs(lp - value) < 1e8))
    chosen = np.resize(usable if len(usable) else [0], _POINTS)
    return rows[chosen], lp[chosen]
