"""Do searched bounds and measured acceptance rates agree with the textbook's?"""

import jax
import numpy as np

import jaxrs
from models.textbook import CASES

print(f"{'':38}{'bound':>10}{'theory':>10}{'accepted':>10}{'theory':>8}")
for name, build in CASES.items():
    case = build()
    envelope = jaxrs.fit_envelope(jax.random.key(0), case.model, proposal=case.proposal)
    idata = jaxrs.sample(jax.random.key(1), envelope, draws=25_000)
    accepted = 100_000 / idata.sample_stats.attrs["proposals"]
    bound = np.exp(envelope.log_bound)
    print(f"{name:38}{bound:10.4g}{case.bound:10.4g}{accepted:10.3f}{case.acceptance:8.3f}")
