import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray
from jax.scipy.stats import norm
from scipy import stats

import jaxrs
from tests.checks import KEY

pytestmark = pytest.mark.versions


@pytest.fixture(scope="module")
def idata():
    model = jaxrs.Model(
        {"β": jaxrs.real((1, 2)), "sigma": jaxrs.positive()},
        lambda p: norm.logpdf(p["β"]).sum() + norm.logpdf(p["sigma"], 1, 0.2),
        lambda p, d: norm.logpdf(d["y"], p["β"].sum(), p["sigma"]),
        {"y": [0.5, 1.0], "other": {"mg/l": [True, False, True], "n": 3}},
        observed="y",
    )
    return jaxrs.sample(KEY, model, draws=200, chains=2)


def test_groups(idata):
    assert isinstance(idata, az.InferenceData if az.__version__ < "1" else xarray.DataTree)
    assert idata.posterior["β"].dims == ("chain", "draw", "β_dim_0", "β_dim_1")
    assert idata.posterior["β"].shape == (2, 200, 1, 2)
    assert idata.observed_data["y"].values.tolist() == [0.5, 1.0]
    assert set(idata.constant_data.data_vars) == {"other_mg_l", "other.n"}


def test_lp_is_on_the_parameters_own_scale(idata):
    beta, sigma = idata.posterior["β"].values, idata.posterior["sigma"].values
    expected = stats.norm.logpdf(beta).sum((2, 3)) + stats.norm.logpdf(sigma, 1, 0.2)
    expected += sum(stats.norm.logpdf(y, beta.sum((2, 3)), sigma) for y in (0.5, 1.0))
    np.testing.assert_allclose(idata.sample_stats["lp"], expected, rtol=1e-12)


def test_summary_and_plot(idata):
    assert len(az.summary(idata)) == 3
    az.plot_pair(idata)
    assert len(plt.gcf().axes) >= 3
    plt.close("all")


def test_netcdf_round_trip(idata, tmp_path):
    idata.to_netcdf(str(tmp_path / "draws.nc"))
    loaded = az.from_netcdf(str(tmp_path / "draws.nc"))
    np.testing.assert_array_equal(loaded.posterior["β"], idata.posterior["β"])
    np.testing.assert_array_equal(loaded.constant_data["other_mg_l"], [True, False, True])
    for name in idata.sample_stats.attrs:
        assert loaded.sample_stats.attrs[name] == idata.sample_stats.attrs[name]
