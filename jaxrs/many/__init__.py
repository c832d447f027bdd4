"""`sample_many`: the fit and the kernel under `vmap`, for the data sets that are plain enough."""
