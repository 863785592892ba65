"""The `Enclosure` type, which bounds an array over a box, and the steps that all rules share.

x is the argument of the function that is being bounded, and it ranges over a box of dimension
`dim`. A span is a pair of arrays `(low, high)`. A rule computes the enclosure of an operation's
result from the enclosures of its operands. A relative rounding error, `ulps`, and an absolute one,
`floor`, are both given in multiples of the dtype's machine epsilon, eps.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.core.pytree import Pytree, select, static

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

    span: Span  # (low, high)
    nan: Array
    centre: Any = None  # in [low, high]
    slopes: Any = None  # (dim,) + shape, or (1,) + shape if they are all zero
    error: Any = None
    fixed: bool = static(False)  # whether the array is known not to depend on x

    @property
    def low(self) -> Array:
        return self.span[0]

    @property
    def high(self) -> Array:
        return self.span[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape

    @property
    def dtype(self) -> np.dtype:
        return self.low.dtype

    @property
    def ends(self) -> tuple[Array, ...]:
        """The endpoints at which to evaluate a function: both, or a constant float's one value."""
        return (self.centre,) if self.fixed and self.centre is not None else self.span

    @property
    def void(self) -> Array:
        return self.low > self.high

    @property
    def magnitude(self) -> Array:
        """The largest absolute value in each element's range."""
        return magnitude(self.span)

    @property
    def infinite(self) -> Array:
        """Whether each element's range has an infinite end."""
        return self.magnitude == np.inf

    def holds(self, value: ArrayLike) -> Array:
        """Whether each element's range contains `value`."""
        return (self.low <= value) & (self.high >= value)

    def rearranged(self, move: Callable[..., Array], *args: Any) -> "Enclosure":
        """Apply `move(array, *args)`, a function that only moves or copies elements."""
        return moved(lambda part: move(part, *args), self)

    def broadcast(self, shape: tuple[int, ...]) -> "Enclosure":
        return self if shape == self.shape else self.rearranged(jnp.broadcast_to, shape)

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


def without_op(functions: dict[str, Any]) -> dict[str, Rule]:
    """Make rules from functions that take only the operands."""
    return {name: lambda op, *operands, f=f: f(*operands) for name, f in functions.items()}


def is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def eps(value: Any) -> float:
    return float(jnp.finfo(value.dtype).eps)


def tiny(value: Any) -> float:
    return float(jnp.finfo(value.dtype).tiny)


def moved(move: Callable[..., Any], *sources: Enclosure) -> Any:
    """Apply a function that only moves or copies elements to enclosures of one pytree layout."""
    result = jax.tree.map(move, *(a.replace(slopes=None) for a in sources))
    return result.replace(slopes=jax.tree.map(jax.vmap(move), *(a.slopes for a in sources)))


def swap_slopes(value: Any) -> Any:
    """Swap the first two axes of `slopes`, so that a scan slices the array's axis, not `dim`."""
    if isinstance(value, Enclosure) and value.slopes is not None:
        return value.replace(slopes=value.slopes.swapaxes(0, 1))
    return value


def lift(value: Any) -> Enclosure:
    """Return the enclosure of an array that does not depend on x. An enclosure is unchanged."""
    if isinstance(value, Enclosure):
        return value
    value = jnp.asarray(value)
    if not is_float(value):
        return between((value, value)).replace(fixed=True)
    nan, zero = jnp.isnan(value), jnp.zeros_like(value)
    span = blank(nan, (value, value))
    return Enclosure(span=span, nan=nan, centre=value, slopes=zero[None], error=zero, fixed=True)


def coordinates(lower: Array, upper: Array) -> Enclosure:
    """Return the enclosure of x itself, over the box with these corners."""
    whole = between((lower, upper))
    axes = np.eye(lower.size, dtype=bool).reshape(-1, *lower.shape)
    slopes = jnp.where(axes, (upper / 2 - lower / 2)[None], 0)
    return whole.replace(slopes=slopes, error=_with_rounding_error(0.0, whole.span, 0.5))


def between(span: Span, nan: ArrayLike = False) -> Enclosure:
    """Build an enclosure from a range alone. Its mean-value form has no dependence on x."""
    low, high = span
    nan = jnp.broadcast_to(nan, low.shape)
    if not is_float(low):
        return Enclosure(span=span, nan=nan)
    centre = jnp.clip(low / 2 + high / 2, low, high)
    return linear(span, nan, centre, jnp.zeros_like(low)[None], high / 2 - low / 2, 0.5)


def at_ends(function: Callable[..., Any], *spans: Span) -> Span:
    """Apply a function to the lower ends of the spans, and then to their upper ends."""
    low, high = map(function, *spans)
    return low, high


def extremes(function: Callable[..., Array], *points: Sequence[Any]) -> Span:
    """Return a function's elementwise range over all choices of one point for each argument."""
    values = [function(*choice) for choice in itertools.product(*points)]
    return functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)


def negated(span: Span) -> Span:
    return -span[1], -span[0]


def hull(a: Span, b: Span) -> Span:
    """Return the smallest range that contains both."""
    return jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1])


def intersection(a: Span, b: Span) -> Span:
    return jnp.maximum(a[0], b[0]), jnp.minimum(a[1], b[1])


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
    span = pad(value.span, 2 * ulps, 2 * floor)
    error = _with_rounding_error(value.error, span, ulps) + 2 * floor * eps(value)
    return value.replace(span=span, error=error, fixed=False)


def blank(when: Array, span: Span) -> Span:
    """Make a range void where `when` is true."""
    return select(when, (np.inf, -np.inf), span)


def unbound(when: Array, span: Span) -> Span:
    """Make a range the whole real line where `when` is true."""
    return select(when, (-np.inf, np.inf), span)


def linear(
    span: Span, nan: Array, centre: Array, slopes: Array, error: Array, ulps: ArrayLike = 1
) -> Enclosure:
    """Build the enclosure of a linear operation's result, adding its rounding to `error`."""
    error = _with_rounding_error(error, span, ulps)
    return Enclosure(span=span, nan=nan, centre=centre, slopes=slopes, error=error)


def first_order(operand: Enclosure, derivative: Span) -> tuple[Array, Array]:
    """Return one operand's contribution `(slopes, error)` to a result's mean-value form.

    `derivative` is the range, over the box, of the partial derivative with respect to the operand.
    """
    least, most = derivative
    middle, radius = least / 2 + most / 2, abs(most / 2 - least / 2)
    doubt = radius * (1 + _DERIVATIVE_TOLERANCE) + _DERIVATIVE_TOLERANCE * abs(middle)
    reach = jnp.maximum(operand.high - operand.centre, operand.centre - operand.low)
    error = abs(middle) * operand.error + (doubt + tiny(operand)) * reach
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
    slopes, error = (functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True))
    smooth = linear(span, nan, centre, slopes, error + 2 * floor * eps(centre), ulps)
    # At a kink or a pole, the form that is built from the range alone has the smaller error. Using
    # it there lets the other terms of a later sum still cancel.
    flat = between(span, nan)
    return with_form_of((smooth.error < flat.error) & ~nan, smooth, flat)


def with_form_of(when: Array, chosen: Enclosure, otherwise: Enclosure) -> Enclosure:
    """Return `otherwise`, with the mean-value form of `chosen` where `when` is true."""
    return otherwise.replace(
        centre=jnp.where(when, chosen.centre, otherwise.centre),
        slopes=jnp.where(when, chosen.slopes, otherwise.slopes),
        error=jnp.where(when, chosen.error, otherwise.error),
    )


def tighten(value: Enclosure) -> Enclosure:
    """Intersect the range with that of the mean-value form, in which terms in x can cancel."""
    spread = (abs(value.slopes).sum(0) + value.error) * (1 + (len(value.slopes) + 2) * eps(value))
    low, high = value.centre - spread, value.centre + spread
    low = jnp.where(low > value.low, low, value.low)
    high = jnp.where(high < value.high, high, value.high)
    return value.replace(span=(low, high))


def magnitude(span: Span) -> Array:
    return jnp.maximum(abs(span[0]), abs(span[1]))


def _with_rounding_error(error: Any, span: Span, ulps: Any) -> Array:
    """Add to `error` the rounding of the operation and that of computing its mean-value form."""
    size = magnitude(span)
    share = jnp.asarray((2 * ulps + 1) * eps(size), size.dtype)
    return error * (1 + 8 * eps(size)) + share * size + _UNDERFLOW * tiny(size)
