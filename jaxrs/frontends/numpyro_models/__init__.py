"""Models written for NumPyro. It is optional, so it is imported only inside functions."""
