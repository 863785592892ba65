"""Generated targets whose modes are known, for the scoreboard of the search.

Targets of one family and dimension differ only in their `args`, and so share compiled code.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxrs

FREEDOM = 4.0  # of the Student modes
SLOTS = 8  # in a mixture whose terms cannot be read; those that are not used have no weight


@dataclasses.dataclass(frozen=True)
class Known:
    """A density, with the place, shape and share of the mass of each of its modes."""

    logdensity: Callable
    args: tuple
    peaks: np.ndarray  # (modes, dim)
    factors: np.ndarray | None  # (modes, dim, dim), roots of their covariances; None for a pole
    shares: np.ndarray
    lower: Any = -np.inf
    upper: Any = np.inf


Generator = np.random.Generator


def unread(logdensity: Callable) -> Callable:
    """The same density, in code whose terms cannot be read."""
    return lambda x, *args: jax.lax.map(lambda x: logdensity(x, *args), x[None])[0]


def _normals(x, centres, widths, log_heights, xp=jnp):
    terms = log_heights - (((x[..., None, :] - centres) / widths) ** 2).sum(-1) / 2
    return (jax.nn if xp is jnp else special).logsumexp(terms, -1)


def _students(x, centres, widths, log_heights):
    squares = (((x - centres) / widths) ** 2).sum(1) / (FREEDOM + len(x))
    return jax.nn.logsumexp(log_heights - (FREEDOM + len(x)) / 2 * jnp.log1p(squares))


_unread_normals, _unread_students = unread(_normals), unread(_students)
_numpy_normals = jaxrs.from_numpy(functools.partial(_normals, xp=np))


def _mixture(logdensity: Callable, rng: Generator, centres: Any, widths: Any) -> Known:
    (count, dim), widths = centres.shape, widths[:, None] + 0 * centres
    shares = rng.dirichlet(np.full(count, 4))
    args = centres, widths, np.log(shares) - np.log(widths).sum(1)
    if logdensity is not _normals:
        rows = np.arange(SLOTS) % count
        args = centres[rows], widths[rows], np.r_[args[2], [-np.inf] * (SLOTS - count)]
    return Known(logdensity, args, centres, widths[:, None] * np.eye(dim), shares)


def scattered(
    rng: Generator, dim: int, count: int, narrowest: float = 0.3, logdensity: Any = _unread_normals
) -> Known:
    """Centres anywhere in a cube, but never so close that two modes merge."""
    reach = 8 * max(1, count / dim**2)
    for _ in range(1000):
        centres = rng.uniform(-reach, reach, (count, dim))
        if (np.linalg.norm(centres[:, None] - centres, axis=2) + 9 * np.eye(count)).min() > 6:
            return _mixture(logdensity, rng, centres, narrowest ** rng.random(count))
    raise ValueError(f"{count} modes do not fit in {dim} dimensions.")


def symmetric(rng: Generator, dim: int) -> Known:
    """A second mode that mirrors the first, or moves a run of its coordinates together."""
    first = np.full(dim, rng.uniform(2, 4)) if rng.random() < 0.5 else rng.normal(0, 3, dim)
    moved = first + rng.uniform(4, 7) * (np.arange(dim) >= rng.integers(dim // 2 + 1))
    centres = np.stack([first, -first if rng.random() < 0.5 else moved])
    return _mixture(_unread_normals, rng, centres, np.array([1, rng.uniform(0.4, 1)]))


def far(rng: Generator, dim: int, logdensity: Callable) -> Known:
    """A second mode, tens to a thousand widths away."""
    way = rng.normal(size=dim)
    centres = np.stack(
        [rng.normal(size=dim), 10 ** rng.uniform(1.5, 3) * way / np.linalg.norm(way)]
    )
    return _mixture(logdensity, rng, centres, np.ones(2))


@unread
def _lattice(x, axes, width):
    return jax.nn.logsumexp(-(((x[:, None] - axes) / width) ** 2) / 2, 1).sum()


def lattice(rng: Generator, dim: int, side: int) -> Known:
    gap = 10 ** rng.uniform(0, 1)
    width = gap / (200 if dim == 1 else rng.uniform(10, 30))
    axes = gap * (np.arange(side) - side / 2 + rng.normal(0, side / 2, (dim, 1)))
    peaks = np.array(list(itertools.product(*axes)))
    factors = np.broadcast_to(width * np.eye(dim), (len(peaks), dim, dim))
    return Known(_lattice, (axes, width), peaks, factors, np.full(len(peaks), 1 / len(peaks)))


def _wave(x, times):
    """Its period; then its phase and amplitude; then an offset and a trend."""
    x = jnp.concatenate([x, jnp.array([0.0, 0.0, 1.0, 0.0, 0.0])[len(x) :]])
    return x[2] * jnp.sin(2 * np.pi * times / x[0] + x[1]) + x[3] + x[4] * times / times.max()


def _misfit(x, times, seen):
    return -2 * ((_wave(x, times) - seen) ** 2).sum()


_wave_and_slopes = jax.jit(lambda x, times: (_wave(x, times), jax.jacfwd(_wave)(x, times)))


def period(rng: Generator, dim: int) -> Known:
    """One peak among many aliases: thousands in one dimension, and dozens in more."""
    times = rng.uniform(*(200, 1000) if dim == 1 else (40, 100)) * (rng.random(30) - 0.5)
    truth = np.array([2 * 10 ** rng.random(), *rng.uniform([-2, 1, -1, -1], [2, 1.5, 1, 1])])[:dim]
    seen, slopes = map(np.asarray, _wave_and_slopes(truth, times))
    factor = np.linalg.cholesky(np.linalg.inv(4 * slopes.T @ slopes.astype(float)))
    box = np.array([[1, -np.pi, 0, -3, -3], [60, np.pi, 3, 3, 3]])[:, :dim]
    return Known(_misfit, (times, seen), truth[None], factor[None], np.ones(1), *box)


def _pole(x, place, power, scale):
    radius = jnp.linalg.norm(x - place) / scale
    return -power * jnp.log(radius) - radius


def pole(rng: Generator, dim: int) -> Known:
    scale = 10 ** rng.uniform(-1, 1)
    place = scale * rng.normal(size=dim) * rng.integers(2)
    return Known(_pole, (place, dim * rng.uniform(0.2, 0.5), scale), place[None], None, np.ones(1))


def _bent(x, peak, whiten, bend, shape):
    """A log-gamma along each whitened axis, with the last bent round the first."""
    z = whiten @ (x - peak)
    z = z.at[-1].add(-bend * z[0] ** 2) / jnp.sqrt(shape)
    return shape * (z - jnp.expm1(z)).sum()


def hill(rng: Generator, dim: int, length: float = 3.0, bend: float = 0.0) -> Known:
    """One skewed mode, at a slant, up to `length` times as long as it is wide."""
    turn = stats.ortho_group.rvs(dim, random_state=rng) if dim > 1 else np.eye(1)
    factor = turn * length ** np.linspace(1, 0, dim) * 10 ** rng.uniform(-2, 0)
    peak = np.abs(factor).max() * rng.normal(0, 3, dim)
    args = peak, np.linalg.inv(factor), bend * rng.uniform(0.3, 1), 10 ** rng.uniform(0.5, 2)
    return Known(_bent, args, peak[None], factor[None], np.ones(1))


def _rows(make: Callable, repeats: int, *rows: Any, **options: Any) -> list[Callable]:
    rows = tuple(row if isinstance(row, tuple) else (row,) for row in rows)
    return [lambda rng, row=row: make(rng, *row, **options) for row in rows for _ in range(repeats)]


_LOW, _HIGH = [(1, 6), (2, 6), (4, 8)], [(6, 8), (12, 3), (20, 2)]
KINDS = {
    "terms": _rows(scattered, 5, *_LOW, *_HIGH, narrowest=0.01, logdensity=_normals),
    "no terms, 1-D to 4-D": _rows(scattered, 12, *_LOW, narrowest=0.1),
    "no terms, 6-D to 20-D": _rows(scattered, 20, *_HIGH),
    "no terms, Student": _rows(scattered, 6, (2, 6), (6, 8), (12, 3), logdensity=_unread_students),
    "no terms, symmetric": _rows(symmetric, 8, 6, 12, 20),
    "no terms, far": _rows(
        far, 4, *itertools.product([2, 6, 12], [_unread_normals, _unread_students])
    ),
    "no gradient": _rows(scattered, 6, (4, 3), (6, 3), logdensity=_numpy_normals),
    "lattices": _rows(lattice, 5, (1, 60), (2, 8), (6, 2)) + _rows(lattice, 3, (2, 14)),
    "periods": _rows(period, 16, 1) + _rows(period, 8, 3, 5),
    "poles": _rows(pole, 10, 1, 2, 3),
    "ridges": _rows(hill, 4, 2, 4, 6, 20, length=300) + _rows(hill, 5, 2, 4, 6, 12, bend=1.0),
    "smooth": _rows(hill, 4, 1, 2, 4, 6, 12, 20),
}


def targets(kind: str, seed: int = 0) -> Iterator[Known]:
    for index, make in enumerate(KINDS[kind]):
        yield make(np.random.default_rng([seed, index, *kind.encode()]))
