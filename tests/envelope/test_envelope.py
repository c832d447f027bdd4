import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from models.textbook import target
from tests.checks import KEY


def test_what_an_envelope_reports(bioassay_envelope):
    envelope = bioassay_envelope
    assert envelope.guarantee == "searched"
    assert list(envelope.model.params) == ["alpha", "beta"]
    assert envelope.acceptance == pytest.approx(np.exp(-5.8851 - envelope.log_bound), rel=0.03)
    assert "Student-t" in repr(envelope)


@pytest.mark.lengthy
@pytest.mark.parametrize("x64", [False, True])
def test_log_ratio_can_be_transformed_under_either_precision(bioassay_envelope, x64):
    log_ratio, point = bioassay_envelope.log_ratio, {"alpha": 3.0, "beta": 2.0}
    slope = (float(log_ratio(point | {"alpha": 3 + 1e-6})) - float(log_ratio(point))) / 1e-6
    with jax.enable_x64(x64):
        assert jax.grad(log_ratio)(point)["alpha"] == pytest.approx(slope, rel=1e-4)
        assert jax.jit(jax.grad(log_ratio))(point)["alpha"] == pytest.approx(slope, rel=1e-4)
        many = jax.jit(jax.vmap(log_ratio))({"alpha": jnp.full(2, 3.0), "beta": jnp.full(2, 2.0)})
        np.testing.assert_allclose(many, float(log_ratio(point)), rtol=1e-6)


def test_log_ratio_checks_its_argument(bioassay_envelope):
    with pytest.raises(jaxrs.ModelError, match="keys"):
        bioassay_envelope.log_ratio({"alpha": 1.0})
    with pytest.raises(jaxrs.ModelError, match="shape"):
        bioassay_envelope.log_ratio({"alpha": [1.0, 2.0], "beta": 1.0})


@pytest.mark.lengthy
def test_a_ratio_that_keeps_rising_is_an_error():
    barely_proper = target(lambda x: -0.55 * jnp.log1p(x**2))
    with pytest.raises(jaxrs.EnvelopeError, match="keeps rising"):
        jaxrs.fit_envelope(KEY, barely_proper)
