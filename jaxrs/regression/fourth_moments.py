"""A closer limit on Σ wᵢ (aᵢ·z)⁴ than |z|²·zᵀBz, where B = Σ wᵢ aᵢaᵢᵀ and each aᵢ has unit length.

That limit is reached only if every aᵢ lies along z. If they point all ways in r dimensions, the sum
is about 3/(r + 2) of it. To prove so, write it as vᵀMv, where v holds the products of pairs of
coordinates. Since |v|² and (e·v)² are both |z|⁴, with e for the squares, M may give up any multiple
of eeᵀ − I, which takes out its one large eigenvalue.
"""

import numpy as np

_MOST_WORK = 2e10  # multiplications, which take about as long as the rest of the expansion
_ROWS_AT_ONCE = 2**11
_SINGULAR = 1e-13  # an eigenvalue, as a share of the largest
_ROUNDING = 1.001


def limit_fourth_moments(weights: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The multiple of B that will do in its place. There is a direction in each column."""
    gram = (directions * weights) @ directions.T
    sizes, vectors = np.linalg.eigh(gram)
    rank = int((sizes > _SINGULAR * sizes[-1]).sum())
    left, right = np.triu_indices(rank)
    if rank < 2 or len(weights) * len(left) ** 2 > _MOST_WORK:
        return gram
    whitener, squares = (vectors[:, -rank:] / np.sqrt(sizes[-rank:])).T, 1.0 * (left == right)
    moments = np.zeros((len(left), len(left)))
    for start in range(0, len(weights), _ROWS_AT_ONCE):
        some = slice(start, start + _ROWS_AT_ONCE)
        whitened = whitener @ directions[:, some] * weights[some] ** 0.25
        pairs = whitened[left] * whitened[right]
        moments += pairs @ pairs.T
    moments *= np.sqrt(np.outer(2 - squares, 2 - squares))
    isotropic = squares @ moments @ squares / (rank * (rank + 2))
    spared = isotropic * (np.outer(squares, squares) - np.eye(len(squares)))
    return gram * min(_ROUNDING * np.linalg.eigvalsh(moments - spared)[-1] * sizes[-1], 1)
