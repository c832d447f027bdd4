"""Each operation that PyTensor or `pm.math` exports gives PyTensor's value, or a refusal."""

import contextlib
import inspect
import re

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
import scipy.sparse
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

import jaxrs
from jaxrs.runtime.compilation import Program, Use

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("pymc_in_python")]
MODULES = pt, pt.linalg, pt.special, ps, pm.math
POINT = np.array([[0.31, 0.83, 0.12], [0.67, 0.45, 0.94], [0.26, 0.58, 0.73]])
LINKS = scipy.sparse.csr_matrix([[0, 2.0, 0], [1, 0, 3], [0, 0, 0]])
INDICES = np.array([2, 0, 2])
PARTS = 4
# The shapes of their results depend on the values.
REFUSED = set(
    """arange bincount compress flatnonzero nonzero nonzero_values ones tri tril_indices
    triu_indices unique where zeros""".split()
)


def candidates(x, is_sparse):
    """Lists of arguments. An operation is given the first that PyTensor accepts and can run."""
    u, v, s, square = x[0], x[1], x[0, 0], x @ x.T + np.eye(3)
    counts = pt.cast(10 * u, "int64")
    if is_sparse:
        fixed, moving = ps.as_sparse(LINKS), ps.csr_from_dense(x)
        yield from [(fixed, x), (fixed, u), (fixed, s), (moving,), (moving, fixed), (x, fixed)]
        yield from [([moving, fixed],), (moving, INDICES), (x, x, fixed), (moving, 0), (x,)]
    yield from [(u,), (square,), (u, v), (square, v), (square, x), (counts,), (counts, 1 + INDICES)]
    yield from [([u, v],), (u, 2), (x, 1), (u, INDICES), (square, s), (u, (3, 1)), (u, (2, 3))]
    yield from [(u, v, x[2]), (x, 0, 1), (square, s, 1), (s, 1 + s, 4), (u, [1, 2]), (x, (1, 0))]
    yield from [((square, True), v), (u, v, x[2], s / 2), (square, x, square, square), (0, u, v)]
    yield from [("ij,j->i", x, u), (u, "float32"), (s, 3), (u[1:], s), (x, INDICES[None], 0)]
    yield from [(square, square), (square, square, x), (x, v, -1), ((2,), s), (2, u), (INDICES, x)]


def results(function, x, is_sparse):
    """Its outputs, and their values at the point; none if it makes no graph of a tensor."""
    for arguments in candidates(x, is_sparse):
        with contextlib.suppress(Exception):
            made = function(*arguments)
            outputs = list(made) if isinstance(made, list | tuple) else [made]
            outputs = [ps.dense_from_sparse(y) if hasattr(y.type, "format") else y for y in outputs]
            if outputs and x in ancestors(outputs) and all(y.type.ndim >= 0 for y in outputs):
                mode = pytensor.compile.mode.Mode("py", "fast_compile")
                return outputs, pytensor.function([x], outputs, mode)(POINT)
    return [], []


def exported():
    """Each function once, by the first of its names."""
    found, packages = {}, ("pytensor.tensor", "pytensor.sparse", "pytensor.ifelse", "pymc")
    for module in MODULES:
        for name, item in sorted(vars(module).items()):
            is_own = getattr(item, "__module__", "").startswith(packages)
            if callable(item) and is_own and not inspect.isclass(item) and name[0] != "_":
                found.setdefault(id(item), (module, name))
    return [(module, name) for module, name in found.values() if "empty" not in name]


def outcome(module, name):
    with pm.Model() as model:
        x = pm.Flat("x", shape=(3, 3))
        outputs, expected = results(getattr(module, name), stand_in := x.type(), module is ps)
        if not outputs:
            return "no operation"
        for place, output in enumerate(graph_replace(outputs, {stand_in: x}, strict=False)):
            pm.Deterministic(f"out{place}", output)
    try:
        derived = jaxrs.from_pymc(model)._description().derived
    except jaxrs.ModelError as error:
        assert re.search(r"variable 'out\d+': its operation .* shape depends", str(error))
        # A sparse matrix that parameters move is held as dense, so it has no fixed pattern.
        assert name in REFUSED or module is ps
        return "refused"
    ours = Program(lambda x: derived({"x": x}, {}), Use.BRIEF)(POINT)
    for place, value in enumerate(expected):
        assert ours[f"out{place}"].shape == value.shape
        tolerance = 1e-6 if value.dtype == np.float32 else 1e-9
        np.testing.assert_allclose(1.0 * ours[f"out{place}"], 1.0 * value, tolerance, 1e-12)
    return "same"


@pytest.mark.parametrize("part", range(PARTS))
def test_the_value_is_pytensors_own_or_the_operation_is_refused(part, subtests):
    outcomes = []
    for module, name in exported()[part::PARTS]:
        with subtests.test(f"{module.__name__}.{name}"):
            outcomes.append(outcome(module, name))
    assert outcomes.count("same") > 250 / PARTS
