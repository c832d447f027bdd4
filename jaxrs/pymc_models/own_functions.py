"""What PyMC computes for itself, in NumPy: the density that ours is held to, and new draws."""

from collections.abc import Container
from typing import Any

import numpy as np

from jaxrs.errors import ModelError
from jaxrs.pymc_models.graphs import Graphs
from jaxrs.pymc_models.settings import in_python


class OwnFunctions:
    """Each is compiled when it is first needed, and serves any data."""

    def __init__(self, graphs: Graphs) -> None:
        self._graphs = graphs
        self._compiled: dict[Any, Any] = {}

    def _call(self, what: str, names: list[str], known: dict[Any, Any], *rewrites: str) -> Any:
        import pytensor
        from pytensor.compile.mode import Mode

        if (key := (what, *names)) not in self._compiled:
            outputs = [self._graphs.outputs[what, name] for name in names]
            mode = Mode("py", "fast_compile").including(*rewrites)
            function = pytensor.function(
                list(known), outputs, mode, on_unused_input="ignore", allow_input_downcast=True
            )
            self._compiled[key] = function
        return self._compiled[key](*known.values())

    def _with(self, settings: dict[Any, Any], params: dict[str, Any]) -> dict[Any, Any]:
        return settings | {x: params[name] for name, x in self._graphs.values.items()}

    def log_density(
        self, settings: dict[Any, Any], params: dict[str, Any], left_out: Container[str]
    ) -> float:
        """By way of the transformed values, as `pm.sample` has it, but with no Jacobian."""
        graphs = self._graphs
        moved = [name for what, name in graphs.outputs if what == "transformed"]
        sites = [name for what, name in graphs.outputs if what == "own" and name not in left_out]
        rewrites = "canonicalize", "stabilize", "local_check_parameter_to_ninf_switch"
        try:
            with in_python():
                values = self._call("transformed", moved, self._with(settings, params))
                point = params | dict(zip(moved, values, strict=True))
                known = settings | {x: point[name] for name, x in graphs.value_variables.items()}
                return float(sum(map(np.sum, self._call("own", sites, known, *rewrites))))
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise ModelError(f"PyMC cannot evaluate this model's density: {cause}") from error

    def new_values(
        self, names: list[str], settings: dict[Any, Any], params: dict[str, Any], rng: Any
    ) -> list[np.ndarray]:
        """For each row of `params`."""
        graphs, found = self._graphs, []
        try:
            with in_python():
                for row in zip(*params.values(), strict=True):
                    known = self._with(settings, dict(zip(params, row, strict=True)))
                    known |= zip(graphs.generators, rng.spawn(len(graphs.generators)), strict=True)
                    found.append(self._call("new", names, known))
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise ModelError(f"PyMC cannot draw new values of {names}: {cause}") from error
        return list(map(np.stack, zip(*found, strict=True)))
