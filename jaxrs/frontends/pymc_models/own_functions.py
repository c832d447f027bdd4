"""What PyMC computes for itself, in NumPy: the values that ours are held to, and new draws."""

from collections.abc import Container, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxrs.errors import ModelError
from jaxrs.frontends.pymc_models.graphs import Graphs
from jaxrs.frontends.pymc_models.settings import in_python

_STABLE_FORMS = "canonicalize", "stabilize", "local_check_parameter_to_ninf_switch"


@contextmanager
def _blaming_pymc(task: str) -> Iterator[None]:
    try:
        with in_python():
            yield
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise ModelError(f"PyMC cannot {task}: {cause}") from error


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
        self, settings: dict[Any, Any], params: dict[str, np.ndarray], left_out: Container[str]
    ) -> np.floating:
        """By way of the transformed values, as `pm.sample` has it, but with no Jacobian."""
        graphs = self._graphs
        moved = [name for what, name in graphs.outputs if what == "transformed"]
        sites = [name for what, name in graphs.outputs if what == "own" and name not in left_out]
        with _blaming_pymc("evaluate this model's density"):
            values = self._call("transformed", moved, self._with(settings, params))
            point = params | dict(zip(moved, values, strict=True))
            known = settings | {x: point[name] for name, x in graphs.value_variables.items()}
            terms = self._call("own", sites, known, *_STABLE_FORMS)
            return graphs.precision(sum(np.sum(term, dtype=float) for term in terms))

    def deterministics(
        self, names: list[str], settings: dict[Any, Any], params: dict[str, np.ndarray]
    ) -> list[np.ndarray]:
        with _blaming_pymc(f"evaluate {names}"):
            return self._call("value", names, self._with(settings, params), *_STABLE_FORMS)

    def new_values(
        self, names: list[str], settings: dict[Any, Any], params: dict[str, np.ndarray], rng: Any
    ) -> list[np.ndarray]:
        """For each row of `params`."""
        graphs, found = self._graphs, []
        with _blaming_pymc(f"draw new values of {names}"):
            for row in zip(*params.values(), strict=True):
                known = self._with(settings, dict(zip(params, row, strict=True)))
                known |= zip(graphs.generators, rng.spawn(len(graphs.generators)), strict=True)
                found.append(self._call("new", names, known))
        return list(map(np.stack, zip(*found, strict=True)))
