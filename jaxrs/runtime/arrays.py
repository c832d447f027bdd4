"""The type of an array in code that runs in NumPy on the host, and in JAX within a program."""

import jax
import numpy as np

Array = np.ndarray | jax.Array
