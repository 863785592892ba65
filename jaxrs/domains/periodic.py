"""Angles and phases: real numbers whose two ends are the same point."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.pytree import Pytree, is_traced
from jaxrs.domains.base import Domain, Wall, numpy_for
from jaxrs.domains.real import Real

_GAP = 1e-6  # kept between an angle and the seam, where its logit is infinite
_SQUEEZE = 0.3  # b; it makes a von Mises nearly Gaussian, for any concentration from 2 up


class Periodic(Domain):
    """Real numbers on a circle, such as angles: `lower` and `upper` are the same point.

    Values lie between the bounds, and the evidence integrates over one turn. Unlike a `Real`, a
    peak that lies across the seam is treated as one peak.

    Args:
        lower: where a turn begins.
        upper: where it ends. Both are finite, and array bounds imply the shape.
        shape: that of a value.
    """

    lower: Any = 0.0
    upper: Any = 2 * math.pi
    shape: tuple[int, ...] = ()

    def checked(self, finite_box: bool) -> Self:
        line = self._line.checked(finite_box)
        if not all(is_traced(end) or np.isfinite(end).all() for end in line.box()):
            raise ValueError("lower and upper must be finite: they are one period apart.")
        return type(self)(line.lower, line.upper, line.shape)

    @property
    def _line(self) -> Real:
        return Real(self.lower, self.upper, self.shape)

    @property
    def like(self) -> jax.ShapeDtypeStruct:
        return self._line.like

    @property
    def wraps(self) -> np.ndarray:
        return np.ones(self.dim, bool)

    def box(self) -> tuple[Any, Any]:
        return self._line.box()

    def from_flat(self, y: Array) -> tuple[Array, Any]:
        return self._line.from_flat(y)

    def to_flat(self, value: Any) -> Any:
        return self._line.to_flat(value)

    def walls(self) -> list[Wall]:
        return self._line.walls()


class Cut(Pytree):
    """How the circles among some flat coordinates are laid out in a box.

    Away from a lone peak a periodic density levels off, and a flow fits that shoulder badly. So the
    far side of such a circle is squeezed: its logit z becomes b asinh(z / b).
    """

    lower: Any  # the box's lower corner
    squeezed: Any = None  # which coordinates are
    num_evals: Any = None  # spent on choosing

    def stretching(self, y: Array, lower: Any, upper: Any) -> tuple[Array, Any]:
        """From the box to the circle, with the log Jacobian."""
        if self.squeezed is None:
            return y, 0.0
        centre, half, z = self._logit(y, lower, upper)
        far = _SQUEEZE * jnp.sinh(z / _SQUEEZE)
        log_slopes = _log_cosh(z / _SQUEEZE) + 2 * (_log_cosh(z) - _log_cosh(far))
        return jnp.where(self.squeezed, centre + half * jnp.tanh(far), y), log_slopes.sum()

    def squeezing(self, y: Any, lower: Any, upper: Any) -> Any:
        if self.squeezed is None:
            return y
        xp, (centre, half, z) = numpy_for(y, self), self._logit(y, lower, upper)
        near = _SQUEEZE * xp.arcsinh(z / _SQUEEZE)
        return xp.where(self.squeezed, centre + half * xp.tanh(near), y)

    def _logit(self, y: Any, lower: Any, upper: Any) -> tuple[Any, Any, Any]:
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

    angles: tuple[bool, ...]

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
        log_slopes = jnp.where(self.wraps, math.log(2 * math.pi) - above - below, 0)
        return jnp.where(self.wraps, above - below, y), log_slopes.sum()

    def to_flat(self, value: Any) -> Any:
        xp = numpy_for(value)
        return xp.where(self.wraps, math.pi * xp.tanh(value / 2), value)
