"""The marginal density of the shared parameters, which the host works out from their structure."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from jaxrs.bijectors.straightening import Quadratic
from jaxrs.evaluation.batched import Evaluation
from jaxrs.marginal.prediction import Prediction
from jaxrs.marginal.programs import Prepared, SharedPrograms
from jaxrs.model.density import Density
from jaxrs.model.layout import Section
from jaxrs.optimize.directions import precompile_directions
from jaxrs.optimize.types import Whitening
from jaxrs.settings import SETTINGS, Settings
from jaxrs.target.target import Target

# Cancellation is looked for beyond these: in a coordinate that is a logarithm, and in any other.
_EXTREME_LOG, _EXTREME = 20.0, 1e6
_LEAST_WORK = 2**18  # that an evaluation costs in NumPy's calls, however small the model is
_DRAWS_FOR_A_METRIC, _MOST_IN_A_DENSE_METRIC = 512, 100
_BULK = 8.0  # posterior widths
_LOG_REACH = 16.0  # of a probe along a scale; an ascent goes on from there if it still rises


# The whole posterior with some effects near standard normal; its other axes, and their whitening;
# and some of its points.
ChainCoordinates = tuple[Target, tuple[int, ...], Whitening, np.ndarray]


def merge_parts(is_first: np.ndarray, parts: list[Any]) -> Any:
    """The results for some points and for the others, in the order of the points."""
    places = np.argsort(np.argsort(~is_first, kind="stable"))
    return jax.tree.map(lambda *columns: np.concatenate(columns)[places], *parts)


def estimate_metric(drawn: np.ndarray) -> Whitening:
    """For chains, from some draws."""
    drawn = drawn[np.isfinite(drawn).all(axis=1)]
    basis = np.diag(drawn.std(axis=0))
    if drawn.shape[1] <= _MOST_IN_A_DENSE_METRIC:
        basis = basis @ np.linalg.cholesky(np.atleast_2d(np.corrcoef(drawn.T)))
    return Whitening(drawn.mean(axis=0), basis)


@dataclass(frozen=True, kw_only=True)
class SharedTarget(Target):
    """Its points hold only the `axes` of the plain ones. Its rows are whole, with the other
    parameters at their mode. Nothing of the plain density is compiled for it."""

    plain: Target
    axes: tuple[int, ...]
    # Those of its coordinates in which it is proved concave given the others; none if its effects
    # are not proved so.
    concave_axes: tuple[int, ...] | None = None
    quadratic: Quadratic | None = None  # if its points are straightened
    prediction: Prediction | None = None

    @functools.cached_property
    def layout(self) -> Section:
        return Section(self.plain.layout.names, self.plain.layout.supports, self.axes)

    @functools.cached_property
    def inner(self) -> np.ndarray:
        """The other axes."""
        return np.delete(np.arange(self.plain.layout.dimension), self.axes)

    @property
    def by_differences(self) -> bool:
        return False

    @property
    def noise(self) -> float:
        """The most by which its values' errors vary over the posterior."""
        return 0.0

    @property
    def programs(self) -> SharedPrograms:
        raise NotImplementedError

    @property
    def locations(self) -> np.ndarray:
        """Those of its coordinates that are straightened."""
        return np.empty(0, int)

    def prepare(self, points: np.ndarray) -> Prepared:
        return self.programs.prepare(points, self.operands, self.quadratic)

    def find_effects_mode(self, points: np.ndarray) -> np.ndarray:
        """With the axes (effect, point, group)."""
        raise NotImplementedError

    def predict_from(self, whitening: Whitening, step: float = 0.5) -> Self:
        """With that as a linear function of the point about there, by steps of so many widths."""
        centre, basis = whitening
        steps = step * np.vstack([0 * centre, basis.T, -basis.T])
        modes = self.find_effects_mode(centre + steps[: len(steps) if step else 1])
        slopes = np.zeros((len(modes), len(centre), modes.shape[2]))
        if step:
            slopes = np.subtract(*np.split(modes[:, 1:], 2, axis=1)) / (2 * step)
        usual, slopes = (np.nan_to_num(x, posinf=0, neginf=0) for x in (modes[:, 0], slopes))
        return replace(self, prediction=Prediction(centre, whitening.whitener(), usual, slopes))

    def list_precompilations(self, sources: int) -> list[Callable[[], object]]:
        """In the order of need. The fit itself compiles the first work on the shared parameters."""
        row, point = np.ones((1, self.layout.size)), np.zeros((1, self.layout.dimension))
        effects = np.zeros((1, 1, self.plain.layout.dimension - len(self.axes)))
        return [
            lambda: precompile_directions(len(self.axes)),
            lambda: self.programs.pull_back(
                point, np.zeros((1, sources)), self.operands, self.quadratic
            ),
            lambda: self.programs.join(point, effects),
            lambda: self.reference.evaluate(row),
            lambda: self.reference.require_indices_in_range(row),
        ]

    def settings(self, modes: int = 1) -> Settings:
        """Training is cut short, since every evaluation is an integral. No search is."""
        settings = SETTINGS.suited_to(max(self.work, _LEAST_WORK), self.layout.dimension, modes)
        sample = min(settings.sample, max(settings.sample_apart, 48 * self.layout.dimension))
        return replace(
            settings,
            sample=sample,
            inflated=sample // 2,
            far_probes=min(settings.far_probes, sample // 4),
            shaped_on=min(settings.shaped_on, max(sample, 32 * self.layout.dimension)),
            round_cost=min(settings.round_cost, 5 * sample),
            search_cost=settings.search_cost_apart,
            well_trained=settings.well_trained_apart,
            patience=settings.patience_apart,
            same_value=max(settings.same_value, self.noise),
        )

    def locate(self, rows: np.ndarray) -> np.ndarray:
        return self.straighten(self.plain.locate(rows)[:, self.axes])

    def straighten(self, shared: np.ndarray) -> np.ndarray:
        """Its own points, from the model's own coordinates."""
        if self.quadratic is None:
            return shared
        return self.programs.straighten(shared, self.operands, self.quadratic)

    @functools.cached_property
    def _extremes(self) -> np.ndarray:
        return np.where(self.layout.logarithmic(), _EXTREME_LOG, _EXTREME)

    def are_extreme(self, points: np.ndarray) -> np.ndarray:
        return (np.abs(points) > self._extremes).any(axis=1)

    def confine(self, points: np.ndarray, whitening: Whitening) -> np.ndarray:
        """Beyond the bulk a concave density falls faster than any proposal."""
        if self.concave_axes is None:
            return points
        reaches = np.where(self.layout.logarithmic(), _LOG_REACH, np.inf) + 0 * whitening.centre
        reaches = np.maximum(reaches, _BULK * whitening.spreads())
        reaches[..., self.concave_axes] = _BULK * whitening.spreads()[..., self.concave_axes]
        return whitening.centre + np.clip(points - whitening.centre, -reaches, reaches)

    def is_lost(self, points: np.ndarray) -> np.ndarray:
        """The estimate for the user's own code takes a second to compile."""
        if (is_lost := self.are_extreme(points)).any():
            is_lost[is_lost] = super().is_lost(points[is_lost])
        return is_lost

    def safer_if_disputed(self, rows: np.ndarray, lp: np.ndarray) -> Density | None:
        """Far out the user's forms may lose more digits, so `check_reading` does this."""
        return None

    def _evaluate_density(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model's log-density as it is read, to within rounding; and the rows."""
        return self.evaluate(points)[1:]

    def check_reading(self, points: np.ndarray) -> Density | None:
        """Against the user's own functions, at some points that matter."""
        lp, rows = self._evaluate_density(points)
        if not len(finite := np.flatnonzero(np.isfinite(lp))):
            return None
        chosen = finite[
            np.unique(np.linspace(0, len(finite) - 1, self.reference.capacity).astype(int))
        ]
        self.reference.require_indices_in_range(rows[chosen])
        if self.reference.agrees_closely(rows[chosen], lp[chosen]):
            return None
        return self.reference.safer_if_disputed(rows[chosen], lp[chosen])

    def _evaluate(
        self, points: np.ndarray, with_rows: bool, with_gradients: bool
    ) -> tuple[Any, Evaluation]:
        raise NotImplementedError

    def evaluate(self, points: np.ndarray) -> Evaluation:
        return self._evaluate(points, with_rows=True, with_gradients=False)[1]

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._evaluate(points, with_rows=False, with_gradients=False)[1].value

    def evaluate_with_gradients(self, points: np.ndarray) -> tuple[np.ndarray, Evaluation]:
        return self._evaluate(points, with_rows=False, with_gradients=True)

    def evaluate_in_parts(
        self, other: Self, is_own: np.ndarray, points: np.ndarray, *wanted: bool
    ) -> tuple[Any, Evaluation]:
        """`_evaluate`, with the points that are not its own left to another target."""
        parts = [
            x._evaluate(points[y], *wanted)
            for x, y in ((self, is_own), (other, ~is_own))
            if y.any()
        ]
        return merge_parts(is_own, parts)

    def trace_from_plain(self, whole: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        """Its own, from a plain one; and the log of any chance that the effects are kept."""
        return self.trace_straightened(whole[np.array(self.axes)]), None

    def trace_straightened(self, shared: jax.Array) -> jax.Array:
        if (straightening := self.programs.straightening) and self.quadratic is not None:
            return straightening.inverse(shared, self.operands, self.quadratic)[0]
        return shared

    def list_chain_points(
        self, whitening: Whitening, anchors: np.ndarray, draw_effects: Callable[[np.ndarray], Any]
    ) -> np.ndarray:
        """In the model's own coordinates: at the anchors, and then enough others for a metric."""
        standard = np.random.default_rng(0).standard_normal((_DRAWS_FOR_A_METRIC, len(self.axes)))
        points = np.empty((len(anchors) + len(standard), self.plain.layout.dimension))
        own = np.vstack([anchors, whitening.place(standard)])
        points[:, self.axes], points[:, self.inner] = self.prepare(own).shared, draw_effects(own)
        return points

    def prepare_chains(self, whitening: Whitening, anchors: np.ndarray) -> ChainCoordinates:
        """For chains that begin near some of its points."""
        raise NotImplementedError
