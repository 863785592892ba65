"""Targets with known answers. Those of one dimension share a function, and so one compile."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxrs
from jaxrs import Status, densities
from tests.checks import assert_evidence, assert_follows, grid_cdf

N = 100_000
LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)


@dataclasses.dataclass(frozen=True)
class Case:
    logdensity: Callable
    answer: Callable | Status  # a map to independent uniforms, or how the run must fail
    lower: object = -np.inf
    upper: object = np.inf
    rate: float = 0.0  # the least that the default method may reach
    log_evidence: float | None = None

    def verify(self, result):
        x = np.asarray(result.samples)
        assert (x >= np.asarray(self.lower, x.dtype)).all()
        assert (x <= np.asarray(self.upper, x.dtype)).all()
        assert_follows(x, self.answer)
        if self.log_evidence is not None and result.guarantee != "approximate":
            assert_evidence(result, self.log_evidence)


class Zoo:
    """Cases behind one log density, which takes a case's number as its argument."""

    def __init__(self, dim, *groups):
        self.dim, self.cases = dim, {name: case for group in groups for name, case in group.items()}
        functions = [case.logdensity for case in self.cases.values()]
        self.logdensity = lambda x, which: jax.lax.switch(which, functions, x)

    def problem(self, name):
        case, which = self.cases[name], list(self.cases).index(name)
        return {"lower": case.lower, "upper": case.upper, "dim": self.dim, "args": (which,)}

    def sample(self, name, n=N, seed=0, **options):
        key = jax.random.key(seed)
        return jaxrs.sample(key, self.logdensity, n, **self.problem(name), **options)


def unread(logdensity):
    """The same density, in code whose terms cannot be read, so that the search gets no help."""
    return lambda x, *args: jax.lax.map(lambda x: logdensity(x, *args), x[None])[0]


def mixture(*parts):
    return lambda x: sum(weight * distribution.cdf(x) for weight, distribution in parts)


def log_normal(x, mean, scale, weight=1.0):
    return np.log(weight / scale).item() - LOG_SQRT_2PI.item() - ((x - mean) / scale) ** 2 / 2


def sine_cdf(x):
    return x - np.sin(4 * np.pi * x) / (4 * np.pi)


def clutter_cdf():
    data = np.r_[np.linspace(-5, -3, 10), np.linspace(2, 4, 10)]

    def logpdf(x):
        terms = np.logaddexp(stats.norm.logpdf(data, x[:, None]), stats.norm.logpdf(data, 0, 100))
        return stats.norm.logpdf(x, 0, 2) + terms.sum(1)

    return grid_cdf(logpdf, np.linspace(-8, 8, 40_001))


def peakiness_cdf(a):
    return grid_cdf(lambda x: -x - a * np.log1p(x), np.r_[0, np.geomspace(1e-7, 40, 50_000)])


LOG_CONCAVE = {
    "normal": Case(lambda x: -(x**2) / 2, stats.norm.cdf, rate=0.9, log_evidence=LOG_SQRT_2PI),
    "far tail": Case(lambda x: -(x**2) / 2, stats.truncnorm(-np.inf, -9).cdf, upper=-9, rate=0.8),
    "huge values": Case(lambda x: 900 * x - jnp.exp(x), stats.loggamma(900).cdf, rate=0.8),
    "far and narrow": Case(
        lambda x: log_normal(x, -3e4, 9.0), stats.norm(-3e4, 9).cdf, rate=0.8, log_evidence=0
    ),
    "tiny": Case(lambda x: -x / 1e-9, stats.expon(0, 1e-9).cdf, 0, rate=0.8),
    "vast": Case(
        lambda x: log_normal(x, 1e12, 3e11), stats.norm(1e12, 3e11).cdf, rate=0.8, log_evidence=0
    ),
    "kink": Case(lambda x: -abs(x - 2), stats.laplace(2).cdf, rate=0.8, log_evidence=np.log(2)),
    "flat": Case(lambda x: 0 * x, stats.uniform(2, 3).cdf, 2, 5, 0.9, np.log(3)),
    "zero at both ends": Case(
        lambda x: 2 * jnp.log(x) + 4 * jnp.log1p(-x),
        stats.beta(3, 5).cdf,
        0,
        1,
        0.8,
        special.betaln(3, 5),
    ),
    "cut out": Case(lambda x: jnp.where(x > 1, -x, -jnp.inf), stats.expon(1).cdf, rate=0.6),
}

HARD = {
    "clutter": Case(densities.clutter, clutter_cdf(), rate=0.955),
    "peakiness": Case(lambda x: densities.peakiness(x, 20), peakiness_cdf(20), 0, rate=0.9),
    "sine": Case(densities.sine, sine_cdf, 0, 1, 0.93, 0),
    "cauchy": Case(
        lambda x: -jnp.log1p(x**2), stats.cauchy.cdf, rate=0.7, log_evidence=np.log(np.pi)
    ),
    "half a degree": Case(lambda x: -0.75 * jnp.log1p(2 * x**2), stats.t(0.5).cdf, rate=0.4),
    "pole below": Case(
        lambda x: -0.75 * jnp.log(x) - x,
        stats.gamma(0.25).cdf,
        0,
        rate=0.5,
        log_evidence=special.gammaln(0.25),
    ),
    "pole above": Case(lambda x: -0.5 * jnp.log(-x), lambda x: 1 - (-x) ** 0.5, -1, 0, 0.5),
    "distant minor mode": Case(
        lambda x: jnp.logaddexp(log_normal(x, -5, 1, 0.97), log_normal(x, 90, 2, 0.03)),
        mixture((0.97, stats.norm(-5)), (0.03, stats.norm(90, 2))),
        rate=0.8,
        log_evidence=0,
    ),
    "spike on flat": Case(
        lambda x: jnp.logaddexp(0.0, log_normal(x, 0.62, 2e-4)),
        mixture((0.5, stats.uniform()), (0.5, stats.norm(0.62, 2e-4))),
        0,
        1,
        0.5,
        np.log(2),
    ),
    "step": Case(
        lambda x: jnp.where((x >= 0.4) & (x < 0.41), jnp.log(101.0), 0.0),
        mixture((0.5, stats.uniform()), (0.5, stats.uniform(0.4, 0.01))),
        0,
        1,
        0.5,
    ),
    "gap": Case(
        lambda x: jnp.where((abs(x) > 1) & (abs(x) < 2), 0.0, -jnp.inf),
        mixture((0.5, stats.uniform(-2, 1)), (0.5, stats.uniform(1, 1))),
        rate=0.5,
    ),
    "nan gradient": Case(
        lambda x: -jnp.where(x > 0, jnp.sqrt(x) ** 2, -x), stats.laplace.cdf, rate=0.8
    ),
}

NAN_BESIDE_MASS = {"nan": Case(lambda x: jnp.log(x) - x, stats.gamma(2).cdf, rate=0.6)}

FAILING = {
    "rising": Case(lambda x: x**2, Status.NOT_INTEGRABLE),
    "constant": Case(lambda x: 0 * x, Status.NOT_INTEGRABLE),
    "one over x, tail": Case(lambda x: -jnp.log(x), Status.NOT_INTEGRABLE, 1),
    "one over x, pole": Case(lambda x: -jnp.log(x), Status.NOT_INTEGRABLE, 0, 1),
    "steep pole above": Case(lambda x: -1.5 * jnp.log(-x) + x, Status.NOT_INTEGRABLE, upper=0),
    "pole that overflows": Case(lambda x: jnp.log(1 + x**-1.7), Status.NOT_INTEGRABLE, 0, 1),
    "empty": Case(lambda x: 0 * x - jnp.inf, Status.NO_MASS),
    "all nan": Case(lambda x: x * jnp.nan, Status.NO_MASS),
    "infinite": Case(
        lambda x: jnp.where(abs(x - 1) < 0.1, jnp.inf, -(x**2)), Status.INFINITE_DENSITY
    ),
    "large constant": Case(lambda x: -1e8 - x**2, Status.LOW_PRECISION),
    "between floats": Case(lambda x: -(((x - 1e4) / 2e-3) ** 2), Status.LOW_PRECISION),
}

LINE = Zoo(None, LOG_CONCAVE, HARD, NAN_BESIDE_MASS, FAILING)

RHO = 0.999
RING_RADIUS = grid_cdf(lambda r: np.log(r) - 8 * (r - 2) ** 2, np.linspace(1e-3, 5, 10_001))
PLANE = Zoo(
    2,
    {
        "sine": Case(densities.sine, sine_cdf, 0, 1, 0.85, 0),
        "correlated": Case(
            lambda x: -(x[0] ** 2 + (x[1] + RHO * x[0]) ** 2 / (1 - RHO**2)) / 2,
            lambda x: special.ndtr(np.c_[x[:, 0], (x[:, 1] + RHO * x[:, 0]) / (1 - RHO**2) ** 0.5]),
            -9,
            9,
            0.7,
            np.log(2 * np.pi * (1 - RHO**2) ** 0.5),
        ),
        "banana": Case(
            densities.banana,
            lambda x: special.ndtr(np.c_[x[:, 0], 2 * x[:, 1] - x[:, 0] ** 2]),
            rate=0.4,
            log_evidence=np.log(np.pi),
        ),
        "ring": Case(
            lambda x: -8 * (jnp.hypot(x[0], x[1]) - 2) ** 2,
            lambda x: np.c_[RING_RADIUS(np.hypot(*x.T)), np.arctan2(*x.T) / (2 * np.pi) + 0.5],
            rate=0.4,
        ),
        "triangle": Case(
            lambda x: jnp.where(x[1] < x[0], 0.0, -jnp.inf),
            lambda x: np.c_[x[:, 0] ** 2, x[:, 1] / x[:, 0]],
            0,
            1,
            0.45,
            np.log(0.5),
        ),
        "unlike scales": Case(
            lambda x: -x[0] / 1e-9 + log_normal(x[1], 1e12, 1e11),
            lambda x: np.c_[-np.expm1(-x[:, 0] / 1e-9), special.ndtr(x[:, 1] / 1e11 - 10)],
            [0, -np.inf],
            rate=0.6,
            log_evidence=np.log(1e-9),
        ),
        "pole and heavy tail": Case(
            lambda x: -0.5 * jnp.log(x[0]) - jnp.log1p(x[1] ** 2),
            lambda x: np.c_[x[:, 0] ** 0.5, stats.cauchy.cdf(x[:, 1])],
            [0, -np.inf],
            [1, np.inf],
            0.5,
            np.log(2 * np.pi),
        ),
        "flat along an axis": Case(lambda x: -(x[0] ** 2), Status.NOT_INTEGRABLE),
        "flat along the diagonal": Case(lambda x: -((x[0] - x[1]) ** 2), Status.NOT_INTEGRABLE),
        "only a sum is known": Case(
            lambda x: 5 * (x[0] + 3 * x[1]) - jnp.exp(x[0] + 3 * x[1]), Status.NOT_INTEGRABLE
        ),
        "improper off the axes": Case(
            lambda x: -0.9 * jnp.log1p((x**2).sum()), Status.NOT_INTEGRABLE
        ),
        "improper, and soon overflows": Case(
            lambda x: -0.45 * jnp.log1p((x**4).sum()), Status.NOT_INTEGRABLE
        ),
        "jointly heavy": Case(
            lambda x: -1.25 * jnp.log1p(2 * (x**2).sum()),
            lambda x: np.c_[
                stats.f(2, 0.5).cdf((x**2).sum(1) / 2), np.arctan2(*x.T) / (2 * np.pi) + 0.5
            ],
            rate=0.3,
            log_evidence=np.log(2 * np.pi),
        ),
        "long ridge": Case(
            lambda x: log_normal(x[0], 0, 300) + log_normal(x[1] + x[0], 1, 1),
            lambda x: special.ndtr(np.c_[x[:, 0] / 300, x.sum(1) - 1]),
            rate=0.7,
            log_evidence=0,
        ),
    },
)
