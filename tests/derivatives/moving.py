"""Densities with an edge, a jump or a kink that depends on `t`, and their exact integrals."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as jstats
from scipy import optimize, special, stats

STEP = 1e-6


class Case(NamedTuple):
    logdensity: Callable
    integral: Callable  # up to x, unnormalised
    at: float = 1.3
    lower: float = -np.inf
    upper: float = np.inf

    def total(self, t):
        return self.integral(min(self.upper, 1e30), t)

    def cdf(self, x, t):
        return np.vectorize(self.integral, [float])(x, t) / self.total(t)

    def ppf(self, levels):
        ends = max(self.lower, -1e3), min(self.upper, 1e3)
        return np.array(
            [optimize.brentq(lambda x, q=q: self.cdf(x, self.at) - q, *ends) for q in levels]
        )

    def evidence_slope(self):
        return np.log(self.total(self.at + STEP) / self.total(self.at - STEP)) / (2 * STEP)

    def cdf_slope(self, x):
        return (self.cdf(x, self.at + STEP / 100) - self.cdf(x, self.at - STEP / 100)) * 50 / STEP

    def draw_slope(self, x):
        rise = self.cdf(x + STEP / 100, self.at) - self.cdf(x - STEP / 100, self.at)
        return -self.cdf_slope(x) / (rise * 50 / STEP)


def stairs(edges, heights):
    """The integral of a density that is level between edges."""

    def integral(x, t):
        places = np.array(edges(t), float)
        return np.interp(x, places, np.r_[0, np.cumsum(np.diff(places) * heights(t))])

    return integral


def step(logdensity):
    """On [0, 3], 1 below t and e above."""
    return Case(logdensity, stairs(lambda t: [0, t, 3], lambda t: [1, np.e]), lower=0, upper=3)


def shifted(name, *shapes):
    ours, theirs = getattr(jstats, name), getattr(stats, name)
    return Case(
        lambda x, t: ours.logpdf(x, *shapes, loc=t), lambda x, t: theirs.cdf(x, *shapes, loc=t)
    )


def gamma(shape):
    def logdensity(x, t):
        return (shape - 1) * jnp.log(x - t) - (x - t)

    return Case(logdensity, lambda x, t: special.gammainc(shape, max(x - t, 0)))


def ramp(x, t):
    return max(min(x, t), 0) ** 2 / 2 + t * max(x - t, 0)


CASES = {
    "where": Case(
        lambda x, t: jnp.where(x < t, -x, -jnp.inf), lambda x, t: -np.expm1(-min(x, t)), lower=0
    ),
    "penalty": Case(
        lambda x, t: jnp.where(x < t, -x, -1e30), lambda x, t: -np.expm1(-min(x, t)), lower=0
    ),
    "log of a test": Case(
        lambda x, t: jnp.log(x * x < t), stairs(lambda t: [-(t**0.5), t**0.5], lambda t: 1)
    ),
    "sign": step(lambda x, t: (1 + jnp.sign(x - t)) / 2),
    "heaviside": step(lambda x, t: jnp.heaviside(x - t, 0.5)),
    "cond": step(lambda x, t: jax.lax.cond(x < t, lambda: 0.0, lambda: 1.0)),
    "argmax": step(lambda x, t: 1.0 * jnp.stack([t, x]).argmax()),
    "ratio to abs": step(lambda x, t: (1 + (x - t) / abs(x - t)) / 2),
    "signbit": step(lambda x, t: 1.0 - jnp.signbit(x - t)),
    "equal to a max": step(lambda x, t: 1.0 * (jnp.maximum(x, t) == x)),
    "not a number": step(lambda x, t: 1.0 * jnp.isnan(jnp.sqrt(t - x))),
    "searchsorted": Case(
        lambda x, t: jnp.log(jnp.array([1.0, 5, 2]))[
            jnp.searchsorted(jnp.stack([t / 2, 2 * t]), x)
        ],
        stairs(lambda t: [0, t / 2, 2 * t, 3], lambda t: [1, 5, 2]),
        lower=0,
        upper=3,
    ),
    "floor": Case(
        lambda x, t: -jnp.floor(x / t),
        stairs(lambda t: t * np.arange(61), lambda t: np.exp(-np.arange(60))),
        lower=0,
    ),
    "remainder": Case(
        lambda x, t: jnp.log((x + t) % 1),
        lambda x, t: ((x + t) // 1 + ((x + t) % 1) ** 2 - t // 1 - (t % 1) ** 2) / 2,
        lower=0,
        upper=2.5,
    ),
    "truncation": Case(
        lambda x, t: 1.0 * (x * t).astype(int),
        stairs(lambda t: [0, 1 / t, 2 / t, 2], lambda t: np.exp([0, 1, 2])),
        lower=0,
        upper=2,
    ),
    "nan edge": gamma(1.2),
    "pole": gamma(0.5),
    "pole at zero": gamma(0.4)._replace(at=0.0),
    "smooth edge": gamma(4.0),
    "two poles": shifted("beta", 0.6, 0.7),
    "gamma": shifted("gamma", 1.2),
    "exponential": shifted("expon"),
    "uniform": shifted("uniform"),
    "pareto": shifted("pareto", 3.0),
    "truncated normal": shifted("truncnorm", -1.0, 2.0),
    "from zero": shifted("expon")._replace(at=0.0),
    "far away": shifted("expon")._replace(at=300.0),
    "root": Case(
        lambda x, t: jnp.log(t * t - x * x) / 2,
        lambda x, t: t * t * stats.semicircular.cdf(x / t),
    ),
    "kink": shifted("laplace"),
    "clip": Case(lambda x, t: jnp.log(jnp.clip(x, 0, t)), ramp, lower=-1, upper=3),
    "scale": Case(
        lambda x, t: jstats.gamma.logpdf(x, 0.7, scale=t),
        lambda x, t: stats.gamma.cdf(x, 0.7, 0, t),
    ),
    "still jump": Case(
        lambda x, t: jnp.where(x < 1, jnp.log(t), 0.0),
        stairs(lambda t: [0, 1, 3], lambda t: [t, 1]),
        lower=0,
        upper=3,
    ),
}
