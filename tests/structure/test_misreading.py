"""A fault in the reader is an error, or sends a model by another route. It is never a result."""

import numpy as np
import pytest

import jaxrs
from jaxrs.structure import predictors
from models import routes
from tests.checks import KEY, assert_evidence, assert_follows

pytestmark = pytest.mark.lengthy


@pytest.mark.parametrize("name", ["logistic regression", "many groups", "crossed factors"])
def test_a_predictor_that_is_a_little_off_is_noticed(name, monkeypatch):
    finish = predictors._finish

    def misread(path, part):
        return finish(
            path, part._replace(coefficient=part.coefficient * (1 + 0.01 * bool(part.variable)))
        )

    case = routes.CASES[name](1)
    model = jaxrs.from_numpyro(case.function, **case.data)
    monkeypatch.setattr(predictors, "_finish", misread)
    try:
        idata = jaxrs.sample(KEY, model)
    except (jaxrs.EnvelopeError, jaxrs.ModelError):
        return
    answer = case.solve()
    assert_follows(np.reshape(idata.posterior["x"].values, (4000, -1))[:, 0], answer.cdf)
    assert_evidence(idata, answer.log_evidence)
