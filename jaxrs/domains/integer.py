"""The domain of integer parameters. Each integer occupies a unit interval of a flat coordinate."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import masked
from jaxrs.core.pytree import is_traced
from jaxrs.domains.base import NUM_PROBES, Domain, as_real, broadcast, float_info, numpy_for


class Integer(Domain):
    """Integers from `lower` to `upper`, both included. Array bounds imply the shape.

    Values have JAX's default integer type. The least number of that type is in no domain: it fills
    the slots of a failed run, as NaN does for floats.
    """

    lower: Any = -np.inf
    upper: Any = np.inf
    shape: tuple[int, ...] = ()

    # After `checked`, the bounds are integers too, and that least number marks an unbounded side.

    def checked(self, finite_box: bool) -> Self:
        ends = _as_bound("lower", self.lower, -np.inf), _as_bound("upper", self.upper, np.inf)
        checked = type(self)(*broadcast(*ends, self.shape))
        if not is_traced(ends) and np.greater(*checked._ends()).any():
            raise ValueError(
                f"lower must not be above upper, but lower is {self.lower} and upper is "
                f"{self.upper}. Are they swapped?"
            )
        return checked

    @property
    def like(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, jnp.result_type(int))

    def _ends(self) -> tuple[Any, Any]:
        """Return the least and greatest values, which on an unbounded side are the dtype's."""
        xp, most = numpy_for(self), jnp.iinfo(self.like.dtype).max
        return xp.maximum(self.lower, -most), xp.where(self.upper == blank(), most, self.upper)

    @property
    def origin(self) -> Any:
        """The value nearest 0. Flat coordinates count from here, where floats are finest."""
        return numpy_for(self).clip(0, *self._ends()).astype(self.like.dtype)

    def box(self) -> tuple[Any, Any]:
        xp, dtype = numpy_for(self), jnp.result_type(float)
        least, most = self._ends()
        lower, upper = ((end - self.origin).astype(dtype) for end in (least, most))
        # An unbounded side stays infinite, so that the mode search covers every scale.
        lower = xp.where(self.lower == blank(), -np.inf, lower)
        upper = xp.where(self.upper == blank(), np.inf, xp.where(least <= most, upper + 1, lower))
        return lower.astype(dtype).ravel(), upper.astype(dtype).ravel()

    def from_flat(self, y: Array) -> tuple[Array, Any]:
        offset, (least, most) = self._offset(y), self._ends()
        value = self.origin + jnp.clip(offset, least - self.origin, most - self.origin)
        return value, masked(self.holds(y), 0.0)

    def _offset(self, y: Array) -> Array:
        """Convert a flat point to integer offsets from the origin.

        Where floats are too sparse to reach every integer, the low bits are varied from one float
        to the next, or the density would be evaluated only at even numbers. The `spread` module
        reaches the remaining integers.
        """
        y, dtype, digits = y.reshape(self.shape), self.like.dtype, float_info().nmant + 1
        step = 2 ** (_bits() - digits)  # the spacing of floats at the largest integer
        # This is inside the last block of `spread`, and far enough from the dtype's limit that
        # interval bounds on sums do not overflow.
        last = float(2 ** _bits() - 256 * step)
        whole = jnp.floor(jnp.clip(y, -last, last)).astype(dtype)
        low_bits = lax.rem(whole, dtype.type(step - 1)) - lax.rem(whole, dtype.type(step))
        return whole + jnp.where(jnp.abs(y) < 2.0**digits, 0, low_bits)

    def to_flat(self, value: Any) -> Any:
        xp = numpy_for(value, self)
        y = xp.where(value == xp.floor(value), (value - self.origin) + 0.5, np.nan)
        return y.reshape(*value.shape[: value.ndim - len(self.shape)], self.dim)

    def contains(self, value: Array) -> Array:
        least, most = self._ends()
        return (least <= value) & (value <= most)

    def probes(self) -> np.ndarray:
        last = _bits() * (NUM_PROBES - 1) / (NUM_PROBES - 2)
        return 0.999 * 2 ** np.linspace(0, last, NUM_PROBES)

    def holds(self, y: Array) -> Array:
        y, most = y.reshape(self.shape), 2.0 ** _bits()
        past_lower = (self.lower == blank()) & (y < -most - self.origin)
        past_upper = (self.upper == blank()) & (y > most - self.origin)
        return ~(past_lower | past_upper).any()


def blank() -> int:
    """Return the integer that marks a missing value, as NaN does for floats."""
    return int(jnp.iinfo(jnp.result_type(int)).min)


def _bits() -> int:
    return jnp.iinfo(jnp.result_type(int)).bits - 1


def _as_bound(name: str, value: Any, open_side: float) -> Any:
    """Convert a bound to integers, with `blank()` where it equals the infinite `open_side`.

    A traced float is rounded inwards. A concrete one must be a whole number.
    """
    dtype, value = jnp.result_type(int), open_side if value is None else value
    rounded = as_real(name, value)
    if is_traced(value):
        value = jnp.asarray(value)
        if jnp.issubdtype(value.dtype, jnp.integer):
            return value.astype(dtype)
        inward = jnp.ceil(rounded) if open_side < 0 else jnp.floor(rounded)
        # A NaN bound is sent to the opposite end of the range, which makes the box empty.
        inward = jnp.where(jnp.isnan(rounded), -open_side, inward).astype(dtype)
        return jnp.where(rounded == open_side, blank(), jnp.maximum(inward, blank() + 1))
    exact = np.array(value, object)
    exact[rounded == open_side] = blank()
    if not all(float(number).is_integer() for number in exact.flat):
        raise ValueError(f"{name} must be a whole number or {open_side}, not {value!r}.")
    if not all(blank() <= number < -blank() for number in exact.flat):
        raise ValueError(
            f"{name} is {value!r}, which {dtype} cannot hold. Leave that side open, or turn on x64."
        )
    return exact.astype(dtype)
