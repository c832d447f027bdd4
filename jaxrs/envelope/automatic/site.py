"""Where a proposal is to be built: a surface in some chart, and its modes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxrs.charts.warps import untrained_warps
from jaxrs.envelope.automatic import first_proposal
from jaxrs.envelope.automatic.effort import FEW_DIMENSIONS
from jaxrs.envelope.automatic.mixture_ratio import MixtureRatio
from jaxrs.envelope.automatic.roofed_ratio import RoofedRatio
from jaxrs.proposals.product import Product
from jaxrs.proposals.table import Table
from jaxrs.runtime.devices import Devices
from jaxrs.search.gaussian import fit_gaussian
from jaxrs.search.landscape import Crowd, Landscape
from jaxrs.search.modes import Mode
from jaxrs.search.types import Frame, Thoroughness
from jaxrs.surface.roof import Roof
from jaxrs.surface.surface import Surface
from jaxrs.surface.undefined import Met


class Site(NamedTuple):
    target: Surface
    axes: tuple[int, ...]  # the coordinates that the main mixture covers
    inner: tuple[int, ...] = ()  # coordinates that a chart has standardised
    table: tuple[Table, tuple[int, ...]] | None = None  # with the integers that it covers
    note: str = ""
    is_grouped: bool = False
    modes: tuple[Mode, ...] = ()  # the heaviest first
    masses: tuple[Mode, ...] = ()  # the same, each moved to where its mass is
    crowd: Crowd | None = None
    thoroughness: Thoroughness | None = None
    met: Met = Met()

    def on(self, landscape: Landscape, rng: np.random.Generator) -> "Site":
        modes, thoroughness, crowd, met = landscape
        target = self.target.measured_by(modes[0].frame)
        site = self._replace(target=target, crowd=crowd, thoroughness=thoroughness, met=met)
        return site.with_modes(modes, rng)

    def with_modes(self, modes: list[Mode], rng: np.random.Generator) -> "Site":
        masses, many = modes, len(self.axes) > FEW_DIMENSIONS
        if many and len(modes) <= 4 and self.table is None and modes[0].settled:
            masses = [m._replace(frame=fit_gaussian(self.target, m.frame, rng)) for m in modes]
        return self._replace(modes=tuple(modes), masses=tuple(masses))

    def first_proposal(self, rng: np.random.Generator, warped: bool = False) -> Product:
        modes, logarithmic = list(self.masses), self.target.layout.logarithmic()[list(self.axes)]
        main = first_proposal.on_modes(modes, self.axes, logarithmic, rng, warped, self.crowd)
        if warped:
            main = first_proposal.under_warps(main, self.target, modes[0].frame, self.axes, rng)
        parts: list[tuple[Any, tuple[int, ...]]] = [(main, self.axes)]
        if self.inner:
            groups = first_proposal.for_groups(modes[0].frame.marginal(self.inner))
            parts.append((groups, self.inner))
        if self.table:
            parts.append(self.table)
        return Product(*zip(*parts, strict=True))

    def ratio(self, proposal: Product) -> MixtureRatio:
        bases_at = self.crowd.terrain.bases_at if self.crowd else None
        return MixtureRatio(self.target, proposal, bases_at=bases_at)

    def completed(self, ratio: MixtureRatio) -> MixtureRatio | RoofedRatio:
        """The ratio that the kernel draws under."""
        return RoofedRatio.of(self.target, ratio) if isinstance(self.target, Roof) else ratio

    def rehearsals(self, warped: bool = False) -> list[Callable[[], Any]]:
        """Calls that compile the two stages of the kernel: evaluating, then proposing."""
        target, dimension = self.target, self.target.layout.dimension
        unit = Mode(Frame(np.zeros(dimension), np.eye(dimension)), 0.0, True)
        proposal = self._replace(masses=(unit,), crowd=None).first_proposal(
            np.random.default_rng(0)
        )
        if warped:
            chart = untrained_warps(np.zeros(len(self.axes)), np.eye(len(self.axes)))
            main = replace(proposal.main, chart=chart)
            proposal = replace(proposal, factors=(main, *proposal.factors[1:]))
        completed = self.completed(MixtureRatio(target, proposal))
        ratio = completed.whole if isinstance(completed, RoofedRatio) else completed
        devices, key_data, index = Devices.default(), np.zeros(2, np.uint32), np.zeros(1, np.uint32)
        points = np.zeros((ratio.block_size, ratio.target.layout.dimension))
        return [
            lambda: target.batched.launch(devices, points, target.operands, 0),
            lambda: ratio.proposer(devices)(key_data, index),
        ]
