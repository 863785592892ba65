"""The benchmark densities on which the papers compare samplers."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

_CLUTTER_DATA = np.concatenate([np.linspace(-5, -3, 10), np.linspace(2, 4, 10)])
_CLUTTER_PRIOR_SD = 2.0
_CLUTTER_NOISE_SD = 100.0


def clutter(x: ArrayLike) -> Array:
    """Minka's clutter posterior, in any dimension: two sharp modes far apart, on all of R^d.

    `x` is a mean with prior N(0, 2^2 I). Each of 20 data points, on the diagonal, is equally
    likely to be N(x, I) or clutter, N(0, 100^2 I).
    """
    x = jnp.ravel(jnp.asarray(x))
    noise = -len(x) * ((_CLUTTER_DATA / _CLUTTER_NOISE_SD) ** 2 / 2 + np.log(_CLUTTER_NOISE_SD))
    # JAX caches its conversion of a NumPy array even when x64 is switched, so use a fresh copy.
    data = _CLUTTER_DATA.copy()
    signal = -sum((coordinate - data) ** 2 for coordinate in x) / 2
    log_prior = -sum(coordinate**2 for coordinate in x) / (2 * _CLUTTER_PRIOR_SD**2)
    return log_prior + jnp.logaddexp(signal, noise).sum()


def peakiness(x: ArrayLike, a: ArrayLike) -> Array:
    """exp(-x) / (1 + x)^a, for `lower=0`. The peak at 0 sharpens as `a` grows."""
    return -(a * jnp.log1p(x) + x)


def sine(x: ArrayLike) -> Array:
    """The product of 1 - cos(4 pi x_i), for `lower=0, upper=1`: 2^d equal modes, integral 1."""
    return jnp.log(2 * jnp.sin(2 * jnp.pi * x) ** 2).sum()


def banana(x: Array) -> Array:
    """A curved ridge on R^2, with integral pi: x_0 is N(0, 1) and x_1 is N(x_0^2 / 2, 1/4)."""
    return -(x[0] ** 2) / 2 - 2 * (x[1] - x[0] ** 2 / 2) ** 2
