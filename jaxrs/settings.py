"""Everything in a fit that can be tuned. Work is counted, never timed, so a key fixes the draws."""

from dataclasses import dataclass, replace

import numpy as np


def affordable(allowance: float, work: float, fewest: int, most: int) -> int:
    """How many evaluations of `work` operations each fit in an allowance, within limits."""
    return int(np.clip(allowance / work, fewest, most))


@dataclass(frozen=True)
class Settings:
    """The defaults are those of a single fit to a costly density. See `suited_to`."""

    # Sizes.
    max_dimension: int = 300  # beyond this, a dense proposal's acceptance is hopeless
    max_in_groups: int = 250_000  # that are integrated out; 4,000 draws of them take 8 GB
    max_by_gradients: int = 25_000  # in groups that only gradients show, for the memory of a block
    few_dimensions: int = 8  # beyond this, draws alone do not show a posterior's shape
    few_modes: int = 16  # with more components, draws miss some, so each is searched
    ranked: int = 512  # of the highest points, among which starts are chosen for their distance

    # The search for modes.
    sweep: int = 512  # points over the whole support, which owe nothing to any fit
    first_ascents: int = 16  # they need only find one mode, and show whether there are others
    first_steps: int = 60  # enough to reach a mode's basin from far out
    mode_ascents: int = 32  # in a wave; it misses a basin of a fifth of the prior once in 1,000
    mode_steps: int = 150  # from the prior, with a basis that suits another mode
    places_on_a_line: int = 64  # of each kind; with fewer, crests fall between them
    images: int = 512  # enough for every labelling of a mixture of five
    most_modes: int = 32  # a density with this many is rugged, and needs the harder search
    # A mode this far below the highest has no mass to speak of. The bound's search still sees it.
    relevant_depth: float = 40.0

    # Regressions. Work is in numbers computed.
    max_in_a_regression: int = 100  # parameters, since the Taylor polynomial has their cube
    most_effects_in_a_regression: int = 64  # parameters; with more, groups are integrated out first
    rows_worth_a_proof: int = 1000  # with fewer, the remainder is wide and the usual fit is quick
    subset: int = 4096  # rows of the data on which a search begins
    rows_worth_a_search: int = 8192  # twice that
    least_radial_acceptance: float = 1e-3  # below this, its pilot says too little of it
    evaluations_in_a_fit: int = 100_000  # of the usual kind, with a gradient counted as three
    work_of_compiling: float = 2e9  # likewise

    # Groups that are integrated out by quadrature.
    fewest_groups: int = 2
    most_effects: int = 3  # in a group, since the nodes grow with that power
    fewest_to_integrate: int = 12  # parameters in all; fewer are quicker to draw together
    most_drawn_jointly: int = 16  # effects with no common scale, and so with no funnel
    sample_apart: int = 512  # for `sample`, unless there are many shared parameters
    work_worth_compiling_groups: float = 2e10  # in the draws; with less, NumPy is done sooner
    well_trained_apart: float = 0.2  # for `well_trained`, since a round is dear
    search_cost_apart: float = 8_000  # likewise for `search_cost`, by the benchmark's searches
    patience_apart: float = 0.7  # likewise for `patience`
    widest_bracket: float = 0.04  # half of it, in the log; so many proposals need a finer rule
    margin_of_an_effect: float = 0.08  # on a group's bound, for a top that lies between nodes
    most_shared: int = 150  # parameters; beyond this, their own proposal is hopeless
    most_crossed_in_quadrature: int = 64  # effects of other factors, whose small skews add up
    most_beside_a_forest: int = 64  # shared parameters, where the groups are nested or in series
    most_crossed_with_a_forest: int = 32  # of those, effects with a learned scale
    fewest_parents: int = 8  # effects of an outer level; fewer may be left among the shared ones

    # Linear mixed models.
    most_scales: int = 16  # and other parameters that are not normal
    most_crossed: int = (
        3000  # effects that are left in one dense block; a proposal costs their cube
    )
    most_crossed_unreduced: int = 200  # with more, the fit runs on a reduced model

    # The choice among strategies, by the relative effective sample size of Laplace's approximation.
    close_without_flow: float = 0.3  # below this, a flow is tried before the plain coordinates
    close_without_groups: float = 0.8  # likewise for a few groups, which are then drawn apart

    # The screening of a posterior in many dimensions, by the spread of its log-weights.
    hopeless_spread: float = 10.0  # those that a flow has covered had under 6
    modes_if_doubtful: int = 5  # with so many, Laplace's shapes must do, and they are hopeless
    modes_to_give_up: float = np.inf  # it is that for a doubtful posterior alone

    # The sharing of effort among candidates, by the acceptance forecast for each.
    horizon: int = 6  # rounds, after which a forecast takes no further gain on trust
    promising: float = 0.38  # above this, no other candidate could repay its trial
    poor: float = 0.05  # below this, even a costly candidate is worth a trial

    # A round of training.
    sample: int = 256  # proposals, which give the evidence to a tenth or so
    inflated: int = 128  # of those, moved outwards to where training would open gaps
    far_probes: int = 64  # they show a tail that is too light
    round_ascents: int = 8  # enough to learn from, though not to trust
    round_steps: int = 30  # likewise
    kept: int = 10_240  # points from earlier rounds, so that a fault once mended stays so
    trained_on: int = 1024  # of those, the worst; the others carry no weight
    adversaries: int = 0  # points that climb as the proposal changes, for many dimensions
    training_steps: int = 80  # they take about as long as the rest of a round
    learning_rate: float = 0.01  # in whitened units, so that it suits any posterior
    shaping_rounds: int = 6  # of weighted maximum likelihood, which each move only part of the way
    shaped_on: int = 2048  # proposals in each of those, since a covariance needs many

    # When training ends.
    most_rounds: int = 24  # few fits gain after this
    round_cost: float = 17_000  # in proposals
    best_hope: float = 0.95  # the acceptance that further rounds might bring
    # Training goes on to this acceptance however few draws are wanted, since it also draws the top
    # of the ratio in from the tails, where it is hardest to find.
    well_trained: float = 0.73
    patience: float = 1.0  # each round lowers that, and the worth of another, by this factor
    patience_with_a_flow: float = 0.8  # for `well_trained` alone, since its rounds take seconds
    least_acceptance: float = 0.0  # for the last round; below it, other settings are tried

    # The search for the bound.
    chosen_starts: int = 8  # in a wave, from what stands out among its probes
    blind_starts: int = 10  # and from probes however low, since a narrow maximum has low flanks
    wave_probes: int = 128  # far out
    sections: int = 32  # across ridges, in a wave
    section_steps: int = 45  # a section is one dimension short of the whole
    search_steps: int = 400  # a level ratio is climbed slowly
    thorough_waves: int = 6  # in these, a new maximum merely near the top calls for another wave
    same_value: float = 2e-3  # maxima that are so close in height may be one
    margin: float = 0.02  # on the bound; training levels many maxima, so one may be a little higher
    most_searches: int = 3  # training resumes only if a search finds far more than it did
    will_do: float = 0.33  # an acceptance at which it does not resume for a few draws' sake
    search_cost: float = 0  # in proposals, beside a round's, since training must be searched again
    search_cost_with_a_flow: float = 100_000  # in many dimensions, where it takes several rounds
    most_restarts: int = 2  # with further modes, which the ratio's maxima have led to
    most_refits: int = 4  # on meeting proposals above the bound; after that it is only raised

    work_worth_exact_lp: int = 2**29  # in a call; beyond it, `lp` is taken from the bracket

    # A flow takes seconds to compile, which only this many draws, or proposals, repay.
    draws_worth_compiling: int = 100_000
    proposals_worth_compiling: int = 1_000_000
    numbers_worth_compiling: int = 2**23  # likewise for a mixture, which takes under a second

    def suited_to(self, work: float, dimension: int, modes: int = 1) -> "Settings":
        """For a density that takes `work` operations. A cheap one is searched more than it need be,
        since that costs little; a costly one is never searched less than the defaults say."""
        is_small, is_wide = dimension <= 2 and modes <= 2, dimension > self.few_dimensions
        size = 1024 if is_small else 4096 if is_wide or modes > 4 else 2048
        sample, lanes = affordable(2**28, work, self.sample, size), affordable(2**22, work, 16, 128)
        # Only in few dimensions can a sweep be dense enough to be worth much.
        allowance, densest = (2**28, 2**14) if dimension <= 3 else (2**25, 2**12)
        coarsest = self.places_on_a_line // (2 if dimension > 16 else 1)
        return replace(
            self,
            sweep=affordable(allowance, work, self.sweep, densest),
            first_ascents=affordable(2**19, work, self.first_ascents, 32),
            mode_ascents=self.mode_ascents // (2 if dimension <= 2 else 1),
            places_on_a_line=affordable(min(2**25 / work, 2**12), dimension, coarsest, 512),
            sample=sample,
            inflated=sample // 2,
            far_probes=sample // 4,
            round_ascents=affordable(2**21, work, self.round_ascents, 32 + 2 * min(modes, 48)),
            kept=5 * size + 32 * modes,
            trained_on=size // 2,
            shaped_on=size,
            adversaries=affordable(2**23, work, 0, 256) if is_wide else 0,
            chosen_starts=lanes // 2,
            blind_starts=5 * lanes // 8,
            wave_probes=8 * lanes,
            sections=2 * lanes,
        )

    def with_effort(self, effort: float) -> "Settings":
        """With a search for modes that is `effort` times the size."""
        return replace(
            self,
            first_ascents=int(effort * self.first_ascents),
            mode_ascents=int(effort * self.mode_ascents),
            places_on_a_line=int(effort * self.places_on_a_line),
            images=int(effort * self.images),
        )

    def break_even_acceptance(self, draws: int, rounds: int) -> float:
        """Above this, another round would cost more proposals than it could save."""
        cost = self.round_cost / self.patience ** (rounds - 1)
        return self.best_hope / (1 + self.best_hope * cost / draws)

    def acceptance_that_will_do(self, draws: int) -> float:
        """Above this, the draws take less time than training and searching again would."""
        again = replace(self, round_cost=self.round_cost + self.search_cost)
        return max(self.will_do, again.break_even_acceptance(draws, 1))

    def enough_acceptance(self, draws: int, rounds: int) -> float:
        """That at which training ends, after this many rounds."""
        if rounds >= self.most_rounds:
            return self.least_acceptance
        trained = self.well_trained * self.patience ** (rounds - 1)
        return max(self.break_even_acceptance(draws, rounds), trained, self.least_acceptance)


SETTINGS = Settings()


def _in_tiles(size: int, rounds: int, least_acceptance: float) -> Settings:
    """Counts are whole tiles: 64 points, or 16 ascents. Proposals cost little there, so the margin
    is wider, and the ascents may be shorter."""
    return Settings(
        max_dimension=16,
        few_modes=size,
        ranked=64 * size,
        sweep=512 * size,
        first_ascents=16 * size,
        first_steps=24,
        mode_ascents=16 * size,
        mode_steps=40,
        places_on_a_line=64 * size,
        images=64 * size,
        most_modes=6,
        sample=256 * size,
        inflated=256 * size,
        far_probes=128 * size,
        round_ascents=16 * size,
        round_steps=20,
        kept=384 * size,
        trained_on=256 * size,
        training_steps=20,
        learning_rate=0.1,
        most_rounds=rounds,
        round_cost=6000 * size,
        best_hope=0.6,
        well_trained=0.25,
        patience=0.6,
        least_acceptance=least_acceptance,
        chosen_starts=16 * size,
        blind_starts=0,
        wave_probes=48 * size,
        sections=16 * size,
        section_steps=8,
        search_steps=20,
        thorough_waves=0,
        margin=0.1,
    )


# `sample_many` tries these in turn, and leaves what remains to the single fit.
IN_TILES = _in_tiles(1, rounds=4, least_acceptance=0.08), _in_tiles(4, 8, 0.02)
