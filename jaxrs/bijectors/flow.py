"""The learned bijectors that lie under a proposal's Student-t's."""

import numpy as np

from jaxrs.bijectors.affine import Affine
from jaxrs.bijectors.autoregressive import Autoregressive
from jaxrs.bijectors.bijector import Chain
from jaxrs.bijectors.sinh_arcsinh import SinhArcsinh

MOST_IN_A_FLOW = 64  # coordinates
_FEW = 8


def build_untrained_flow(centre: np.ndarray, basis: np.ndarray) -> Chain:
    """So far they only whiten, by `basis`."""
    dimension = len(centre)
    origin, unit, layer = np.zeros(dimension), np.eye(dimension), Autoregressive.identity(dimension)
    links = [
        SinhArcsinh.identity(centre, np.linalg.norm(basis, axis=1)),
        Affine.of(centre, basis),
        layer,
    ]
    if dimension > _FEW:  # the first coordinates may depend on the last too, and each be skewed
        links += [
            Affine.of(origin, unit[::-1].copy()),
            layer,
            SinhArcsinh.identity(origin, unit.diagonal()),
        ]
    return Chain(tuple(links))
