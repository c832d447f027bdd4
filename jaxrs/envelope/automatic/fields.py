"""The site for groups that are only nearly normal: crossed effects, slopes, a small field."""

import numpy as np

from jaxrs.charts.groups import Groups
from jaxrs.charts.warps import MOST_WARPED
from jaxrs.envelope.automatic.site import Site
from jaxrs.runtime.compilation import Rehearse
from jaxrs.search.landscape import find_modes
from jaxrs.search.modes import refine
from jaxrs.search.structure import Hierarchy, best_groups
from jaxrs.search.types import Rigour
from jaxrs.surface.surface import Surface, charted_surface


def field_site(
    plain: Surface,
    hierarchy: Hierarchy,
    rigour: Rigour,
    rng: np.random.Generator,
    rehearse: Rehearse,
) -> Site:
    split, centre = hierarchy.split._replace(gaussian=False), hierarchy.start.copy()

    def expanded_about(point: np.ndarray) -> Surface:
        usual = best_groups(plain, split.outer, point)
        return charted_surface(plain, Groups.of(plain.density, split, usual))

    target = expanded_about(centre)
    note = hierarchy.account(plain.layout)
    site = Site(target, tuple(range(len(centre))), note=note, is_grouped=True)
    if len(centre) > MOST_WARPED:
        site = site._replace(axes=split.outer, inner=split.inner)
    rehearse(site.rehearsals()[0])
    centre[list(split.inner)] = 0
    for _ in range(2):
        centre = refine(target, centre).frame.centre
        target = expanded_about(plain.locate(target.evaluate(centre[None]).row)[0])
    found = find_modes(target, rng, rigour, np.array(split.outer))
    return site._replace(target=target).on(found, rng)
