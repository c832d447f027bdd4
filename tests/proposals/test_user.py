import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxrs
from jaxrs import Proposal
from models.textbook import normal, proposal
from tests.checks import KEY, assert_follows

PARTS = st.lists(
    st.tuples(st.floats(0.1, 5), st.floats(-10, 10), st.floats(0.1, 5)), min_size=1, max_size=3
)


@settings(max_examples=15)
@given(parts=PARTS)
@pytest.mark.lengthy
def test_a_mixture_samples_and_scores_as_scipy_does(parts):
    weights, means, sds = np.transpose(parts)
    components = [Proposal.from_distributions({"x": dist.Normal(*part[1:])}) for part in parts]
    mixture = Proposal.mixture(weights, components)
    with jax.enable_x64():
        draws = jax.vmap(mixture.sample)(jax.random.split(KEY, 10_000))
        log_probs = np.asarray(jax.vmap(mixture.log_prob)(draws))
    x, shares = np.asarray(draws["x"]), weights / weights.sum()
    assert_follows(x, lambda x: stats.norm.cdf(x[:, None], means, sds) @ shares)
    np.testing.assert_allclose(np.exp(log_probs), stats.norm.pdf(x[:, None], means, sds) @ shares)


def test_distributions_are_independent_of_each_other():
    both = Proposal.from_distributions({"a": dist.Normal(), "b": dist.Normal()})
    draws = jax.vmap(both.sample)(jax.random.split(KEY, 10_000))
    assert_follows(draws["a"] - draws["b"], stats.norm(0, np.sqrt(2)).cdf)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Proposal(1, 2), "two functions"),
        (lambda: Proposal.mixture([1], [normal(0, 1)] * 2), "2 weights"),
        (lambda: Proposal.mixture([2, -1], [normal(0, 1)] * 2), "none negative"),
        (lambda: Proposal.mixture([1], [proposal(abs, abs, normalized=False)]), "normalised"),
        (lambda: Proposal.from_distributions({"x": stats.norm()}), "log_prob"),
    ],
)
def test_bad_proposals(build, message):
    with pytest.raises(jaxrs.ModelError, match=message):
        build()
