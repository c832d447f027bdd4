"""Pure samplers for use inside your own `jit`, `vmap` and `scan`. Failure is a status."""

from jaxrs.kernels.complement import ComplementInfo, Split, acceptance_complement
from jaxrs.kernels.rejection import DrawInfo, draw_one
from jaxrs.kernels.status import Status

__all__ = ["ComplementInfo", "DrawInfo", "Split", "Status", "acceptance_complement", "draw_one"]
