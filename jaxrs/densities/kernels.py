"""The Gaussian kernel density estimate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.bits import uniform
from jaxrs.densities.base import Density, as_data, as_finite, as_weights
from jaxrs.proposals.truncated_normal import upper_quantile

_CHUNK = 256  # the number of kernels summed at once, which bounds the memory for each point
# The distance from the data to the bounds, in bandwidths. Under 1e-14 of the mass lies beyond.
_REACH = 8.0


class KernelEstimate(Density):
    """A mixture of Gaussians with one diagonal covariance, stored in chunks of equal size."""

    centres: Array  # (chunks, dim, chunk)
    log_heights: Array  # (chunks, chunk); each weighted kernel's log peak, or -inf for padding
    bandwidth: Array  # (dim, 1); the standard deviations

    def _log_density(self, x: Array) -> Array:
        def add(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
            z = (x[:, None] - chunk[0]) / self.bandwidth
            return jnp.logaddexp(total, jax.nn.logsumexp(chunk[1] - (z**2).sum(0) / 2)), None

        nothing = jnp.full((), -jnp.inf, self.bandwidth.dtype)
        return jax.lax.scan(add, nothing, (self.centres, self.log_heights))[0]

    def _draw(self, component: Array, words: Array) -> Array:
        chunk, place = jnp.divmod(component, self.centres.shape[-1])
        size = upper_quantile(jnp.log(uniform(words[0], self.bandwidth.dtype) / 2))
        z = jnp.where(words[1] >> 31 > 0, size, -size)
        return self.centres[chunk, :, place].T + self.bandwidth * z


def kde(data: Any, bandwidth: Any = None, *, weights: Any = None) -> Density:
    """The Gaussian kernel density estimate. `lower` and `upper` lie 8 bandwidths past the data.

    Args:
        data: shape `(count,)` for a scalar x, or `(count, dim)`.
        bandwidth: the kernels' standard deviation, one number or one for each coordinate. By
            default it follows Scott's rule: the data's standard deviation times
            count^(-1 / (dim + 4)).
        weights: a weight for each data point.

    >>> import jax, jaxrs
    >>> density = jaxrs.densities.kde([-3.0, 3.0], bandwidth=4.0)
    >>> print(f"{density.sample(jax.random.key(0), 100_000).std():.1f}")
    5.0
    """
    data, point_shape = as_data(data)
    weights = as_weights("weights", weights, (len(data),))
    data, weights = data[weights > 0], weights[weights > 0]
    count, dim = data.shape
    if bandwidth is None:
        effective = 1 / (weights**2).sum()
        variance = weights @ (data - weights @ data) ** 2 * effective / max(effective - 1, 1e-9)
        bandwidth = np.sqrt(variance) * effective ** (-1 / (dim + 4)) * (np.ptp(data, axis=0) > 0)
    bandwidth = as_finite("bandwidth", bandwidth).ravel()
    if len(bandwidth) not in (1, dim) or (bandwidth <= 0).any():
        raise ValueError(
            f"bandwidth must be one positive number, or {dim}, not {bandwidth}. If the data do "
            "not vary, pass a bandwidth."
        )
    bandwidth = np.broadcast_to(bandwidth, dim)

    chunk = min(count, _CHUNK)
    padding = (0, -count % chunk)
    centres = np.pad(data, (padding, (0, 0)), mode="edge").reshape(-1, chunk, dim).swapaxes(1, 2)
    log_heights = np.log(weights) - np.log(bandwidth * np.sqrt(2 * np.pi)).sum()
    log_heights = np.pad(log_heights, padding, constant_values=-np.inf).reshape(-1, chunk)
    box = data.min(0) - _REACH * bandwidth, data.max(0) + _REACH * bandwidth
    return KernelEstimate.of(
        weights,
        box,
        point_shape,
        centres=centres,
        log_heights=log_heights,
        bandwidth=bandwidth[:, None],
    )
