"""The climber with the gradient: BFGS, in the coordinates y of `unbounded`, in many lanes at once.

It only brings points near their peaks. `climb` finishes and measures each, so a gradient that is
wrong, or that stops at a kink or a wall, costs time and no more.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import dot, take, unfused
from jaxrs.core.pytree import Pytree, loop, select
from jaxrs.core.target import Target
from jaxrs.search.modes import Modes
from jaxrs.search.unbounded import bounded, differenced, evaluate, moved, units

LANES = 64
_FIRST_STEP = 1e-4  # of a point's size: short, to keep a lane on the hill that it starts on
_FIRST_WIDTH = 0.1  # in y, to take differences by until a climb has measured one
_MAX_LOG_STEP = 3.0
_CONVERGED = 2e-3  # twice the rise that a Newton step would still promise
_ABYSS = -1e12  # a start below this is not worth the climb


class Ends(Pytree):
    """Where each climb ended. Climbs lie on the last axis."""

    points: Array
    covariance: Array  # (dim, dim, climbs), a guess at the peak's, in y
    values: Array  # the log density of y; -inf for a climb that found no gradient, or was not made
    converged: Array
    num_evals: Array

    def widths(self, target: Target) -> Array:
        """Those of each peak, along each axis."""
        return units(target, self.points)[0] * jnp.sqrt(jnp.diagonal(self.covariance).T)


class _Lanes(Pytree):
    """Lanes lie on the last axis."""

    x: Array
    value: Array  # -inf before the start has been evaluated
    slope: Array
    inverse: Array  # (dim, dim, lanes), of minus the Hessian
    scaled: Array  # False while that is still the identity
    stride: Array  # the share of a Newton step to try next
    age: Array
    ticket: Array  # the number of its climb


def shape_of(target: Target, main: Modes) -> Array:
    """Later climbs start with the main peak's shape, which shortens them: "smooth"."""
    root = main.factors / units(target, main.peaks[:, None])[0]
    return jnp.where(main.live, dot(root, root.T), jnp.nan)


def ascend(
    target: Target,
    points: Array,
    wanted: Array,
    shape: Array | None,
    terms: Array | None = None,
    width: int = LANES,
    by_differences: bool = False,
) -> Ends:
    """Climb from each point that is wanted: on the density, or on the term that is named for it.

    A lane that ends takes the next point, so none idles until the last have been taken.
    `shape` is a covariance in y that the peaks may have. None or NaN says that nothing is known.
    `width` is the number of lanes, and `by_differences` is for a density with no gradient.
    """
    (dim, size), dtype = points.shape, points.dtype
    count, queue = wanted.sum(dtype=jnp.int32), jnp.cumsum(wanted, dtype=jnp.int32)
    known = np.False_ if shape is None else jnp.isfinite(shape).all()
    inverse = jnp.where(known, 0 if shape is None else shape, np.eye(dim, dtype=dtype))

    def place(ticket: Array) -> Array:
        """A lane with a ticket past the last repeats a climb, which is not recorded."""
        return (queue[:, None] <= ticket % jnp.maximum(count, 1)).sum(0, dtype=jnp.int32) % size

    def started(ticket: Array) -> _Lanes:
        return _Lanes(
            x=take(points, (..., place(ticket))),
            value=jnp.full(width, -jnp.inf, dtype),
            slope=jnp.zeros((dim, width), dtype),
            inverse=jnp.broadcast_to(inverse[..., None], (dim, dim, width)),
            scaled=jnp.broadcast_to(known, width),
            stride=jnp.zeros(width, dtype),
            age=jnp.zeros(width, jnp.int32),
            ticket=ticket,
        )

    def turn(carry: tuple[_Lanes, Array, Array]) -> tuple[_Lanes, Array, Array]:
        lanes, ends, num_evals = carry
        index = place(lanes.ticket)

        def measure(x: Array) -> tuple[Array, Array]:
            if by_differences:
                widths = jnp.sqrt(jnp.diagonal(lanes.inverse).T)
                return differenced(target, x, jnp.where(lanes.scaled, widths, _FIRST_WIDTH))
            return evaluate(target, x, terms if terms is None else terms[index])

        lanes, converged, stuck = _advance(target, lanes, measure)
        ended, inverse = converged | stuck, lanes.inverse.reshape(-1, width)
        rows = jnp.concatenate([lanes.x, inverse, jnp.stack([lanes.value, converged])])
        index = jnp.where(ended & (lanes.ticket < count), index, size)
        ticket = lanes.ticket.max() + jnp.cumsum(ended, dtype=jnp.int32)
        lanes = select(ended, started(ticket), lanes)
        num_evals += width * (1 + dim * by_differences)
        return lanes, ends.at[:, index].set(rows, mode="drop"), num_evals

    def going(carry: tuple[_Lanes, Array, Array]) -> Array:
        return (carry[0].ticket < count).any() & (carry[2] <= target.max_evals)

    ends = jnp.full((dim + dim**2 + 2, size), -jnp.inf, dtype)
    start = started(jnp.arange(width, dtype=jnp.int32)), ends, jnp.zeros((), jnp.int32)
    lanes, ends, num_evals = loop(going, turn, start)
    places, covariance, (values, converged) = jnp.split(ends, [dim, dim + dim**2])
    # With no gradient, nothing was evaluated.
    evaluated = (values > -jnp.inf).any() | (lanes.value > -jnp.inf).any()
    return Ends(
        points=places,
        covariance=covariance.reshape(dim, dim, size),
        values=values,
        converged=converged > 0,
        num_evals=evaluated * num_evals,
    )


def _advance(target: Target, old: _Lanes, measure: Callable) -> tuple[_Lanes, Array, Array]:
    """One evaluation in each lane. Says which have converged, and which can get no further."""
    fresh = old.age == 0
    step = jnp.where(fresh, 0, old.stride * (old.inverse * old.slope).sum(1))
    cut = jnp.maximum(jnp.where(bounded(target), jnp.abs(step), 0).max(0) / _MAX_LOG_STEP, 1)
    step, stride = step / cut, old.stride / cut
    x = unfused(moved(target, old.x, step))
    value, slope = measure(x)

    change = old.slope - slope
    turned = (old.inverse * change).sum(1)
    promise, bend, felt = jnp.stack([step * old.slope, step * change, turned * change]).sum(1)
    rose = value > old.value + 1e-4 * promise - 4 * jnp.finfo(x.dtype).eps * (1 + jnp.abs(value))
    curved = rose & (bend > 1e-3 * promise) & (felt > 0)
    # BFGS soon shrinks an inverse that is too large, but is slow to grow one that is too small.
    scale, ahead = jnp.maximum(bend / felt, old.scaled), step / bend
    crossed = ahead[:, None] * turned + turned[:, None] * ahead
    inverse = scale * (old.inverse - crossed) + (bend + scale * felt) * ahead[:, None] * ahead
    inverse = jnp.where(curved, inverse, old.inverse)
    decrement = (inverse * slope * slope[:, None]).sum((0, 1))

    shrink = jnp.fmin(jnp.fmax(0.5 * promise / (promise + old.value - value), 0.1), 0.5)
    stride = jnp.where(curved, 1, stride * jnp.where(rose, 4, shrink))
    length = _FIRST_STEP * jnp.clip(jnp.abs(x).max(0), 1e-5, 1e5)
    first = jnp.where(
        old.scaled, lax.rsqrt(1 + decrement), length / (jnp.abs(slope).max(0) + 1e-18)
    )
    new = old.replace(x=x, value=value, slope=slope)
    new = select(rose, new, old).replace(
        inverse=inverse,
        scaled=old.scaled | curved,
        stride=jnp.where(fresh, first, stride),
        age=old.age + 1,
    )
    stuck = (~fresh & (x == old.x).all(0)) | ~(new.stride < 1e20)
    stuck |= (new.value < _ABYSS) | (new.age > 60 + 12 * target.dim)
    return new, curved & (decrement < _CONVERGED), stuck
