"""The scalars that monomials are made of: entries of tensors that the scales alone move."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.linear.polynomials import Monomial, list_factors
from jaxrs.marginal.programs import GetValue
from jaxrs.structure.fixed import Fixed, Places, compact, spread
from jaxrs.structure.graph import Tensor
from jaxrs.structure.terms import Selection, pick


class Scalars:
    def __init__(self, fixed: Fixed) -> None:
        self._fixed, self._numbers = fixed, dict[tuple[Tensor, int], int]()
        self._find_equal = functools.cache(self._find_equal_entries)

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    def tensors(self) -> set[Tensor]:
        return {tensor for tensor, _ in self._numbers}

    def _find_equal_entries(self, tensor: Tensor) -> Places:
        """For each entry, the first that is seen to equal it."""
        step, fixed, labels = tensor.step, self._fixed, np.arange(tensor.size)
        if not tensor.parameters:
            labels = fixed.get_value(tensor).ravel()
        elif step and tensor.size > 1 and step.moved:
            every, origins = labels, list(fixed.find_origins(tensor, labels))
            for number, (source, places, is_chosen) in enumerate(origins):
                own = self._find_equal(source)[places] * len(origins) + number
                labels = np.where(is_chosen, np.broadcast_to(own, every.shape), labels)
        elif step and tensor.size > 1 and step.is_entrywise:
            each = [self._find_equal(x)[spread(x, tensor, labels)] for x in step.inputs]
            labels = np.broadcast_to(_label_together(each)[0], tensor.size)
        _, firsts, places = np.unique(labels, return_index=True, return_inverse=True)
        return firsts[places]

    def label(self, selections: Sequence[Selection]) -> tuple[Places, list[list[int]]]:
        """A number for each distinct product of their entries, and the entries of each."""
        return _label_together([self._find_equal(x.tensor)[x.places] for x in selections])

    def multiply(self, selections: Sequence[Selection], entries: list[int]) -> Monomial:
        """One entry of each."""
        numbers = self._numbers
        pairs = zip(selections, entries, strict=True)
        return tuple(
            sorted(x.power * numbers.setdefault((x.tensor, y), len(numbers) + 1) for x, y in pairs)
        )

    def trace(self, monomials: Sequence[Monomial], get_value: GetValue) -> jax.Array:
        """Their values."""
        factors, known = list_factors(monomials), list(self._numbers)
        if not factors.size:
            return jnp.ones(len(monomials))
        entries, places = dict[tuple[Tensor, bool], list[int]](), dict[int, tuple[object, int]]()
        for number in np.unique(factors[factors != 0]).tolist():
            tensor, entry = known[abs(number) - 1]
            own = entries.setdefault((tensor, number < 0), [])
            places[number] = (tensor, number < 0), len(own)
            own.append(entry)
        pieces, starts = [jnp.ones(1)], dict[object, int]()
        for (tensor, divides), own in entries.items():
            starts[tensor, divides] = sum(map(len, pieces))
            values = pick(get_value(tensor), np.array(own)).astype(float)
            pieces.append(1 / values if divides else values)
        ranks = {0: 0} | {number: starts[x] + y for number, (x, y) in places.items()}
        table, chosen = jnp.concatenate(pieces), np.vectorize(ranks.get)(factors)
        return functools.reduce(jnp.multiply, (pick(table, x) for x in chosen.T))


def _label_together(arrays: list[Places]) -> tuple[Places, list[list[int]]]:
    """A number for each distinct combination of their entries, and those combinations."""
    if not arrays:
        return np.zeros(1, int), [[]]
    arrays = list(np.broadcast_arrays(*map(compact, arrays)))
    labels = np.zeros(arrays[0].size, int)
    for array in arrays:
        _, firsts, labels = np.unique(labels * (array.max() + 1) + array.ravel(), True, True)
    return labels.reshape(arrays[0].shape), np.transpose(
        [x.ravel()[firsts] for x in arrays]
    ).tolist()
