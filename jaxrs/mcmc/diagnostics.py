"""The worst of ArviZ's convergence diagnostics, over all the entries of some chains."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

_MOST_EXAMINED, _BATCHES = 1024, 4


class Diagnostics(NamedTuple):
    r_hat: float  # rank-normalised and split
    ess: float  # in the bulk


def diagnose(variables: Iterable[np.ndarray]) -> Diagnostics:
    """Each has the axes (chain, draw, ...). Of very many entries, it takes those whose means differ
    most between batches of draws."""
    import arviz

    entries = np.concatenate([x.reshape(*x.shape[:2], -1) for x in variables], axis=2, dtype=float)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        spreads = entries.std(axis=(0, 1))
        varying = np.flatnonzero(spreads > 1e-12 * np.abs(entries[0, 0]))
        if entries.shape[1] < _BATCHES or not len(varying):
            return Diagnostics(np.nan, np.nan)
        means = np.vstack([x.mean(axis=1) for x in np.array_split(entries, _BATCHES, axis=1)])
        order = np.argsort(-(means.std(axis=0) / spreads)[varying])
        chosen = np.moveaxis(entries[:, :, varying[order[:_MOST_EXAMINED]]], 2, 0)
        if len(entries) == 1:  # ArviZ takes two chains at least
            chosen = chosen[:, 0, : entries.shape[1] // 2 * 2].reshape(len(chosen), 2, -1)
        r_hats, sizes = np.transpose([(arviz.rhat(x), arviz.ess(x)) for x in chosen])
    return Diagnostics(float(np.fmax.reduce(r_hats)), float(np.fmin.reduce(sizes)))
