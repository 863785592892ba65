"""What is known about an array over a box, and the steps that all rules share."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.core.pytree import Pytree

# Rules may get a derivative wrong by this share. It costs little, and spares them error analyses.
_SLOPE_SLACK = 2.0**-10
# Covers the terms of a form that underflow to zero, in units of the least normal float.
_UNDERFLOW = 64

Span = tuple[Any, Any]


class Enclosure(Pytree):
    """An array's values as x ranges over a box.

    Each value is in `[low, high]`, or is NaN where `nan` allows it. An element that is always NaN
    is void: `low` is +inf and `high` is -inf. For a boolean, `low` means surely, `high` possibly.

    A float also has a mean-value form. With the box scaled to t in [-1, 1]^dim, the value is within
    `error` of `centre + slopes . t`. An error that is infinite or NaN says nothing.
    """

    low: Array
    high: Array
    nan: Array
    centre: Any = None  # in [low, high]
    slopes: Any = None  # (dim,) + shape, or (1,) + shape if they are all zero
    error: Any = None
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
        return (self.centre,) if self.fixed and self.centre is not None else self.span

    @property
    def void(self) -> Array:
        return self.low > self.high

    def holds(self, value: ArrayLike) -> Array:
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
        """The same, laid out like any other enclosure over a box of this dimension."""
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


Rule = Callable[..., Any]  # (op, *enclosures) -> an enclosure, or a list of them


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
    """An enclosure as it is, or the enclosure of an array that does not depend on x."""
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
    """x itself, over the box with these corners."""
    whole = between((lower, upper), False)
    axes = np.eye(lower.size, dtype=bool).reshape(-1, *lower.shape)
    slopes = jnp.where(axes, (upper / 2 - lower / 2)[None], 0)
    return whole.replace(slopes=slopes, error=_rounded(0.0, whole.span, 0.5))


def between(span: Span, nan: ArrayLike) -> Enclosure:
    """An enclosure that knows nothing but its range."""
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
        error=_rounded(high / 2 - low / 2, span, 0.5),
    )


def extremes(values: Iterable[Array]) -> Span:
    first, *others = values
    low = high = first
    for value in others:
        low, high = jnp.minimum(low, value), jnp.maximum(high, value)
    return low, high


def pad(span: Span, ulps: ArrayLike, floor: ArrayLike = 0.0) -> Span:
    """Widen by `ulps` times eps of each end, and by `floor` times eps. Infinities stay put."""
    low, high = span
    shrink, grow = (jnp.asarray(1 + sign * eps(low) * ulps, low.dtype) for sign in (-1, 1))
    low, high = low * jnp.where(low > 0, shrink, grow), high * jnp.where(high > 0, grow, shrink)
    if not isinstance(floor, Array) and not floor:
        return low, high
    return low - floor * eps(low), high + floor * eps(low)


def loosened(value: Enclosure, ulps: float, floor: float) -> Enclosure:
    """Allow for a further error, as in `pad`: once in the values, once in what bounded them."""
    low, high = pad(value.span, 2 * ulps, 2 * floor)
    error = _rounded(value.error, (low, high), ulps) + 2 * floor * eps(low)
    return value.replace(low=low, high=high, error=error, fixed=False)


def blank(when: ArrayLike, span: Span) -> Span:
    """Make a range void."""
    return jnp.where(when, np.inf, span[0]), jnp.where(when, -np.inf, span[1])


def unbound(when: ArrayLike, span: Span) -> Span:
    """Make a range the whole line."""
    return jnp.where(when, -np.inf, span[0]), jnp.where(when, np.inf, span[1])


def linear(
    span: Span, nan: Array, centre: Array, slopes: Array, error: Array, ulps: ArrayLike = 1
) -> Enclosure:
    """The result of an operation that is linear but for its last rounding."""
    error = _rounded(error, span, ulps)
    return Enclosure(low=span[0], high=span[1], nan=nan, centre=centre, slopes=slopes, error=error)


def first_order(operand: Enclosure, derivative: Span) -> tuple[Array, Array]:
    """The slopes and error that an operand passes on, given the range of the derivative in it."""
    least, most = derivative
    middle = least / 2 + most / 2
    doubt = abs(most / 2 - least / 2) * (1 + _SLOPE_SLACK) + _SLOPE_SLACK * abs(middle)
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
    """The result of a function, from its value at the centres and its `first_order` terms."""
    slopes, errors = zip(*terms, strict=True)
    error = sum(errors[1:], errors[0]) + 2 * floor * eps(centre)
    smooth = linear(span, nan, centre, sum(slopes[1:], slopes[0]), error, ulps)
    # At a kink or a pole the range alone says more, and lets other terms of a sum still cancel.
    flat = between(span, nan)
    return with_form_of((smooth.error < flat.error) & ~nan, smooth, flat)


def with_form_of(when: Array, chosen: Enclosure, otherwise: Enclosure) -> Enclosure:
    """`otherwise`, but with the form of `chosen` where `when` holds."""
    return otherwise.replace(
        centre=jnp.where(when, chosen.centre, otherwise.centre),
        slopes=jnp.where(when[None], chosen.slopes, otherwise.slopes),
        error=jnp.where(when, chosen.error, otherwise.error),
    )


def tighten(value: Enclosure) -> Enclosure:
    """Cut the range down to what the form allows. This is where terms in x cancel."""
    spread = (abs(value.slopes).sum(0) + value.error) * (1 + (len(value.slopes) + 2) * eps(value))
    low, high = value.centre - spread, value.centre + spread
    return value.replace(
        low=jnp.where(low > value.low, low, value.low),
        high=jnp.where(high < value.high, high, value.high),
    )


def magnitude(span: Span) -> Array:
    return jnp.maximum(abs(span[0]), abs(span[1]))


def _rounded(error: Any, span: Span, ulps: Any) -> Array:
    """Add to an error the rounding of the operation itself and of the form that follows it."""
    size = magnitude(span)
    share = jnp.asarray((2 * ulps + 1) * eps(size), size.dtype)
    return error * (1 + 8 * eps(size)) + share * size + _UNDERFLOW * jnp.finfo(size.dtype).tiny
