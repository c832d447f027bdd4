"""Holding a result of jaxrs against one that PyMC or Bambi made for the same model."""

import numpy as np
import xarray as xr


def groups(idata):
    names = idata.children if isinstance(idata, xr.DataTree) else idata.groups()
    found = {name: idata[name] for name in names}
    found = {k: x.to_dataset() if isinstance(x, xr.DataTree) else x for k, x in found.items()}
    return {name: group for name, group in found.items() if group.data_vars}


def assert_same_groups(ours, theirs):
    """Names, axes, labels and types; and for data, the values too."""
    ours, theirs = groups(ours), groups(theirs)
    assert set(ours) == set(theirs)
    for group in set(theirs) - {"sample_stats"}:
        assert set(ours[group].data_vars) == set(theirs[group].data_vars), group
        for name, expected in theirs[group].data_vars.items():
            found = ours[group][name]
            assert (found.dims, found.dtype.kind) == (expected.dims, expected.dtype.kind), name
            for dim in set(expected.dims) - {"chain", "draw"}:
                assert found[dim].equals(expected[dim]), (name, dim)
            if "chain" not in expected.dims:
                assert found.dtype == expected.dtype, name
                np.testing.assert_array_equal(found, expected)
