"""The marginal density of the shared parameters, with the groups integrated out by one rule."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import numpy as np

from jaxrs.bijectors.groups import Grouping, Groups
from jaxrs.evaluation.batched import Evaluation
from jaxrs.marginal.programs import Prepared, SharedPrograms
from jaxrs.marginal.target import ChainCoordinates, SharedTarget, merge_parts
from jaxrs.model.rounding import is_too_uncertain
from jaxrs.optimize.types import Whitening
from jaxrs.quadrature.adaptive import ADAPTIVE, Adaptive
from jaxrs.quadrature.compiled import CompiledGroups
from jaxrs.quadrature.factor import PartedFactor, part_factor
from jaxrs.quadrature.groups import Conditionals
from jaxrs.quadrature.newton import choose_starts, find_group_modes
from jaxrs.quadrature.rules import MOST_GAUSS_HERMITE, Integral, Rule, build_rule
from jaxrs.quadrature.table_code import REACH
from jaxrs.quadrature.tables import Tables
from jaxrs.quadrature.tabulation import apply_tables, coarsen_tables
from jaxrs.quadrature.terms import GroupTerms
from jaxrs.runtime.arrays import Alike
from jaxrs.settings import SETTINGS
from jaxrs.structure.structure import Structure
from jaxrs.target.target import Target, transform_target

ROUGH_ERROR = SETTINGS.margin / 2  # by which the error of the fit's rule may vary
_WORK_OF_MODES = 6  # in nodes
_SLOWER_ON_THE_HOST = 4  # for each operation, than in a compiled loop
_DEEP = 8.0  # below a Cauchy proposal, where no maximum of the ratio matters
_ROUGHNESS = 1.5  # the most by which quadratic tables misjudge a fall within their reach


@dataclass(frozen=True, kw_only=True)
class IntegratedTarget(SharedTarget):
    """Its points are the shared coordinates, straightened if it has a `quadratic`. In its rows the
    groups are at their modes."""

    factor: PartedFactor
    terms: GroupTerms  # the factor's own, or with tables
    rule: Rule | Adaptive
    finer: Rule | Adaptive | None = (
        None  # which tells that rule's errors from the density's ripples
    )
    bias: float = 0.0  # the usual error of the rule, which is taken off
    takes_differences: bool = False

    @classmethod
    def over(cls, plain: Target, factor: PartedFactor, rule: Rule | Adaptive) -> "IntegratedTarget":
        shared = {part.name: getattr(plain, part.name) for part in fields(Target)}
        shared |= {"operands": factor.data, "checks_rounding": True}
        axes = np.delete(np.arange(plain.layout.dimension), factor.inner.ravel()).tolist()
        return cls(
            **shared, plain=plain, axes=tuple(axes), factor=factor, terms=factor.terms, rule=rule
        )

    def __reduce__(self) -> tuple[Any, ...]:
        kept = (
            "prediction",
            "quadratic",
            "finer",
            "bias",
            "concave_axes",
            "takes_differences",
            "scales",
        )
        return _restored, (
            self.plain,
            self.rule,
            self.terms.tables,
            self.factor.centring and self.factor.centring.tangent_at,
            {x: getattr(self, x) for x in kept},
        )

    @property
    def on_rows(self) -> "IntegratedTarget":
        return self if self.terms is self.factor.terms else replace(self, terms=self.factor.terms)

    @functools.cached_property
    def programs(self) -> SharedPrograms:
        inner, shared, locations = self.factor.inner, self.factor.shared, self.factor.locations
        continued = self.density.definition.continued
        key = self.layout, shared, inner.tobytes(), locations.tobytes(), continued
        return self.density.program_cache.get(
            key, lambda: SharedPrograms(self.plain.layout, shared, inner, locations, continued)
        )

    @property
    def work(self) -> int:
        nodes = 0 if self.terms.is_normal else self.rule.size
        return _SLOWER_ON_THE_HOST * self.terms.work * (nodes + _WORK_OF_MODES) + self.programs.work

    @property
    def is_adaptive_far_out(self) -> bool:
        """Groups that need so many nodes in the bulk are beyond any fixed rule farther out."""
        is_hard = isinstance(self.finer, Adaptive) and self.rule.size > MOST_GAUSS_HERMITE[1]
        return is_hard and not self.terms.tables

    @property
    def noise(self) -> float:
        return 0.0 if self.terms.is_normal else ROUGH_ERROR

    @property
    def by_differences(self) -> bool:
        return self.takes_differences

    def locate(self, rows: np.ndarray) -> np.ndarray:
        whole = self.plain.locate(rows)
        levels = whole[:, self.factor.inner[0]]
        return self.straighten(self._move_intercept(whole[:, self.axes], levels, -1))

    def _move_intercept(self, shared: Alike, levels: Alike, sign: int = 1) -> Alike:
        """From α′ to the model's own α or back, if the groups are centred dummies."""
        if (centring := self.factor.centring) is None:
            return shared
        is_intercept = np.equal(self.axes, centring.axis)
        return shared + sign * (levels @ centring.means)[..., None] * is_intercept

    def compute_log_chances(self, shared: Alike, levels: Alike) -> Alike | None:
        """That a proposal is kept once its groups are drawn. None if all are."""
        if (centring := self.factor.centring) is None:
            return None
        own = self._move_intercept(shared, levels)[..., self.axes.index(centring.axis)]
        return centring.compute_log_chances(own)

    def assemble(self, shared: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Points in all the model's own coordinates."""
        points = np.empty((effects.shape[1], self.plain.layout.dimension))
        points[:, self.axes] = self._move_intercept(shared, effects[0])
        points[:, self.factor.inner] = effects.swapaxes(0, 1)
        return points

    @property
    def locations(self) -> np.ndarray:
        return self.factor.locations

    def find_effects_mode(self, points: np.ndarray) -> np.ndarray:
        return self.condition(points)[0].modes.mode

    def join(
        self, given: Conditionals, effects: np.ndarray, log_densities: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The model's own log-density, and the parameters as rows."""
        shared = given.prepared.shared
        rows, log_jacobians = self.programs.join(self._move_intercept(shared, effects[0]), effects)
        lp = given.prepared.rest + given.constants + log_densities.sum(axis=1) - log_jacobians
        if (log_chances := self.compute_log_chances(shared, effects[0])) is not None:
            lp += log_chances
        return np.where(given.prepared.rest == -np.inf, -np.inf, lp), rows

    def _predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.prediction:
            return self.prediction(points)
        effects, groups = self.terms.shape
        return np.zeros((effects, len(points), groups)), np.ones(len(points), bool)

    def condition(
        self,
        points: np.ndarray,
        rules: Sequence[Rule | Adaptive] = (),
        with_slopes: bool = False,
        prepared: Prepared | None = None,
        is_doubtful: Any = False,
    ) -> tuple[Conditionals, list[Integral], Any]:
        """The groups' modes, their integrals by each rule, and perhaps the slopes of the last.
        Where a point `is_doubtful` or extreme, a value that is lost to rounding is NaN."""
        prepared, terms = prepared or self.prepare(points), self.terms
        is_doubtful |= self.are_extreme(prepared.shared) | self.density.definition.checks_rounding

        def solve(piece: slice) -> tuple[Any, ...]:
            starts, is_far = self._predict(points[piece])
            given = terms.given(sources := prepared.sources[piece], for_slopes=with_slopes)
            options = [starts, 0 * starts] if self.prediction and is_far.any() else [starts]
            if terms.tables and terms.tables.are_outside(sources, starts).any():
                options.append(terms.tables.centre_effects(sources, starts))
            if len(options) > 1:
                starts = choose_starts(given, np.stack(options, axis=1))
            modes = find_group_modes(given, starts, terms.is_normal)
            constants = terms.add_constants(given, sources)
            if len(asked := np.flatnonzero(is_doubtful[piece])):
                mode, widths = modes.mode[:, asked], modes.widths[:, asked]
                beside = (
                    terms.measure_rounding(sources[asked], mode + x) for x in (widths, -widths)
                )
                errors = np.fmax(*beside)
                values = constants[asked, 0] + modes.height[asked].sum(axis=1)
                constants[asked[is_too_uncertain(values, errors, 0)]] = np.nan
            integrals = [terms.integrate(given, sources, modes, x, with_slopes) for x in rules]
            slopes = terms.pull_back(given, sources, integrals[-1]) if with_slopes else None
            return modes, constants, [x._replace(means=None) for x in integrals], slopes

        modes, constants, integrals, slopes = self.terms.map_points(solve, len(points))
        return Conditionals(self.terms, prepared, modes, constants[:, 0]), integrals, slopes

    def condition_by(
        self, compiled: CompiledGroups, points: np.ndarray, rules: Sequence[Rule | Adaptive]
    ) -> tuple[Conditionals, list[Integral], np.ndarray]:
        """Likewise by programs for those rules; with the points that they served."""
        prepared, (starts, is_far) = self.prepare(points), self._predict(points)
        modes, constants, integrals = compiled.solve(prepared.sources, starts)
        is_left = (
            is_far | self.are_extreme(prepared.shared) | np.isnan(constants + modes.height).any(1)
        )
        if is_left.any():
            given, own, _ = self.condition(points[is_left], rules, prepared=prepared.take(is_left))
            parts = jax.tree.leaves((given.modes, given.constants[:, None], own))
            for whole, part in zip(
                jax.tree.leaves((modes, constants, integrals)), parts, strict=True
            ):
                whole[..., is_left, :] = part
        return Conditionals(self.terms, prepared, modes, constants[:, 0]), integrals, ~is_left

    def _evaluate(
        self, points: np.ndarray, with_rows: bool, with_gradients: bool
    ) -> tuple[Any, Evaluation]:
        """Quadratic tables serve a point that is far down. Its fall is overstated, so that an
        ascent meets no step downwards where the true tables take over."""
        wanted, prediction = (with_rows, with_gradients), self.prediction
        if not (self.terms.tables and prediction and (is_far := prediction(points)[1]).any()):
            return self._integrate(points, *wanted)
        (coarse, peak), far = self._coarse, points[is_far]
        slopes, rough = coarse._integrate(far, *wanted)
        falls, is_deep = peak - rough.value, is_far.copy()
        of_a_cauchy = (far.shape[1] + 1) * np.log(prediction.measure_radii(far))
        # Beyond the reach, concavity promises only the fall along the tangent.
        least = np.where(falls > REACH**2 / 2, REACH * np.sqrt(2 * falls) - REACH**2 / 2, falls)
        is_deep[is_far] = (least > _ROUGHNESS * (of_a_cauchy + _DEEP)) & ~self.are_extreme(far)
        rough = rough._replace(value=peak - _ROUGHNESS * falls)
        slopes = _ROUGHNESS * slopes if with_gradients else None
        parts = [jax.tree.map(lambda x: x[is_deep[is_far]], (slopes, rough))]
        if not is_deep.all():
            parts.append(self._integrate(points[~is_deep], *wanted))
        return merge_parts(is_deep, parts)

    @functools.cached_property
    def _coarse(self) -> tuple["IntegratedTarget", float]:
        """With its value at the centre."""
        assert self.prediction is not None
        rule, terms = build_rule(2, self.terms.shape[0]), coarsen_tables(self.terms)
        coarse = replace(self, terms=terms, rule=rule, finer=None, bias=0.0)
        return coarse, coarse._integrate(self.prediction.centre[None], False, False)[1].value[0]

    def _integrate(
        self, points: np.ndarray, with_rows: bool, with_gradients: bool
    ) -> tuple[Any, Evaluation]:
        prepared, tables = self.prepare(points), self.terms.tables
        if tables and not (is_near := tables.are_concave_at(prepared.sources)).all():
            return self.evaluate_in_parts(self.on_rows, is_near, points, with_rows, with_gradients)
        if self.is_adaptive_far_out and (is_far := self._predict(points)[1]).any():
            adaptive = replace(self, rule=ADAPTIVE[0], finer=None, bias=0.0)
            return self.evaluate_in_parts(adaptive, ~is_far, points, with_rows, with_gradients)
        given, (integral,), slopes = self.condition(points, [self.rule], with_gradients, prepared)
        if with_gradients:
            slopes = self.programs.pull_back(points, slopes, self.operands, self.quadratic)
        lp, rows = (
            self.join(given, given.modes.mode, given.modes.height) if with_rows else (None, None)
        )
        values = given.add_up(integral.sums) - self.bias
        results = slopes, Evaluation(values, lp, rows)
        # Beyond their reach tables have kinks, at which Newton's method can fail.
        if not (tables and (is_left := np.isnan(values) & ~self._predict(points)[1]).any()):
            return results
        again = self.on_rows._evaluate(points[is_left], with_rows, with_gradients)
        return merge_parts(is_left, [again, jax.tree.map(lambda x: x[~is_left], results)])

    def _evaluate_density(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The height of a mode is only extrapolated from Newton's last step."""
        given = self.condition(points)[0]
        return self.join(given, given.modes.mode, given.evaluate(given.modes.mode))

    def evaluate_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, effects = (
            self.locate(rows),
            self.plain.locate(rows)[:, self.factor.inner].swapaxes(0, 1),
        )
        given = self.condition(points)[0]
        return points, self.join(given, effects, given.evaluate(effects))[0]

    def is_lost(self, points: np.ndarray) -> np.ndarray:
        if self.density.definition.checks_rounding:
            return np.zeros(len(points), bool)
        usual, checked = (self.condition(points, is_doubtful=x)[0].constants for x in (False, True))
        return (np.isnan(checked) & ~np.isnan(usual)) | super().is_lost(points)

    def vet(self, points: np.ndarray, values: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
        if self.finer is None:
            return values
        finer = replace(self, rule=self.finer, bias=0.0).values(points)
        return np.where(np.abs(values - finer) < tolerances, values, np.nan)

    def trace_from_plain(self, whole: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        levels = whole[self.factor.inner[0]]
        shared = self._move_intercept(whole[np.array(self.axes)], levels, -1)
        return self.trace_straightened(shared), self.compute_log_chances(shared, levels)

    def prepare_chains(self, whitening: Whitening, anchors: np.ndarray) -> ChainCoordinates:
        inner, steps = self.factor.inner, np.vstack([0 * whitening.centre, whitening.basis.T])
        given = self.condition(np.vstack([anchors, whitening.centre + steps]))[0]
        shared, (centre, *moved) = np.split(given.prepared.shared, [len(anchors)])
        if self.factor.centring:  # in the model's own coordinates the groups are not independent
            starts, (mean, *along) = np.split(
                self.assemble(given.prepared.shared, given.modes.mode), [len(anchors)]
            )
            own = self.assemble(
                0 * centre[None], np.diag(given.modes.widths[0, len(anchors)])[None]
            )
            axes = tuple(range(len(mean)))
            return self.plain, axes, Whitening(mean, np.vstack([along - mean, own]).T), starts
        (usual,) = self.assemble(shared[:1], given.modes.mode[:, :1])
        groups = tuple(map(tuple, np.sort(inner.T).tolist()))
        split = Grouping(self.axes, groups, self.factor.terms.is_normal)
        whole = transform_target(self.plain, Groups.of(self.density, split, usual))
        starts = self.assemble(shared, np.zeros((len(inner), len(shared), 1)))
        return whole, self.axes, Whitening(centre, (moved - centre).T), starts


def _restored(
    plain: Target,
    rule: Rule | Adaptive,
    tables: Tables | None,
    tangent_at: float | None,
    kept: dict[str, Any],
) -> IntegratedTarget:
    target = IntegratedTarget.over(plain, part_factor(Structure(plain.density), tangent_at), rule)
    return replace(
        target, terms=apply_tables(target.terms, tables) if tables else target.terms, **kept
    )
