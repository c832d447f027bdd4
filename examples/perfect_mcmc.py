"""What if only one proposal in thousands is accepted? Spend them on one exact draw a chain."""

import arviz as az
import jax

import jaxrs
from models.textbook import wider_normal

case = wider_normal(50, sd=1.2)
envelope = jaxrs.fit_envelope(jax.random.key(0), case.model, proposal=case.proposal)
idata = jaxrs.sample_mcmc(jax.random.key(1), envelope, kernel="nuts")

print(f"{idata.sample_stats.attrs['proposals']:,} proposals gave the four exact starts")
print(f"largest R-hat {az.rhat(idata)['x'].max():.3f}, with no draw thrown away")
print(f"smallest effective sample size {az.ess(idata)['x'].min():.0f}")
