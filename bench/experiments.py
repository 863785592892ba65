"""The papers' experiments: the targets, the methods that apply, and the published figures."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrs
from jaxrs import densities, diagnostics

SEEDS = 10
_SIZE = 100_000
_MODE, _VARIANCE = 0.2423914, 0.004079805  # of the Gaussian envelope in the ARS slides

METHODS = {
    "ERS": jaxrs.ERS(),
    "ERS.paper": jaxrs.ERS.paper(),
    "SRS": jaxrs.SRS(),
    "PRS": jaxrs.PRS(),
    "PRS, localised": jaxrs.PRS(localise=True),
    "EPRS": jaxrs.EPRS(),
    "NNARS": jaxrs.NNARS(),
    "OSStar": jaxrs.OSStar(),
    "AStar": jaxrs.AStar(),
    "InverseCDF": jaxrs.InverseCDF(),
    "ARS": jaxrs.ARS(),
    "ARS, no squeeze": jaxrs.ARS(squeeze=False),
    "ARS, four knots": jaxrs.ARS(knots=(0.15, 0.2, 0.28, 0.32), squeeze=False),
    "ARS, three knots": jaxrs.ARS(knots=(0.1, 0.2, 0.3), squeeze=False),
    "SRS, Gaussian envelope": jaxrs.SRS(
        proposal_sample_fn=lambda key: _MODE + _VARIANCE**0.5 * jax.random.normal(key),
        proposal_logdensity_fn=lambda y: jax.scipy.stats.norm.logpdf(y, _MODE, _VARIANCE**0.5),
    ),
}
_GENERAL = ("ERS", "ERS.paper", "SRS", "PRS", "NNARS", "OSStar", "AStar")


@dataclasses.dataclass(frozen=True)
class Target:
    name: str
    heading: str  # of its column
    setting: float  # a, or the dimension
    logdensity: Callable
    problem: dict  # keywords of `jaxrs.sample`
    methods: tuple[str, ...]
    published: dict[str, float]  # acceptance, in percent
    box: dict = dataclasses.field(default_factory=dict)  # for methods that need a bounded domain
    to_uniform: Callable | None = None  # without it, draws are tested against quadrature
    size: int = _SIZE
    exact: Callable | None = None  # (generator, n) to draws made another way, above 2-D

    @property
    def dim(self) -> int:
        return self.problem.get("dim", 1)

    def seeds(self, method: str) -> int:
        """Fewer for the dear rows, so that all of them take about half an hour on one core."""
        if method == "ERS.paper":
            return 3 if self.dim <= 2 else 1
        if method == "OSStar" and self.dim > 4:
            return 1
        cheap = method == "SRS" or (self.dim <= 2 and self.size <= _SIZE)
        return SEEDS if cheap else 3

    def pvalue(self, samples: np.ndarray) -> float:
        if self.to_uniform is None:
            problem = {key: value for key, value in self.problem.items() if key != "dim"}
            return diagnostics.quadrature_test(samples, self.logdensity, **problem).pvalue
        columns = self.to_uniform(samples.astype(float).reshape(len(samples), -1)).T
        return min(1, len(columns) * min(stats.kstest(u, "uniform").pvalue for u in columns))

    def cramer_pvalue(self, samples: np.ndarray) -> float:
        """One test's p-value cannot go under 1e-3, so three on separate draws are combined."""
        rng, pvalues = np.random.default_rng(0), []
        for index, part in enumerate(np.array_split(samples, 3)):
            reference = self.exact(rng, min(len(part), 1000))
            pvalues.append(diagnostics.cramer_test(jax.random.key(index), part, reference).pvalue)
        return stats.combine_pvalues(pvalues).pvalue


def _shape(dim: int) -> dict:
    """Every 1-D target takes a scalar, so that they all share a method's compiled code."""
    return {"dim": dim} if dim > 1 else {}


def peakiness() -> Iterator[Target]:
    grid = np.linspace(0, 20, 20_001)
    for a in (1, 2, 5, 10, 15, 20):
        # The papers do not say where they cut the tail. This cut leaves out 1e-6 of the mass.
        mass = np.cumsum(np.exp(-grid - a * np.log1p(grid)))
        box = {"upper": grid[np.searchsorted(mass, mass[-1] * (1 - 1e-6))]}
        published = {"ERS.paper": 75.7, "PRS": 2.0, "NNARS": 0.2} if a == 20 else {}
        yield Target(
            f"peakiness-{a}",
            f"a = {a}",
            a,
            densities.peakiness,
            {"lower": 0, "args": (float(a),)},
            (*_GENERAL, "EPRS", "InverseCDF"),
            published,
            box,
        )


def long_peakiness() -> Iterator[Target]:
    changes = {"methods": ("SRS", "PRS"), "published": {}, "size": 10**6}
    for target in list(peakiness())[1:]:
        yield dataclasses.replace(target, name=f"long-{target.name}", **changes)


def sine() -> Iterator[Target]:
    def to_uniform(x: np.ndarray) -> np.ndarray:
        return x - np.sin(4 * np.pi * x) / (4 * np.pi)

    def exact(rng: np.random.Generator, n: int, dim: int) -> np.ndarray:
        grid = np.linspace(0, 1, 10_001)
        return np.interp(rng.random((n, dim)), to_uniform(grid), grid)

    for dim in range(1, 8):
        # A* searches box by box for each draw, which is out of reach above three dimensions.
        methods = _GENERAL if dim <= 3 else _GENERAL[:-1]
        yield Target(
            f"sine-{dim}d",
            f"{dim}-D",
            dim,
            densities.sine,
            {"lower": 0, "upper": 1, **_shape(dim)},
            methods,
            {"AStar": 76.1} if dim == 2 else {},
            to_uniform=to_uniform,
            exact=functools.partial(exact, dim=dim) if dim > 2 else None,
        )


def long_sine() -> Iterator[Target]:
    changes = {"methods": ("SRS", "PRS", "NNARS"), "published": {"SRS": 25.0, "PRS": 66.4}}
    changes |= {"heading": "2-D, 10^6 evaluations", "size": 10**6}
    yield dataclasses.replace(list(sine())[1], name="long-sine-2d", **changes)


def clutter() -> Iterator[Target]:
    published = {
        1: {"ERS.paper": 95.0, "PRS": 79.5, "AStar": 89.4, "SRS": 17.6},
        2: {"ERS.paper": 92.4, "PRS": 51.0, "AStar": 56.1, "SRS": 0.002},
    }
    for dim, figures in published.items():
        yield Target(
            f"clutter-{dim}d",
            f"clutter, {dim}-D",
            dim,
            densities.clutter,
            _shape(dim),
            (*_GENERAL, "PRS, localised", "EPRS", *["InverseCDF"] * (dim == 1)),
            figures,
            {"lower": -6, "upper": 5},
        )


def poisson() -> Iterator[Target]:
    """The slides give no data. These have the mode, and the curvature at 0, of their envelope."""
    x = stats.gamma(2).ppf((np.arange(100) + 0.5) / 100)
    x /= np.sqrt(_VARIANCE * (x**2).sum())
    counts = np.diff(np.round(np.cumsum(np.exp(_MODE * x))), prepend=0)

    def logdensity(y: jax.Array) -> jax.Array:
        return (y * counts * x - jnp.exp(y * x)).sum()

    slides = ("ARS, no squeeze", "ARS, four knots", "ARS, three knots", "SRS, Gaussian envelope")
    yield Target(
        "poisson",
        "Poisson",
        1,
        logdensity,
        {"lower": 0},
        (*_GENERAL, "EPRS", "InverseCDF", "ARS", *slides),
        {"ARS, four knots": 91.0, "SRS, Gaussian envelope": 89.0},
        {"upper": 0.5},
    )


def ball() -> Iterator[Target]:
    def logdensity(x: jax.Array) -> jax.Array:
        return jnp.where((x**2).sum() <= 1, 0.0, -jnp.inf)

    def to_uniform(x: np.ndarray, dim: int) -> np.ndarray:
        margin = stats.beta((dim + 1) / 2, (dim + 1) / 2, -1, 2)
        return np.c_[np.linalg.norm(x, axis=1) ** dim, margin.cdf(x)]

    def exact(rng: np.random.Generator, n: int, dim: int) -> np.ndarray:
        z = rng.normal(size=(n, dim))
        return z / np.linalg.norm(z, axis=1, keepdims=True) * rng.random((n, 1)) ** (1 / dim)

    for dim in (2, 4, 6, 8):
        # The lecture's figure is the ratio of volumes. The other methods need a smooth density.
        published = {"SRS": 100 * (math.pi / 4) ** (dim / 2) / math.gamma(dim / 2 + 1)}
        methods = ("ERS", "SRS", "OSStar", *["AStar"] * (dim == 2))
        yield Target(
            f"ball-{dim}d",
            f"{dim}-D",
            dim,
            logdensity,
            {"lower": -1, "upper": 1, "dim": dim},
            methods,
            published,
            to_uniform=functools.partial(to_uniform, dim=dim),
            exact=functools.partial(exact, dim=dim) if dim > 2 else None,
        )


EXPERIMENTS = {
    make.__name__: make
    for make in (peakiness, long_peakiness, sine, long_sine, clutter, poisson, ball)
}
