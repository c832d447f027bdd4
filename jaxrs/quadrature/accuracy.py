"""Choosing rules that are accurate enough, and measuring what they miss, against a far denser one.

A rule's error is estimated as twice the sum of each group's change from the rule before. At trial
points, the denser rule shows how much must be added to that, and to each group's bound.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxrs.quadrature.conditional import weigh_standard
from jaxrs.quadrature.rules import Rule, build_gauss_hermite, list_trapezoids
from jaxrs.quadrature.target import IntegratedTarget
from jaxrs.settings import SETTINGS

_NODES = (2, 3, 5, 7, 9, 12, 15, 20, 26, 33, 41)
_MOST_NODES = {1: 41, 2: 20, 3: 12}  # by the number of effects
_MOST_MISSED = 0.5  # by the nodes, of the log of a group's highest ratio
_LEAST_ACCEPTANCE = 0.02  # of a group
_MANY_ROOTS = 512  # of one group
_SMOOTH = 1e-7  # two fine rules agree on a smooth group to within this
ROUNDING = 1e-8  # in the marginal log-density


class Accuracy(NamedTuple):
    nodes: tuple[int, int, int]  # of the coarse rule, of the usual one, and of a finer one
    allowances: tuple[float, float]  # added to the estimated errors of the last two
    usual_error: float  # beyond this estimate, the nodes are not trusted to bound the groups
    margin: float  # added to the log of each group's highest ratio

    def list_rules(self, effects: int) -> list[tuple[Rule, float]]:
        """Ever finer ones, each with its allowance."""
        first = zip(map(build_gauss_hermite, self.nodes), (0.0, *self.allowances), strict=True)
        return [*first, *((rule, 0.0) for rule in list_trapezoids(effects))]


class Unresolved(NamedTuple):
    """A group that the rules cannot be trusted with, and where."""

    point: np.ndarray  # in all the model's coordinates
    axis: int


def estimate_errors(integrals: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    return 2 * np.abs(integrals - coarser).sum(axis=1)


def _allow_for(misses: np.ndarray, estimates: np.ndarray, is_typical: np.ndarray) -> float:
    """With few groups two rules can agree by chance, so the usual miss is always allowed for."""
    return float(4 * (misses - estimates / 2).max(initial=0) + 2 * np.median(misses[is_typical]))


class _Trial:
    def __init__(
        self, target: IntegratedTarget, points: np.ndarray, is_typical: np.ndarray
    ) -> None:
        given = target.condition(points)
        is_kept = np.isfinite(given.add_up(given.laplace.height))
        self.target, self.given, self.is_typical = target, given.take(is_kept), is_typical[is_kept]
        self.laplace = self.given.laplace
        is_missed = is_typical & ~is_kept & (given.prepared.rest != -np.inf)
        self.is_sound = self.is_typical.any() and not is_missed.any()

    def integrate(self, rule: Rule, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The logs of the integrals and of the highest ratios, at the first points."""
        target, given = self.target, self.given.take(slice(count))
        work = target.programs.work_of_a_node * int(rule.size) ** len(target.start)
        integrals, tops = target.map_on_all_cores(
            lambda x: given.take(x).integrate(rule), len(given), work
        )
        return integrals, np.log(tops)

    def blame(self, faults: np.ndarray, effects: np.ndarray | None = None) -> Unresolved:
        """The worst of `faults`, which has a row for each of the first points."""
        place, group = np.unravel_index(np.nan_to_num(faults, nan=np.inf).argmax(), faults.shape)
        chosen = self.laplace.mode[place].copy()
        if effects is not None:
            chosen[:, group] = effects[place, :, group]
        (point,) = self.target.assemble(self.given.prepared.shared[place][None], chosen[None])
        return Unresolved(point, int(self.target.factor.inner[0, group]))

    def probe(self, place: int, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At one point, each group's highest log-ratio among some values of z; and its effects."""
        given = self.given.take(np.full(min(len(standard), self.target.programs.block), place))
        effects = given.laplace.mode[0] + (given.laplace.root[0] * standard[:, None]).sum(axis=2)
        pieces = np.split(effects, range(len(given), len(effects), len(given)))
        densities = np.concatenate([given.evaluate(x, slice(len(x))) for x in pieces])
        ratios = np.log(densities * weigh_standard(standard.swapaxes(0, 1)))
        best = np.nan_to_num(ratios, nan=-np.inf).argmax(axis=0)
        groups = np.arange(len(best))
        return np.fmax(ratios[best, groups], -np.inf), effects[best, :, groups].T

    def list_roots(self, place: int) -> np.ndarray:
        """The values of z that each group's rows point to, with the axes (row, effect, group)."""
        laplace = jax.tree.map(lambda x: x[place], self.laplace)
        leaves, data = self.given.prepared.leaves[place], self.target.operands
        owners, roots, slopes = self.target.programs.find_roots(leaves, laplace, data)
        roots, cells = np.nan_to_num(roots, posinf=0, neginf=0), np.arange(len(owners))
        if np.bincount(owners).max() > _MANY_ROOTS:  # one stands for those within a peak's width
            cells = np.nan_to_num(np.hstack([4 * roots * slopes, np.log2(slopes)])).round()
        order = np.unique(np.column_stack([owners, cells]), axis=0, return_index=True)[1]
        owners, roots = owners[order], roots[order]
        ranks = np.arange(len(owners)) - np.searchsorted(owners, owners)
        table = np.zeros((ranks.max() + 1, *laplace.mode.shape))
        table[ranks, :, owners] = roots
        return table

    def standardise(self, place: int, effects: np.ndarray) -> np.ndarray:
        mode, root, _ = jax.tree.map(lambda x: x[place], self.laplace)
        return np.linalg.solve(root.transpose(2, 0, 1), (effects - mode).T[:, :, None])[:, :, 0].T


def measure_accuracy(
    target: IntegratedTarget, typical: np.ndarray, others: np.ndarray, known_rows: np.ndarray
) -> Accuracy | Unresolved | None:
    """From `typical` points of the posterior, `others` that have less mass, and the rows at which
    an earlier envelope failed. None if some mode is not found at a typical point."""
    if target.factor.terms.is_normal:
        return Accuracy((2, 2, 2), (0.0, 0.0), np.inf, 0.0)
    known = target.locate(known_rows) if len(known_rows) else typical[:0]
    points = np.vstack([typical, others, known])
    trial = _Trial(target, points, np.arange(len(points)) < len(typical))
    if not trial.is_sound:
        return None
    effects, is_typical = len(target.start), trial.is_typical
    exact, tops = trial.integrate(list_trapezoids(effects)[0])
    if fault := _find_further_modes(trial, tops, known_rows) or _find_roughness(trial, exact):
        return fault
    acceptances = exact - trial.laplace.height - tops - np.log(trial.given.widths.prod(axis=1))
    if not np.median(acceptances[is_typical].min(axis=1)) > np.log(_LEAST_ACCEPTANCE):
        return trial.blame(-acceptances)
    coarse, (coarser, earlier) = _NODES[0], trial.integrate(build_gauss_hermite(_NODES[0]))
    for nodes in (x for x in _NODES[1:] if x <= _MOST_NODES[effects]):
        integrals, highest = trial.integrate(build_gauss_hermite(nodes))
        estimates, misses = estimate_errors(integrals, coarser), np.abs((integrals - exact).sum(1))
        allowance = _allow_for(misses, estimates, is_typical)
        usual_error = estimates[is_typical].max()
        is_usual = estimates <= 2 * usual_error
        missed = (tops - np.maximum(highest, earlier))[is_usual].max(initial=0)
        is_narrow = np.median(estimates[is_typical]) + allowance < SETTINGS.widest_bracket
        if is_narrow and misses[is_typical].max() < SETTINGS.margin / 2 and missed < _MOST_MISSED:
            finer = trial.integrate(build_gauss_hermite(2 * nodes + 1))[0]
            misses, estimates = np.abs((finer - exact).sum(1)), estimate_errors(finer, integrals)
            allowances = allowance, _allow_for(misses, estimates, is_typical)
            margin = SETTINGS.margin_of_an_effect * effects + 2 * missed
            return Accuracy((coarse, nodes, 2 * nodes + 1), allowances, 2 * usual_error, margin)
        coarse, coarser, earlier = nodes, integrals, highest
    return trial.blame(
        np.abs(integrals - exact) + (tops - highest).clip(0) * (missed > _MOST_MISSED)
    )


def _find_further_modes(
    trial: _Trial, tops: np.ndarray, known_rows: np.ndarray
) -> Unresolved | None:
    """One that is narrow can lie between any nodes, but only where some row of the group points."""
    target, count = trial.target, len(trial.given)
    places = np.unique(np.linspace(0, count - 1, 3).astype(int))
    suspects = [(x, trial.list_roots(x)) for x in places if target.factor.terms.residuals]
    if len(known_rows):
        pairs = zip(range(count)[::-1], target.plain.locate(known_rows)[::-1], strict=False)
        suspects += [(x, trial.standardise(x, y[target.factor.inner])[None]) for x, y in pairs]
    faults, effects = np.zeros(tops.shape), trial.laplace.mode.copy()
    for place, standard in suspects:
        ratios, at = trial.probe(place, standard)
        is_worse = ratios - tops[place] > faults[place]
        faults[place] = np.where(is_worse, ratios - tops[place], faults[place])
        effects[place] = np.where(is_worse, at, effects[place])
    tops += faults
    return trial.blame(faults, effects) if faults.max() > _MOST_MISSED else None


def _find_roughness(trial: _Trial, exact: np.ndarray) -> Unresolved | None:
    """With a kink, a step or a hard limit, no rule is as accurate as rounding."""
    effects = len(trial.target.start)
    others = [trial.integrate(build_gauss_hermite(_MOST_NODES[effects] + 8), 2)[0]]
    for level, rule in enumerate(list_trapezoids(effects)):
        integrals = trial.integrate(rule, 2)[0] if level else exact[:2]
        if (changes := np.abs(integrals - others).min(axis=0)).max() < _SMOOTH:
            return None
        others = [others[0], integrals]
    return trial.blame(changes)
