"""Posteriors of 4 to 30 parameters, on data simulated from each model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm
from scipy import special


@dataclasses.dataclass(frozen=True)
class Model:
    """Each parameter has a normal prior: on its log, where it is `positive`."""

    name: str
    log_likelihood: Callable[[Array], Array]
    centre: np.ndarray
    spread: np.ndarray
    positive: np.ndarray

    @property
    def dim(self) -> int:
        return len(self.centre)

    @property
    def lower(self) -> np.ndarray:
        return np.where(self.positive, 0.0, -np.inf)

    def logdensity(self, x: Array) -> Array:
        logs = jnp.log(jnp.where(self.positive, x, 1.0))
        prior = norm.logpdf(jnp.where(self.positive, logs, x), self.centre, self.spread) - logs
        return prior.sum() + self.log_likelihood(x)

    def unconstrained(self, y: Array) -> Array:
        """The log density with each positive parameter replaced by its log, as NUTS wants it."""
        x = jnp.where(self.positive, jnp.exp(y * self.positive), y)
        return norm.logpdf(y, self.centre, self.spread).sum() + self.log_likelihood(x)


def _model(name: str, log_likelihood: Any, *priors: tuple[int, float, float, bool]) -> Model:
    """Each prior is a count of parameters, their centre and spread, and if they are positive."""
    counts, *columns = zip(*priors, strict=True)
    return Model(name, log_likelihood, *(np.repeat(column, counts) for column in columns))


def arma() -> Model:
    """A series of 200 values, each of which recalls the last value and the last shock."""
    shocks, series = 0.5 * np.random.default_rng(1).normal(size=201), [0.0]
    for t in range(200):
        series.append(0.2 + 0.8 * series[-1] + 0.3 * shocks[t] + shocks[t + 1])
    pairs = np.c_[series[:-1], series[1:]]

    def log_likelihood(x: Array) -> Array:
        def advance(shock: Array, pair: Array) -> tuple[Array, Array]:
            shock = pair[1] - x[0] - x[1] * pair[0] - x[2] * shock
            return shock, shock

        found = norm.logpdf(lax.scan(advance, jnp.zeros_like(x[0]), pairs)[1], 0, x[3]).sum()
        return jnp.where(jnp.isnan(found), -jnp.inf, found)

    return _model("ARMA(1, 1)", log_likelihood, (3, 0, 1, False), (1, 0, 1, True))


def two_groups() -> Model:
    """A mixture of two normals. Its labels can be swapped, so it has two modes."""
    rng = np.random.default_rng(2)
    data = np.r_[rng.normal(-1.5, 0.7, 120), rng.normal(2, 1, 80)]

    def log_likelihood(x: Array) -> Array:
        first = jax.nn.log_sigmoid(x[2]) + norm.logpdf(data, x[0], x[3])
        return jnp.logaddexp(first, jax.nn.log_sigmoid(-x[2]) + norm.logpdf(data, x[1], x[4])).sum()

    return _model("mixture", log_likelihood, (2, 0, 3, False), (1, 0, 1, False), (2, 0, 1, True))


def predators() -> Model:
    """The Lotka-Volterra equations, seen with noise at 20 times."""

    def log_counts(x: Any) -> Array:
        def slope(z: Array) -> Array:
            return jnp.stack([x[0] - x[1] * jnp.exp(z[1]), x[3] * jnp.exp(z[0]) - x[2]])

        def advance(z: Array, _: None, h: float = 0.25) -> tuple[Array, Array]:
            z = z + h * slope(z + h / 2 * slope(z))
            return z, z

        return lax.scan(advance, jnp.log(jnp.asarray(x[4:6])), length=80)[1][3::4]

    truth = np.asarray(log_counts(np.array([0.55, 0.028, 0.8, 0.024, 33.0, 6.0])))
    seen = truth + 0.25 * np.random.default_rng(3).normal(size=truth.shape)

    def log_likelihood(x: Array) -> Array:
        found = norm.logpdf(seen, log_counts(x), x[6:]).sum()
        return jnp.where(jnp.isnan(found), -jnp.inf, found)

    rates = [(1, -0.3, 0.5, True), (1, -3.3, 0.7, True)] * 2
    return _model("ODE", log_likelihood, *rates, (2, 2.3, 1, True), (2, -1, 1, True))


def clinics() -> Model:
    """Success rates at ten clinics, partly pooled, and written non-centred."""
    rng = np.random.default_rng(4)
    patients = rng.integers(10, 40, 10)
    cured = rng.binomial(patients, special.expit(rng.normal(-0.5, 0.4, 10)))

    def log_likelihood(x: Array) -> Array:
        logits = x[10] + x[11] * x[:10]
        return (cured * logits - patients * jax.nn.softplus(logits)).sum()

    priors = (10, 0, 1, False), (1, 0, 2, False), (1, -1, 0.7, True)
    return _model("hierarchy", log_likelihood, *priors)


def _design(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """An intercept and correlated predictors."""
    mixing = np.eye(columns - 1) + rng.normal(size=(columns - 1,) * 2) / columns**0.5
    return np.c_[np.ones(rows), rng.normal(size=(rows, columns - 1)) @ mixing]


def logistic() -> Model:
    rng = np.random.default_rng(5)
    design = _design(rng, 300, 16)
    signs = np.where(rng.random(300) < special.expit(design @ rng.normal(0, 0.4, 16)), 1.0, -1.0)

    def log_likelihood(x: Array) -> Array:
        return jax.nn.log_sigmoid(signs * (design @ x)).sum()

    return _model("logistic", log_likelihood, (16, 0, 2, False))


def poisson() -> Model:
    rng = np.random.default_rng(6)
    design = _design(rng, 400, 30)
    counts = rng.poisson(np.exp(1 + design @ rng.normal(0, 0.1, 30)))
    constant = special.gammaln(counts + 1).sum()

    def log_likelihood(x: Array) -> Array:
        log_rates = design @ x
        return (counts * log_rates - jnp.exp(log_rates)).sum() - constant

    return _model("Poisson", log_likelihood, (30, 0, 1, False))


MODELS = {f.__name__: f for f in (arma, two_groups, predators, clinics, logistic, poisson)}
