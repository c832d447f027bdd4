"""Models written for PyMC. It is optional, so it is imported only inside functions."""
