"""The support of a latent site, which its neighbours may show to be special."""

import numpy as np

from jaxrs.frontends.numpyro_models.constraints import find_imputed_support, translate_support
from jaxrs.frontends.recorded.limits import FixedValues
from jaxrs.frontends.recorded.sites import Site
from jaxrs.model.computation import fingerprint
from jaxrs.model.program_cache import ProgramCache
from jaxrs.model.supports import Support, interval


def _merged_site(site: Site, sites: list[Site]) -> str | None:
    """If `site` is the latent half that `obs_mask` makes, the name of the whole."""
    whole, kinds = site.name.removesuffix("_unobserved"), {s.name: s.kind for s in sites}
    halves = kinds.get(whole) == "deterministic" and f"{whole}_observed" in kinds
    return whole if halves and site.kind == "latent" else None


def _is_an_angle(site: Site, sites: list[Site]) -> bool:
    """`CircularReparam` repeats an angle's density all along the line. One turn will do."""
    angle, kinds = site.name.removesuffix("_unwrapped"), {s.name: s.kind for s in sites}
    return kinds.get(angle) == "deterministic" and kinds.get(f"{angle}_factor") == "factor"


def find_latent_support(
    site: Site, sites: list[Site], fixed: FixedValues, program_cache: ProgramCache
) -> Support:
    """Equal supports are one object for all data sets, so that these share their programs."""
    if _is_an_angle(site, sites):
        return interval(-np.pi, np.pi, site.shape)
    limits = fixed.limits(site)
    if (whole := _merged_site(site, sites)) is None:
        facts = [type(site.constraint), site.constraint.event_dim, *limits.facts]
        return program_cache.get(fingerprint(facts), lambda: translate_support(site, limits))
    if fixed.recording.parents(("value", whole)) != {site.name}:
        raise site.refusal("its obs or obs_mask depends on a latent site. Use numpyro.factor.")
    (filler,), (other,) = (fixed.compute([("value", whole)], **{site.name: x}) for x in (0, 1))
    if filler.shape != site.shape:
        raise site.refusal(
            f"its distribution has shape {site.shape} and its data {filler.shape}. Put it in a "
            "plate, or use .expand, so that each missing entry has a value of its own."
        )
    missing = (filler == 0) & (other == 1)
    return find_imputed_support(site, limits, missing, filler)
