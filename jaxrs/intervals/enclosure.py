"""The `Enclosure` type, which bounds an array over a box, and the steps that all rules share.

x is the argument of the function that is being bounded, and it ranges over a box of dimension
`dim`. A span is a pair of arrays `(low, high)`. A rule computes the enclosure of an operation's
result from the enclosures of its operands. A relative rounding error, `ulps`, and an absolute one,
`floor`, are both given in multiples of the dtype's machine epsilon, eps.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.core.pytree import Pytree

# The relative error allowed in a rule's derivative. It loosens the bounds very little, and the
# rules then need no error analysis of their derivatives.
_DERIVATIVE_TOLERANCE = 2.0**-10
# The allowance for terms of a mean-value form that underflow to zero, in units of the smallest
# normal float.
_UNDERFLOW = 64

Span = tuple[Any, Any]


class Enclosure(Pytree):
    """Bounds on each element of an array as x ranges over a box.

    Each value is in `[low, high]`, or is NaN where `nan` is true. An element that is always NaN is
    called void, and has `low` +inf and `high` -inf. For a boolean array, `low` says that the
    element is certainly true, and `high` that it is possibly true.

    A float array also has a mean-value form. With the box scaled to t in [-1, 1]^dim, the value is
    within `error` of `centre + slopes . t`. An infinite or NaN error carries no information. For
    other dtypes these three fields are None. All arrays but `slopes` have the same shape.
    """

    low: Array
    high: Array
    nan: Array
    centre: Any = None  # in [low, high]
    slopes: Any = None  # (dim,) + shape, or (1,) + shape if they are all zero
    error: Any = None
    # True if the array is known not to depend on x.
    fixed: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape

    @property
    def dtype(self) -> np.dtype:
        return self.low.dtype

    @property
    def span(self) -> Span:
        return self.low, self.high

    @property
    def ends(self) -> tuple[Array, ...]:
        """The endpoints at which to evaluate a function: both, or a constant float's one value."""
        return (self.centre,) if self.fixed and self.centre is not None else self.span

    @property
    def void(self) -> Array:
        return self.low > self.high

    def holds(self, value: ArrayLike) -> Array:
        """Whether each element's range contains `value`."""
        return (self.low <= value) & (self.high >= value)

    def rearranged(self, move: Callable[[Array], Array]) -> "Enclosure":
        """Apply a function that only moves or copies elements."""
        low, high, nan = move(self.low), move(self.high), move(self.nan)
        if self.centre is None:
            return self.replace(low=low, high=high, nan=nan)
        form = move(self.centre), jax.vmap(move)(self.slopes), move(self.error)
        return Enclosure(
            low=low,
            high=high,
            nan=nan,
            centre=form[0],
            slopes=form[1],
            error=form[2],
            fixed=self.fixed,
        )

    def broadcast(self, shape: tuple[int, ...]) -> "Enclosure":
        if shape == self.shape:
            return self
        return self.rearranged(lambda part: jnp.broadcast_to(part, shape))

    def with_dim(self, dim: int) -> "Enclosure":
        """Broadcast `slopes` to `dim` rows and clear `fixed`, to give a uniform pytree layout."""
        slopes = None if self.slopes is None else jnp.broadcast_to(self.slopes, (dim, *self.shape))
        return self.replace(slopes=slopes, fixed=False)


@dataclasses.dataclass(frozen=True)
class Op:
    """One operation of a program. Calling it runs the operation on plain arrays."""

    name: str
    run: Callable[..., Any]
    params: dict[str, Any]

    def __call__(self, *arrays: Any, **changes: Any) -> Any:
        return self.run(*arrays, **self.params | changes)


# A rule maps `(op, *enclosures)` to an enclosure, or to a list with one for each result.
Rule = Callable[..., Any]


class NoRuleError(TypeError):
    """The function uses an operation that cannot be bounded."""

    def __init__(self, operation: str) -> None:
        super().__init__(
            f"There is no interval rule for {operation}, so bounds cannot be proved. Write the "
            "function without it, give OSStar or AStar your own `bound_fn`, or use ERS."
        )


def is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def eps(value: Any) -> float:
    return float(jnp.finfo(value.dtype).eps)


def lift(value: Any) -> Enclosure:
    """Return the enclosure of an array that does not depend on x. An enclosure is unchanged."""
    if isinstance(value, Enclosure):
        return value
    value = jnp.asarray(value)
    if not is_float(value):
        return Enclosure(low=value, high=value, nan=jnp.zeros(value.shape, bool), fixed=True)
    nan, zero = jnp.isnan(value), jnp.zeros_like(value)
    low, high = blank(nan, (value, value))
    return Enclosure(
        low=low, high=high, nan=nan, centre=value, slopes=zero[None], error=zero, fixed=True
    )


def coordinates(lower: Array, upper: Array) -> Enclosure:
    """Return the enclosure of x itself, over the box with these corners."""
    whole = between((lower, upper), False)
    axes = np.eye(lower.size, dtype=bool).reshape(-1, *lower.shape)
    slopes = jnp.where(axes, (upper / 2 - lower / 2)[None], 0)
    return whole.replace(slopes=slopes, error=_with_rounding_error(0.0, whole.span, 0.5))


def between(span: Span, nan: ArrayLike) -> Enclosure:
    """Build an enclosure from a range alone. Its mean-value form has no dependence on x."""
    low, high = span
    nan = jnp.broadcast_to(nan, low.shape)
    if not is_float(low):
        return Enclosure(low=low, high=high, nan=nan)
    return Enclosure(
        low=low,
        high=high,
        nan=nan,
        centre=jnp.clip(low / 2 + high / 2, low, high),
        slopes=jnp.zeros_like(low)[None],
        error=_with_rounding_error(high / 2 - low / 2, span, 0.5),
    )


def extremes(values: Iterable[Array]) -> Span:
    """Return the elementwise minimum and maximum of several arrays."""
    first, *others = values
    low = high = first
    for value in others:
        low, high = jnp.minimum(low, value), jnp.maximum(high, value)
    return low, high


def pad(span: Span, ulps: ArrayLike, floor: ArrayLike = 0.0) -> Span:
    """Move each end outwards by `ulps * eps` of its size, then by `floor * eps`.

    An infinite end is unchanged.
    """
    low, high = span
    shrink, grow = (jnp.asarray(1 + sign * eps(low) * ulps, low.dtype) for sign in (-1, 1))
    low, high = low * jnp.where(low > 0, shrink, grow), high * jnp.where(high > 0, grow, shrink)
    if not isinstance(floor, Array) and not floor:
        return low, high
    return low - floor * eps(low), high + floor * eps(low)


def loosened(value: Enclosure, ulps: float, floor: float) -> Enclosure:
    """Widen an enclosure for an extra rounding error, given as in `pad`.

    The error counts twice: once in the values being bounded, and once in computing their bounds.
    """
    low, high = pad(value.span, 2 * ulps, 2 * floor)
    error = _with_rounding_error(value.error, (low, high), ulps) + 2 * floor * eps(low)
    return value.replace(low=low, high=high, error=error, fixed=False)


def blank(when: ArrayLike, span: Span) -> Span:
    """Make a range void where `when` is true."""
    return jnp.where(when, np.inf, span[0]), jnp.where(when, -np.inf, span[1])


def unbound(when: ArrayLike, span: Span) -> Span:
    """Make a range the whole real line where `when` is true."""
    return jnp.where(when, -np.inf, span[0]), jnp.where(when, np.inf, span[1])


def linear(
    span: Span, nan: Array, centre: Array, slopes: Array, error: Array, ulps: ArrayLike = 1
) -> Enclosure:
    """Build the enclosure of a linear operation's result, adding its rounding to `error`."""
    error = _with_rounding_error(error, span, ulps)
    return Enclosure(low=span[0], high=span[1], nan=nan, centre=centre, slopes=slopes, error=error)


def first_order(operand: Enclosure, derivative: Span) -> tuple[Array, Array]:
    """Return one operand's contribution `(slopes, error)` to a result's mean-value form.

    `derivative` is the range, over the box, of the partial derivative with respect to the operand.
    """
    least, most = derivative
    middle = least / 2 + most / 2
    doubt = abs(most / 2 - least / 2) * (1 + _DERIVATIVE_TOLERANCE) + _DERIVATIVE_TOLERANCE * abs(
        middle
    )
    reach = jnp.maximum(operand.high - operand.centre, operand.centre - operand.low)
    error = abs(middle) * operand.error + (doubt + jnp.finfo(operand.dtype).tiny) * reach
    return middle[None] * operand.slopes, error


def mean_value(
    span: Span,
    nan: Array,
    centre: Array,
    terms: Iterable[tuple[Array, Array]],
    ulps: ArrayLike = 1,
    floor: float = 0.0,
) -> Enclosure:
    """Build the enclosure of a function's result by the mean value theorem.

    Args:
        span, nan: the result's range, and where it may be NaN.
        centre: the function's value at the centres of its operands.
        terms: the `first_order` contribution of each operand.
        ulps, floor: the function's relative and absolute rounding errors.
    """
    slopes, errors = zip(*terms, strict=True)
    error = sum(errors[1:], errors[0]) + 2 * floor * eps(centre)
    smooth = linear(span, nan, centre, sum(slopes[1:], slopes[0]), error, ulps)
    # At a kink or a pole, the form that is built from the range alone has the smaller error. Using
    # it there lets the other terms of a later sum still cancel.
    flat = between(span, nan)
    return with_form_of((smooth.error < flat.error) & ~nan, smooth, flat)


def with_form_of(when: Array, chosen: Enclosure, otherwise: Enclosure) -> Enclosure:
    """Return `otherwise`, with the mean-value form of `chosen` where `when` is true."""
    return otherwise.replace(
        centre=jnp.where(when, chosen.centre, otherwise.centre),
        slopes=jnp.where(when[None], chosen.slopes, otherwise.slopes),
        error=jnp.where(when, chosen.error, otherwise.error),
    )


def tighten(value: Enclosure) -> Enclosure:
    """Intersect the range with that of the mean-value form, in which terms in x can cancel."""
    spread = (abs(value.slopes).sum(0) + value.error) * (1 + (len(value.slopes) + 2) * eps(value))
    low, high = value.centre - spread, value.centre + spread
    return value.replace(
        low=jnp.where(low > value.low, low, value.low),
        high=jnp.where(high < value.high, high, value.high),
    )


def magnitude(span: Span) -> Array:
    return jnp.maximum(abs(span[0]), abs(span[1]))


def _with_rounding_error(error: Any, span: Span, ulps: Any) -> Array:
    """Add to `error` the rounding of the operation and that of computing its mean-value form."""
    size = magnitude(span)
    share = jnp.asarray((2 * ulps + 1) * eps(size), size.dtype)
    return error * (1 + 8 * eps(size)) + share * size + _UNDERFLOW * jnp.finfo(size.dtype).tiny
