"""The order of a forest's nodes, and the passes over it."""

import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxrs.forest.forest import NO_PARENT, Forest


def draw_parents(seed, size=40):
    rng = np.random.default_rng(seed)
    reach = rng.choice([1, 3, size])
    parents = np.maximum(np.arange(size) - rng.integers(1, reach + 1, size), NO_PARENT)
    labels = rng.permutation(size)
    return np.append(labels, NO_PARENT)[parents][np.argsort(labels)]


@given(st.integers(0, 10**6))
def test_children_come_first_and_slots_are_few(seed):
    forest, order = Forest.arrange(parents := draw_parents(seed))
    np.testing.assert_array_equal(np.append(order, NO_PARENT)[forest.parents], parents[order])
    assert ((forest.parents > np.arange(forest.size)) | (forest.parents == NO_PARENT)).all()
    assert forest.slots.max() <= 1 + np.log2(forest.size)


def test_messages_reach_the_right_nodes():
    for seed in range(4):
        forest, _ = Forest.arrange(draw_parents(seed))
        links = np.arange(forest.size)[:, None] == forest.parents
        below, values = np.linalg.inv(np.eye(forest.size) - links), np.sin(np.arange(forest.size))

        def visit(node, received, own):
            return (received + own,) * 2

        sums = forest.pass_up(visit, jnp.add, jnp.zeros(()), values)
        np.testing.assert_allclose(sums, below @ values, atol=1e-5)
        np.testing.assert_allclose(
            forest.pass_down(visit, jnp.zeros(()), values), values @ below, atol=1e-5
        )
