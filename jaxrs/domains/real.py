"""Domains of real parameters: a box, an increasing sequence and a simplex."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import masked
from jaxrs.core.pytree import is_traced
from jaxrs.domains.base import (
    NUM_PROBES,
    Boundary,
    Domain,
    as_real,
    as_size,
    broadcast,
    float_info,
    numpy_for,
)


class Box(Domain):
    """Real numbers between `lower` and `upper`, which are their own flat coordinates."""

    lower: Any = -np.inf
    upper: Any = np.inf
    shape: tuple[int, ...] = ()

    def checked(self, finite_box: bool) -> Self:
        lower, upper, shape = broadcast(*_as_bounds(self.lower, self.upper), self.shape)
        _check_order(lower, upper)
        return type(self)(lower, upper, shape)

    @property
    def like(self) -> jax.ShapeDtypeStruct:
        return _floats(*self.shape)

    def box(self) -> tuple[Any, Any]:
        return self.lower.ravel(), self.upper.ravel()

    def from_flat(self, y: Array) -> tuple[Array, Any]:
        return y.reshape(self.shape), 0.0

    def to_flat(self, value: Any) -> Any:
        return value.reshape(*value.shape[: value.ndim - len(self.shape)], self.dim)

    def walls(self) -> list[Boundary]:
        entries = np.arange(self.dim)
        return [Boundary(entries, "lower", 1), Boundary(entries, "upper", -1)]


class Real(Box):
    """Real numbers between `lower` and `upper`. Array bounds imply the shape."""


class _Breaks(Domain):
    """`size` real numbers, whose flat coordinates describe a series of breaks in a length."""

    size: int

    @property
    def like(self) -> jax.ShapeDtypeStruct:
        return _floats(self.size)

    def _break(self, piece: Any, rest: Any) -> Any:
        """Return the flat coordinate of a break that takes `piece` and leaves `rest`."""
        xp = numpy_for(piece, rest)
        return xp.log(piece) - xp.log(rest)

    def probes(self) -> np.ndarray | None:
        # They end just past where the pieces underflow.
        return (np.arange(NUM_PROBES) + 0.5) / (NUM_PROBES - 2) * -np.log(_least_weight())


class _Boxed:
    """A mixin for methods that need a finite box: each coordinate is its break's share."""

    def _break(self, piece: Any, rest: Any) -> Any:
        return piece / (piece + rest)

    def probes(self) -> None:
        return None


class Ordered(_Breaks):
    """`size` increasing real numbers between the scalars `lower` and `upper`."""

    lower: Any = -np.inf
    upper: Any = np.inf

    # The flat coordinates are the first value and then the logs of the gaps. If `upper` is finite,
    # each gap instead uses the log odds of its share of the distance that remains to `upper`.

    def checked(self, finite_box: bool) -> Any:
        lower, upper = _as_bounds(self.lower, self.upper)
        if lower.shape or upper.shape:
            raise ValueError("lower and upper must be scalars: they bound the whole sequence.")
        _check_order(lower, upper)
        kind = _BoxedOrdered if finite_box else Ordered
        return kind(as_size("size", self.size, 1), lower, upper)

    def box(self) -> tuple[Any, Any]:
        return self._box(-np.inf, np.inf)

    def _box(self, *gap: float) -> Any:
        """Return the box, given the lower and upper bounds of a gap's flat coordinate."""
        first, pairs = np.arange(self.size) == 0, zip((self.lower, self.upper), gap, strict=True)
        return tuple(numpy_for(bound).where(first, bound, end) for bound, end in pairs)

    def from_flat(self, y: Array) -> tuple[Array, Any]:
        values, log_jacobian = [y[0]], jnp.zeros((), y.dtype)
        for index in range(1, self.size):
            gap, log_derivative = self._gap(y[index], values[-1])
            gap = jnp.maximum(gap, _least_gap(values[-1]))
            values.append(jnp.minimum(values[-1] + gap, self.upper))
            log_jacobian += log_derivative
        return jnp.stack(values), log_jacobian

    def _gap(self, y: Array, before: Array) -> tuple[Array, Array]:
        """Map a flat coordinate to the gap after the value `before`, and the log Jacobian."""
        closed = self.upper < np.inf
        log_room = jnp.log(jnp.where(closed, self.upper - before, 1))
        log_gap = log_room + jnp.where(closed, -jax.nn.softplus(-y), y)
        log_jacobian = log_gap - jnp.where(closed, jax.nn.softplus(y), 0)
        widest = -np.log(_least_weight()).item() - 4
        gap = jnp.exp(jnp.minimum(log_gap, widest))
        return gap, masked(log_gap < widest, log_jacobian)

    def to_flat(self, value: Any) -> Any:
        xp, later = numpy_for(value, self.upper), value[..., 1:]
        rest = xp.where(xp.isinf(self.upper), 1, self.upper - later)
        return xp.concatenate([value[..., :1], self._break(later - value[..., :-1], rest)], -1)

    def walls(self) -> list[Boundary]:
        return [
            Boundary(np.array([0]), "lower", 1),
            Boundary(np.array([self.size - 1]), "upper", -1),
        ]

    def holds(self, y: Array) -> Array:
        before = self.from_flat(y)[0][:-1]
        gaps, log_jacobians = self._gap(y[1:], before)
        return ((gaps >= _least_gap(before)) & (log_jacobians > -np.inf)).all()


class _BoxedOrdered(_Boxed, Ordered):
    """An `Ordered` for methods that need a finite box: each gap is a share of what remains."""

    def box(self) -> tuple[Any, Any]:
        return self._box(0.0, 1.0)

    def _gap(self, y: Array, before: Array) -> tuple[Array, Array]:
        return y * (self.upper - before), jnp.log(self.upper - before)


class Simplex(_Breaks):
    """`size` positive weights that sum to 1. The evidence integrates over all but the last."""

    # This is the stick-breaking construction, with `size - 1` breaks. The flat coordinates are the
    # log odds of each break, which give both pieces to full precision, however small they are.

    def checked(self, finite_box: bool) -> Any:
        return (_BoxedSimplex if finite_box else Simplex)(as_size("size", self.size, 2))

    @property
    def dim(self) -> int:
        return self.size - 1

    def box(self) -> tuple[Any, Any]:
        upper = np.full(self.dim, np.inf, self.like.dtype)
        return -upper, upper

    def from_flat(self, y: Array) -> tuple[Array, Any]:
        logs = self._log_weights(-jax.nn.softplus(-y), -jax.nn.softplus(y))
        return _weights(logs), logs.sum()

    def to_flat(self, value: Any) -> Any:
        xp = numpy_for(value)
        rest = xp.cumsum(value[..., ::-1], -1)[..., ::-1]
        whole = abs(rest[..., :1] - 1) < 1e-3
        return xp.where(whole, self._break(value[..., :-1], rest[..., 1:]), np.nan)

    def _log_weights(self, log_taken: Array, log_left: Array) -> Array:
        """Return the `size` log weights, from the log shares that each break takes and leaves."""
        logs, log_rest = [], jnp.zeros((), log_left.dtype)
        for index in range(self.dim):
            logs.append(log_rest + log_taken[index])
            log_rest += log_left[index]
        return jnp.stack([*logs, log_rest])

    def holds(self, y: Array) -> Array:
        return (self.from_flat(y)[0] > _least_weight()).all()


class _BoxedSimplex(_Boxed, Simplex):
    """A `Simplex` for methods that need a finite box: each coordinate is a break's share."""

    def box(self) -> tuple[Any, Any]:
        return np.zeros(self.dim, self.like.dtype), np.ones(self.dim, self.like.dtype)

    def from_flat(self, y: Array) -> tuple[Array, Any]:
        logs = self._log_weights(jnp.log(y), jnp.log1p(-y))
        return _weights(logs), (logs[:-1] - jnp.log(y)).sum()


def _floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def _least_weight() -> float:
    return 4 * float(float_info().tiny)


def _weights(logs: Array) -> Array:
    return jnp.maximum(jnp.exp(logs), _least_weight())


def _least_gap(value: Array) -> Array:
    """Return a gap that is large enough to reach the next float after `value`."""
    return jnp.abs(value) * jnp.finfo(value.dtype).eps + _least_weight()


def _as_bounds(lower: Any, upper: Any) -> tuple[Any, Any]:
    lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
    bounds = as_real("lower", lower), as_real("upper", upper)
    if any(np.isnan(bound).any() for bound in bounds if not is_traced(bound)):
        raise ValueError("lower and upper must not be NaN. Use -inf or inf for an open side.")
    return bounds


def _check_order(lower: Any, upper: Any) -> None:
    if not is_traced((lower, upper)) and not (lower < upper).all():
        raise ValueError(
            f"lower must be below upper, in {lower.dtype}, but lower is {lower} and upper is "
            f"{upper}. Are they swapped?"
        )
