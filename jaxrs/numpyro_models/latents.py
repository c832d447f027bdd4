"""The parameters of a recorded model: each latent site with its limits."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrs.model.density import Shelf
from jaxrs.model.formula import fingerprint
from jaxrs.model.layout import Layout
from jaxrs.model.model import checked_layout
from jaxrs.model.supports import Support, interval
from jaxrs.numpyro_models.constraints import imputed_support, support_of
from jaxrs.numpyro_models.sites import Output, Recording, Site
from jaxrs.runtime.compilation import Program, Use

_ENDS = ("low", "high")


def _merged_site(site: Site, sites: list[Site]) -> str | None:
    """If `site` is the latent half that `obs_mask` makes, the name of the whole."""
    whole, kinds = site.name.removesuffix("_unobserved"), {s.name: s.kind for s in sites}
    halves = kinds.get(whole) == "deterministic" and f"{whole}_observed" in kinds
    return whole if halves and site.kind == "latent" else None


class FixedValues:
    """The limits and the observed values that no latent site moves."""

    def __init__(self, recording: Recording, sites: list[Site], shelf: Shelf) -> None:
        self.recording, self._shelf = recording, shelf
        observed = [site for site in sites if site.kind == "observed"]
        names = [name for name in recording.outputs if name[0] in _ENDS]
        names += [(what, site.name) for site in observed for what in ("value", "counted")]
        names = [name for name in names if not recording.parents(name)]
        self.values = dict(zip(names, self.compute(names), strict=True))
        self.observations = {site: x for (what, site), x in self.values.items() if what == "value"}
        for site in observed:
            counted = self.values.get(("counted", site.name), False)
            if (np.isnan(self.observations.get(site.name, 0)) & counted).any():
                raise site.refusal("it observes NaN. Drop those values, or use obs_mask.")

    def compute(self, names: list[Output], **params: Any) -> list[np.ndarray]:
        traced = self.recording.traced(self.recording.function(names))
        formula, operands = traced.parted(scalars_too=True)
        inputs = [
            np.full(like.shape, params.get(site, 0), like.dtype)
            for site, like in self.recording.stand_ins.items()
        ]
        return self._shelf.get(formula, lambda: Program(formula, Use.BRIEF))(inputs, operands)


def layout_of(sites: list[Site], fixed: FixedValues, shelf: Shelf) -> Layout:
    """Equal supports are one object for all data sets, so that these share their programs."""
    supports: dict[str, Support] = {}
    for site in sites:
        if site.kind == "latent":
            supports[site.name] = _support(site, sites, set(supports), fixed, shelf)
    return checked_layout(supports)


def _is_an_angle(site: Site, sites: list[Site]) -> bool:
    """`CircularReparam` repeats an angle's density all along the line. One turn will do."""
    angle, kinds = site.name.removesuffix("_unwrapped"), {s.name: s.kind for s in sites}
    return kinds.get(angle) == "deterministic" and kinds.get(f"{angle}_factor") == "factor"


def _support(
    site: Site, sites: list[Site], earlier: set[str], fixed: FixedValues, shelf: Shelf
) -> Support:
    if _is_an_angle(site, sites):
        return interval(-np.pi, np.pi, site.shape)
    recording = fixed.recording
    known: dict[str, np.ndarray] = {}
    moving: dict[str, Callable[..., jax.Array]] = {}
    facts: list[Any] = [site.shape, type(site.constraint), site.constraint.event_dim]
    for end in _ENDS:
        if (name := (end, site.name)) in fixed.values:
            known[end] = fixed.values[name]
            facts += [end, known[end]]
        elif name in recording.outputs:
            if not recording.parents(name) <= earlier:
                raise site.refusal("its limits depend on its own entries. Unroll that scan.")
            limit = recording.function([name])
            moving[end] = lambda params, limit=limit: limit(params)[0]  # type: ignore[misc]
            facts += [end, *recording.traced(limit).parted()]
    if (whole := _merged_site(site, sites)) is None:
        return shelf.get(fingerprint(facts), lambda: support_of(site, known, moving))
    if recording.parents(("value", whole)) != {site.name}:
        raise site.refusal("its obs or obs_mask depends on a latent site. Use numpyro.factor.")
    (filler,), (other,) = (fixed.compute([("value", whole)], **{site.name: x}) for x in (0, 1))
    if filler.shape != site.shape:
        raise site.refusal(
            f"its distribution has shape {site.shape} and its data {filler.shape}. Put it in a "
            "plate, or use .expand, so that each missing entry has a value of its own."
        )
    missing = (filler == 0) & (other == 1)
    return imputed_support(site, known, moving, missing, filler)
