"""A bijector from x to y that turns poles and power-law tails into exponential tails.

Each coordinate takes one of three forms:

- y = x;
- the log or logit of the distance to the finite bounds, for a pole at a bound;
- y = asinh((x - centre) / scale), for a heavy tail.

Coordinates that share one heavy tail take the asinh of their joint radius instead. If they were
transformed one by one, round contours would become star-shaped, which Gaussians fit badly.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.arrays import fold_rows, on_cpu, unfused
from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target

# How far the range of a log or logit y extends past the last float before a bound. The mass between
# that float and the bound is then rounded to the float, and not dropped.
_OVERHANG = 2.0
_SERIES = 0.1  # below this radius, Taylor series are more accurate than the closed forms


class Bijector(Pytree):
    """The form and the parameters of each coordinate's transform. Fields have shape `(dim, 1)`."""

    from_lower: Array  # whether y includes the term log(x - lower)
    from_upper: Array  # whether y includes the term -log(upper - x)
    heavy: Array  # whether y is an asinh
    centre: Array  # the centre of the asinh
    scale: Array  # the scale of the asinh
    lower: Array  # the bounds from which the logs are measured
    upper: Array
    least: Array  # the range to which x is clipped
    greatest: Array
    joint: Array | None = None  # flags for the coordinates that share a radius

    @classmethod
    def for_target(
        cls,
        target: Target,
        limits: Array,
        pole: Array,
        heavy: Array,
        joint: Array,
        centre: Array,
        scale: Array,
    ) -> "Bijector":
        """Choose each coordinate's form from the flags `pole`, `heavy` and `joint`.

        `limits` holds the least and the greatest x, `(2, dim)`. The other arrays have shape
        `(dim,)`.
        """
        (least, greatest), heavy = limits, heavy & ~pole
        return cls(
            from_lower=(pole & jnp.isfinite(target.lower))[:, None],
            from_upper=(pole & jnp.isfinite(target.upper))[:, None],
            heavy=(joint | heavy)[:, None],
            centre=centre[:, None],
            scale=scale[:, None],
            lower=target.lower[:, None],
            upper=target.upper[:, None],
            least=least[:, None],
            greatest=greatest[:, None],
            joint=None if target.dim == 1 else joint[:, None],
        )

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Map x to y, and return y and each coordinate's log dy/dx, both `(dim, count)`.

        The coordinates that share a radius split their log Jacobian evenly.
        """
        offset = x - self.centre
        size, unit = jnp.abs(offset), self.scale
        if self.joint is not None:
            limit = jnp.finfo(x.dtype).max / 64
            z = jnp.where(self.joint, jnp.clip(offset * (1 / self.scale), -limit, limit), 0)
            size, unit = jnp.where(self.joint, _norm(z), size), jnp.where(self.joint, 1, unit)
        long, short = jnp.maximum(size, unit), jnp.minimum(size, unit)
        cosh = long * jnp.sqrt(1 + (short / long) ** 2)
        # All three forms are computed from the same two calls of log.
        first = jnp.where(self.from_lower, x - self.lower, jnp.where(self.heavy, size + cosh, 1))
        second = jnp.where(self.from_upper, self.upper - x, jnp.where(self.heavy, cosh, 1))
        first, second = jnp.log(first), jnp.log(second)
        span = jnp.log(jnp.where(self.from_lower & self.from_upper, self.upper - self.lower, 1))
        y = jnp.where(self.from_lower | self.from_upper, first - second, x)
        y = jnp.where(self.heavy, jnp.sign(offset) * (first - jnp.log(self.scale)), y)
        log_jacobians = jnp.where(self.heavy, -second, span - first - second)
        if self.joint is None:
            return y, log_jacobians
        shrink = jnp.where(size < _SERIES, 1 - size**2 * (1 / 6 - size**2 * 3 / 40), first / size)
        share = 1 / jnp.maximum(self.joint.sum(0, x.dtype, keepdims=True), 1)
        each = (1 - share) * jnp.log(shrink) - share * second - jnp.log(self.scale)
        return jnp.where(self.joint, z * shrink, y), jnp.where(self.joint, each, log_jacobians)

    def inverse(self, y: Array) -> Array:
        """Map y to x, clipped to the interior of the box."""
        both = self.from_lower & self.from_upper
        exponent = jnp.where(both, -jnp.abs(y), jnp.where(self.from_lower, y, -y))
        exponent = jnp.where(self.heavy, jnp.abs(y) + jnp.log(self.scale / 2), exponent)
        if self.joint is not None:
            radius = jnp.sqrt(fold_rows(jnp.add, jnp.where(self.joint, y**2, 0)))[None]
            reach = math.log(jnp.finfo(y.dtype).max) - 4
            exponent = jnp.where(self.joint, jnp.minimum(radius, reach), exponent)
        grown = jnp.exp(exponent)
        gap = jnp.where(both, (self.upper - self.lower) * (grown / (1 + grown)), grown)
        x = jnp.where(self.from_upper, self.upper - gap, y)
        x = jnp.where(self.from_lower & ~(both & (y > 0)), self.lower + gap, x)
        offset = jnp.sign(y) * (grown - self.scale * (self.scale / (4 * grown)))
        if self.joint is not None:
            series = 1 + radius**2 * (1 / 6 + radius**2 / 120)
            stretch = jnp.where(radius < _SERIES, series, (grown - 1 / grown) / (2 * radius))
            offset = jnp.where(self.joint, self.scale * y * stretch, offset)
        x = jnp.where(self.heavy, self.centre + offset, x)
        return jnp.clip(x, self.least, self.greatest)

    @property
    def bends(self) -> Array:
        """Whether any coordinate is transformed. If none is, the work is skipped."""
        return (self.from_lower | self.from_upper | self.heavy).any()

    def box(self, exact: Any = False) -> tuple[Array, Array]:
        """Return the lower and upper ends of the range of y, each `(dim,)`.

        Ends that are flagged in `exact`, `(2, dim)`, are not extended by `_OVERHANG`.
        """
        corners = jnp.concatenate([self.least, self.greatest], 1)
        ends, _ = self.replace(joint=None).forward(corners)
        overhang = jnp.concatenate([self.from_lower * -_OVERHANG, self.from_upper * _OVERHANG], 1)
        ends += jnp.where(jnp.transpose(exact), 0, overhang).astype(ends.dtype)
        return ends[:, 0], ends[:, 1]

    def round_trip(self, y: Array, instead: Array | None = None) -> tuple[Array, Array, Array]:
        """Map y to a float x, and return x, the y of that rounded x, and each log dy/dx there.

        Where `instead` is not NaN, it is used as x.
        """
        x = jnp.clip(_swapped(y, instead), self.least, self.greatest)
        # An accelerator always does the work, since a conditional would make the host wait.
        wanted = self.bends | ~on_cpu()
        return lax.cond(wanted, lambda: self._settle(y, instead), lambda: (x, x, jnp.zeros_like(y)))

    def _settle(self, y: Array, instead: Array | None) -> tuple[Array, Array, Array]:
        # Without `unfused`, the inverse would be compiled into each consumer of x.
        x = unfused(_swapped(self.inverse(y), instead))
        return x, *self.forward(x)


def _swapped(x: Array, instead: Array | None) -> Array:
    return x if instead is None else jnp.where(jnp.isnan(instead), x, instead)


def _norm(z: Array) -> Array:
    """Return the length of each column, `(1, count)`, even where its square would overflow."""
    large = 2.0 ** (jnp.finfo(z.dtype).maxexp // 2)
    longest = fold_rows(jnp.maximum, jnp.abs(z))[None]
    unit, inverse = (jnp.where(longest > 1e9, big, 1.0) for big in (large, 1 / large))
    return unit * jnp.sqrt(fold_rows(jnp.add, (z * inverse) ** 2))[None]
