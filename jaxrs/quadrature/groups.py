"""The groups at many values of the shared parameters, on the host: integrated, and drawn."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrs.bijectors.groups import is_resolved
from jaxrs.marginal.programs import Prepared
from jaxrs.quadrature.adaptive import Adaptive, StepEnvelope, cut_into_panels
from jaxrs.quadrature.draws import Drawn, draw_groups, draw_normal, propose_student
from jaxrs.quadrature.loops import put_pairs
from jaxrs.quadrature.newton import GroupModes
from jaxrs.quadrature.rules import Integral, Rule
from jaxrs.quadrature.terms import GroupTerms


def take_points(modes: GroupModes, index: Any) -> GroupModes:
    return GroupModes(*(x[..., index, :] for x in modes))


@dataclass(frozen=True)
class Conditionals:
    terms: GroupTerms
    prepared: Prepared
    modes: GroupModes
    constants: np.ndarray  # for each point, the part of the groups' terms that no effect moves

    def __len__(self) -> int:
        return len(self.constants)

    def take(self, index: Any) -> "Conditionals":
        prepared, modes = self.prepared.take(index), take_points(self.modes, index)
        return Conditionals(self.terms, prepared, modes, self.constants[index])

    def integrate(self, rule: Rule | Adaptive, is_wanted: np.ndarray | None = None) -> Integral:
        """The results mean nothing at a pair that is not wanted."""

        def integrate(piece: slice) -> Integral:
            sources, modes = self.prepared.sources[piece], take_points(self.modes, piece)
            given = self.terms.given(sources)
            if is_wanted is None:
                return self.terms.integrate(given, sources, modes, rule)
            if isinstance(rule, Adaptive):
                modes = modes._replace(height=np.where(is_wanted[piece], modes.height, np.nan))
                return self.terms.integrate(given, sources, modes, rule)
            pairs = np.flatnonzero(is_wanted[piece])
            some = self.terms.integrate(given.select(pairs), sources, modes.take(pairs), rule)
            return Integral(*(put_pairs(modes.height, pairs, x) for x in some[:2]))

        return self.terms.map_points(integrate, len(self))

    def add_up(self, sums: np.ndarray) -> np.ndarray:
        """The marginal log-density, from the groups' integrals as shares of their heights. It is
        NaN where float64 cannot resolve some group."""
        (mode, _, height), widths = self.modes, self.modes.widths
        rest = self.prepared.rest + self.constants
        values = (
            self.prepared.log_volume
            + rest
            + (height + np.log(sums * widths.prod(axis=0))).sum(axis=1)
        )
        is_sound = is_resolved(widths, np.abs(mode)).all(axis=(0, 2)) & np.isfinite(values)
        is_impossible = (self.prepared.rest == -np.inf) | (rest == -np.inf)
        is_impossible &= np.isfinite(self.prepared.log_volume)
        return np.where(is_impossible, -np.inf, np.where(is_sound, values, np.nan))

    def evaluate(self, effects: np.ndarray) -> np.ndarray:
        """Each group's log-density, less its constants."""

        def evaluate(piece: slice) -> Any:
            return self.terms.given(self.prepared.sources[piece]).evaluate(effects[..., piece, :])

        return self.terms.map_points(evaluate, len(self))

    def draw(self, bounds: np.ndarray | Adaptive, rng: np.random.Generator) -> Drawn:
        """Under `bounds` on each group's ratio for a height of one, or under a rule's panels."""
        if self.terms.is_normal:
            return draw_normal(self.modes, rng.standard_normal(self.modes.mode.shape))
        seed = rng.integers(2**63, size=2).tolist()

        def draw(piece: slice) -> Drawn:
            sources, modes = self.prepared.sources[piece], take_points(self.modes, piece)
            given, own = self.terms.given(sources), np.random.default_rng([*seed, piece.start])

            def draw_uniforms(_: int, shape: tuple[int, ...]) -> np.ndarray:
                return own.random(shape)

            if not isinstance(bounds, Adaptive):
                return draw_groups(given, modes, 1 / bounds[piece], propose_student, draw_uniforms)
            panels = cut_into_panels(given, modes, bounds, self.terms.find_roots(sources, modes))
            pairs = np.arange(modes.height.size).reshape(modes.height.shape)
            propose: Any = StepEnvelope(panels, pairs.size).propose
            return draw_groups(given, modes, pairs, propose, draw_uniforms, extra=1)

        return self.terms.map_points(draw, len(self))
