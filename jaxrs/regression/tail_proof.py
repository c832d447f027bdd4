"""A proved limit on a concave regression's log-density, beyond its Taylor polynomial's reach."""

import numpy as np

from jaxrs.optimize.types import Whitening
from jaxrs.regression.radial import Norms
from jaxrs.regression.regression import Regression
from jaxrs.symbolic.expressions import Expression
from jaxrs.symbolic.values import enclose

_NEAREST_TO_ZERO = 1e-150  # its square is still a float


def bound_outer_shells(
    regression: Regression,
    whitening: Whitening,
    concave: Norms,
    others: Expression,
    edges: np.ndarray,
) -> np.ndarray:
    """As `bound_inner_shells`. The log-density is a `concave` part plus `others`, which interval
    arithmetic limits on the box around each shell. NaN or +inf means that nothing is proved."""
    (centre, _), spreads, reach = whitening, whitening.spreads(), edges[0]
    inner, outer = edges[:-1], edges[1:]
    multiples = inner / reach
    if (place := regression.scale) is not None:
        # On a ray along which σ is σ₀(1 + st), the likelihood is concave in t / (1 + st).
        growth = spreads[place] / centre[place]
        multiples *= (1 + growth * reach) / (1 + growth * inner) if growth * reach < 1 else np.nan
    least = concave.value - concave.slack
    drop = least - concave.upper(reach)
    lows, highs, _ = regression.limits
    lows = np.where(lows == 0, _NEAREST_TO_ZERO, lows)
    box = (np.clip(centre + sign * np.outer(outer, spreads), lows, highs).T for sign in (-1, 1))
    highest = enclose(others, *box)[1]
    log_volumes = (len(centre) - 1) * np.log(outer)
    return (
        least
        - (drop if drop > 0 else np.nan) * multiples
        + highest
        + 1e-9 * np.abs(highest)
        + log_volumes
    )
