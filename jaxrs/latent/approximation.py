"""The linear mixed model that is nearest to a latent normal one.

Each row's term is replaced by a quadratic. That model gives the scales a marginal density, and the
rows are expanded again at its mode, until the mode stays where it is (Breslow and Clayton 1993).
"""

from dataclasses import replace

import numpy as np

from jaxrs.latent.expansion import Conditional
from jaxrs.latent.reading import LatentModel
from jaxrs.linear.elimination import Elimination
from jaxrs.linear.target import LinearTarget
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.modes import Mode, refine
from jaxrs.optimize.types import Whitening
from jaxrs.settings import SETTINGS
from jaxrs.target.target import Target

_MOST_ROUNDS = 8
_SETTLED = 1.0  # posterior widths
_JITTER = 1e-3  # a library's term may have a kink at zero that cancels only beside it


def approximate(
    plain: Target, model: LatentModel, elimination: Elimination, rng: np.random.Generator
) -> tuple[LinearTarget, Mode | None]:
    """With the mode of its scales, if it has any."""
    dimension = plain.layout.dimension - len(model.inner)
    whitening = Whitening(np.zeros(dimension), np.eye(dimension))
    vector = np.append(_JITTER * rng.standard_normal(len(model.inner)), 1)
    for turn in range(_MOST_ROUNDS):
        conditional = Conditional(model, elimination, whitening.centre)
        expansions = typical = conditional.find_mode(vector)[1]
        if turn or not dimension:  # at the first scales, the effects may be far too wide
            expansions, typical = conditional.average(expansions, rng)
        terms = [z for x, y in zip(model.blocks, expansions, strict=True) for z in x.list_terms(y)]
        rest = [z for x, y in zip(model.blocks, typical, strict=True) for z in x.list_rest(y.at)]
        target = LinearTarget.of_terms(
            plain, model.structure, model.form, model.priors, model.others + terms, rest
        )
        if not dimension:
            return target, None
        (point,) = climb(target, whitening.centre[None], whitening, 2 * SETTINGS.first_steps).points
        mode = refine(target, point, whitening.basis)
        if (
            (turn or not model.blocks) and mode.whitening.radii(whitening.centre) < _SETTLED
        ) or not model.blocks:
            break
        whitening = mode.whitening
        at_mean = target.solve(whitening.centre[None], get_standard=target.list_zeros)
        assert at_mean.coordinates is not None
        vector = target.basis @ at_mean.coordinates[0]
    return replace(target, peak=(mode.whitening.centre, mode.log_density)), mode
