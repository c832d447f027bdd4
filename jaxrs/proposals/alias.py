"""Walker's (1977) alias method, which draws one of many cells with one uniform."""

import numpy as np

# A uniform has 52 bits, so far smaller chances could not be honoured. Lighter cells are raised.
LEAST_CHANCE = 1e-10


def build_alias_table(chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each slot, the chance that it keeps a draw, and the cell that otherwise gets it."""
    keep, alias = (chances * len(chances)).tolist(), list(range(len(chances)))
    light = [i for i, share in enumerate(keep) if share < 1]
    heavy = [i for i, share in enumerate(keep) if share >= 1]
    while light and heavy:
        small, large = light.pop(), heavy[-1]
        alias[small] = large
        keep[large] -= 1 - keep[small]
        if keep[large] < 1:
            light.append(heavy.pop())
    return np.array(keep), np.array(alias, dtype=np.int32)
