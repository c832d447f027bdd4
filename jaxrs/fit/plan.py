"""What a proposal is to be built on: a target in some coordinates, and its modes."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrs.bijectors.flow import build_untrained_flow
from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.envelope.state import EnvelopeState
from jaxrs.fit import first_proposal
from jaxrs.fit.marginal_ratio import MarginalRatio
from jaxrs.fit.request import Request
from jaxrs.model.density import Density
from jaxrs.optimize.gaussian import fit_gaussian
from jaxrs.optimize.mode_search import FoundModes, RuggedMaxima
from jaxrs.optimize.modes import Mode
from jaxrs.optimize.types import LocalMaxima, SearchSummary, Whitening
from jaxrs.proposals.mixture import Mixture
from jaxrs.proposals.product import Product
from jaxrs.proposals.table import Table
from jaxrs.runtime.devices import Devices
from jaxrs.settings import SETTINGS
from jaxrs.target.marginal import MarginalTarget
from jaxrs.target.target import Target
from jaxrs.target.undefined import Met


class ProposalPlan(NamedTuple):
    target: Target
    axes: tuple[int, ...]  # the coordinates that the main mixture covers
    inner: tuple[int, ...] = ()  # coordinates that a bijector has standardised
    table: tuple[Table, tuple[int, ...]] | None = None  # with the integers that it covers
    note: str = ""
    is_grouped: bool = False
    has_compiled_kernel: bool = True  # or else its audit gives it a bracket
    most_work: float = np.inf  # of an evaluation or a draw, where a stand-in spares the target's
    modes: tuple[Mode, ...] = ()  # the heaviest first
    masses: tuple[Mode, ...] = ()  # the same, each moved to where its mass is
    rugged_maxima: RuggedMaxima | None = None
    search_summary: SearchSummary | None = None
    met: Met = Met()
    known_maxima: np.ndarray | None = None  # other points that the bound must cover
    # A strategy's own last stage, given the searched state and the ratio's maxima.
    audit: Callable[[EnvelopeState, LocalMaxima], EnvelopeState | Density] | None = None

    @property
    def width(self) -> int:
        """The coordinates that the kernel proposes, with any groups."""
        is_marginal = isinstance(self.target, MarginalTarget)
        return (self.target.density if is_marginal else self.target).layout.dimension

    def place_on(
        self, found: FoundModes | Density, rng: np.random.Generator
    ) -> "ProposalPlan | Density":
        if isinstance(found, Density):
            return found
        modes, search_summary, rugged_maxima, met = found
        target = self.target.measured_by(modes[0].whitening)
        plan = self._replace(
            target=target, rugged_maxima=rugged_maxima, search_summary=search_summary, met=met
        )
        return plan.with_modes(modes, rng)

    def with_modes(self, modes: list[Mode], rng: np.random.Generator) -> "ProposalPlan":
        masses, many = modes, len(self.axes) > SETTINGS.few_dimensions
        if many and len(modes) <= 4 and self.table is None and modes[0].settled:
            masses = [
                m._replace(whitening=fit_gaussian(self.target, m.whitening, rng)) for m in modes
            ]
        return self._replace(modes=tuple(modes), masses=tuple(masses))

    def first_proposal(self, rng: np.random.Generator, uses_flow: bool = False) -> Product:
        modes, logarithmic = list(self.masses), self.target.layout.logarithmic()[list(self.axes)]
        main = first_proposal.on_modes(
            modes, self.axes, logarithmic, rng, uses_flow, self.rugged_maxima
        )
        if uses_flow:
            main = first_proposal.place_under_flow(
                main, self.target, modes[0].whitening, self.axes, rng
            )
        parts: list[tuple[Mixture | Table, tuple[int, ...]]] = [(main, self.axes)]
        if self.inner:
            groups = first_proposal.build_for_groups(modes[0].whitening.marginal(self.inner))
            parts.append((groups, self.inner))
        if self.table:
            parts.append(self.table)
        return Product(*zip(*parts, strict=True))

    def ratio(self, proposal: Product) -> MixtureRatio:
        bases_at = self.rugged_maxima.rugged_target.bases_at if self.rugged_maxima else None
        return MixtureRatio(self.target, proposal, bases_at=bases_at)

    def completed(self, ratio: MixtureRatio) -> MixtureRatio | MarginalRatio:
        """The ratio that the kernel draws under."""
        return (
            MarginalRatio.of(self.target, ratio)
            if isinstance(self.target, MarginalTarget)
            else ratio
        )

    def precompilations(
        self, request: Request, uses_flow: bool = False
    ) -> list[Callable[[], object]]:
        """Calls that compile the kernel: its evaluation, and its proposals if they may repay it."""
        is_compiled = request.repays_compiling(uses_flow, 4 * self.width)
        uses_flow &= is_compiled
        target, dimension = self.target, self.target.layout.dimension
        unit = Mode(Whitening(np.zeros(dimension), np.eye(dimension)), 0.0)
        proposal = self._replace(masses=(unit,), rugged_maxima=None).first_proposal(
            np.random.default_rng(0)
        )
        if uses_flow:
            bijector = build_untrained_flow(np.zeros(len(self.axes)), np.eye(len(self.axes)))
            main = replace(proposal.main, bijector=bijector)
            proposal = replace(proposal, factors=(main, *proposal.factors[1:]))
        completed = self.completed(MixtureRatio(target, proposal))
        ratio = completed.whole if isinstance(completed, MarginalRatio) else completed
        devices, key_data, index = Devices.default(), np.zeros(2, np.uint32), np.zeros(1, np.uint32)
        points = np.zeros((ratio.block_size, ratio.target.layout.dimension))
        return [
            lambda: target.batched.launch(devices, points, target.operands, 0),
            *[lambda: ratio.proposer(devices)(key_data, index)] * is_compiled,
        ]
