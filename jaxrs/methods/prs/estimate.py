"""Cross-validation: what the kernel estimate needs to cover points that it never saw."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxrs.core.pytree import Pytree
from jaxrs.methods.prs.proposal import kernel_sum

MIN_SLACK = 0.01
_SAFETY = 1.1  # on the slack
_MULTIPLES = 2 ** (np.arange(-128, 129) / 32)  # those tried; near 0 the envelope is flat
_HELD_OUT = 1024  # points on which bandwidths are compared


class Estimate(Pytree):
    """Points of the unit cube and the normalised density at each. The first few are kernels."""

    points: Array  # (dim, count)
    values: Array  # (count,), 0 outside the cube
    weights: Array  # (kernels,)

    @property
    def centres(self) -> Array:
        return jnp.clip(self.points[:, : len(self.weights)], 0, 1)

    def tightest_cover(self, widths: Array) -> tuple[Array, Array, Array]:
        """The bandwidth, multiple and slack of the lightest envelope that covers every point."""
        some = self.probes()
        width = widths[lax.map(lambda width: self.cover(width, some)[0], widths).argmin()]
        return width, *self.cover(width, slice(None))[1:]

    def safest_width(self, widths: Array, multiple: Array) -> Array:
        """The bandwidth at which this multiple of the estimate needs the least slack."""
        some = self.probes()

        def shortfall(width: Array) -> Array:
            return (self.values[some] - multiple * self.left_out(width, some)).max()

        return widths[lax.map(shortfall, widths).argmin()]

    def probes(self) -> Array:
        """The highest points, which are the likeliest to stick out, and as many others."""
        highest = lax.top_k(self.values, min(_HELD_OUT, len(self.values)) // 2)[1]
        return jnp.concatenate([highest, jnp.arange(len(highest), dtype=highest.dtype)])

    def left_out(self, width: Array, some: Array | slice) -> Array:
        """The estimate at some of the points, each without its own kernel."""
        own = jnp.pad(self.weights, (0, len(self.values) - len(self.weights)))[some]
        others = kernel_sum(self.points[:, some], self.centres, self.weights, width) - own
        return jnp.maximum(others, 0) / (width * math.sqrt(2 * math.pi)) ** len(self.points)

    def cover(self, width: Array, some: Array | slice) -> tuple[Array, Array, Array]:
        """The mass, multiple and slack of the lightest envelope over some of the points."""
        values, estimate = self.values[some], self.left_out(width, some)
        multiples = jnp.asarray(_MULTIPLES, values.dtype)
        shortfalls = lax.map(lambda multiple: (values - multiple * estimate).max(), multiples)
        slacks = jnp.maximum(_SAFETY * shortfalls, MIN_SLACK)
        in_cube = (ndtr((1 - self.centres) / width) - ndtr(-self.centres / width)).prod(0)
        masses = multiples * (self.weights * in_cube).sum() + slacks
        best = masses.argmin()
        return masses[best], multiples[best], slacks[best]
