"""Interval arithmetic on jaxprs: proved limits on a function over a box of inputs."""
