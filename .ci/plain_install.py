"""Check an install with no extras: the quickstart, LOO, netCDF, and what the package ships."""

import importlib.metadata
import importlib.util
import runpy
import sys
from pathlib import Path

import arviz as az

import jaxrs

package, examples = Path(jaxrs.__file__).parent, Path(sys.argv[1])
assert package.is_relative_to(sys.prefix), package
assert not any(map(importlib.util.find_spec, ("pymc", "numpyro")))
assert (package / "py.typed").exists()
assert jaxrs.__version__ == importlib.metadata.version("jaxrs")

runpy.run_path(str(examples / "quickstart.py"))
assert Path("bioassay.png").stat().st_size > 5000

fit = runpy.run_path(str(examples / "compare_models.py"))["fits"]["curve"]
fit.to_netcdf("fit.nc")
loaded = az.from_netcdf("fit.nc")
assert loaded.posterior.equals(fit.posterior)
assert loaded.sample_stats.attrs["log_evidence"] == fit.sample_stats.attrs["log_evidence"]
