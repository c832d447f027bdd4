"""Each thing that is taken from inside JAX, Equinox or optax is still where it was."""

import re
from pathlib import Path

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from equinox import internal as equinox_internal
from jax import lax
from jax.scipy.special import xlogy

from jaxrs.runtime import internals
from jaxrs.runtime.jaxprs import equations

pytestmark = pytest.mark.versions


def steps(function, *arguments):
    return jax.make_jaxpr(function)(*arguments).jaxpr.eqns


def doubled(x):
    return 2 * x


def test_no_other_module_reaches_inside():
    inside = r"jax\.(core|extend|interpreters|_src)|debug_info|callback_func\b|ScaleBy|equinox\."
    inside += "|xla_metadata"
    paths = Path(internals.__file__).parents[1].rglob("*.py")
    assert [x.name for x in paths if re.search(inside, x.read_text())] == ["internals.py"]


def test_a_loop_as_one_kernel_gives_the_same_result():
    def run(x):
        return jax.lax.scan(lambda last, row: (jnp.exp(-last) + row,) * 2, x[0], x)[1]

    x, whole = jnp.linspace(0, 1, 4000).reshape(4, -1), jax.jit(internals.as_one_kernel(run))
    assert "xla_cpu_small_call" in whole.lower(x).as_text()
    np.testing.assert_allclose(whole(x), run(x), rtol=1e-6)


def test_a_jaxpr_can_be_read_rebuilt_and_run():
    jaxpr = jax.make_jaxpr(lambda x: jnp.sin(x) + 1.0)(jnp.zeros(3)).jaxpr
    last = jaxpr.eqns[-1]
    assert isinstance(last, internals.Equation)
    assert [type(x) for x in last.invars] == [internals.Var, internals.Literal]
    assert internals.type_of(last.outvars[0]).shape == (3,)
    sine = internals.build_jaxpr(jaxpr.invars, last.invars[:1], jaxpr.eqns[:-1])
    np.testing.assert_allclose(internals.eval_jaxpr(sine, [], jnp.ones(3))[0], np.sin(1), 1e-6)


def test_tracers_and_constants_are_told_apart():
    assert jax.jit(lambda x: isinstance(x, internals.Tracer))(1.0)
    assert not isinstance(jnp.ones(2), internals.Tracer)
    closed = jax.make_jaxpr(lambda x: x + np.arange(3.0))(1.0)
    literals = [x.val for e in closed.eqns for x in e.invars if isinstance(x, internals.Literal)]
    (constant,) = [x for x in [*closed.consts, *literals] if np.shape(x)]
    assert internals.is_constant_array(constant)


def with_own_rules():
    forward, backward = jax.custom_jvp(doubled), jax.custom_vjp(doubled)
    forward.defjvps(lambda step, *_: 2 * step)
    backward.defvjp(lambda x: (2 * x, None), lambda _, slope: (2 * slope,))
    return forward, backward


@pytest.mark.parametrize("call", [jax.jit(doubled), jax.checkpoint(doubled), *with_own_rules()])
def test_calls_are_seen_through(call):
    (equation,) = steps(call, 1.0)
    assert [x.primitive.name for x in internals.called_jaxpr(equation).eqns] == ["mul"]
    assert len(internals.inner_jaxprs(equation)) == 1


def test_jaxs_own_derivative_rules_are_told_from_a_users():
    every = (x for x, _ in equations(jax.make_jaxpr(xlogy)(1.0, 2.0).jaxpr))
    (own,) = (x for x in every if x.primitive.name == "custom_jvp_call")
    assert internals.name_in_jax(own) == "xlogy"
    assert [internals.name_in_jax(*steps(call, 1.0)) for call in with_own_rules()] == ["", ""]


def scanned(rate, unused, start, items):
    return lax.scan(lambda c, x: ((rate * c[0] + x, c[1]), None), (start, 2 * unused), items)[0][0]


def test_the_inputs_of_a_scan_are_parted_and_followed():
    jaxpr = jax.make_jaxpr(scanned)(0.5, 1.0, 1.0, jnp.ones(3)).jaxpr
    assert internals.find_used_inputs(jaxpr) == [True, False, True, True]
    scan = steps(
        lambda a, c, x: lax.scan(lambda c, x: (a * c + x, None), c, x), 0.5, 1.0, jnp.ones(3)
    )[-1]
    assert internals.split_scan_inputs(scan, "abc") == (["a"], ["b"], ["c"])


def test_a_callback_gives_up_the_users_function():
    (equation,) = steps(lambda x: jax.pure_callback(doubled, x, x), jnp.ones(2))
    assert internals.callback_function(equation) is doubled
    assert doubled in internals.unwrap_callback(equation.params["callback"])


def test_equinoxs_errors_and_primitives_are_recognised():
    jaxpr = jax.make_jaxpr(lambda x: equinox.error_if(x, x < 0, "negative"))(1.0).jaxpr
    (branching,) = (x for x, _ in equations(jaxpr) if x.primitive.name == "cond")
    assert list(map(internals.raises_in_equinox, branching.params["branches"])) == [False, True]
    for name in internals.EQUINOX_PRIMITIVES:
        used = steps(getattr(equinox_internal, name), jnp.ones(2, int if "max" in name else bool))
        assert name in [x.primitive.name for x in used]


def test_lbfgs_with_its_count_held_is_optaxs_own(x64):
    rng, size = np.random.default_rng(0), 3
    curvatures, positions = np.array([1.0, 4.0]), rng.normal(size=(8, 2))
    lbfgs = optax.scale_by_lbfgs(size)
    state, pairs = lbfgs.init(positions[0]), jnp.zeros((size, 2))
    first = positions[0], curvatures * positions[0]
    _, state = lbfgs.update(first[1], state, first[0])
    memory = internals.LbfgsMemory(*first, pairs, pairs, pairs[:, 0])
    for position in positions[1:]:
        expected, state = lbfgs.update(curvatures * position, state, position)
        found, memory = internals.update_lbfgs(curvatures * position, position, memory)
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_closed_jaxpr_takes_other_constants():
    closed = jax.make_jaxpr(lambda x: x + jnp.arange(3.0) * np.ones(3))(1.0)
    other = internals.with_constants(closed, [2 * np.asarray(x) for x in closed.consts])
    np.testing.assert_array_equal(internals.eval_jaxpr(other.jaxpr, other.consts, 1.0), [[1, 3, 5]])


@pytest.mark.parametrize("first", [False, True])
def test_an_array_that_a_trace_holds_is_converted_anew_at_another_precision(first):
    internals.convert_arrays_by_precision()
    x, held = np.array([0.1, 0.2]), []
    for x64 in (first, not first, first):
        with jax.enable_x64(x64):
            held.append(jax.make_jaxpr(lambda b: b * x)(1.0))
            found = jax.jit(lambda b: b * x)(1.0)
        np.testing.assert_array_equal(found, x.astype(float if x64 else np.float32), strict=True)


def test_a_scan_is_pruned_to_what_one_output_needs():
    def run(first, second, items):
        return lax.scan(lambda x, y: ((x[0] + y, jnp.sin(x[1])), None), (first, second), items)[0]

    pruned, used = internals.prune_within(jax.make_jaxpr(run)(1.0, 2.0, jnp.ones(3)), [0])
    assert used == [0, 2] and "sin" not in str(pruned)
    assert internals.eval_jaxpr(pruned.jaxpr, pruned.consts, 1.0, jnp.ones(3)) == [4.0]


def test_an_equation_knows_the_users_line():
    (step,) = steps(doubled, jnp.ones(2))
    line = doubled.__code__.co_firstlineno + 1
    assert internals.find_users_line(step) == f"test_internals.py:{line}"
