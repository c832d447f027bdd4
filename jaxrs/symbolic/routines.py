"""Straight-line code for some values of a tape, which runs on arrays of NumPy or of JAX."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from jaxrs.runtime.arrays import Alike
from jaxrs.symbolic.entrywise import IN_JAX, IN_NUMPY, Opaque
from jaxrs.symbolic.tape import Formula, Value

Known = Mapping[Value, Alike]
IsKnown = Callable[[Value], bool]
_SPECIAL, _COST_OF_SPECIAL = ("lgamma", "log_ndtr", "ndtr"), 20  # SciPy's, in products


def _choose_operation(x: Value, is_known: IsKnown) -> tuple[str | Opaque, tuple[Formula, ...]]:
    """Adding a negative is one subtraction."""
    for first, second in (x.args, x.args[::-1]) if x.op == "add" else ():
        is_negative = isinstance(second, Value) and (second.op, *second.args[:1]) == (
            "multiply",
            -1,
        )
        if is_negative and isinstance(second, Value) and not is_known(second):
            return "subtract", (first, second.args[1])
    return x.op, x.args


def list_needed(outputs: Iterable[Formula], is_known: IsKnown) -> tuple[list[Value], list[Value]]:
    """The inputs and known values that they are made from; and the steps from those, in order."""
    inputs, steps, waiting = set[Value](), set[Value](), list(outputs)
    for x in waiting:
        if isinstance(x, Value) and x not in inputs and x not in steps:
            is_input = x.op == "given" or is_known(x)
            (inputs if is_input else steps).add(x)
            waiting += () if is_input else _choose_operation(x, is_known)[1]
    return sorted(inputs, key=lambda x: x.place), sorted(steps, key=lambda x: x.place)


class Routine:
    """Each array is let go after its last use, so that the next takes its place in the cache."""

    def __init__(self, outputs: Sequence[Formula], is_known: IsKnown) -> None:
        self.inputs, steps = list_needed(outputs, is_known)
        operations = [_choose_operation(x, is_known) for x in steps]
        used = [*(x for _, args in operations for x in args), *outputs]
        self._numbers = list(dict.fromkeys(x for x in used if not isinstance(x, Value)))
        slots = {x: slot for slot, x in enumerate([*self.inputs, *self._numbers, *steps])}
        last = {x: turn for turn, (_, args) in enumerate(operations) for x in args}
        last |= dict.fromkeys(outputs, len(steps))
        self._steps = [
            (op, [slots[x] for x in args], [slots[x] for x in args if last[x] == turn])
            for turn, (op, args) in enumerate(operations)
        ]
        self._outputs, self.length = [slots[x] for x in outputs], len(steps)
        self.cost = sum(_COST_OF_SPECIAL if op in _SPECIAL else 1 for op, _ in operations)

    def __call__(self, known: Known, xp: object = np) -> list[Alike]:
        """A result has only those axes of its inputs that it depends on."""
        functions = IN_NUMPY if xp is np else IN_JAX
        slots: list[Alike] = [*map(known.__getitem__, self.inputs), *self._numbers]
        for op, args, spent in self._steps:
            function = functions[op] if isinstance(op, str) else op
            slots.append(function(*map(slots.__getitem__, args)))
            for slot in spent:
                slots[slot] = None
        return [slots[slot] for slot in self._outputs]
