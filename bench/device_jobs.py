"""The jobs that `bench.device` times: for each, a call of jaxrs, its peers, and a check of draws.

Only jaxrs's own dependencies and NumPyro are needed.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import jaxrs
from jaxrs import densities, diagnostics

WARM_UP = 300  # steps of NUTS's adaptation
_CHECKED = 100_000  # draws of a longer run, taken evenly from all of it


class Sizes(NamedTuple):
    clutter_draws: int
    fitted_draws: int
    data_sets: int
    rows: int


ACCELERATOR = Sizes(clutter_draws=100_000, fitted_draws=10**8, data_sets=10_000, rows=100_000)
CPU = Sizes(clutter_draws=100_000, fitted_draws=10**7, data_sets=256, rows=10_000)
TINY = Sizes(clutter_draws=2000, fitted_draws=2**14, data_sets=4, rows=200)


class Peer(NamedTuple):
    name: str
    run: Callable[[Array], Any]
    # From its output, the factor on its time for the same number of effective draws as ours.
    scale: Callable[[Any], float] = lambda output: 1.0


class Job(NamedTuple):
    work: str
    amount: int  # that its time is about proportional to
    run: Callable[[Array], jaxrs.Result]
    pvalue: Callable[[np.ndarray], float]  # of the hypothesis that these draws are right
    peers: tuple[Peer, ...]


def _uniform_pvalue(u: np.ndarray) -> float:
    """Kolmogorov-Smirnov on each column, with Bonferroni's correction."""
    u = u.reshape(len(u), -1)
    return min(1.0, u.shape[1] * float(stats.ks_1samp(u, stats.uniform.cdf).pvalue.min()))


def _thinned(x: np.ndarray) -> np.ndarray:
    return x[:: max(len(x) // _CHECKED, 1)].astype(float)


def _nuts(logdensity: Callable, dim: int, steps: int) -> Callable[..., Array]:
    """`chain(key, *data)` gives the positions of NumPyro's NUTS, with a dense metric."""
    from numpyro.infer.hmc import hmc

    def chain(key: Array, *data: Array) -> Array:
        init, advance = hmc(lambda x: -logdensity(x, *data), algo="NUTS")
        start = init(jnp.zeros(dim), WARM_UP, dense_mass=True, rng_key=key)

        def step(state: Any, _: None) -> tuple[Any, Array]:
            state = advance(state)
            return state, state.z

        return jax.lax.scan(step, start, length=WARM_UP + steps)[1][WARM_UP:]

    return chain


def _to_effective_draws(chains: Array, wanted: int) -> float:
    """The factor on a run's length that gives `wanted` effective draws in its median chain."""
    from numpyro.diagnostics import effective_sample_size

    chains = np.asarray(chains, float).reshape(-1, *chains.shape[-2:])[:32]
    effective = np.nanmedian([effective_sample_size(chain[None]).min() for chain in chains])
    steps = chains.shape[1]
    return float((WARM_UP + steps * wanted / effective) / (WARM_UP + steps))


def clutter(sizes: Sizes, paper: bool = False) -> Job:
    """The timing job of the ERS paper, set-up included. Its peer is the paper's own rival."""
    n, name = sizes.clutter_draws, "ERS.paper()" if paper else "ERS()"

    def by(method: Any) -> Callable[[Array], jaxrs.Result]:
        return lambda key: jaxrs.sample(key, densities.clutter, n, method=method)

    def pvalue(x: np.ndarray) -> float:
        return diagnostics.quadrature_test(x, densities.clutter).pvalue

    method = jaxrs.ERS.paper() if paper else jaxrs.ERS()
    return Job(f"clutter, {name}", n, by(method), pvalue, (Peer("OSStar", by(jaxrs.OSStar())),))


def fitted(sizes: Sizes, dim: int) -> Job:
    """Draws of independent gamma(3) coordinates, from a sampler that was fitted beforehand."""
    n = sizes.fitted_draws

    def logdensity(x: Array) -> Array:
        return jnp.sum(2 * jnp.log(x) - x)

    @functools.cache
    def sampler() -> jaxrs.Sampler:
        return jaxrs.fit(jax.random.key(0), logdensity, lower=0, dim=dim)

    @jax.jit
    def floor(key: Array) -> Array:
        """Random bits, one evaluation and one write for each draw."""
        u = jax.random.uniform(key, (dim + 1, n))
        return jnp.where(jax.vmap(logdensity, 1)(u[1:]) < u[0], u[1:], -u[1:]).T

    # In parts, because the rejection loop of `jax.random.gamma` keeps several arrays of its size.
    parts = math.ceil(n / 10**7)
    part = functools.partial(jax.random.gamma, a=3.0, shape=(n // parts, dim))
    gamma = jax.jit(lambda key: jax.lax.map(part, jax.random.split(key, parts)))
    return Job(
        f"fitted {dim}-D gamma",
        n,
        lambda key: jaxrs.draw(key, sampler(), n),
        lambda x: _uniform_pvalue(stats.gamma(3).cdf(_thinned(x))),
        (Peer("the floor", floor), Peer("jax.random.gamma", gamma)),
    )


def many(sizes: Sizes) -> Job:
    """For each data set, a quadratic with unknown noise. The posterior is known in closed form."""
    count, n, rows, rng = sizes.data_sets, 1000, 40, np.random.default_rng(0)
    design = np.float32(rng.uniform(-1, 1, (count, rows, 1)) ** np.arange(3))
    y = (design @ rng.normal(size=(count, 3, 1)))[..., 0] + rng.normal(size=(count, rows))
    data = jax.device_put((design, np.float32(y)))

    def logdensity(x: Array, design: Array, y: Array) -> Array:
        """Flat priors on the three coefficients and on the log of the noise."""
        return -jnp.sum((y - design @ x[:3]) ** 2) * jnp.exp(-2 * x[3]) / 2 - rows * x[3]

    def pvalue(x: np.ndarray) -> float:
        x, basis = x[:, :: max(count * n // _CHECKED, 1)].astype(float), design.astype(float)
        precision = basis.mT @ basis
        best = np.linalg.solve(precision, basis.mT @ y[..., None])
        least = ((y - (basis @ best)[..., 0]) ** 2).sum(1)[:, None, None]
        z = (x[..., :3] - best.mT) @ np.linalg.cholesky(precision) * np.exp(-x[..., 3:])
        noise = stats.chi2.sf(least * np.exp(-2 * x[..., 3:]), rows - 3)
        return _uniform_pvalue(np.concatenate([special.ndtr(z), noise], 2).reshape(-1, 4))

    chains = jax.jit(jax.vmap(_nuts(logdensity, 4, n)))
    nuts = Peer(
        "vmapped NUTS",
        lambda key: chains(jax.random.split(key, count), *data),
        functools.partial(_to_effective_draws, wanted=n),
    )
    return Job(
        "sample_many, 1,000 draws each",
        count,
        lambda key: jaxrs.sample_many(key, logdensity, n, dim=4, args=data),
        pvalue,
        (nuts,),
    )


def regression(sizes: Sizes) -> Job:
    """10,000 draws of eight logistic coefficients. NUTS makes 1,000, and is scaled up."""
    rows, dim, n, rng = sizes.rows, 8, 10_000, np.random.default_rng(0)
    design = rng.normal(size=(rows, dim))
    chance = special.expit(design @ rng.normal(size=dim) / 3)
    signed = np.float32(design * np.where(rng.random(rows) < chance, 1, -1)[:, None])
    data = jax.device_put(signed)

    def logdensity(w: Array, signed: Array) -> Array:
        # Adding log 2 to each row keeps the sum small enough for float32.
        return jnp.sum(jax.nn.log_sigmoid(signed @ w) + math.log(2)) - w @ w / 2

    def pvalue(w: np.ndarray) -> float:
        """Stein's identities: the gradient has mean 0, and its product with w - mean has -1."""
        w, x = w[:: len(w) // 2000].astype(float), signed.astype(float)
        parts = np.array_split(w, len(w) // 100)
        score = np.concatenate([special.expit(-part @ x.T) @ x - part for part in parts])
        zeros = np.c_[score, score * (w - w.mean(0)) + 1]
        return min(1.0, zeros.shape[1] * float(stats.ttest_1samp(zeros, 0).pvalue.min()))

    chain = jax.jit(_nuts(logdensity, dim, 1000))
    nuts = Peer(
        "NUTS", lambda key: chain(key, data), functools.partial(_to_effective_draws, wanted=n)
    )
    return Job(
        "logistic regression, 10,000 draws",
        rows,
        lambda key: jaxrs.sample(key, logdensity, n, dim=dim, args=(data,)),
        pvalue,
        (nuts,),
    )


# Each has the unit of its `amount`.
JOBS: dict[str, tuple[Callable[[Sizes], Job], str]] = {
    "clutter": (clutter, "draws"),
    "paper": (functools.partial(clutter, paper=True), "draws"),
    "fitted-1d": (functools.partial(fitted, dim=1), "draws"),
    "fitted-2d": (functools.partial(fitted, dim=2), "draws"),
    "many": (many, "data sets"),
    "regression": (regression, "rows"),
}
