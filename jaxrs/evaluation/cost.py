"""What one evaluation of a function costs, read from its jaxpr and never from a clock."""

import math
from typing import NamedTuple

from jaxrs.runtime.callbacks import CALLBACKS
from jaxrs.runtime.internals import Jaxpr, Var
from jaxrs.runtime.jaxprs import equations, unfold

# These run users' Python or native code, which may not be safe on threads.
_RUN_ALONE = CALLBACKS | {"ffi_call"}
_WORK_OF_A_CALLBACK = 2**17


class Cost(NamedTuple):
    work: int  # numbers computed for one point
    widest: int  # the largest array made for one point
    runs_alone: bool
    is_sequential: bool  # it has loops of its own, which only a batch can vectorise


def measure(jaxpr: Jaxpr, varying_inputs: int = 1) -> Cost:
    """The cost of what depends on the first inputs. Work on the data alone is shared by a batch."""
    varying = set(jaxpr.invars[:varying_inputs])
    work = widest = 1
    for outer in jaxpr.eqns:
        if not any(isinstance(v, Var) and v in varying for v in outer.invars):
            continue
        varying.update(outer.outvars)
        for equation, repeats in unfold(outer):
            size = sum(math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars)
            work += size * repeats
            widest = max(widest, size)
    names = {equation.primitive.name for equation, _ in equations(jaxpr)}
    work += _WORK_OF_A_CALLBACK * bool(names & CALLBACKS)
    return Cost(work, widest, bool(names & _RUN_ALONE), bool(names & {"scan", "while"}))
