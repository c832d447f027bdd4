"""A log-density as weighted sums of the entries of tensors, and conditions for it to be finite.

The weights are passed back from an output, through whatever is linear, for as long as a sum over
rows or a library's check of its arguments lies further back.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrs.structure.fixed import Fixed, count_combined, list_combined, number_entries, spread
from jaxrs.structure.graph import MOST_SPELLED_OUT, Step, Tensor
from jaxrs.structure.predictors import Expander

Scalings = tuple[tuple[Step, int], ...]  # steps whose other inputs are scalars, and its own place


class Summand(NamedTuple):
    tensor: Tensor
    weights: np.ndarray  # flat
    scalings: Scalings = ()  # the innermost first
    required: bool | None = None  # if it is a condition: what its entries must all be


def _is_scalar(tensor: Tensor) -> bool:
    return tensor.unbroadcast().size == 1


def _find_kept_branch(step: Step) -> int | None:
    """If one test chooses between −inf and something else: the place of that among the inputs."""
    if step.name != "select_n" or len(step.inputs) != 3 or step.moved:
        return None
    is_impossible = [x.number == -math.inf for x in step.inputs[1:]]
    return 1 + is_impossible[0] if any(is_impossible) and _is_scalar(step.inputs[0]) else None


class Summation:
    def __init__(self, steps: list[Step], fixed: Fixed, expander: Expander, affine: set[Tensor]):
        self._fixed, self._expander, self._affine = fixed, expander, affine
        self._sums: set[Tensor] = set()  # the tensors that the weights are passed back through
        for step in steps:
            if step.outputs[0] in expander.degrees and self._holds_a_sum(step):
                self._sums.update(set(step.outputs) - expander.variables)

    def _holds_a_sum(self, step: Step) -> bool:
        name, (result, *_) = step.name, step.outputs
        sums = [x in self._sums for x in step.inputs]
        if name in ("mul", "div"):
            others = [x for x in step.inputs if x not in self._sums]
            is_scaled = len(others) == 1 and (not others[0].parameters or _is_scalar(others[0]))
            return is_scaled and not (name == "div" and sums[1])
        if name == "select_n" and not step.moved:
            return bool(_find_kept_branch(step)) or (any(sums) and _is_scalar(step.inputs[0]))
        if not self._expander.is_linear(step):
            return False
        if name == "scatter-add":
            return any(sums) or result not in self._affine
        if name not in ("reduce_sum", "dot_general"):
            return any(sums)
        if name == "dot_general" and all(x.parameters for x in step.inputs):
            return False
        is_long = count_combined(step) > MOST_SPELLED_OUT and name == "reduce_sum"
        return (
            any(sums)
            or count_combined(step) >= result.size
            or (is_long and result not in self._affine)
        )

    def list_summands(self, output: Tensor) -> Iterator[Summand]:
        waiting = [Summand(output, np.ones(output.size))]
        while waiting:
            if not (summand := waiting.pop()).weights.any():
                continue
            if summand.required is None and summand.tensor in self._sums:
                waiting += self._pass_back(summand)
            elif summand.required is not None and (parts := self._split_condition(summand)):
                waiting += parts
            else:
                yield summand

    def _pass_back(self, summand: Summand) -> Iterator[Summand]:
        (tensor, weights, scalings, _), step = summand, summand.tensor.step
        assert step is not None
        name, inputs, every = step.name, step.inputs, np.arange(tensor.size)

        def gather(
            source: Tensor, places: np.ndarray, own: np.ndarray, *more: tuple[Step, int]
        ) -> Summand:
            places, own = (x.ravel() for x in np.broadcast_arrays(places, own))
            return Summand(source, np.bincount(places, own, source.size), (*more, *scalings))

        def unspread(place: int, own: np.ndarray, *more: tuple[Step, int]) -> Summand:
            return gather(inputs[place], spread(inputs[place], tensor, every), own, *more)

        if step.moved:
            for source, places, is_chosen in self._fixed.find_origins(tensor, every):
                yield gather(source, places, np.where(is_chosen, weights, 0))
        elif step.signs:
            yield from (unspread(place, sign * weights) for place, sign in enumerate(step.signs))
        elif name == "scatter-add":
            yield unspread(0, weights)
            yield Summand(inputs[2], np.append(weights, 0)[self._fixed.get_targets(step)], scalings)
        elif name in ("reduce_sum", "dot_general"):
            kept, own = int(not inputs[0].parameters), weights[:, None]
            if name == "dot_general":
                own = own * list_combined(
                    step, 1 - kept, self._fixed.get_value(inputs[1 - kept]), every
                )
            yield gather(
                inputs[kept], list_combined(step, kept, number_entries(inputs[kept]), every), own
            )
        elif (kept := _find_kept_branch(step) or 0) and weights.min() >= 0:
            yield unspread(kept, weights)
            yield Summand(inputs[0].unbroadcast(), np.ones(1), scalings, required=kept == 2)
        elif name == "select_n":
            yield from (unspread(place, weights, (step, place)) for place in range(1, len(inputs)))
        elif (other := inputs[(kept := int(inputs[1] in self._sums)) ^ 1]).parameters:
            yield unspread(kept, weights, (step, kept))
        else:
            factors = np.broadcast_to(self._fixed.get_value(other), tensor.shape).ravel()
            yield unspread(kept, weights * factors if name == "mul" else weights / factors)

    def _split_condition(self, summand: Summand) -> list[Summand]:
        """Into those that must all hold, if there are such."""
        tensor, _, scalings, required = summand
        if tensor not in self._expander.degrees or tensor.dtype != bool or tensor.step is None:
            return []
        name, own = tensor.step.name, "and" if required else "or"
        if name == "not":
            required = not required
        elif name not in (
            own,
            f"reduce_{own}",
            "broadcast_in_dim",
            "concatenate",
            "reshape",
            "stack",
        ):
            return []
        return [Summand(x, np.ones(x.size), scalings, required) for x in tensor.step.inputs]
