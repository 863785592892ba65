"""Plots of a run. Each public function returns a Matplotlib figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxrs.core.bits import random_words
from jaxrs.core.method import Sampler
from jaxrs.core.target import Target
from jaxrs.domains import Integer, Periodic, Real
from jaxrs.domains.space import Space
from jaxrs.extras import require
from jaxrs.result import Result
from jaxrs.runtime.jit import jit

_DRAWS, _TARGET, _ENVELOPE = "#9ecae1", "#08306b", "#e6550d"  # colours
_NUM_PROPOSALS = 2**14  # the number of proposals at which the envelope is evaluated
_MAX_COLUMNS = 12  # the most coordinates in a corner plot
_MAX_BARS = 120  # the most bars in a histogram of integers
_LETTERS_PER_INCH = 10  # axis labels are rotated if they have more characters per inch of subplot

View = tuple[float, float]  # the limits of a plot along one axis


def plot(result: Result, variables: str | Sequence[str] | None = None) -> Any:
    """Plot the draws against the target and envelope, or as a corner plot above two dimensions.

    The axes leave out the far ends of a heavy tail. Integers are drawn as bars. A corner plot is
    also used for several parameters that are not all real, for a NumPyro model's sites and for a
    pickled result. It shows at most 12 coordinates, shared among the parameters.

    Args:
        variables: the names of the parameters or sites to show, in order. The default is all of
            them except a model's deterministic sites.
    """
    pyplot, count = _begin(result, "jaxrs.plot")
    if count < 2:
        raise ValueError(f"There are {count} draws, too few to plot. The status says why.")
    every = result._valid_sites()
    sites = _chosen(
        every, variables, result._view.observations.deterministic if result._view else ()
    )
    names, whole, x = _columns(sites)
    views = [_view(column) for column in x.T]
    plain = not (result._view or result._notes) and list(sites) == list(every)
    parts = Space.of(result.sampler.target).chart.parts if plain else []
    if parts and len(names) == 1 and isinstance(parts[0], Integer):
        figure, axes = pyplot.subplots(figsize=(6.4, 4))
        _masses(axes, result, x[:, 0], views[0], names[0])
    elif parts and len(names) <= 2 and all(isinstance(part, Real | Periodic) for part in parts):
        figure, axes = pyplot.subplots(figsize=(6.4, 4 if len(names) == 1 else 5.6))
        # The columns are in the order of the flat coordinates, which for reals equal the values.
        (_curves if len(names) == 1 else _contours)(axes, result, x, views, names)
    else:
        figure = _corner(pyplot, names, whole, x, views)
    method = result._notes.method if result._notes else type(result.sampler.method).__name__
    title = f"{count:,} draws from {int(result.num_evals):,} evaluations ({method})"
    if (total := sum(values[0].size for values in sites.values())) > len(names):
        title += f", {len(names)} of {total} coordinates"
    figure.suptitle(title)
    figure.set_layout_engine("constrained")
    return figure


def plot_adaptation(result: Result) -> Any:
    """Plot the bound after each round of adaptation, and the acceptance rate that it implies."""
    pyplot, _ = _begin(result, "jaxrs.plot_adaptation")
    history = np.asarray(result.sampler.history, np.float64)
    history = history[~np.isnan(history)]
    if not len(history) or history[-1] != float(result.sampler.log_bound):
        history = np.append(history, result.sampler.log_bound)
    rounds, log_evidence = np.arange(1, len(history) + 1), float(result.log_evidence)
    figure, (top, bottom) = pyplot.subplots(2, sharex=True, figsize=(6.4, 5), layout="constrained")
    top.plot(rounds, history, "o-", color=_ENVELOPE, label="log bound")
    top.axhline(log_evidence, color=_TARGET, linestyle="--", label="log evidence")
    top.set(ylabel="log mass", title=f"Adaptation of {type(result.sampler.method).__name__}")
    top.legend(frameon=False)
    bottom.plot(rounds, 100 * np.exp(np.minimum(log_evidence - history, 0)), "o-", color=_TARGET)
    bottom.set(xlabel="round", ylabel="proposals accepted, %", ylim=(-3, 103))
    bottom.locator_params(axis="x", integer=True, min_n_ticks=1)
    return figure


def _begin(result: Result, feature: str) -> tuple[Any, int]:
    """Check that a result can be plotted, and return `pyplot` and the number of draws."""
    if not isinstance(result, Result):
        raise TypeError(f"{feature} takes what `sample` or `draw` returns, not {type(result)}.")
    if result.sampler is None:
        raise ValueError(
            f"{feature} needs the envelope, and sample_many keeps no samplers. Call `sample` on "
            "that data set, or plot its `to_arviz()`."
        )
    return require("matplotlib.pyplot", feature), result._single_count()


def _chosen(sites: dict[str, Any], variables: Any, hidden: tuple[str, ...]) -> dict[str, Any]:
    """Select the sites named in `variables`, or by default those that are not `hidden`."""
    if variables is None:
        variables = [name for name in sites if name not in hidden] or list(sites)
    names = [variables] if isinstance(variables, str) else list(variables)
    if not names or not set(names) <= set(sites):
        raise ValueError(f"variables must be some of {list(sites)}, not {names}.")
    return {name: sites[name] for name in names}


def _columns(sites: dict[str, np.ndarray]) -> tuple[list[str], list[bool], np.ndarray]:
    """Return the shown coordinates' names, whether each is an integer, and draws `(n, shown)`."""
    names = [
        f"{name}{list(index) or ''}"
        for name, values in sites.items()
        for index in np.ndindex(values.shape[1:])
    ]
    whole = [x.dtype.kind in "iub" for x in sites.values() for _ in range(x[0].size)]
    draws = np.hstack([x.astype(float).reshape(len(x), -1) for x in sites.values()])
    # Take coordinates from the sites in rotation, so that a long vector does not displace the rest.
    ranks = np.concatenate([np.arange(x[0].size) for x in sites.values()])
    shown = np.sort(ranks.argsort(kind="stable")[:_MAX_COLUMNS])
    return [names[i] for i in shown], [whole[i] for i in shown], draws[:, shown]


def _view(column: np.ndarray) -> View:
    """Choose axis limits that cover the draws, except for the far ends of a heavy tail."""
    least, low, high, most = np.quantile(column, [1e-4, 0.05, 0.95, 1 - 1e-4])
    least, most = max(least, low - 2 * (high - low)), min(most, high + 2 * (high - low))
    margin = 0.03 * (most - least) or 0.5
    return least - margin, most + margin


@jit
def _proposals(sampler: Sampler) -> tuple[Array, Array]:
    words = random_words(np.zeros(2, np.uint32), 0, (sampler.proposal.num_words, _NUM_PROPOSALS))
    return sampler.method.propose(words, sampler)


def _envelope(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Return proposals `(dim, count)` and the envelope at each, divided by the evidence."""
    sampler = result.sampler
    points, log_g = (np.asarray(part, np.float64) for part in _proposals(sampler))
    live, shift = np.isfinite(log_g), float(result.sampler.log_bound) - float(result.log_evidence)
    chart = Space.of(sampler.target).chart.replace(cut=None)
    return np.asarray(chart.wrapped(points.T)).T[:, live], np.exp(log_g[live] + shift)


@jit
def _log_density(target: Target, points: Array) -> Array:
    return target.log_density(target.confine(points))


_over = jit(Space.over)


def _density(result: Result, points: np.ndarray) -> np.ndarray:
    """Evaluate the normalised density at points `(dim, count)`, giving zero outside the bounds."""
    target = result.sampler.target
    chart = Space.of(target).chart
    lower, upper = map(np.asarray, chart.replace(cut=None).box())
    inside = ((lower < points.T) & (upper > points.T)).all(1)
    points = np.asarray(chart.wrapped(points.T)).T
    log_f = np.asarray(_log_density(target, points.astype(target.dtype)), np.float64)
    return np.where(inside, np.exp(log_f - float(result.log_evidence)), 0.0)


def _edges(column: np.ndarray, view: View, whole: bool) -> np.ndarray:
    """Return bin edges across a view. If `whole`, every bin holds equally many integers."""
    if not whole:
        # A bin that straddled the edge of the support would show a dip that is not there.
        ends = np.clip(view, column.min(), column.max()) if np.ptp(column) else view
        return np.linspace(ends[0], ends[1], 41)
    first, last = np.ceil(view[0]), np.floor(view[1])
    width = np.ceil((last - first + 1) / _MAX_BARS)
    return np.arange(first, last + width + 1, width) - 0.5


def _bars(axes: Any, column: np.ndarray, edges: np.ndarray) -> None:
    widths = np.diff(edges)
    heights = np.histogram(column, edges)[0] / len(column) / widths
    axes.bar(edges[:-1] + widths / 2, heights, 0.8 * widths, color=_DRAWS, label="draws")
    axes.locator_params(axis="x", integer=True)


def _masses(axes: Any, result: Result, column: np.ndarray, view: View, name: str) -> None:
    """Plot draws of one integer as bars, with the target's probabilities as points."""
    edges, space = _edges(column, view, True), Space.of(result.sampler.target)
    _bars(axes, column, edges)
    part: Any = space.chart.parts[0]
    k = np.round(edges[:-1] + np.diff(edges) / 2).astype(part.like.dtype)
    k = k[part.contains(k[:, None]).ravel()]
    log_f = _over(space, space.chart.join([k.reshape(-1, *part.shape)]))
    chances = np.exp(np.asarray(log_f, np.float64) - float(result.log_evidence))
    axes.plot(k, chances, ".", color=_TARGET, label="target")
    axes.set(xlabel=name, ylabel="probability")
    axes.legend(frameon=False)


def _curves(axes: Any, result: Result, x: np.ndarray, views: list[View], names: list[str]) -> None:
    """Plot a histogram of one real coordinate, with curves for the target and the envelope."""
    counts, edges = np.histogram(x, int(np.clip(len(x) ** 0.5, 10, 200)), views[0])
    heights = counts / len(x) / np.diff(edges)
    axes.stairs(heights, edges, fill=True, color=_DRAWS, label="draws")
    grid = np.sort(np.r_[np.linspace(*views[0], 2000), np.clip(x[:2000, 0], *views[0])])
    density = _density(result, grid[None])
    axes.plot(grid, density, color=_TARGET, linewidth=1.2, label="target")
    (points,), envelope = _envelope(result)
    order = points.argsort()
    axes.plot(points[order], envelope[order], "--", color=_ENVELOPE, linewidth=1, label="envelope")
    top = min(max(density.max(), envelope.max(), heights.max()), 2.5 * heights.max())
    axes.set(xlim=views[0], ylim=(0, 1.08 * top), xlabel=names[0], ylabel="density")
    axes.legend(frameon=False)


def _contours(
    axes: Any, result: Result, x: np.ndarray, views: list[View], names: list[str]
) -> None:
    """Plot draws of two real coordinates, with contours of the target and the envelope."""
    grid = np.stack(np.meshgrid(*(np.linspace(*view, 300) for view in views)))
    density = _density(result, grid.reshape(2, -1)).reshape(grid.shape[1:])
    # Each contour encloses a fixed share of the draws. A flat density has only one contour.
    levels = np.unique(0.999 * np.quantile(_density(result, x[:2000].T), [0.02, 0.2, 0.6]))
    axes.scatter(*x[:10_000].T, s=3, color=_DRAWS, linewidths=0, label="draws")
    axes.contour(*grid, density, levels, colors=_TARGET, linewidths=1)
    points, envelope = _envelope(result)
    from scipy import interpolate  # slow to import

    low, high = np.transpose(views)
    near = ((2 * low - high < points.T) & (2 * high - low > points.T)).all(1)
    surface = interpolate.griddata(
        points.T[near], np.log(envelope[near] + 1e-300), tuple(grid), rescale=True
    )
    axes.contour(*grid, np.exp(surface), levels, colors=_ENVELOPE, linewidths=1, linestyles="--")
    axes.plot([], color=_TARGET, linewidth=1, label="target")
    axes.plot([], "--", color=_ENVELOPE, linewidth=1, label="envelope, at the same heights")
    axes.set(xlim=views[0], ylim=views[1], xlabel=names[0], ylabel=names[1])
    axes.figure.legend(frameon=False, loc="outside lower center", ncols=3, markerscale=3)


def _corner(
    pyplot: Any, names: list[str], whole: list[bool], x: np.ndarray, views: list[View]
) -> Any:
    """Make a corner plot, with 1-D histograms on the diagonal and 2-D histograms below it."""
    size, edges = len(names), list(map(_edges, x.T, views, whole))
    # A wider figure would be scaled down to fit a screen, making its text too small.
    inches = np.clip(1.5 * size, 5, 11)
    crowded = max(map(len, names)) > _LETTERS_PER_INCH * inches / size
    figure, grid = pyplot.subplots(size, size, figsize=(inches, inches), squeeze=False)
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.set_visible(False)
            continue
        if column == row:
            if whole[row]:
                _bars(axes, x[:, row], edges[row])
            else:
                axes.hist(x[:, row], edges[row], color=_DRAWS)
            axes.set_yticks([])
        else:
            axes.hist2d(x[:, column], x[:, row], [edges[column], edges[row]], cmap="Blues")
            axes.set_ylabel(names[row])
        axes.set(xlim=edges[column][[0, -1]], xlabel=names[column])
        axes.locator_params(nbins=3)
        axes.tick_params(labelsize="small")
        axes.tick_params(axis="x", labelrotation=45)
        axes.label_outer()
        if crowded:
            axes.xaxis.label.set(rotation=45, ha="right", rotation_mode="anchor")
            axes.yaxis.label.set(rotation=0, ha="right", va="center")
    figure.align_labels()
    return figure
