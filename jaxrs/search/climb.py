"""The climber with no gradient. It needs no sense of scale either.

Each lane keeps one direction per dimension and searches along them in turn with three evaluations:
a step either way, then the vertex of the parabola through them. A direction is rescaled until one
step along it lowers the objective by `drop`, so at a peak the directions measure its widths. With
no gradient to go wrong, kinks, steps and cut-out supports need no special case.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrs.core.arrays import fold_rows, take
from jaxrs.core.pytree import Pytree, count_up, loop, select
from jaxrs.search.curvature import MAX_GROWTH, beside_cliffs, noise, whitened

# From `(dim, size)` points, and how many of them are wanted, to values that are finite or -inf.
Objective = Callable[[Array, Any], Array]

_LEAP = 4.0  # how far to try, and how much to grow, where there is no parabola to go by
_MAX_VERTEX = 1e4
_MAX_SHRINK = 1e3
_MAX_STEP = 1e36
_PATIENT_SWEEPS = 4
_HOPELESS_DEPTH = 1e3


class Climbers(Pytree):
    points: Array  # (dim, lanes)
    values: Array  # (lanes,)
    steps: Array  # (direction, dim, lanes)


def axis_steps(lengths: Array) -> Array:
    """Directions along the axes, from `(dim, lanes)` lengths."""
    return jnp.where(np.eye(len(lengths), dtype=bool)[:, :, None], lengths[None], 0.0)


def climb(
    objective: Objective,
    climbers: Climbers,
    least: Array,
    greatest: Array,
    *,
    drop: ArrayLike,
    max_sweeps: ArrayLike,
    max_evals: Any = None,
    measuring: Array | None = None,
) -> tuple[Climbers, Array, Array]:
    """Ascend within a box. Also says which lanes have settled, and how many evaluations it took.

    A lane whose value is -inf takes the first finite point it finds. If some lanes are flagged as
    `measuring`, their directions also turn to follow ridges, each rests once it has settled, and
    the others never move. It stops as soon as it has spent more than `max_evals`.
    """
    dim, lanes = climbers.points.shape
    turning = measuring is not None
    cost = dim * (3 + turning * (dim + 1))  # of a sweep, in one lane

    def sweep(carry: tuple) -> tuple:
        before, moving, settled, sweeps, num_evals = carry
        if max_evals is not None:
            before_it = (jnp.cumsum(moving, dtype=jnp.int32) - 1) * cost
            moving &= num_evals + before_it <= max_evals
        evaluate = _in_lanes(objective, least, greatest, None if measuring is None else moving)

        def along(axis: Array, carry: tuple[Climbers, Array]) -> tuple[Climbers, Array]:
            climbers, restless = carry
            step = climbers.steps[axis]
            point, value, factor = _line_search(evaluate, climbers, step, least, greatest, drop)
            gain = value - climbers.values
            restless |= (gain > 0.2 * drop + noise(value)) | (factor < 0.3) | (factor > 3)
            steps = climbers.steps.at[axis].set(jnp.clip(step * factor, -_MAX_STEP, _MAX_STEP))
            return Climbers(points=point, values=value, steps=steps), restless

        climbers, restless = count_up(dim, along, (before, jnp.zeros(lanes, bool)))
        if turning:

            def around(points: Array) -> Array:
                values, inside = evaluate(points)
                return jnp.where(inside, values, -jnp.inf)

            steps, turned = whitened(around, climbers.points, climbers.values, climbers.steps)
            climbers, restless = climbers.replace(steps=steps), restless | turned
        count: Any = lanes
        if measuring is not None:
            climbers, restless = select(moving, climbers, before), restless & moving
            count = moving.sum(dtype=jnp.int32)
        settled = jnp.where(moving, ~restless, settled)
        # Past its first sweeps, a lane far below the best is given up.
        depth = jnp.where(sweeps + 1 < _PATIENT_SWEEPS, jnp.inf, _HOPELESS_DEPTH)
        restless &= (climbers.values > climbers.values.max() - depth) & (sweeps + 1 < max_sweeps)
        num_evals += count * cost
        if max_evals is not None:
            restless &= num_evals <= max_evals
        return climbers, restless, settled, sweeps + 1, num_evals

    zero = jnp.zeros((), jnp.int32)
    moving = jnp.ones(lanes, bool) if measuring is None else measuring
    start = climbers, moving, jnp.zeros(lanes, bool), zero, zero
    climbers, _, settled, _, num_evals = loop(lambda carry: carry[1].any(), sweep, start)
    return climbers, settled, num_evals


def _in_lanes(
    objective: Objective, least: Array, greatest: Array, moving: Array | None
) -> Callable[[Array], tuple[Array, Array]]:
    """A function of `(dim, lanes, count)` points, which evaluates only the lanes that are moving.

    It gives the value at the nearest point of the box, and whether that is the point itself.
    """
    if moving is not None:
        order = lax.top_k(moving.astype(jnp.float32), len(moving))[1]
        back, wanted = jnp.maximum(jnp.cumsum(moving, dtype=jnp.int32) - 1, 0), moving.sum()

    def evaluate(wished: Array) -> tuple[Array, Array]:
        dim, lanes, count = wished.shape
        points = jnp.clip(wished, least[:, None, None], greatest[:, None, None])
        inside = fold_rows(jnp.logical_and, points == wished)
        if moving is None:
            return objective(points.reshape(dim, -1), lanes * count).reshape(lanes, -1), inside
        packed = take(points, (slice(None), order)).reshape(dim, -1)
        values = objective(packed, wanted.astype(jnp.int32) * count).reshape(lanes, -1)
        return take(values, back), inside

    return evaluate


def _line_search(
    evaluate: Callable[[Array], tuple[Array, Array]],
    climbers: Climbers,
    step: Array,
    least: Array,
    greatest: Array,
    drop: ArrayLike,
) -> tuple[Array, Array, Array]:
    """The best point and value on a line, and the factor by which to rescale the step."""
    origin, base = climbers.points, climbers.values

    def shape(rises: Array) -> tuple[Array, Array, Array]:
        ahead, behind = beside_cliffs(rises[0], rises[1]), beside_cliffs(rises[1], rises[0])
        bend = -(ahead + behind)
        concave = jnp.isfinite(bend) & (bend > noise(base))
        uphill = jnp.where(ahead >= behind, 1.0, -1.0)
        # With a wall on one side and a fall on the other, the peak lies towards the wall.
        blind = uphill * jnp.where(jnp.maximum(ahead, behind) >= 0, _LEAP, -0.4)
        vertex = jnp.clip((ahead - behind) / (2 * bend), -_MAX_VERTEX, _MAX_VERTEX)
        return jnp.where(concave, vertex, blind), concave, bend

    # A loop, so that the objective is compiled once and not three times.
    def attempt(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rises, moved, best = carry
        length = jnp.where(turn < 2, (1 - 2 * turn).astype(base.dtype), shape(rises)[0])
        value, inside = (found[:, 0] for found in evaluate((origin + length * step)[..., None]))
        rises = rises.at[turn].set(jnp.where(inside & (value > -jnp.inf), value - base, -jnp.inf))
        return rises, jnp.where(value > best, length, moved), jnp.maximum(value, best)

    start = (jnp.zeros((3, len(base)), base.dtype), jnp.zeros_like(base), base)
    rises, moved, best = count_up(3, attempt, start)

    _, concave, bend = shape(rises)
    fall = -jnp.maximum(rises[0], rises[1])
    walled = jnp.where(fall == jnp.inf, 1 / 8, jnp.where(fall > 0, (drop / fall) ** 0.7, _LEAP))
    factor = jnp.where(concave, jnp.sqrt(2 * drop / bend), jnp.minimum(walled, _LEAP))
    # A lane on the move keeps a stride that rounding cannot swamp.
    factor = jnp.clip(jnp.maximum(factor, jnp.abs(moved) / 16), 1 / _MAX_SHRINK, MAX_GROWTH)
    return jnp.clip(origin + moved * step, least[:, None], greatest[:, None]), best, factor
