"""Choose the bandwidth, multiple and slack of a PRS envelope by leave-one-out cross-validation.

The envelope is `multiple * estimate + slack`, where the estimate is a Gaussian kernel estimate of
the normalised density on the unit cube. It covers a point if it is at least the density there.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxrs.core.pytree import Pytree
from jaxrs.methods.prs.proposal import kernel_sum

MIN_SLACK = 0.01  # the least slack, in units of the normalised density
_SAFETY = 1.1  # the safety factor on the cross-validated slack
# The candidate multiples of the estimate. With the smallest, the envelope is nearly flat.
_MULTIPLES = 2 ** (np.arange(-128, 129) / 32)
_HELD_OUT = 1024  # the most points on which bandwidths are compared


class Estimate(Pytree):
    """A kernel density estimate, with the points on which it is validated.

    The first `len(weights)` points are the centres of the kernels.
    """

    points: Array  # (dim, count), in the coordinates of the unit cube
    values: Array  # (count,), the normalised density at each point; 0 outside the cube
    weights: Array  # (kernels,)

    @property
    def centres(self) -> Array:
        return jnp.clip(self.points[:, : len(self.weights)], 0, 1)

    def tightest_cover(self, widths: Array) -> tuple[Array, Array, Array]:
        """Return the bandwidth, multiple and slack of the covering envelope of least mass.

        The bandwidth is chosen from `widths` on a subset of the points. The envelope covers all.
        """
        some = self.probes()
        width = widths[lax.map(lambda width: self.cover(width, some)[0], widths).argmin()]
        return width, *self.cover(width, slice(None))[1:]

    def safest_width(self, widths: Array, multiple: Array) -> Array:
        """Return the bandwidth at which this multiple of the estimate needs the least slack."""
        some = self.probes()

        def shortfall(width: Array) -> Array:
            return (self.values[some] - multiple * self.left_out(width, some)).max()

        return widths[lax.map(shortfall, widths).argmin()]

    def probes(self) -> Array:
        """Return the indices of the points on which bandwidths are compared.

        Half are the points of highest density, which are the most likely to exceed the envelope.
        """
        highest = lax.top_k(self.values, min(_HELD_OUT, len(self.values)) // 2)[1]
        return jnp.concatenate([highest, jnp.arange(len(highest), dtype=highest.dtype)])

    def left_out(self, width: Array, some: Array | slice) -> Array:
        """Compute the leave-one-out estimate, with bandwidth `width`, at the points `some`."""
        own = jnp.pad(self.weights, (0, len(self.values) - len(self.weights)))[some]
        others = kernel_sum(self.points[:, some], self.centres, self.weights, width) - own
        return jnp.maximum(others, 0) / (width * math.sqrt(2 * math.pi)) ** len(self.points)

    def cover(self, width: Array, some: Array | slice) -> tuple[Array, Array, Array]:
        """Return the mass, multiple and slack of the least-mass envelope that covers `some`."""
        values, estimate = self.values[some], self.left_out(width, some)
        multiples = jnp.asarray(_MULTIPLES, values.dtype)
        shortfalls = lax.map(lambda multiple: (values - multiple * estimate).max(), multiples)
        slacks = jnp.maximum(_SAFETY * shortfalls, MIN_SLACK)
        in_cube = (ndtr((1 - self.centres) / width) - ndtr(-self.centres / width)).prod(0)
        masses = multiples * (self.weights * in_cube).sum() + slacks
        best = masses.argmin()
        return masses[best], multiples[best], slacks[best]
