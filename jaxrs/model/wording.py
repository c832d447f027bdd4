"""How to carry out a message's advice, in the library that the model was written in."""

from typing import NamedTuple


class Wording(NamedTuple):
    prior: str  # follows "give it a proper prior"
    ranges: str  # follows "give it a narrower range, with"
    non_centre: str
    undefined: str  # what to do about NaN
    impossible: str  # what to do if no point has mass; NAME stands for a parameter
    log_scale: str  # what to do about underflow


_LOGITS = "Give the distribution logits or log-rates where it takes them, and not probabilities."
_BY_HAND_LOGS = (
    "Work on the log scale throughout: use logpdf, logpmf, logcdf or logsf and add, where you "
    "take the log of a pdf or of a product, and use log_sigmoid, softplus and logsumexp."
)
BY_HAND = Wording(
    prior="",
    ranges="jaxrs.interval",
    non_centre="Write the model non-centred, or name its scales in fit_envelope's draw_first.",
    undefined="Check the supports: a scale or rate needs jaxrs.positive(), a probability "
    "jaxrs.interval(0, 1). Where the density should be zero, return -jnp.inf with jnp.where.",
    impossible="If the prior is -inf outside a range, declare that range for each parameter, so "
    'that the search looks there: params={"NAME": jaxrs.interval(low, high)}. ' + _BY_HAND_LOGS,
    log_scale=_BY_HAND_LOGS,
)
NUMPYRO = Wording(
    prior=" in place of any ImproperUniform",
    ranges="a prior such as dist.Uniform or dist.TruncatedNormal",
    non_centre="Write the model non-centred, as numpyro.handlers.reparam does with "
    "LocScaleReparam(centered=0).",
    undefined="Give each site a prior whose support keeps it valid, such as dist.HalfNormal for a "
    "scale or dist.Beta for a probability.",
    impossible="If a numpyro.factor limits a site, give that site a prior with those limits.",
    log_scale=f"{_LOGITS} In a numpyro.factor, add log_prob terms and use logsumexp.",
)
PYMC = Wording(
    prior=" in place of any pm.Flat or pm.HalfFlat",
    ranges="a prior such as pm.Uniform or pm.Truncated",
    non_centre="Write the model non-centred: draw z from pm.Normal(0, 1), and make each effect a "
    "pm.Deterministic of mu + sigma * z.",
    undefined="Give each variable a prior whose support keeps it valid, such as pm.HalfNormal for "
    "a scale or pm.Beta for a probability.",
    impossible="If a pm.Potential limits a variable, give that variable a prior with those limits.",
    log_scale=f"{_LOGITS} In a pm.Potential, add pm.logp terms and use pm.math.logsumexp.",
)
BAMBI = Wording(
    prior=", as in bmb.Model(..., priors={term: bmb.Prior(...)})",
    ranges="a bmb.Prior such as Uniform or TruncatedNormal",
    non_centre="Build the model with noncentered=True.",
    undefined="Choose a link that keeps the family's parameter in its range, such as log or logit.",
    impossible="Check too that the family and its link suit the response.",
    log_scale="Scale the predictors, or choose a link such as log or logit.",
)
