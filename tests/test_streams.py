import jax
import numpy as np
from jax.extend.random import threefry2x32_p

import jaxrs
from jaxrs.runtime.compilation import Program
from jaxrs.runtime.streams import Stream, block_uniforms


def test_block_uniforms_are_jaxs_generator_at_distinct_counters():
    key_data, index = Stream((1, 2)).key_data(), np.uint32(7)
    program = Program(
        lambda part: block_uniforms(jax.numpy.asarray(key_data), index, (3, 100), part)
    )
    ours = np.stack([program(part) for part in range(2)])
    words = np.broadcast_arrays(*key_data, index, np.arange(600, dtype=np.uint32))
    high, low = np.uint64(threefry2x32_p.bind(*words))
    np.testing.assert_array_equal(ours.ravel(), (high << 20 | low >> 12) / 2**52)


def test_branches_differ_and_repeat():
    root = Stream.from_key(jax.random.key(0))
    branches = [root, root.child(0), root.child(1), root.child("fit"), root.child(0).child(0)]
    assert len({tuple(branch.key_data()) for branch in branches}) == len(branches)
    np.testing.assert_array_equal(root.child("fit").key_data(), branches[3].key_data())


def test_every_bit_of_a_seed_counts():
    model = jaxrs.Model({"x": jaxrs.real()}, lambda p: -(p["x"] ** 2))
    envelope = jaxrs.fit_envelope(0, model)
    assert len({jaxrs.draw(seed, envelope, 1)["x"].item() for seed in (5, 2**32 + 5, -5)}) == 3
