"""NumPyro, PyMC and Bambi models, each recorded as one jaxpr of its sites."""
