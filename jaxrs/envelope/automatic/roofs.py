"""Sites on a roof, for groups that are normal or have one coordinate each; and their audit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrs.charts.groups import Groups
from jaxrs.charts.hulls import TOP, Guess, Hulls
from jaxrs.envelope.automatic.site import Site
from jaxrs.errors import EnvelopeError
from jaxrs.runtime.compilation import Program, Rehearse, Use
from jaxrs.runtime.deadline import check_deadline
from jaxrs.search.directions import rehearse_directions
from jaxrs.search.landscape import find_modes
from jaxrs.search.structure import Hierarchy
from jaxrs.search.types import Frame, Rigour, comparable, picked
from jaxrs.surface.roof import ROUNDING, Roof
from jaxrs.surface.surface import Surface

_ONE_WIDTH = np.array([0.16, 0.84])  # the uniforms that lie about that far from a mode
_BEYOND_REPAIR = 3.0  # an excess of the groups over their hulls, in the log-density


def normal_site(
    plain: Surface,
    hierarchy: Hierarchy,
    rigour: Rigour,
    rng: np.random.Generator,
    rehearse: Rehearse,
) -> Site:
    split = hierarchy.split

    def roof_from(point: np.ndarray) -> Roof:
        return Roof.over(plain, Groups.of(plain.density, split, point))

    def improved(roof: Roof, frame: Frame) -> Roof:
        return roof_from(plain.locate(roof.evaluate(frame.centre[None]).row)[0])

    return _site(roof_from(hierarchy.start), improved, hierarchy, rigour, rng, rehearse)


def looks_log_concave(plain: Surface, hierarchy: Hierarchy) -> bool:
    """Whether every group's slope falls along a line. The audit will look much harder."""
    inner, points = list(hierarchy.split.inner), np.tile(hierarchy.start, (25, 1))
    points[:, inner] += np.sinh(np.linspace(-3, 3, len(points)))[:, None]
    values, gradients = plain.gradients(points)
    slopes = gradients[np.isfinite(values)][:, inner]
    return bool((np.diff(slopes, axis=0) < 1e-6 * (1 + np.abs(slopes[1:]))).all())


def hull_site(
    concave: bool,
    plain: Surface,
    hierarchy: Hierarchy,
    rigour: Rigour,
    rng: np.random.Generator,
    rehearse: Rehearse,
) -> Site:
    split, base, inner = hierarchy.split, hierarchy.start, list(hierarchy.split.inner)

    def improved(roof: Roof, frame: Frame) -> Roof:
        centre, steps = frame.centre, frame.spreads()
        points = roof.with_groups(np.vstack([[centre] * 3, centre + np.diag(steps)]), TOP)
        points[1:3, inner] = _ONE_WIDTH[:, None]
        modes, low, high, *moved = plain.locate(roof.whole.evaluate(points).row)[:, inner]
        guess = Guess(centre, 4 * steps, modes, (moved - modes).T / steps, np.abs(high - low) / 2)
        is_usable = all(np.isfinite(part).all() for part in guess)
        return Roof.over(plain, replace(chart, guess=guess)) if is_usable else roof

    shared, ones = base[list(split.outer)], np.ones(len(inner))
    first = Guess(shared, 0 * shared, base[inner], np.outer(0 * ones, shared), ones)
    chart = Hulls.of(plain.density, split, concave, base, first)
    return _site(Roof.over(plain, chart), improved, hierarchy, rigour, rng, rehearse)


def _site(
    roof: Roof,
    improved: Callable[[Roof, Frame], Roof],
    hierarchy: Hierarchy,
    rigour: Rigour,
    rng: np.random.Generator,
    rehearse: Rehearse,
) -> Site:
    note = hierarchy.account(roof.plain.layout)
    site = Site(roof, tuple(range(len(roof.axes))), note=note, is_grouped=True)
    evaluating, proposing = site.rehearsals()
    rehearse(evaluating, lambda: rehearse_directions(len(roof.axes)), proposing)
    if isinstance(roof.operands[1], Hulls):
        rehearse(lambda: _excess(roof, hierarchy.start[list(roof.axes)], 0.5))
    found = find_modes(roof, rng, rigour)
    frame = found.modes[0].frame
    roof = improved(roof, frame)
    if isinstance(roof.operands[1], Hulls):  # so that no training is spent on hulls that must fail
        (height,), (row,) = _highest(roof, frame.centre[None], np.random.default_rng(0))
        if height > roof.values(frame.centre[None])[0] + _BEYOND_REPAIR:
            raise _failed_audit(roof, frame.centre, row)
    return site._replace(target=roof).on(found, rng)


def _has_slack(roof: Roof) -> bool:
    chart = roof.operands[1]
    return isinstance(chart, Hulls) and not chart.concave


def _excess(roof: Roof, point: np.ndarray, shift: float) -> tuple[np.ndarray, np.ndarray]:
    program = roof.density.definition.programs.setdefault(
        "excess", Program(Hulls.excess, Use.BRIEF)
    )
    logarithmic = np.delete(roof.whole.layout.logarithmic(), roof.axes)
    return program(roof.operands[1], roof.with_groups(point[None], TOP)[0], shift, logarithmic)


def _highest(
    roof: Roof, points: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The most that a search of the groups finds at these shared coordinates, and at what rows."""
    chart, (heights, _, rows) = roof.operands[1], roof.evaluate(points)
    heights, count = comparable(heights), roof.affordable(2**22, 2, 24)
    repeated = np.repeat(points, count, axis=0)
    shape = len(repeated), roof.whole.layout.dimension - len(roof.axes)
    if isinstance(chart, Hulls):
        plain, inner = roof.plain.locate(rows), roof.split.inner
        for index in np.flatnonzero(np.isfinite(heights)):
            check_deadline()
            excess, places = _excess(roof, points[index], rng.random())
            heights[index] += excess.sum()
            plain[index, inner[excess.argmax()]] = places[excess.argmax()]
        rows = roof.plain.evaluate(plain).row if np.isfinite(heights).any() else rows
        values, _, others = roof.whole.evaluate(roof.with_groups(repeated, rng.random(shape)))
    else:  # some groups at a time, out to a thousand widths
        normals = rng.standard_normal(shape) * 10 ** rng.uniform(-0.5, 3, (shape[0], 1))
        normals *= rng.random(shape) < rng.uniform(0, 1.5, (shape[0], 1)) ** 3 + 1 / shape[1]
        values, _, others = roof.whole.evaluate(roof.with_groups(repeated, normals))
        values += roof.log_volume + (1 - ROUNDING) * np.square(normals).sum(axis=1) / 2
    values = np.column_stack([heights, comparable(values).reshape(len(points), -1)])
    rows = np.hstack([rows[:, None], others.reshape(len(points), count, -1)])
    return values.max(axis=1), picked(rows, values.argmax(axis=1)[:, None])[:, 0]


class FailedAuditError(EnvelopeError):
    """Some group is above its hull at `row`. Whatever is tried next must cover that too."""

    roof: Roof
    row: np.ndarray

    def __reduce__(self) -> tuple[Any, ...]:
        return EnvelopeError, self.args


def _failed_audit(roof: Roof, point: np.ndarray, row: np.ndarray) -> FailedAuditError:
    usual = roof.evaluate(point[None]).row[0]
    entry = int(np.nan_to_num(np.abs(row - usual)).argmax())
    error = FailedAuditError(
        f"Some groups rise above the curves that should cover them, such as "
        f"{roof.layout.entry_names()[entry]} at {row[entry]:.6g}, away from its mode at "
        f"{usual[entry]:.6g}: they have several narrow modes, a step or a wall. Smooth those, or "
        "use NUTS, which may itself keep to one mode."
    )
    error.roof, error.row = roof, row
    return error


def audited_top(ratio: Any, points: np.ndarray, top: float, rng: np.random.Generator) -> float:
    """`top` was searched on the roof. This searches each group too, at each of `points`."""
    roof, (heights, rows) = ratio.target, _highest(ratio.target, points, rng)
    ratios = comparable(heights - ratio.proposal.log_prob(points))
    if (lift := ratios.max() - top) > (0.5 if _has_slack(roof) else 0.01):
        raise _failed_audit(roof, points[ratios.argmax()], rows[ratios.argmax()])
    return top + 2 * max(lift, 0)  # these points were not climbed from
