"""The rows of a block, sorted by group into runs of one width, to be evaluated all at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.structure.factors import NO_GROUP
from jaxrs.structure.fixed import Places

_WORK_OF_A_RUN = 2  # in rows: its effects are fetched, and its sum is added to its group's
_WIDTH_OF_VECTORS = 32  # a run of this many rows fills XLA's vectors by itself
_WIDTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128)


class PaddedRows(NamedTuple):
    places: Places  # a matrix of rows
    is_filled: np.ndarray
    axis: int  # along which a run lies; XLA vectorises the last, so that is the longer
    groups: Places | None  # of each run, unless each group has one in turn

    @classmethod
    def of(cls, owners: Places, count: int) -> "PaddedRows":
        """Of the width that wastes least."""
        entries = np.flatnonzero(owners != NO_GROUP)
        entries = entries[np.argsort(owners[entries], kind="stable")]
        sizes = np.bincount(owners[entries], minlength=count)
        work = {x: np.ceil(sizes / x).sum() * (x + _WORK_OF_A_RUN) for x in _WIDTHS}
        width = min(work, key=work.__getitem__)
        if has_one_each := sizes.max() * count <= work[width]:
            width = sizes.max()
        counts = np.ones(count, int) if has_one_each else -(-sizes // width)
        groups = np.repeat(np.arange(count, dtype=np.int32), counts)
        ranks = (np.arange(len(groups)) - (counts.cumsum() - counts)[groups])[:, None] * width
        ranks, last = ranks + np.arange(width), (sizes - 1)[groups, None]
        places = entries[(sizes.cumsum() - sizes)[groups, None] + np.minimum(ranks, last)]
        axis = int(width >= min(len(groups), _WIDTH_OF_VECTORS))
        places, is_filled = (np.moveaxis(x, 1, axis).copy() for x in (places, ranks <= last))
        return cls(places, is_filled, axis, None if has_one_each else groups)

    def spread(self, effects: jax.Array) -> jax.Array:
        own = effects if self.groups is None else effects[:, self.groups]
        return jnp.expand_dims(own, 1 + self.axis)

    def add_up(self, terms: jax.Array, count: int) -> jax.Array:
        terms, width = jnp.broadcast_to(terms, self.places.shape), self.places.shape[self.axis]
        if not self.is_filled.all():
            terms = jnp.where(self.is_filled, terms, 0)
        # XLA vectorises a sum along the last axis best as a product.
        sums = terms @ jnp.ones(width) if self.axis and width > 1 else terms.sum(self.axis)
        if self.groups is None:
            return sums
        return jax.ops.segment_sum(sums, self.groups, count, indices_are_sorted=True)


def lay_out(array: np.ndarray, places: Places) -> np.ndarray:
    """Its rows at a matrix of places, with one entry along any of those axes on which all agree."""
    array = array[places] if len(array) > 1 else array[None]
    for axis in (0, 1):
        if (array == (first := array.take([0], axis))).all():
            array = first
    return array
