"""The samplers that jaxrs is timed against, each set up as its documentation advises."""

import functools
import math
from collections.abc import Callable

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import sampling

NUTS_STEPS = 100_000


def tuned_nuts(key: jax.Array, logdensity: Callable, dim: int) -> Callable[[jax.Array], jax.Array]:
    """Run window adaptation, and return a function from a key to one chain's positions."""
    warmup = blackjax.window_adaptation(blackjax.nuts, logdensity)
    (start, parameters), _ = warmup.run(key, jnp.ones(dim), num_steps=1000)

    @jax.jit
    def chain(start: object, parameters: dict, key: jax.Array) -> jax.Array:
        def advance(state: object, key: jax.Array) -> tuple[object, jax.Array]:
            state, _ = blackjax.nuts(logdensity, **parameters).step(key, state)
            return state, state.position

        return jax.lax.scan(advance, start, jax.random.split(key, NUTS_STEPS))[1]

    return functools.partial(chain, start, parameters)


def effective_draws(positions: jax.Array) -> float:
    """The least over the coordinates. A chain that stays in one mode is not marked down."""
    return float(blackjax.diagnostics.effective_sample_size(positions[None]).min())


def polynomial_inverse(logdensity: Callable, domain: tuple, centre: float) -> Callable:
    """SciPy's NumericalInversePolynomial, as a function from n to draws."""
    compiled = jax.jit(logdensity)

    class Density:
        def pdf(self, x: float) -> float:
            return math.exp(float(compiled(x)) - float(compiled(centre)))

    rng = np.random.default_rng(0)
    with jax.enable_x64(True):  # float32 noise would bloat its table and slow it down
        return sampling.NumericalInversePolynomial(
            Density(), domain=domain, center=centre, random_state=rng
        ).rvs


def gamma_by_tdr(shapes: np.ndarray) -> np.ndarray:
    """One draw for each shape above 1, each from its own TransformedDensityRejection."""

    class Gamma:
        def __init__(self, shape: float) -> None:
            self.mode = shape - 1

        def pdf(self, x: float) -> float:
            return math.exp(self.mode * (math.log(x / self.mode) + 1) - x) if x > 0 else 0.0

        def dpdf(self, x: float) -> float:
            return self.pdf(x) * (self.mode / x - 1) if x > 0 else 0.0

    rng = np.random.default_rng(0)
    build = functools.partial(sampling.TransformedDensityRejection, domain=(0, np.inf))
    return np.array([build(Gamma(a), mode=a - 1, random_state=rng).rvs() for a in shapes.tolist()])
