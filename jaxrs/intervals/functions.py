"""Interval rules for elementary and special functions."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxrs.intervals.arithmetic import by_corners, constant, least_magnitude, multiply
from jaxrs.intervals.enclosure import (
    Enclosure,
    Op,
    Rule,
    Span,
    at_ends,
    between,
    blank,
    eps,
    extremes,
    first_order,
    intersection,
    mean_value,
    negated,
    pad,
    tiny,
    unbound,
)

_LINE = (-np.inf, np.inf)
_POSITIVE = (0.0, np.inf)
_UNIT = (0.0, 1.0)
_SIGNED_UNIT = (-1.0, 1.0)
# The relative rounding errors allowed in elementary and in special functions, in units of eps.
_ULPS = 8
_SPECIAL_ULPS = 64
# The same for a function that is computed as exp(y), which magnifies the rounding of y up to 700
# times.
_EXPONENT_ULPS = 1024
# The same for the least accurate functions, such as those computed by a series or an iteration.
_ITERATED_ULPS = 2**13
# The largest shape parameter of an incomplete gamma or beta function. Beyond it, JAX stops its
# continued fractions before they converge.
_MAX_SHAPE = 1e6
_LGAMMA_MINIMUM = 1.4616321449683623  # the positive x at which lgamma is smallest
_I1E_MAXIMUM = 1.5451272580392447  # the x at which bessel_i1e is largest


@dataclasses.dataclass(frozen=True)
class Curve:
    """The rule for a function of one float that is monotone between known points."""

    # The function's derivative. Without it, the mean-value form is built from the range alone.
    slope: Callable[[Array], Array] | None = None
    domain: tuple[float, float] = _LINE
    image: tuple[float, float] = _LINE
    turns: tuple[float, ...] = ()  # the local extrema of the function
    bends: tuple[float, ...] = ()  # the local extrema of its derivative
    ulps: float = _ULPS  # relative error, in units of eps
    floor: float = 0.0  # absolute error, in units of eps
    # If True, the function is NaN outside the domain. If False, nothing is known about it there.
    nan_outside: bool = True

    def __call__(self, op: Op, x: Enclosure) -> Enclosure:
        ends, nan, void = x.span, x.nan, x.void
        if self.domain != _LINE:
            least, most = self.domain
            nan |= (x.low < least) | (x.high > most)
            void |= self.nan_outside & ((x.high < least) | (x.low > most))
            ends = at_ends(lambda end: jnp.clip(end, least, most), ends)

        def over(function: Callable[[Array], Array], inner: tuple[float, ...]) -> Span:
            return extremes(function, [*ends, *(jnp.clip(at, *ends) for at in inner)])

        span = pad(over(op, self.turns), self.ulps, self.floor)
        if self.image != _LINE:
            span = intersection(span, self.image)
        if not self.nan_outside:
            # The domain starts at a pole at 0, and -0.0 lies on the other side of it.
            nan |= jnp.isnan(span[0]) | jnp.signbit(x.low)
            span = unbound(nan, span)
        span = blank(void, span)
        if self.slope is None:
            return between(span, nan)
        term = first_order(x, over(self.slope, self.bends))
        return mean_value(span, nan, op(x.centre), [term], self.ulps, self.floor)


def _wave(x: Enclosure, values: Span, slopes: Span) -> Span:
    """Return the range of a sine or cosine, from its values and derivatives at the ends of `x`.

    Over less than half a period, it has an extremum only if its derivative changes sign.
    """
    wide = ~(x.high - x.low < 3)
    low, high = intersection(pad((jnp.minimum(*values), jnp.maximum(*values)), _ULPS), _SIGNED_UNIT)
    low = jnp.where(wide | ((slopes[0] < 0) & (slopes[1] > 0)), -1, low)
    return low, jnp.where(wide | ((slopes[0] > 0) & (slopes[1] < 0)), 1, high)


def _trigonometric(op: Op, x: Enclosure) -> Enclosure:
    """Bound `sin`, `cos` or `tan`, or `sinpi`, `cospi` or `tanpi`, which multiply x by pi first."""
    if op.name.endswith("pi"):
        angle = multiply(x, constant(math.pi, x))
        x = between(pad(angle.span, 1), angle.nan)
    sines, cosines = at_ends(jnp.sin, x.span), at_ends(jnp.cos, x.span)
    sin, cos = _wave(x, sines, cosines), _wave(x, cosines, at_ends(jnp.negative, sines))
    match op.name.removesuffix("pi"):
        case "sin":
            span, centre, slope = sin, jnp.sin(x.centre), cos
        case "cos":
            span, centre, slope = cos, jnp.cos(x.centre), negated(sin)
        case _:
            pole = (cos[0] <= 0) & (cos[1] >= 0)
            span = unbound(pole, pad(at_ends(jnp.tan, x.span), _ULPS))
            centre, slope = jnp.tan(x.centre), (cos[0] ** -2, cos[1] ** -2)
    term = first_order(x, slope)
    return mean_value(blank(x.void, span), x.nan | x.infinite, centre, [term], _ULPS)


def _sinc(op: Op, x: Enclosure) -> Enclosure:
    """Bound sinc by its chord, widened by the interpolation error, and by 1 / |pi x|."""
    nearest = least_magnitude(x)
    # The second derivative is at most pi^2 / 3, and under 6 / |x| beyond 1.
    sag = jnp.minimum(3.3, 6 / jnp.maximum(nearest, 1)) * (x.high - x.low) ** 2 / 8
    low, high = pad(extremes(op, x.span), _ULPS, _ULPS)
    _, most = pad((nearest, 1 / jnp.maximum(math.pi * nearest, 1)), _ULPS)
    most += tiny(x)
    overflows = x.magnitude > jnp.finfo(x.dtype).max / 4
    low, high = unbound(overflows, (low - sag, high + sag))
    return between(blank(x.void, (jnp.fmax(low, -most), jnp.fmin(high, most))), x.nan | overflows)


def _rsqrt(op: Op, x: Enclosure) -> Enclosure:
    result = Curve(lambda x: -0.5 * lax.rsqrt(x) / x, _POSITIVE)(op, x)
    low = jnp.where(x.holds(0) & jnp.signbit(x.low), -np.inf, result.low)
    return result.replace(span=(low, result.high))


def _hypot(op: Op, a: Enclosure, b: Enclosure) -> Enclosure:
    sizes = ((least_magnitude(x), x.magnitude) for x in (a, b))
    return between(pad(at_ends(op, *sizes), _ULPS), a.nan | b.nan)


def _log_ndtr_derivative(x: Array) -> Array:
    near = jnp.exp(-(x**2) / 2 - special.log_ndtr(x)) / math.sqrt(2 * math.pi)
    return jnp.where(x < -10, -x - 1 / x, near)


def _log_ndtr(op: Op, x: Enclosure) -> Enclosure:
    # JAX switches from the exact formula to a short asymptotic series, with a jump of about 4e-9.
    floor = max(_SPECIAL_ULPS, 1e-8 / eps(x))
    return Curve(_log_ndtr_derivative, ulps=_SPECIAL_ULPS, floor=floor)(op, x)


def _erf_derivative(x: Array) -> Array:
    return 2 / math.sqrt(math.pi) * jnp.exp(-(x**2))


def _asin_derivative(x: Array) -> Array:
    return lax.rsqrt((1 - x) * (1 + x))


def _logistic_derivative(x: Array) -> Array:
    return jax.nn.sigmoid(x) * jax.nn.sigmoid(-x)


def _betaln(op: Op, a: Enclosure, b: Enclosure) -> Enclosure:
    # JAX switches between two formulas, with a jump of up to 5e-7.
    ulps = max(_EXPONENT_ULPS, 2e-6 / eps(a))
    return by_corners(op, (a, b), (a.low > 0) & (b.low > 0), ulps, ulps)


def _polygamma(op: Op, n: Enclosure, x: Enclosure) -> Enclosure:
    return by_corners(op, (n, x), (n.low == n.high) & (x.low > 0), _ITERATED_ULPS, _SPECIAL_ULPS)


def _incomplete(
    op: Op, operands: tuple[Enclosure, ...], inside: Array, shape: Array, complement: Array
) -> Enclosure:
    """Bound an incomplete gamma or beta function whose shape parameters are at most `shape`.

    Each is computed as exp(y) times a series, and terms of size about shape * log(shape) cancel in
    y. Where `complement` is true it may be computed as 1 minus such a product, so that its error is
    absolute and does not shrink with the value.
    """
    ulps = _ITERATED_ULPS + 8 * shape * jnp.log1p(shape)
    inside &= (ulps * eps(shape) < 0.5) & (shape < _MAX_SHAPE)
    return by_corners(op, operands, inside, ulps, jnp.where(complement, ulps, 0))


def _effective_shape(shape: Enclosure, x: Array) -> Array:
    """Cap a shape parameter where exp(y) must underflow, for gamma arguments of up to `x`."""
    return jnp.minimum(shape.high, jnp.maximum(8 * x, -math.log(tiny(x))))


def _incomplete_gamma(op: Op, a: Enclosure, x: Enclosure) -> Enclosure:
    shape = jnp.where(a.low > jnp.maximum(8 * x.high, 1000), 0, _effective_shape(a, x.high))
    # Elsewhere the term that is subtracted from 1 is under about a half, so nothing cancels.
    complement = (op.name == "igammac") & (x.low <= 1) & (a.low < 1)
    return _incomplete(op, (a, x), (a.low > 0) & (x.low >= 0), shape, complement)


def _incomplete_beta(op: Op, a: Enclosure, b: Enclosure, x: Enclosure) -> Enclosure:
    inside = (a.low > 0) & (b.low > 0) & (x.low >= 0) & (x.high <= 1)
    shape = _effective_shape(a, (b.high + 128) / (1 - x.high))
    shape += _effective_shape(b, (a.high + 128) / abs(x.low))
    complement = (b.low < 1) & (x.high > 0.99 * (a.low + 1) / (a.low + b.high + 2))
    return _incomplete(op, (a, b, x), inside, shape, complement)


_AT_ZERO = (0.0,)

RULES: dict[str, Rule] = {
    # Monotone step functions, which have no rounding error.
    **dict.fromkeys("ceil floor round sign".split(), Curve(ulps=0)),
    **dict.fromkeys("cos cospi sin sinpi tan tanpi".split(), _trigonometric),
    "abs": Curve(jnp.sign, turns=_AT_ZERO, ulps=0),
    "acos": Curve(lambda x: -_asin_derivative(x), _SIGNED_UNIT, bends=_AT_ZERO),
    "acosh": Curve(lambda x: lax.rsqrt(x - 1) * lax.rsqrt(x + 1), (1.0, np.inf)),
    "asin": Curve(_asin_derivative, _SIGNED_UNIT, bends=_AT_ZERO),
    "asinh": Curve(lambda x: 1 / jnp.hypot(1, x), bends=_AT_ZERO),
    "atan": Curve(lambda x: 1 / (1 + x**2), bends=_AT_ZERO),
    "atanh": Curve(
        lambda x: _asin_derivative(x) ** 2, _SIGNED_UNIT, bends=_AT_ZERO, ulps=_SPECIAL_ULPS
    ),
    "bessel_i0e": Curve(turns=_AT_ZERO, ulps=_SPECIAL_ULPS),
    "bessel_i1e": Curve(turns=(-_I1E_MAXIMUM, _I1E_MAXIMUM), ulps=_SPECIAL_ULPS),
    "betaln": _betaln,
    "cbrt": Curve(lambda x: 1 / (3 * jnp.cbrt(x) ** 2), bends=_AT_ZERO, ulps=_EXPONENT_ULPS),
    "cosh": Curve(jnp.sinh, turns=_AT_ZERO, ulps=_EXPONENT_ULPS),
    "digamma": Curve(None, _POSITIVE, ulps=_SPECIAL_ULPS, floor=_SPECIAL_ULPS, nan_outside=False),
    "erf": Curve(_erf_derivative, bends=_AT_ZERO, ulps=16),
    "erf_inv": Curve(None, _SIGNED_UNIT, ulps=_ITERATED_ULPS),
    "erfc": Curve(lambda x: -_erf_derivative(x), image=(0, 2), bends=_AT_ZERO, ulps=_EXPONENT_ULPS),
    "exp": Curve(jnp.exp),
    "exp2": Curve(lambda x: math.log(2) * jnp.exp2(x), ulps=_EXPONENT_ULPS),
    "expm1": Curve(jnp.exp, image=(-1, np.inf), ulps=16),
    "gamma": Curve(
        None, _POSITIVE, turns=(_LGAMMA_MINIMUM,), ulps=_ITERATED_ULPS, nan_outside=False
    ),
    "hypot": _hypot,
    "igamma": _incomplete_gamma,
    "igammac": _incomplete_gamma,
    "lgamma": Curve(
        special.digamma,
        _POSITIVE,
        turns=(_LGAMMA_MINIMUM,),
        ulps=16,
        floor=_SPECIAL_ULPS,
        nan_outside=False,
    ),
    "log": Curve(lambda x: 1 / x, _POSITIVE),
    "log1p": Curve(lambda x: 1 / (1 + x), (-1.0, np.inf), ulps=_SPECIAL_ULPS),
    "log2": Curve(lambda x: 1 / math.log(2) / x, _POSITIVE),
    "log_ndtr": _log_ndtr,
    "logistic": Curve(_logistic_derivative, image=_UNIT, bends=_AT_ZERO),
    "logit": Curve(lambda x: 1 / (x * (1 - x)), _UNIT, bends=(0.5,), floor=_ULPS),
    "ndtr": Curve(
        lambda x: _erf_derivative(x / math.sqrt(2)) / math.sqrt(8),
        image=_UNIT,
        bends=_AT_ZERO,
        ulps=_EXPONENT_ULPS,
    ),
    "ndtri": Curve(None, _UNIT, ulps=_SPECIAL_ULPS),
    "polygamma": _polygamma,
    "regularized_incomplete_beta": _incomplete_beta,
    "rsqrt": _rsqrt,
    "sinc": _sinc,
    "sinh": Curve(jnp.cosh, bends=_AT_ZERO, ulps=_EXPONENT_ULPS),
    "sqrt": Curve(lambda x: 0.5 * lax.rsqrt(x), _POSITIVE, ulps=2),
    "tanh": Curve(
        lambda x: 4 * _logistic_derivative(2 * x), image=_SIGNED_UNIT, bends=_AT_ZERO, ulps=16
    ),
}


def apply(name: str, x: Enclosure) -> Enclosure:
    """Bound the function of `jax.lax` that has this name."""
    return RULES[name](Op(name, getattr(lax, name), {}), x)
