"""The standard normal truncated to an interval, accurate out to 40 sigma in float32.

`jax.random.truncated_normal` inverts the CDF near 1, where floats are too sparse. Here each draw is
found from the log of its smaller tail probability.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from scipy import special

from jaxrs.core.bits import uniform
from jaxrs.core.pytree import Pytree

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
# The quantile is fitted as a polynomial in (-2 log p)^(-1/4). This is the range of that variable,
# from 64 sigma to the median.
_FIT_RANGE = (64.0**-0.5, math.log(4) ** -0.25)


class TruncatedNormal(Pytree):
    """An array of truncated standard normals, one for each element of the fields.

    Intervals narrower than about 0.01 lose precision.
    """

    log_mass: Array  # the log probability of the interval under the standard normal
    below: Array  # the mass below the interval, divided by the mass inside it
    above: Array  # the mass above the interval, divided by the mass inside it

    @classmethod
    def on(cls, lower: Array, upper: Array) -> "TruncatedNormal":
        # Mirror the interval to the right, where both ends have accurate upper tails.
        mirror = lower < -upper
        near, far = jnp.where(mirror, -upper, lower), jnp.where(mirror, -lower, upper)
        near_tail, far_tail = log_upper_tail(jnp.stack([jnp.abs(near), far]))
        other_side = jnp.log1p(-jnp.exp(near_tail))
        past_near = jnp.where(near < 0, other_side, near_tail)
        log_mass = past_near + jnp.log1p(-jnp.exp(far_tail - past_near))
        inner = jnp.exp(jnp.where(near < 0, near_tail, other_side) - log_mass)
        outer = jnp.exp(far_tail - log_mass)
        return cls(
            log_mass=log_mass,
            below=jnp.where(mirror, outer, inner),
            above=jnp.where(mirror, inner, outer),
        )

    def draw(self, words: Array) -> Array:
        """Draw one value for each word. Rounding may put it just outside the interval."""
        left = self.below + uniform(words, self.below.dtype)
        right = self.above + uniform(~words, self.above.dtype)
        size = upper_quantile(self.log_mass + jnp.log(jnp.minimum(left, right)))
        return jnp.where(left < right, -size, size)

    def moments(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the mean and the mean square. The interval must be the one given to `on`."""
        ends = jnp.clip(jnp.stack([lower, upper]), -1e4, 1e4)
        height = jnp.exp(-(ends**2) / 2 - LOG_SQRT_2PI - self.log_mass)
        return height[0] - height[1], 1 + ends[0] * height[0] - ends[1] * height[1]


def log_upper_tail(z: Array) -> Array:
    """Return log P(Z > z) for z >= 0."""
    # Beyond this z, erfc is close to underflow, so an asymptotic series is used.
    switch = 11.0 if z.dtype == jnp.float32 else 36.0
    q = 1 / z**2
    series = 1 + q * (-1 + q * (3 + q * (-15 + q * (105 - 945 * q))))
    far = jnp.log(jnp.where(z < switch, lax.erfc(z * 0.5**0.5) / 2, series / z))
    return jnp.where(z < switch, far, far - z**2 / 2 - LOG_SQRT_2PI)


def upper_quantile(log_p: Array) -> Array:
    """Return the z with log P(Z > z) = `log_p`, for p <= 1/2."""
    t = jnp.sqrt(-2 * log_p)
    low, high = _FIT_RANGE
    s = (2 * lax.rsqrt(t) - (low + high)) * (1 / (high - low))
    coefficients = _quantile_coefficients(9 if log_p.dtype == jnp.float32 else 26)
    shortfall = jnp.full_like(s, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        shortfall = shortfall * s + coefficient
    return t - shortfall


@functools.cache
def _quantile_coefficients(degree: int) -> list[float]:
    """Return the coefficients of a polynomial for t - z, where t = sqrt(-2 log p).

    It interpolates at Chebyshev nodes, with `_FIT_RANGE` mapped to [-1, 1].
    """
    low, high = _FIT_RANGE

    def shortfall(s: np.ndarray) -> Any:
        t = ((s * (high - low) + low + high) / 2) ** -2
        return t + special.ndtri_exp(-(t**2) / 2)

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(shortfall, degree)).tolist()


def normal_of(words: Array, dtype: DTypeLike) -> Array:
    """Map words monotonically to standard normals, with the same resolution in both tails."""
    low = words >> 31 == 0
    size = upper_quantile(jnp.log(uniform(jnp.where(low, words, ~words), dtype)))
    return jnp.where(low, -size, size)
