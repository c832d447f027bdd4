"""A model whose parameters are all integrated out, as a series with known scales is. There is
nothing to propose, and its marginal density is the evidence."""

from typing import cast

import numpy as np

from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.envelope.ratio import Ratio
from jaxrs.envelope.state import EnvelopeState
from jaxrs.envelope.unbounded import REMEDY
from jaxrs.errors import FaultError
from jaxrs.fit.survey import Survey
from jaxrs.marginal.ratio import SharedRatio
from jaxrs.model.density import Density
from jaxrs.optimize.types import Whitening
from jaxrs.proposals.product import Product
from jaxrs.target.undefined import UndefinedCheck


class _Nothing:
    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.empty((count, 0))

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        return np.zeros(len(points))


NOTHING = cast(Product, _Nothing())


def build_without_shared(survey: Survey, ratio: SharedRatio, what: str) -> EnvelopeState | Density:
    point, target = np.empty(0), ratio.target
    if not np.isfinite(ratio.log_bound):
        raise FaultError(
            "The posterior looks improper: the data and the prior leave some sum of the parameters "
            f"free. Give each a proper prior{target.density.wording.prior}."
        )
    return target.check_reading(point[None]) or EnvelopeState(
        ratio=cast(Ratio, ratio),  # it is never searched
        log_bound=ratio.log_bound,
        guarantee="searched",
        margin=0.0,
        whitening=Whitening(point, np.eye(0)),
        undefined=UndefinedCheck(target, point),
        pilot=WeightSums.of(np.array([ratio.log_bound])),
        stream=survey.stream,
        description=f"{what}, with no other parameter to propose",
        remedy=REMEDY,
        is_automatic=True,
        bracket=ratio.bracket,
        has_estimated_bracket=True,
    )
