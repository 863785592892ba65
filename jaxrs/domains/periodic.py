"""Domains of angles and phases: intervals whose two ends are the same point."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.pytree import Pytree, is_traced
from jaxrs.domains.base import Domain, numpy_for
from jaxrs.domains.real import Box

# the least distance from an angle to the ends of its range, where its logit is infinite
_GAP = 1e-6
# The constant b of `Cut`. It makes a von Mises density nearly Gaussian for any concentration of 2
# or more.
_SQUEEZE = 0.3


class Periodic(Box):
    """Real numbers on a circle, such as angles: `lower` and `upper` are the same point.

    Values lie between the bounds, and the evidence integrates over one period. A peak that lies
    across the bounds is treated as one peak, where a `Real` would have two.

    Args:
        lower: the start of the period.
        upper: the end of the period. Both bounds are finite, and array bounds imply the shape.
        shape: the shape of a value.
    """

    lower: Any = 0.0
    upper: Any = 2 * math.pi

    def checked(self, finite_box: bool) -> Self:
        checked = super().checked(finite_box)
        if not all(is_traced(end) or np.isfinite(end).all() for end in checked.box()):
            raise ValueError("lower and upper must be finite: they are one period apart.")
        return checked

    @property
    def wraps(self) -> np.ndarray:
        return np.ones(self.dim, bool)


class Cut(Pytree):
    """The layout of periodic flat coordinates in a box: where each is cut, and which are squeezed.

    Far from a single peak, a periodic density flattens out, and a flow fits that region badly. So
    the far side of such a circle is compressed, or squeezed: with the box scaled to (-1, 1), the
    coordinate's arctanh z becomes b asinh(z / b).
    """

    lower: Any  # (dim,); the box's lower corner, which holds the position of each cut
    squeezed: Any = None  # (dim,); whether each coordinate is squeezed, or None if none is
    num_evals: Any = None  # the evaluations of the density that were spent on choosing the cuts

    def stretching(self, y: Array, lower: Any, upper: Any) -> tuple[Array, Any]:
        """Undo the squeeze at one point of the box, and return it with the log Jacobian."""
        if self.squeezed is None:
            return y, 0.0
        centre, half, z = self._logit(y, lower, upper)
        far = _SQUEEZE * jnp.sinh(z / _SQUEEZE)
        log_jacobians = _log_cosh(z / _SQUEEZE) + 2 * (_log_cosh(z) - _log_cosh(far))
        return jnp.where(self.squeezed, centre + half * jnp.tanh(far), y), log_jacobians.sum()

    def squeezing(self, y: Any, lower: Any, upper: Any) -> Any:
        """Apply the squeeze to points of shape `(..., dim)`. This inverts `stretching`."""
        if self.squeezed is None:
            return y
        xp, (centre, half, z) = numpy_for(y, self), self._logit(y, lower, upper)
        near = _SQUEEZE * xp.arcsinh(z / _SQUEEZE)
        return xp.where(self.squeezed, centre + half * xp.tanh(near), y)

    def _logit(self, y: Any, lower: Any, upper: Any) -> tuple[Any, Any, Any]:
        """Return the box's centre and half-width, and the arctanh of `y` scaled to (-1, 1)."""
        xp = numpy_for(y, self, lower, upper)
        lower, upper, y = map(xp.where, [self.squeezed] * 3, (lower, upper, y), (-1, 1, 0))
        centre, half = (upper + lower) / 2, (upper - lower) / 2
        return centre, half, xp.arctanh(xp.clip((y - centre) / half, _GAP - 1, 1 - _GAP))


def _log_cosh(x: Array) -> Array:
    return jnp.logaddexp(x, -x) - math.log(2)


class Unconstrained(Domain):
    """A real vector in which the flagged entries are the logits of angles from -pi to pi.

    That is how NumPyro unconstrains an angle. The flat coordinate is the angle itself.
    """

    angles: tuple[bool, ...]  # whether each entry is the logit of an angle

    def checked(self, finite_box: bool) -> Self:
        return self

    @property
    def like(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((len(self.angles),), jnp.result_type(float))

    @property
    def wraps(self) -> np.ndarray:
        return np.array(self.angles)

    def box(self) -> tuple[Any, Any]:
        upper = np.where(self.wraps, math.pi, np.inf).astype(self.like.dtype)
        return -upper, upper

    def from_flat(self, y: Array) -> tuple[Array, Any]:
        angle = jnp.clip(y, _GAP - math.pi, math.pi - _GAP)
        above, below = jnp.log(math.pi + angle), jnp.log(math.pi - angle)
        log_jacobians = jnp.where(self.wraps, math.log(2 * math.pi) - above - below, 0)
        return jnp.where(self.wraps, above - below, y), log_jacobians.sum()

    def to_flat(self, value: Any) -> Any:
        xp = numpy_for(value)
        return xp.where(self.wraps, math.pi * xp.tanh(value / 2), value)
