"""Pictures of rejection sampling at work. Each returns the axes that it drew on."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxrs.envelope.ratio import Block
from jaxrs.errors import ModelError
from jaxrs.fit.envelope import Envelope, fit_envelope, get_bound, read_source
from jaxrs.model.density import Density
from jaxrs.model.model import Model
from jaxrs.runtime.arguments import read_whole_number
from jaxrs.runtime.compilation import Program
from jaxrs.runtime.streams import Key, Stream, read_key
from jaxrs.sampling.job import model_of
from jaxrs.target.target import build_posterior_target

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["envelope", "histogram", "log_ratios"]

_ACCEPTED, _REJECTED, _TARGET, _BOUND = "#0072b2", "#e69f00", "black", "#d55e00"


def envelope(key: Key, source: Model | Envelope, n: int = 1000, *, ax: Any = None) -> "Axes":
    """Plot a density of one scalar parameter under its envelope, with some proposals.

    Args:
        key: An integer seed, or a JAX key. The same key gives the same result.
        source: A `Model`, a PyMC or Bambi model, or an `Envelope` that has been fitted already.
        n: The number of proposals to show.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ModelError: The model has more than one scalar parameter.

    Examples:
        >>> model = jaxrs.Model({"x": jaxrs.real()}, lambda p: -p["x"] ** 2 / 2)
        >>> ax = jaxrs.plots.envelope(0, model)
    """
    name = _only_parameter(model_of(source := read_source(source)))
    fitted, block, accepted = _proposals(key, source, n)
    x = block.rows[:, 0]
    grid = _grid(model_of(fitted), np.quantile(x, [0.02, 0.98]), x[accepted])
    ratio = get_bound(fitted).latest.ratio
    log_q = Program(jax.vmap(lambda value: ratio.trace_proposal({name: value})))
    log_f, log_ceiling = _log_density(ratio.target.density, grid), fitted.log_bound + log_q(grid)
    # Densities of real data are far outside what exp() can represent.
    top = np.nanmax(log_f)
    shift = top if abs(top) > 10 else 0.0
    heights = np.exp(fitted.log_bound + log_q(x) + block.log_uniforms - shift)

    ax = _axes(ax)
    style = _line_style(fitted.model)
    ax.plot(grid, np.exp(log_ceiling - shift), color=_BOUND, label="envelope", **style)
    ax.plot(grid, np.exp(log_f - shift), color=_TARGET, label="target", **style)
    for kept, colour, label in (
        (accepted, _ACCEPTED, "accepted"),
        (~accepted, _REJECTED, "rejected"),
    ):
        shown = kept & (x >= grid[0]) & (x <= grid[-1])
        ax.scatter(
            x[shown], heights[shown], 6, colour, linewidths=0, label=f"{label} ({kept.sum()})"
        )
    ax.set(
        xlabel=name,
        ylabel="density" if shift == 0 else "density, scaled",
    )
    _finish(ax, np.nanmax(np.exp(log_ceiling - shift)))
    return ax


def histogram(source: Model | Envelope, draws: Any, *, bins: int = 60, ax: Any = None) -> Any:
    """Plot draws of one scalar parameter against its density, normalised by quadrature.

    Args:
        source: A `Model`, a PyMC or Bambi model, or an `Envelope` that has been fitted already.
        draws: What `draw` or `sample` returned, or an array.
        bins: The number of bins, for a parameter that is not an integer.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ModelError: The model has more than one scalar parameter, or there are no draws.

    Examples:
        >>> model = jaxrs.Model({"x": jaxrs.real()}, lambda p: -p["x"] ** 2 / 2)
        >>> ax = jaxrs.plots.histogram(model, jaxrs.draw(0, model, 4000))
    """
    model = model_of(read_source(source))
    name = _only_parameter(model)
    draws = getattr(draws, "posterior", draws)
    x = np.ravel(draws[name] if hasattr(draws, "keys") else draws)
    if not len(x):
        raise ModelError("There are no draws to plot.")
    grid = _grid(model, np.quantile(x, [0.01, 0.99]), x)
    discrete = model.params[name].discrete
    edges = (
        np.arange(grid[0] - 0.5, grid[-1] + 1)
        if discrete
        else np.linspace(grid[0], grid[-1], bins + 1)
    )
    counts, _ = np.histogram(x, edges)

    ax = _axes(ax)
    density = counts / len(x) / np.diff(edges)
    ax.stairs(density, edges, fill=True, color=_ACCEPTED, alpha=0.5, label=f"{len(x):,} draws")
    fixed = (
        model._density()
        if isinstance(source, Model)
        else get_bound(source).latest.ratio.target.density
    )
    target = np.exp(_log_density(fixed, grid) - _log_mass(fixed, x))
    ax.plot(grid, target, color=_TARGET, label="target", **_line_style(model))
    ax.set(xlabel=name, ylabel="probability" if discrete else "density")
    _finish(ax, min(max(np.nanmax(target), density.max()), 2 * density.max()))
    return ax


def log_ratios(key: Key, source: Model | Envelope, n: int = 10_000, *, ax: Any = None) -> "Axes":
    """Plot the log-ratios of some proposals against the bound, in any dimension.

    Args:
        key: An integer seed, or a JAX key. The same key gives the same result.
        source: A `Model`, a PyMC or Bambi model, or an `Envelope` that has been fitted already.
        n: The number of proposals to show.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        EnvelopeError: No bound can be trusted.
        ModelError: An argument is at fault.

    Examples:
        >>> model = jaxrs.Model({"x": jaxrs.real()}, lambda p: -p["x"] ** 2 / 2)
        >>> ax = jaxrs.plots.log_ratios(0, model)
    """
    fitted, block, accepted = _proposals(key, source, n)
    finite = block.log_ratios[np.isfinite(block.log_ratios)]
    bound = fitted.log_bound
    low = min(np.quantile(finite, 0.03) if len(finite) else bound, bound - 0.1)
    edges = np.linspace(low, finite.max(initial=bound), 81)

    ax = _axes(ax)
    groups = [block.log_ratios[kept & (block.log_ratios >= low)] for kept in (accepted, ~accepted)]
    labels = [f"accepted ({accepted.sum()})", f"rejected ({(~accepted).sum()})"]
    ax.hist(groups, edges, stacked=True, color=[_ACCEPTED, _REJECTED], label=labels)
    ax.axvline(bound, ymax=0.8, color=_BOUND, label=f"{fitted.guarantee} bound")
    ax.set(xlabel="log target − log proposal", ylabel="proposals")
    _finish(ax, ax.get_ylim()[1])
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _finish(ax: "Axes", tallest: float) -> None:
    """Put the legend in a band of its own above the data."""
    ax.set_ylim(0, 1.25 * tallest if np.isfinite(tallest) else None)
    ax.legend(loc="upper left", ncols=2, frameon=False, markerscale=2)


def _only_parameter(model: Model) -> str:
    (name, support), *others = model.params.items()
    if others or support.shape:
        raise ModelError(
            f"This plot is for a model of one scalar parameter, and this one has {model.params}. "
            "Use jaxrs.plots.log_ratios, or ArviZ's plots."
        )
    return name


def _line_style(model: Model) -> dict[str, Any]:
    return {"drawstyle": "steps-mid"} if model._layout.discrete().any() else {}


def _proposals(key: Key, source: Model | Envelope, n: int) -> tuple[Envelope, Block, np.ndarray]:
    key, source = read_key(key), read_source(source)
    n, stream = read_whole_number("n", n), Stream.from_key(key).child("plot")
    fitted = source if isinstance(source, Envelope) else fit_envelope(key, source)
    with np.errstate(all="ignore"):
        state = get_bound(fitted).sound()
        block = state.ratio.pilot(stream, n)
        get_bound(fitted).report(state, block)
        return fitted, block, block.log_ratios - block.log_uniforms >= state.log_bound


def _grid(model: Model, bulk: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Values that span `bulk`, and `wanted` too unless it strays far beyond."""
    (support,) = model.params.values()
    width = np.ptp(bulk) or 1.0
    low = max(wanted.min(initial=bulk[0]), bulk[0] - width / 2)
    high = min(wanted.max(initial=bulk[1]), bulk[1] + width / 2)
    if support.discrete:
        return np.arange(np.floor(low), np.ceil(high) + 1)
    return np.linspace(low - width / 30, high + width / 30, 1000)


def _log_density(density: Density, values: np.ndarray) -> np.ndarray:
    def at(row: jax.Array) -> jax.Array:
        return density.log_density(density.layout.from_rows(row))

    return Program(lambda rows: jax.lax.map(at, rows, batch_size=8))(values[:, None])


def _log_mass(density: Density, draws: np.ndarray) -> float:
    """The log of the target's integral. The draws only suggest where to put the nodes."""
    target = build_posterior_target(density)
    points = target.locate(
        np.quantile(draws, np.linspace(0, 1, 200), method="lower")[:, None] * 1.0
    )
    knots = np.unique(points[np.isfinite(points)])
    beyond = (np.ptp(knots) or 1.0) * np.geomspace(1e-3, 1e6, 100)
    knots = np.concatenate([knots[0] - beyond[::-1], knots, knots[-1] + beyond])
    edges = np.interp(np.arange(0, len(knots) - 1, 1 / 16), np.arange(len(knots)), knots)
    if target.layout.discrete().any():
        edges = np.unique(np.round(edges)) - 0.5
    with np.errstate(all="ignore"):
        values = target.values(((edges[1:] + edges[:-1]) / 2)[:, None]) + np.log(np.diff(edges))
    return float(np.logaddexp.reduce(values[~np.isnan(values)]))
