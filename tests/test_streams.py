import jax
import numpy as np

from jaxrs.streams import Stream, block_key, block_uniforms


def test_block_uniforms_are_jaxs_own(x64):
    key_data = Stream((1, 2)).key_data()
    ours = block_uniforms(key_data, 7, (3, 1000))
    np.testing.assert_array_equal(ours, jax.random.uniform(block_key(key_data, 7), (3, 1000)))


def test_branches_differ_and_repeat():
    root = Stream.from_key(jax.random.key(0))
    branches = [root, root.child(0), root.child(1), root.child("fit"), root.child(0).child(0)]
    assert len({tuple(branch.key_data()) for branch in branches}) == len(branches)
    np.testing.assert_array_equal(root.child("fit").key_data(), branches[3].key_data())
