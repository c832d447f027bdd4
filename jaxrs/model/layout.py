"""How named parameters map to flat vectors.

A *point* is a flat vector of unconstrained coordinates. A *row* is a flat vector of values on the
parameters' own scale. They differ in length when there is a simplex.
"""

from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.errors import ModelError
from jaxrs.model.supports import Support
from jaxrs.runtime.arrays import Array

Params = dict[str, jax.Array]
MAX_CELLS = 2**15  # combinations of integers, in the automatic proposal's table
_MOST_SHOWN = 5


def _slices(lengths: Iterable[int]) -> list[slice]:
    ends = [0, *accumulate(lengths)]
    return [slice(ends[i], ends[i + 1]) for i in range(len(ends) - 1)]


def _entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}{list(index)}" if index else name for index in np.ndindex(shape)]


@dataclass(frozen=True)
class Layout:
    names: tuple[str, ...]
    supports: tuple[Support, ...]

    @property
    def dimension(self) -> int:
        """The length of a point."""
        return sum(support.dimension for support in self.supports)

    @property
    def size(self) -> int:
        """The length of a row."""
        return sum(support.size for support in self.supports)

    def by_point(self) -> Iterable[tuple[str, Support, slice]]:
        slices = _slices(support.dimension for support in self.supports)
        return zip(self.names, self.supports, slices, strict=True)

    def _by_row(self) -> Iterable[tuple[str, Support, slice]]:
        slices = _slices(support.size for support in self.supports)
        return zip(self.names, self.supports, slices, strict=True)

    def among(self, names: Container[str], inside: bool = True) -> "Layout":
        """Of those parameters, or else of all the others."""
        kept = [i for i, name in enumerate(self.names) if (name in names) == inside]
        return Layout(tuple(self.names[i] for i in kept), tuple(self.supports[i] for i in kept))

    def named(self, values: Iterable[jax.Array]) -> Params:
        return dict(zip(self.names, values, strict=True))

    def in_order(self, params: Mapping[str, jax.Array]) -> Params:
        """As users' functions must see them. A dict that has been through JAX comes back sorted."""
        return {name: params[name] for name in self.names}

    def constrain(self, point: jax.Array) -> tuple[Params, jax.Array]:
        """The parameters at a point, and the log-Jacobian there."""
        return self.constrain_parts(lambda part: point[part])

    def constrain_parts(
        self, coordinates: Callable[[slice], jax.Array]
    ) -> tuple[Params, jax.Array]:
        params: Params = {}
        log_jacobian = jnp.zeros(())
        for name, support, part in self.by_point():
            params[name], term = support.given(params).constrain(coordinates(part))
            log_jacobian += term
        return params, log_jacobian

    def unconstrain(self, params: Params) -> jax.Array:
        parts = [s.given(params).unconstrain(params[name]) for name, s, _ in self._by_row()]
        return jnp.concatenate(parts)

    def contains(self, params: Params) -> jax.Array:
        inside = [s.given(params).contains(params[name]) for name, s, _ in self._by_row()]
        return jnp.stack(inside).all()

    def to_row(self, params: Params) -> jax.Array:
        return jnp.concatenate([jnp.ravel(params[name]).astype(float) for name in self.names])

    def from_rows(self, rows: Array) -> dict[str, Any]:
        """Name the columns of a NumPy or JAX array, keeping its leading axes."""
        named = {}
        for name, support, part in self._by_row():
            values = rows[..., part].reshape(rows.shape[:-1] + support.shape)
            named[name] = values.astype(np.int64) if support.discrete else values
        return named

    def check(self, params: Any, source: str) -> None:
        """Refuse anything but one value of the right shape for each parameter."""
        if not isinstance(params, Mapping) or set(params) != set(self.names):
            found = list(params) if isinstance(params, Mapping) else type(params).__name__
            raise ModelError(f"{source} must be a dict with keys {list(self.names)}; got {found}.")
        for name, support, _ in self._by_row():
            if np.shape(params[name]) != support.shape:
                raise ModelError(
                    f"{source} must give {name!r} the shape {support.shape} of its support "
                    f"{support}; got {np.shape(params[name])}."
                )

    def logarithmic(self) -> np.ndarray:
        return np.concatenate([support.logarithmic() for support in self.supports])

    def bounded(self) -> np.ndarray:
        """Which coordinates are spread over a range of their own, whatever the scale."""
        middle = np.full((2, self.dimension), 0.7)
        return np.equal(*self.spread(middle, np.array([[1.0], [10.0]])))

    def owners(self) -> np.ndarray:
        """The place, among the parameters, of the one that each coordinate belongs to."""
        return np.repeat(np.arange(len(self.names)), [s.dimension for s in self.supports])

    def discrete(self) -> np.ndarray:
        """Which coordinates of a point are integers."""
        return np.concatenate([np.full(s.dimension, s.discrete) for s in self.supports])

    def spread(self, uniforms: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return np.hstack([s.spread(uniforms[:, part], scales) for _, s, part in self.by_point()])

    def crowds_edge(self, rows: np.ndarray, reach: float = 0.0) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            named = self.from_rows(rows)
            return np.hstack(
                [
                    s.given(named, many=True).crowds_edge(rows[:, part], reach)
                    for _, s, part in self._by_row()
                ]
            )

    def entry_names(self) -> list[str]:
        """A name such as `beta[1]` for each entry of a row."""
        return [entry for name, s, _ in self._by_row() for entry in _entry_names(name, s.shape)]

    def moved_entries(self) -> np.ndarray:
        """The entry of a row that each coordinate of a point chiefly moves."""
        return np.concatenate([part.start + s.moved_entries() for _, s, part in self._by_row()])

    def coordinate_names(self) -> list[str]:
        names = self.entry_names()
        return [names[entry] for entry in self.moved_entries()]

    def describe(self, row: np.ndarray) -> str:
        """A row as text for a message. Of a long one, just the first few values."""
        named = list(self.from_rows(np.asarray(row)).items())
        options: Any = {"threshold": 4, "edgeitems": 1, "formatter": {"all": "{:.6g}".format}}
        texts = [
            f"{name} = "
            + np.array2string(np.ravel(x) if x.ndim else np.asarray(x), separator=", ", **options)
            for name, x in named[:_MOST_SHOWN]
        ]
        return ", ".join(texts + ["…"] * (len(named) > _MOST_SHOWN))


@dataclass(frozen=True)
class Section(Layout):
    """Its points hold only some of the coordinates. Its rows are whole."""

    axes: tuple[int, ...]

    @property
    def dimension(self) -> int:
        return len(self.axes)

    def logarithmic(self) -> np.ndarray:
        return super().logarithmic()[list(self.axes)]

    def owners(self) -> np.ndarray:
        return super().owners()[list(self.axes)]

    def discrete(self) -> np.ndarray:
        return super().discrete()[list(self.axes)]

    def spread(self, uniforms: np.ndarray, scales: np.ndarray) -> np.ndarray:
        whole = np.full((len(uniforms), super().dimension), 0.5)
        whole[:, self.axes] = uniforms
        return super().spread(whole, scales)[:, self.axes]

    def moved_entries(self) -> np.ndarray:
        return super().moved_entries()[list(self.axes)]
