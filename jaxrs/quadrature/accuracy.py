"""Choosing rules that are accurate enough, and measuring what they miss, against denser ones.

A rule's error is estimated as twice the sum of each group's change from the rule before. At trial
points, a finer rule shows how much must be added to that, and to each group's bound. At a few of
them, a far denser one checks the finer one in turn.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from jaxrs.quadrature.adaptive import ADAPTIVE, Adaptive
from jaxrs.quadrature.groups import Conditionals
from jaxrs.quadrature.rules import Integral, Rule, build_rule, compute_shares, weigh_standard
from jaxrs.quadrature.target import ROUGH_ERROR, IntegratedTarget
from jaxrs.settings import SETTINGS

# By the number of effects: the nodes of the rules that may be the usual one, and of the dense ones.
_NODES = {
    1: (2, 3, 5, 7, 9, 12, 15, 20, 25, 33, 45, 61, 85),
    2: (2, 3, 4, 5, 7, 9, 12, 15, 21, 27, 35),
    3: (2, 3, 4, 5, 7, 9, 12),
}
_DENSE = {1: (257,), 2: (65, 129, 257), 3: (31, 61)}
_CHECKED = 3  # trial points, for a dense rule
# What is left of a rule's estimated error under the finer one, if the groups are smooth.
_CONVERGING = {1: 0.05, 2: 0.15, 3: 0.15}
_UNUSUAL, _USUAL_SHARE = 0.1, 0.85  # an estimate that is never usual; the points with less
_SMOOTH = 1e-7  # for each group; an error that is as good as none
_RESOLVED = 1e-5  # likewise for an adaptive rule
_MOST_MISSED = 0.5  # by the nodes, of the log of a group's highest ratio
_LEAST_ACCEPTANCE = {1: 0.02, 2: 0.002, 3: 0.002}  # of a group; one effect has panels to turn to
_MANY_ROOTS = 512  # of one group
ROUNDING = 1e-8  # in the marginal log-density
UNDECIDED = 1e-5  # the widest bracket whose middle may decide, once there is no finer rule


class Accuracy(NamedTuple):
    rules: tuple[Rule | Adaptive, ...]  # ever finer ones
    allowances: tuple[float, ...]  # added to the estimated errors of the first of them
    usual: int  # the place of the one that gives the first bracket
    usual_error: float = np.inf  # beyond this estimate, a point is unusual
    margin: float = 0.0  # added to the log of each group's highest ratio
    rough: tuple[Rule, float] | None = None  # a rule that will do for the fit, and its usual error

    @property
    def independent(self) -> Rule | Adaptive | None:
        """A rule whose errors owe little to those of the usual one."""
        if len(self.rules) == 1:
            return None
        return ADAPTIVE[1] if isinstance(self.rules[-1], Adaptive) else self.rules[self.usual + 1]

    def get_allowance(self, level: int) -> float:
        return self.allowances[level] if level < len(self.allowances) else 0.0


class Unresolved(NamedTuple):
    """A group that the rules cannot be trusted with, and where."""

    point: np.ndarray  # in all the model's coordinates
    axis: int


def build_dense_rule(effects: int) -> Rule:
    return build_rule(_DENSE[effects][0], effects)


def estimate_errors(integral: Integral, coarser: Integral) -> np.ndarray:
    """For each pair."""
    if integral.errors is not None:
        return integral.errors
    return 2 * np.abs(np.log(integral.sums / coarser.sums))


def _compare(integral: Integral, finer: Integral) -> np.ndarray:
    return np.log(integral.sums / finer.sums).sum(axis=1)


def _allow_for(misses: np.ndarray, estimates: np.ndarray, is_typical: np.ndarray) -> float:
    """With few groups two rules can agree by chance, so the usual miss is always allowed for."""
    misses = np.abs(misses)
    return float(4 * (misses - estimates / 2).max(initial=0) + 2 * np.median(misses[is_typical]))


class _Trial:
    def __init__(self, target: IntegratedTarget, given: Conditionals, is_typical: np.ndarray):
        self.target, self.given, self.is_typical = target, given, is_typical
        self.effects = given.terms.shape[0]
        self.integrate = functools.cache(lambda x: given.integrate(build_rule(x, self.effects)))
        self._get_dense = functools.cache(self._integrate_densely)

    def _integrate_densely(self, place: int) -> Integral:
        given = self.given.take([place])
        integral = given.integrate(build_dense_rule(self.effects))
        if self.effects > 1:
            return integral
        return integral._replace(sums=given.integrate(ADAPTIVE[1]).sums)

    def check(self, places: np.ndarray) -> Integral:
        """By a dense rule."""
        sums, tops, *_ = zip(*map(self._get_dense, places.tolist()), strict=True)
        return Integral(np.vstack(sums), np.vstack(tops))

    def blame(self, faults: np.ndarray, effects: np.ndarray | None = None) -> Unresolved:
        """The worst of `faults`, which has a row for each point."""
        place, group = np.unravel_index(np.nan_to_num(faults, nan=np.inf).argmax(), faults.shape)
        chosen = self.given.modes.mode[:, [place]]
        if effects is not None:
            chosen[:, 0, group] = effects[:, place, group]
        (point,) = self.target.assemble(self.given.prepared.shared[[place]], chosen)
        return Unresolved(point, int(self.target.factor.inner[0, group]))

    def probe(self, place: int, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At one point, each group's highest ratio among some values of z; and its effects."""
        given = self.given.take([place])
        effects = given.modes.place(standard[:, :, None])
        shares = compute_shares(given.evaluate(effects), given.modes.height)[:, 0]
        ratios, groups = np.fmax(shares * weigh_standard(standard), 0), np.arange(shares.shape[1])
        return ratios.max(axis=0), effects[:, ratios.argmax(axis=0), 0, groups]

    def list_roots(self, place: int) -> np.ndarray:
        """The values of z that each group's rows point to, with the axes (effect, row, group)."""
        given = self.given.take([place])
        owners, roots, slopes = given.terms.find_roots(given.prepared.sources, given.modes)
        roots, cells = np.nan_to_num(roots, posinf=0, neginf=0), np.arange(len(owners))
        if np.bincount(owners).max() > _MANY_ROOTS:  # one stands for those within a peak's width
            cells = np.nan_to_num(np.vstack([4 * roots * slopes, np.log2(slopes)])).T.round()
        order = np.unique(np.column_stack([owners, cells]), axis=0, return_index=True)[1]
        owners, roots = owners[order], roots[:, order]
        ranks = np.arange(len(owners)) - np.searchsorted(owners, owners)
        table = np.zeros((self.effects, ranks.max() + 1, given.terms.shape[1]))
        table[:, ranks, owners] = roots
        return table

    def standardise(self, place: int, effects: np.ndarray) -> np.ndarray:
        mode, root, _ = (x[..., place, :] for x in self.given.modes)
        return np.linalg.solve(root.transpose(2, 0, 1), (effects - mode).T[:, :, None]).transpose(
            1, 2, 0
        )

    def find_further_modes(self, known_rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The highest ratios, and their effects. A mode that is narrow can lie between any nodes,
        but only where some row of the group points."""
        suspects, target = [], self.target
        if any(x.residuals for x in self.given.terms.blocks):
            suspects += [(x, self.list_roots(x)) for x in range(len(self.given))]
        if len(known_rows):
            pairs = zip(
                range(len(self.given))[::-1], target.plain.locate(known_rows)[::-1], strict=False
            )
            suspects += [(x, self.standardise(x, y[target.factor.inner])) for x, y in pairs]
        tops, effects = np.zeros(self.given.modes.height.shape), self.given.modes.mode.copy()
        for place, standard in suspects:
            ratios, at = self.probe(place, standard)
            effects[:, place] = np.where(ratios > tops[place], at, effects[:, place])
            tops[place] = np.maximum(tops[place], ratios)
        return tops, effects


def measure_accuracy(
    target: IntegratedTarget, typical: np.ndarray, others: np.ndarray, known_rows: np.ndarray
) -> Accuracy | Unresolved | None:
    """From `typical` points of the posterior, `others` that have less mass, and the rows at which
    an earlier envelope failed. None if some mode is not found at a typical point."""
    effects = target.terms.shape[0]
    if target.terms.is_normal:
        return Accuracy((build_rule(2, effects),), (), 0)
    known = target.locate(known_rows) if len(known_rows) else typical[:0]
    given = target.condition(np.vstack([typical, others, known]))[0]
    values, is_typical = given.add_up(np.ones(1)), np.arange(len(given)) < len(typical)
    if np.isnan(values[is_typical]).any() or not np.isfinite(values[is_typical]).any():
        return None
    is_kept = np.isfinite(values)
    if tables := target.terms.tables:  # where they do not cover the groups, the rows decide
        is_kept &= is_typical | tables.cover(given.prepared.sources, *given.modes)
    trial = _Trial(target, given.take(is_kept), is_typical[is_kept])
    if isinstance(target.rule, Adaptive):
        return _measure_adaptive(trial)
    result = _choose_fixed_rules(trial, known_rows)
    return _measure_adaptive(trial) if isinstance(result, Unresolved) and effects == 1 else result


def _measure_adaptive(trial: _Trial) -> Accuracy | Unresolved:
    usual, finer = map(trial.given.integrate, ADAPTIVE[:2])
    misses = _compare(usual, finer)
    is_resolved = np.isfinite(misses) & (finer.errors.max(axis=1) < _RESOLVED)
    if not is_resolved[trial.is_typical].all():
        return trial.blame(np.where(trial.is_typical[:, None], finer.errors + usual.errors, 0))
    allowance = _allow_for(
        *(x[is_resolved] for x in (misses, usual.errors.sum(axis=1), trial.is_typical))
    )
    return Accuracy(ADAPTIVE, (allowance,), 0)


def _choose_fixed_rules(trial: _Trial, known_rows: np.ndarray) -> Accuracy | Unresolved:
    """The usual rule need only hold at the points where its own estimate is usual."""
    effects, is_typical = trial.effects, trial.is_typical
    counts, (tops, suspects) = _NODES[effects], trial.find_further_modes(known_rows)
    if tops.any():
        faults = np.log(tops / trial.integrate(counts[3]).tops)
        worst = np.argsort(-faults.max(axis=1))[:_CHECKED]
        if not np.log(tops[worst] / trial.check(worst).tops).max() < _MOST_MISSED:
            return trial.blame(faults, suspects)
    for coarse, count in itertools.pairwise(counts):
        coarser, usual = trial.integrate(coarse), trial.integrate(count)
        estimates = (faults := estimate_errors(usual, coarser)).sum(axis=1)
        typical, most = np.quantile(
            np.nan_to_num(estimates[is_typical], nan=1), [0.5, _USUAL_SHARE]
        )
        if not (typical < SETTINGS.widest_bracket and most < _UNUSUAL):
            continue
        usual_error = float(np.fmin(2 * estimates[is_typical].max(), _UNUSUAL))
        places = np.flatnonzero(estimates <= usual_error)
        more = 2 * count + 1 if effects == 1 else count + max(count // 2, 2)
        finer, highest = trial.integrate(more), np.maximum(usual.tops, coarser.tops)
        misses, errors = _compare(usual, finer)[places], estimate_errors(finer, usual).sum(axis=1)
        allowance = _allow_for(misses, estimates[places], is_typical[places])
        faults = np.log(np.maximum(tops, finer.tops) / highest)
        if not (
            typical + allowance < SETTINGS.widest_bracket and faults[places].max() < _MOST_MISSED
        ):
            continue
        checked = np.unique(
            np.append(places[np.argsort(-errors[places])[: _CHECKED - 1]], places[0])
        )
        dense = trial.check(checked)
        left = np.abs(np.log(finer.sums[checked] / dense.sums)).sum(axis=1)
        faults[checked] = np.maximum(faults[checked], np.log(dense.tops / highest[checked]))
        missed, acceptances = max(faults[places].max(), 0), dense.sums / dense.tops / 2**effects
        is_smooth = (
            left.sum() < _CONVERGING[effects] * errors[checked].sum() + _SMOOTH * tops.shape[1]
        )
        if is_smooth and missed < _MOST_MISSED and acceptances.min() > _LEAST_ACCEPTANCE[effects]:
            rules: list[Rule | Adaptive] = [build_rule(x, effects) for x in (coarse, count, more)]
            finest = (x for x in (*counts[2::2], *_DENSE[effects]) if x > 1.25 * more)
            rules += ADAPTIVE[1:] if effects == 1 else [build_rule(x, effects) for x in finest]
            allowances = 0.0, allowance + 2 * left.max(), 4 * left.max()
            margin = SETTINGS.margin_of_an_effect * effects + 2 * missed
            return Accuracy(
                tuple(rules), allowances, 1, usual_error, margin, _choose_rough_rule(trial)
            )
    return trial.blame(faults)


def _choose_rough_rule(trial: _Trial) -> tuple[Rule, float]:
    """The coarsest whose error hardly varies over the posterior. Two nodes give poor slopes."""
    for count, more in itertools.pairwise(_NODES[trial.effects][1:]):
        misses = _compare(trial.integrate(count), trial.integrate(more))[trial.is_typical]
        if np.ptp(misses) < ROUGH_ERROR:
            break
    return build_rule(count, trial.effects), float(np.median(misses))
