"""Plots of a run. Each public function returns a Matplotlib figure."""

from collections.abc import Sequence
from typing import Any, NamedTuple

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


class _Column(NamedTuple):
    """The draws of one coordinate."""

    name: str
    x: np.ndarray  # (n,), in float64
    is_whole: bool  # whether they are integers
    view: tuple[float, float]  # the limits of its axis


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
    hidden = result._view.observations.deterministic if result._view else ()
    sites = _chosen(every, variables, hidden)
    columns, total = _columns(sites)
    plain = not (result._view or result._notes) and list(sites) == list(every)
    parts = Space.of(result.sampler.target).chart.parts if plain else [None]
    # The columns are in the order of the flat coordinates, which for reals equal the values.
    real = all(isinstance(part, Real | Periodic) for part in parts)
    if len(columns) == 1 and (real or isinstance(parts[0], Integer)):
        figure, axes = pyplot.subplots(figsize=(6.4, 4))
        (_curves if real else _masses)(axes, result, *columns)
        axes.legend(frameon=False)
    elif len(columns) == 2 and real:
        figure, axes = pyplot.subplots(figsize=(6.4, 5.6))
        _contours(axes, result, columns)
    else:
        figure = _corner(pyplot, columns)
    method = result._notes.method if result._notes else type(result.sampler.method).__name__
    title = f"{count:,} draws from {int(result.num_evals):,} evaluations ({method})"
    if total > len(columns):
        title += f", {len(columns)} of {total} coordinates"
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


def _columns(sites: dict[str, np.ndarray]) -> tuple[list[_Column], int]:
    """Return the coordinates to show, and how many there are in all."""
    coordinates = [
        (rank, f"{name}{list(index) or ''}", values[:, *index])
        for name, values in sites.items()
        for rank, index in enumerate(np.ndindex(values.shape[1:]))
    ]
    # Take coordinates from the sites in rotation, so that a long vector does not displace the rest.
    shown = np.argsort([rank for rank, *_ in coordinates], kind="stable")[:_MAX_COLUMNS]
    return [_column(*coordinates[i][1:]) for i in sorted(shown)], len(coordinates)


def _column(name: str, values: np.ndarray) -> _Column:
    """Make a column whose view covers the draws, except for the far ends of a heavy tail."""
    x = values.astype(float)
    least, low, high, most = np.quantile(x, [1e-4, 0.05, 0.95, 1 - 1e-4])
    least, most = max(least, low - 2 * (high - low)), min(most, high + 2 * (high - low))
    margin = 0.03 * (most - least) or 0.5
    return _Column(name, x, values.dtype.kind in "iub", (least - margin, most + margin))


@jit
def _proposals(sampler: Sampler) -> tuple[Array, Array]:
    words = random_words(np.zeros(2, np.uint32), 0, (sampler.proposal.num_words, _NUM_PROPOSALS))
    return sampler.method.propose(words, sampler)


def _normalised(result: Result, log_f: Any) -> np.ndarray:
    """Divide a density, given as its log, by the evidence."""
    return np.exp(np.asarray(log_f, np.float64) - float(result.log_evidence))


def _envelope(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Return proposals `(count, dim)` and the envelope at each, divided by the evidence."""
    sampler = result.sampler
    points, log_g = (np.asarray(part, np.float64) for part in _proposals(sampler))
    chart, live = Space.of(sampler.target).chart.replace(cut=None), np.isfinite(log_g)
    envelope = _normalised(result, log_g[live] + float(sampler.log_bound))
    return np.asarray(chart.wrapped(points.T))[live], envelope


@jit
def _log_density(target: Target, points: Array) -> Array:
    return target.log_density(target.confine(points))


_over = jit(Space.over)


def _density(result: Result, points: np.ndarray) -> np.ndarray:
    """Evaluate the normalised density at points `(count, dim)`, giving zero outside the bounds."""
    target = result.sampler.target
    chart = Space.of(target).chart
    lower, upper = map(np.asarray, chart.replace(cut=None).box())
    inside = ((lower < points) & (points < upper)).all(1)
    log_f = _log_density(target, np.asarray(chart.wrapped(points), target.dtype).T)
    return np.where(inside, _normalised(result, log_f), 0.0)


def _edges(column: _Column) -> np.ndarray:
    """Return bin edges across a column's view. For integers, every bin holds equally many."""
    _, x, is_whole, view = column
    if not is_whole:
        # A bin that straddled the edge of the support would show a dip that is not there.
        ends = np.clip(view, x.min(), x.max()) if np.ptp(x) else view
        return np.linspace(ends[0], ends[1], 41)
    first, last = np.ceil(view[0]), np.floor(view[1])
    width = np.ceil((last - first + 1) / _MAX_BARS)
    return np.arange(first, last + width + 1, width) - 0.5


def _bars(axes: Any, column: _Column) -> np.ndarray:
    """Plot draws of one integer as bars, and return the bars' centres."""
    counts, edges = np.histogram(column.x, _edges(column))
    widths = np.diff(edges)
    centres = edges[:-1] + widths / 2
    axes.bar(centres, counts / len(column.x) / widths, 0.8 * widths, color=_DRAWS, label="draws")
    axes.locator_params(axis="x", integer=True)
    return centres


def _masses(axes: Any, result: Result, column: _Column) -> None:
    """Plot draws of one integer as bars, with the target's probabilities as points."""
    space = Space.of(result.sampler.target)
    part: Any = space.chart.parts[0]
    k = _bars(axes, column).round().astype(part.like.dtype)
    k = k[part.contains(k[:, None]).ravel()]
    log_f = _over(space, k.reshape(-1, *part.shape))
    axes.plot(k, _normalised(result, log_f), ".", color=_TARGET, label="target")
    axes.set(xlabel=column.name, ylabel="probability")


def _curves(axes: Any, result: Result, column: _Column) -> None:
    """Plot a histogram of one real coordinate, with curves for the target and the envelope."""
    name, x, _, view = column
    counts, edges = np.histogram(x, int(np.clip(len(x) ** 0.5, 10, 200)), view)
    heights = counts / len(x) / np.diff(edges)
    axes.stairs(heights, edges, fill=True, color=_DRAWS, label="draws")
    grid = np.sort(np.r_[np.linspace(*view, 2000), np.clip(x[:2000], *view)])
    density = _density(result, grid[:, None])
    axes.plot(grid, density, color=_TARGET, linewidth=1.2, label="target")
    points, envelope = _envelope(result)
    order = points.ravel().argsort()
    axes.plot(points[order], envelope[order], "--", color=_ENVELOPE, linewidth=1, label="envelope")
    top = min(max(density.max(), envelope.max(), heights.max()), 2.5 * heights.max())
    axes.set(xlim=view, ylim=(0, 1.08 * top), xlabel=name, ylabel="density")


def _contours(axes: Any, result: Result, columns: list[_Column]) -> None:
    """Plot draws of two real coordinates, with contours of the target and the envelope."""
    from scipy import interpolate  # slow to import

    names, rows, _, views = zip(*columns, strict=True)
    x, (low, high) = np.transpose(rows), np.transpose(views)
    grid = np.meshgrid(*np.linspace(low, high, 300).T)
    density = _density(result, np.reshape(grid, (2, -1)).T).reshape(grid[0].shape)
    # Each contour encloses a fixed share of the draws. A flat density has only one contour.
    levels = np.unique(0.999 * np.quantile(_density(result, x[:2000]), [0.02, 0.2, 0.6]))
    axes.scatter(*x[:10_000].T, s=3, color=_DRAWS, linewidths=0, label="draws")
    axes.contour(*grid, density, levels, colors=_TARGET, linewidths=1)
    points, envelope = _envelope(result)
    near = ((2 * low - high < points) & (points < 2 * high - low)).all(1)
    log_heights = np.log(envelope[near] + 1e-300)
    surface = np.exp(interpolate.griddata(points[near], log_heights, tuple(grid), rescale=True))
    axes.contour(*grid, surface, levels, colors=_ENVELOPE, linewidths=1, linestyles="--")
    axes.plot([], color=_TARGET, linewidth=1, label="target")
    axes.plot([], "--", color=_ENVELOPE, linewidth=1, label="envelope, at the same heights")
    axes.set(xlim=views[0], ylim=views[1], xlabel=names[0], ylabel=names[1])
    axes.figure.legend(frameon=False, loc="outside lower center", ncols=3, markerscale=3)


def _corner(pyplot: Any, columns: list[_Column]) -> Any:
    """Make a corner plot, with 1-D histograms on the diagonal and 2-D histograms below it."""
    size, edges = len(columns), list(map(_edges, columns))
    # A wider figure would be scaled down to fit a screen, making its text too small.
    inches = np.clip(1.5 * size, 5, 11)
    crowded = max(len(column.name) for column in columns) > _LETTERS_PER_INCH * inches / size
    figure, grid = pyplot.subplots(size, size, figsize=(inches, inches), squeeze=False)
    for (i, j), axes in np.ndenumerate(grid):
        if j > i:
            axes.set_visible(False)
            continue
        row, column = columns[i], columns[j]
        if i == j:
            if column.is_whole:
                _bars(axes, column)
            else:
                axes.hist(column.x, edges[j], color=_DRAWS)
            axes.set_yticks([])
        else:
            axes.hist2d(column.x, row.x, [edges[j], edges[i]], cmap="Blues")
            axes.set_ylabel(row.name)
        axes.set(xlim=edges[j][[0, -1]], xlabel=column.name)
        axes.locator_params(nbins=3)
        axes.tick_params(labelsize="small")
        axes.tick_params(axis="x", labelrotation=45)
        axes.label_outer()
        if crowded:
            axes.xaxis.label.set(rotation=45, ha="right", rotation_mode="anchor")
            axes.yaxis.label.set(rotation=0, ha="right", va="center")
    figure.align_labels()
    return figure
