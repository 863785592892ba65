"""Unnormalised log densities, each with the SciPy distribution that it stands for."""

import jax.numpy as jnp
from jax.numpy import exp, log, log1p
from jax.scipy.special import log_ndtr
from scipy import stats

LAWS = {
    "normal": (lambda x: -(((x - 1e4) / 3) ** 2) / 2, stats.norm(1e4, 3)),
    "gamma": (lambda x: -0.9 * log(x) - x, stats.gamma(0.1)),
    "arcsine": (lambda x: -(log(x) + log1p(-x)) / 2, stats.arcsine()),
    "beta": (lambda x: 1.5 * log(x) - 0.7 * log1p(-x), stats.beta(2.5, 0.3)),
    "cauchy": (lambda x: -log1p((x + 50) ** 2), stats.cauchy(-50)),
    "t": (lambda x: -0.75 * log1p(2 * x * x), stats.t(0.5)),
    "laplace": (lambda x: -abs(x - 300.3) / 2, stats.laplace(300.3, 2)),
    "lognormal": (lambda x: -log(x) - log(x) ** 2 / 18, stats.lognorm(3)),
    "pareto": (lambda x: -1.2 * log(x), stats.pareto(0.2)),
    "levy": (lambda x: -1.5 * log(x) - 0.5 / x, stats.levy()),
    "weibull": (lambda x: -0.6 * log(x) - x**0.4, stats.weibull_min(0.4)),
    "gumbel": (lambda x: -x - exp(-x), stats.gumbel_r()),
    "logistic": (lambda x: -x - 2 * jnp.logaddexp(0, -x), stats.logistic()),
    "truncated": (lambda x: -x * x / 2, stats.truncnorm(6, 9)),
    "triangle": (lambda x: log(jnp.minimum(x / 0.3, (1 - x) / 0.7)), stats.triang(0.3)),
    "semicircle": (lambda x: (log1p(x) + log1p(-x)) / 2, stats.semicircular()),
    "double gamma": (lambda x: -0.5 * log(abs(x)) - abs(x), stats.dgamma(0.5)),
    "double weibull": (lambda x: 2 * log(abs(x - 7)) - abs(x - 7) ** 3, stats.dweibull(3, 7)),
    "inverse gauss": (lambda x: -1.5 * log(x) - (x - 2) ** 2 / (8 * x), stats.invgauss(2)),
    "f": (lambda x: 0.5 * log(x) - 4 * log1p(0.6 * x), stats.f(3, 5)),
    "skew normal": (lambda x: log_ndtr(4 * x) - x * x / 2, stats.skewnorm(4)),
    "tiny": (lambda x: -x * 1e9, stats.expon(0, 1e-9)),
    "cusp": (lambda x: -jnp.sqrt(abs(x - 2.2)), stats.gennorm(0.5, 2.2)),
    "uniform": (lambda x: 0 * x, stats.uniform(-3, 8)),
}
