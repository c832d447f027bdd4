"""A likelihood has the same value as written, as each rewrite leaves it, and as it is read."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special

import jaxrs
from jaxrs.errors import UnreadableError
from jaxrs.quadrature.factor import part_factor
from jaxrs.regression.regression import find_regression
from jaxrs.rewrites import rows
from jaxrs.rewrites.repeated_rows import merge_repeated_rows
from jaxrs.rewrites.row_indexing import index_within_rows
from jaxrs.runtime.host import host_numerics
from jaxrs.structure.structure import Structure
from jaxrs.target.target import build_posterior_target
from tests import checks

pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("ignore::RuntimeWarning")]
ROWS, WIDTH, GROUPS = 160, 3, 8  # a table of WIDTH × WIDTH hides a confusion of its axes


def by_rows(function):
    return lambda x, p, d: jax.vmap(function, (0, None, 0))(x, p, d)


def by_columns(function):
    return lambda x, p, d: jax.vmap(function, (1, 0, 1), 1)(x, p["b"], d["table"])


def along_columns(x, p, d):
    return lax.scan(lambda carry, y: (p["b"][0] * carry + y,) * 2, x[:, 0], x.T)[1].T


def bernoulli(y, chance):
    return special.xlogy(y, chance) + special.xlogy(1 - y, 1 - chance)


def outer(function):
    """Each entry of a row with each of the coefficients, by `vmap` over either."""
    each = jax.vmap(lambda x, b: function(x, b) @ jnp.array([1.0, -2, 0.5]), (0, None))
    return by_rows(lambda x, p, d: each(x, p["b"]))


# Each takes and gives an array of ROWS × WIDTH.
STEPS = {
    "softplus": lambda x, p, d: jax.nn.softplus(x),
    "log of one plus": lambda x, p, d: jnp.log(1 + x**2) + jnp.exp(x / 9) - 1,
    "column": lambda x, p, d: x * d["w"][:, None] + p["b"],
    "product": lambda x, p, d: x @ jnp.outer(p["b"], jnp.arange(3.0)) / 3 + x[:, ::-1],
    "centred": lambda x, p, d: x - x.mean(axis=1, keepdims=True) / 2,
    "softmax": lambda x, p, d: jax.nn.log_softmax(x, axis=1),
    "cumulative": lambda x, p, d: jnp.cumsum(x, axis=1) / 2,
    "groups": lambda x, p, d: x + p["u"][d["group"]][:, None] * d["table"],
    "chosen": lambda x, p, d: x + x[jnp.arange(ROWS), d["choice"]][:, None],
    "filled": lambda x, p, d: x + p["b"].at[d["group"]].get(mode="fill", fill_value=2.0)[:, None],
    "set": lambda x, p, d: x.at[:, 1].set(p["s"] * x[:, 0]),
    "where": lambda x, p, d: jnp.where(d["table"] > 0, x / p["s"], jnp.maximum(x, p["b"])),
    "where it varies": lambda x, p, d: jnp.where(x >= d["w"][:, None], x, jnp.expm1(x)),
    "rounded": lambda x, p, d: x + jnp.round(d["half"])[:, None] - lax.round(d["half"])[:, None],
    "signs": lambda x, p, d: x * ((-p["s"]) ** d["choice"])[:, None],
    "lagged": lambda x, p, d: x - jnp.roll(x, 1, axis=0) / 2,
    "scan of columns": along_columns,
    "scan of rows": lambda x, p, d: lax.scan(lambda c, y: (c / 2 + y,) * 2, p["b"], x)[1],
    "bernoulli": lambda x, p, d: bernoulli(d["table"], jax.nn.sigmoid(x)),
    "bernoulli by rows": by_rows(lambda x, p, d: bernoulli(d["table"], jax.nn.sigmoid(x))),
    "bernoulli by columns": by_columns(lambda x, b, y: bernoulli(y, jax.nn.sigmoid(b)) + x),
    "logsumexp by rows": by_rows(lambda x, p, d: special.logsumexp(x + p["b"]) - x),
    "indexed by rows": by_rows(lambda x, p, d: x * x[d["choice"]] / 4 + p["u"][d["group"]]),
    "outer logaddexp": outer(jnp.logaddexp),
    "outer xlogy": outer(lambda x, b: special.xlogy(x, 1 + b**2)),
    "outer xlog1py": outer(lambda x, b: special.xlog1py(b, x**2)),
    "outer betaln": outer(lambda x, b: special.betaln(1 + x**2, 1 + b**2)),
    "outer log_ndtr": outer(lambda x, b: special.log_ndtr(jnp.tanh(x) + b)),
}


def build(names, seed):
    rng = np.random.default_rng(seed)
    distinct = {
        "table": rng.integers(2, size=(40, WIDTH)) * 1.0,
        "w": rng.uniform(-1, 1, 40),
        "half": rng.integers(-5, 5, 40) / 2,
        "choice": rng.integers(WIDTH, size=40),
        "group": np.arange(40) % GROUPS,
    }
    places = rng.integers(40, size=ROWS)

    def log_likelihood(p, d):
        first = d["w"][:, None] * p["b"] + p["u"][d["group"]][:, None]
        terms = functools.reduce(lambda x, name: STEPS[name](x, p, d), names, first)
        return terms @ jnp.array([1.0, 0.3, -0.6])

    params = {"b": jaxrs.real(WIDTH), "u": jaxrs.real(GROUPS), "s": jaxrs.positive()}
    data = {name: x[places] for name, x in distinct.items()}
    return jaxrs.Model(params, lambda p: 0.0, log_likelihood, data)


def read_as_regression(density, row, point):
    regression = find_regression(Structure(density))
    return sum(x.evaluate(row[:, None]).sum() for x in [*regression.on_rows, regression.shared])


def read_as_groups(density, row, point):
    factor = part_factor(Structure(density))
    rest, terms = checks.evaluate_parts(factor, point)
    return rest + terms.sum() - point[-1]


def evaluate_each_way(names, seed):
    model, point = build(names, seed), np.random.default_rng(seed).normal(0, 0.5, 12)
    row = np.append(point[:-1], np.exp(point[-1]))
    with jax.enable_x64(), host_numerics():
        data = jax.tree.map(jnp.asarray, model.data)
        params = model._layout.from_rows(jnp.asarray(row))
        values = {"written": jax.jit(model.log_likelihood)(params, data).sum()}
        density = model._density().rewritten(index_within_rows)
        merged = density.rewritten(merge_repeated_rows)
        target = build_posterior_target(merged)
        values["rewritten"] = target.evaluate(point[None]).lp[0]
        values["reference"] = target.reference.evaluate(row[None])[0]
        for read in (read_as_regression, read_as_groups):
            try:
                values[read.__name__] = read(density, row, point)
            except UnreadableError:
                continue
    return {way: float(x) for way, x in values.items()}


def assert_all_agree(values):
    assert values == pytest.approx(dict.fromkeys(values, values["written"]), rel=1e-8, abs=1e-8)


@pytest.mark.lengthy
@pytest.mark.parametrize("name", STEPS)
def test_each_step_keeps_its_meaning(name):
    assert_all_agree(values := evaluate_each_way([name], 0))
    is_sequential = name in ("lagged", "scan of rows", "scan of columns")
    assert is_sequential or len(values) > 3


@pytest.mark.lengthy
@settings(max_examples=50)
@given(st.lists(st.sampled_from(list(STEPS)), min_size=2, max_size=3), st.integers(0, 10**6))
def test_so_does_a_random_program(names, seed):
    assert_all_agree(evaluate_each_way(names, seed))


def test_a_very_long_term_is_not_integrated(monkeypatch):
    monkeypatch.setattr("jaxrs.quadrature.lowering._LONGEST", 512)
    density = build(["outer betaln"], 0)._density()
    with host_numerics(), pytest.raises(UnreadableError, match="over 512 operations"):
        part_factor(Structure(density))


def test_a_rewrite_that_swaps_two_inputs_would_be_noticed(monkeypatch):
    monkeypatch.setitem(rows.SPECIAL_FUNCTIONS, "xlogy", lambda x, y: special.xlogy(y, x))
    with pytest.raises(AssertionError):
        assert_all_agree(evaluate_each_way(["bernoulli"], 0))
