"""When did the rate change? An integer parameter beside two continuous ones."""

import jax
import numpy as np

import jaxrs
from models.classic import change_point

k = jaxrs.draw(jax.random.key(0), change_point(), 200_000)["k"]
for value, share in enumerate(np.bincount(k) / len(k)):
    if share > 0.01:
        print(f"P(k = {value:2}) = {share:.2f} {'#' * round(60 * share)}")
