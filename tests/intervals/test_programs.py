"""Random programs of all the operations that have rules: each enclosure must hold XLA's values.

A program is a chain of steps on vectors of floats (f), integers (i), bytes (u) and booleans (b).
Each kind of step is compiled once, so thousands of programs cost little more than one.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxrs.intervals import elementary, forms, interpreter
from jaxrs.intervals.decompositions import DECOMPOSITIONS
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.jaxprs import equations

BOXES, POINTS = 16, 24
TYPES = {"f": np.float64, "i": np.int64, "u": np.uint8, "b": np.bool_}
ODD = np.array([np.nan, np.inf, -np.inf])
FAR = np.array([-4, 1, 3])


def square_matrix(x):
    return x[:, None] * x / 4 + np.diag([1.0, 2, 3])


def in_every_type(kinds, signature, **steps):
    return {
        f"{name} {kind}": (signature.replace("x", kind), step)
        for name, step in steps.items()
        for kind in kinds
    }


STEPS = {
    **in_every_type("f", "x", **{name: getattr(lax, name) for name in elementary.CURVES}),
    **in_every_type(
        "f",
        "x",
        **{name: getattr(lax, name) for name in "sin cos tan exp2 floor ceil round".split()},
        log2=jnp.log2,
        finite=jnp.isfinite,
        isnan=jnp.isnan,
        stop=lax.stop_gradient,
        cube=lambda x: x**3,
        inverse_square=lambda x: x**-2,
        root=lambda x: x**0.5,
        plus_odd=lambda x: x + ODD,
        times_odd=lambda x: x * ODD,
        over_odd=lambda x: x / ODD,
        scaled=lambda x: x * np.array([0, -1e200, 1e-200]),
        divided=lambda x: x / np.array([3, 1e308, -1e-307]),
        most_odd=lambda x: jnp.maximum(x, ODD),
        above_odd=lambda x: x > ODD,
        cumlogsumexp=lax.cumlogsumexp,
        softplus=jax.nn.softplus,
        ndtr=jax.scipy.special.ndtr,
        cholesky=lambda x: jnp.linalg.cholesky(square_matrix(x))[2],
        scan=lambda x: lax.scan(lambda c, y: (c * y - 1,) * 2, 0.5, x, reverse=True)[1],
    ),
    **in_every_type(
        "f",
        "xx",
        div=jnp.divide,
        pow=jnp.power,
        solve=lambda x, y: jax.scipy.linalg.solve_triangular(square_matrix(x), y),
    ),
    **in_every_type("f", "xix", add_at=lambda x, i, y: x.at[i].add(y)),
    **in_every_type("f", "xi", integer_exponent=lax.pow),
    **in_every_type("f", "b", odd=lambda b: jnp.where(b, ODD, ODD[::-1])),
    **in_every_type("f", "i", table=lambda i: jnp.asarray([np.nan, 2.0, -np.inf])[i]),
    **in_every_type(
        "fi",
        "x",
        neg=jnp.negative,
        abs=jnp.abs,
        sign=jnp.sign,
        square=jnp.square,
        own_product=lambda x: x * x,
        shifted=lambda x: x - FAR,
        cumsum=jnp.cumsum,
        cumprod=jnp.cumprod,
        cummax=lax.cummax,
        cummin=lambda x: lax.cummin(x, reverse=True),
        reductions=lambda x: jnp.stack([x.sum(), x.prod(), x.max() - x.min()]),
        places=lambda x: jnp.stack([x.argmax(), x.argmin(), 2]),
    ),
    **in_every_type("i", "x", huge=lambda x: x * 2**52 + 1, cube=lambda x: x**3),
    **in_every_type("fiu", "xx", add=jnp.add, sub=jnp.subtract, mul=jnp.multiply),
    **in_every_type("fi", "xx", dot=lambda x, y: jnp.outer(x, y) @ x),
    **in_every_type("fi", "xxx", clamp=lax.clamp),
    **in_every_type("fib", "xx", max=lax.max, min=lax.min),
    **in_every_type(
        "fib", "xx", **{name: getattr(lax, name) for name in "lt le gt ge eq ne".split()}
    ),
    **in_every_type("b", "xx", both=jnp.logical_and, either=jnp.logical_or),
    **in_every_type(
        "b", "x", no=jnp.logical_not, any=lambda b: jnp.stack([b.any(), b.all(), b[0]])
    ),
    **in_every_type(
        "fib", "bxx", where=jnp.where, cond=lambda b, x, y: lax.cond(b[0], lambda: x, lambda: y)
    ),
    **in_every_type(
        "fib",
        "ixx",
        switch=lambda i, x, y: lax.switch(i[0], [lambda: x, lambda: y, lambda: x[::-1]]),
    ),
    **in_every_type(
        "fiub",
        "xi",
        index=lambda x, i: x[i],
        take=jnp.take,
    ),
    **in_every_type(
        "fib",
        "xi",
        take_far=lambda x, _: jnp.take(x, FAR),
        dynamic_slice=lambda x, i: jnp.append(lax.dynamic_slice(x, i[:1], (2,)), x[0]),
    ),
    **in_every_type(
        "fib",
        "xix",
        set_at=lambda x, i, y: x.at[i[0]].set(y[0]),
        update=lambda x, i, y: lax.dynamic_update_slice(x, y[:2], i[:1]),
    ),
    **in_every_type(
        "fb",
        "x",
        moves=lambda x: jnp.split(jnp.pad(jnp.tile(x, 2), (0, 3)).reshape(3, 3).T, 3)[1].squeeze(),
        unstack=lambda x: jnp.array(jnp.stack(jnp.unstack(x)[::-1])),
    ),
    **{
        f"{old} to {new}": (old, functools.partial(lax.convert_element_type, new_dtype=TYPES[new]))
        for old in TYPES
        for new in TYPES
        if old != new
    },
}
# Which input must not be exactly zero, since a division by zero is not enclosed.
DIVISORS = {"div f": 1, "inverse_square f": 0, "rsqrt f": 0, "pow f": 0, "integer_exponent f": 0}


@functools.cache
def traced(name):
    signature, step = STEPS[name]
    with jax.enable_x64():
        return jax.make_jaxpr(step)(*(np.zeros(3, TYPES[kind]) for kind in signature))


@functools.cache
def compiled(name):
    enclosing = jax.vmap(functools.partial(interpreter.evaluate_on_forms, traced(name)))
    return Program(enclosing, Use.BRIEF), Program(jax.vmap(jax.vmap(STEPS[name][1])), Use.BRIEF)


first_form = Program(jax.vmap(forms.box), Use.BRIEF)


def holds(form, values, places):
    """For each box, point and entry."""
    low, high, below, above, nan = (x[:, None] for x in form[:5])
    tilt = np.einsum("kbe,bpk->bpe", np.array(form.slopes, np.longdouble), places)
    exact = values.astype(np.longdouble)
    inside = (low <= exact) & (exact <= high) & (below <= exact - tilt) & (exact - tilt <= above)
    return np.where(np.isnan(exact), nan != 0, inside)


@np.errstate(all="ignore")
def first_escape(seed, names, length=40):
    rng = np.random.default_rng(seed)
    size = rng.choice([1e-200, 1e-8, 1, 1, 1, 3, 3, 3, 300, 1e19, 1e200], (BOXES, 3))
    low = rng.normal(0.5, 1, (BOXES, 3)) * size * (rng.random((BOXES, 3)) > 0.1)
    high = low + size * 10 ** rng.choice([-9, -2, -0.5, 0, 0.5], (BOXES, 1))
    share = np.clip(rng.uniform(-0.2, 1.2, (BOXES, POINTS, 3)), 0, 1)
    start, end = low[:, None], high[:, None]
    points = np.clip(start + share * (end - start), start, end)
    start, end = start.astype(np.longdouble), end.astype(np.longdouble)
    places = (2 * points - start - end) / (end - start)
    registers = {"f": [(first_form(low, high), points, np.ones((BOXES, POINTS), bool), "x")]}
    for name in rng.choice(names, length).tolist():
        signature = STEPS[name][0]
        if missing := [kind for kind in signature if kind not in registers]:
            name, signature = f"f to {missing[0]}", "f"
        chosen = [registers[kind][rng.integers(len(registers[kind]))] for kind in signature]
        enclosures, inputs, claimed, texts = zip(*chosen, strict=True)
        claimed = np.all(claimed, axis=0)
        if name in DIVISORS:
            claimed &= (inputs[DIVISORS[name]] != 0).all(axis=2)
        form, values = compiled(name)[0](*enclosures), compiled(name)[1](*inputs)
        if len(escapes := np.argwhere(~holds(form, values, places) & claimed[..., None])):
            box, point, entry = escapes[0]
            given = [
                (x[box, point], [e[box] for e in f[:5]])
                for x, f in zip(inputs, enclosures, strict=True)
            ]
            return name, texts, entry, values[box, point], [end[box] for end in form[:5]], given
        kind = next(kind for kind, dtype in TYPES.items() if values.dtype == dtype)
        registers.setdefault(kind, []).append((form, values, claimed, name))
    return None


@pytest.mark.slow
@settings(max_examples=120)
@given(seed=st.integers(0, 2**32))
def test_every_enclosure_of_a_random_program_holds(seed):
    assert first_escape(seed, list(STEPS)) is None


LOGIC = ["shifted i", "take b", "take i", "either b", "both b", "no b", "where f", "lt f", "odd f"]


@given(seed=st.integers(0, 2**32))
def test_so_it_does_for_logic_and_indexing(seed):
    assert first_escape(seed, LOGIC) is None


def test_a_boolean_of_any_range_would_be_noticed(monkeypatch):
    monkeypatch.setattr(interpreter, "_of_type", lambda form, dtype: form)
    monkeypatch.setitem(globals(), "compiled", functools.cache(compiled.__wrapped__))
    assert any(first_escape(seed, LOGIC) for seed in range(40))


@pytest.mark.versions
def test_the_steps_use_every_operation_that_has_a_rule():
    used = {step.primitive.name for name in STEPS for step, _ in equations(traced(name).jaxpr)}
    tables = ("_POINTWISE", "_BOOLEAN", "_STEPS", "REARRANGING", "INDEXING")
    ruled = set(DECOMPOSITIONS).union(*(getattr(interpreter, table) for table in tables))
    # One comes only of derivatives, and the others are not in every release of JAX.
    absent = "add_any cospi log2 one_minus_square polynomial sinpi stack tile unstack"
    assert ruled - used <= set(absent.split())
