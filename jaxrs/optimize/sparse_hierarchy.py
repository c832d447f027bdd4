"""The groups of a large hierarchy, from a few hundred gradients however many there are.

Each test moves a random set of coordinates, and sees whose gradients change. A shared coordinate
changes in nearly every test. The members of a group are those that always change together.
"""

import numpy as np

from jaxrs.target.target import Target

_TESTS = 40  # at each chance of being moved
_CHANCES = (1 / 2, 1 / 6, 1 / 24)
_LONGEST_CHAIN = 8  # of couplings, from one member of a group to another

Axes = tuple[int, ...]


def split_sparsely(
    target: Target,
    base: np.ndarray,
    rng: np.random.Generator,
    outer: list[int] | None,
    most_outer: int,
    largest_group: int,
) -> tuple[Axes, tuple[Axes, ...]] | None:
    """The shared coordinates, unless they are given, and the groups."""
    gradient, steps = target.gradients(base[None])[1], rng.uniform(0.1, 0.3, len(base))

    def changed(moved: np.ndarray) -> np.ndarray:
        gradients = target.gradients(base + moved * steps)[1]
        return moved | (np.abs(gradients - gradient) > 1e-11 * np.abs(gradient))

    is_outer = np.isin(np.arange(len(base)), outer or _small_parameters(target, most_outer))
    while outer is None:
        moved = (rng.random((3 * _TESTS, len(base))) < 1 / 96) & ~is_outer
        rates = changed(moved).mean(axis=0) * ~is_outer
        if rates.max() < min(0.25 + np.median(rates), 0.9):
            break
        is_outer |= rates > 0.85 * rates.max()
        if is_outer.sum() > most_outer:
            return None

    reached = (
        rng.random((len(_CHANCES) * _TESTS, len(base))) < np.repeat(_CHANCES, _TESTS)[:, None]
    ) & ~is_outer
    for _ in range(_LONGEST_CHAIN):
        reached, before = changed(reached) & ~is_outer, reached
        if (reached == before).all():
            break
    else:
        return None
    members: dict[bytes, list[int]] = {}
    for axis, signature in enumerate(np.packbits(reached, axis=0).T):
        if not is_outer[axis]:
            members.setdefault(signature.tobytes(), []).append(axis)
    groups = tuple(map(tuple, members.values()))
    if len(groups) < 2 or max(map(len, groups)) > largest_group:
        return None
    if not is_outer.any():  # the proposal needs something to be made of
        return groups[0], groups[1:]
    return tuple(np.flatnonzero(is_outer).tolist()), groups


def _small_parameters(target: Target, most: int) -> list[int]:
    """Their coordinates. Some may touch only other shared ones, which no test would show."""
    owners = target.layout.owners()
    sizes = np.bincount(owners)[owners]
    limits = [size for size in np.unique(sizes) if np.count_nonzero(sizes <= size) <= most]
    return np.flatnonzero(sizes <= max(limits, default=0)).tolist()
