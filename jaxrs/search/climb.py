"""Batched ascent that needs no gradient and no sense of scale.

Each lane keeps one direction per dimension and searches along them in turn with three evaluations:
a step either way, then the vertex of the parabola through them. A direction is rescaled until one
step along it lowers the objective by `drop`, so at a peak the directions measure its widths. With
no gradient to go wrong, kinks, steps and cut-out supports need no special case.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrs.core.arrays import fold_rows, take
from jaxrs.core.pytree import Pytree, count_up, loop

Objective = Callable[[Array], Array]  # (dim, count) points to values, each finite or -inf

_LEAP = 4.0  # how far to try, and how much to grow, where there is no parabola to go by
_MAX_VERTEX = 1e4
_MAX_GROWTH = 16.0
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
    conjugate: bool,
    width: int | None = None,
) -> tuple[Climbers, Array]:
    """Ascend within a box until every lane has settled. Returns the number of evaluations too.

    With `conjugate`, the directions also turn to follow ridges. A lane whose value is -inf takes
    the first finite point it finds. With `width`, only that many of the unsettled lanes move at a
    time, so that one slow lane does not cost evaluations in all the others.
    """
    dim, lanes = climbers.points.shape
    conjugate, width = conjugate and dim > 1, width or lanes
    least, greatest = least[:, None], greatest[:, None]

    def along(axis: Array, carry: tuple[Climbers, Array]) -> tuple[Climbers, Array]:
        climbers, restless = carry
        step = climbers.steps[axis]
        point, value, factor = _line_search(objective, climbers, step, least, greatest, drop)
        gain = value - climbers.values
        restless |= (gain > 0.2 * drop + _noise(value)) | (factor < 0.3) | (factor > 3)
        steps = climbers.steps.at[axis].set(jnp.clip(step * factor, -_MAX_STEP, _MAX_STEP))
        return Climbers(points=point, values=value, steps=steps), restless

    def sweep(climbers: Climbers) -> tuple[Climbers, Array]:
        climbers, restless = count_up(dim, along, (climbers, jnp.zeros(width, bool)))
        if conjugate:
            steps, turned = _conjugate(objective, climbers, least, greatest)
            climbers, restless = climbers.replace(steps=steps), restless | turned
        return climbers, restless

    def turn(carry: tuple[Climbers, Array, Array, Array]) -> tuple[Climbers, Array, Array, Array]:
        climbers, restless, sweeps, turns = carry
        if width == lanes:
            climbers, restless = sweep(climbers)
            sweeps += 1
        else:
            chosen = lax.top_k(jnp.where(restless, -sweeps, -1e6).astype(jnp.float32), width)[1]
            some, still = sweep(jax.tree.map(lambda leaf: take(leaf, (..., chosen)), climbers))
            climbers, restless, sweeps = jax.tree.map(
                lambda whole, part: whole.at[..., chosen].set(part, mode="promise_in_bounds"),
                (climbers, restless, sweeps),
                (some, still, take(sweeps, chosen) + 1),
            )
        # Past its first sweeps, a lane far below the best is given up.
        depth = jnp.where(sweeps < _PATIENT_SWEEPS, jnp.inf, _HOPELESS_DEPTH)
        restless &= (climbers.values > climbers.values.max() - depth) & (sweeps < max_sweeps)
        return climbers, restless, sweeps, turns + 1

    start = (climbers, jnp.ones(lanes, bool), jnp.zeros(lanes, jnp.int32), jnp.zeros((), jnp.int32))
    climbers, _, _, turns = loop(lambda carry: carry[1].any(), turn, start)
    return climbers, turns * width * (3 * dim + conjugate * dim * (dim + 1))


def _noise(values: Array) -> Array:
    return 8 * jnp.finfo(values.dtype).eps * jnp.abs(values)


def _line_search(
    objective: Objective,
    climbers: Climbers,
    step: Array,
    least: Array,
    greatest: Array,
    drop: ArrayLike,
) -> tuple[Array, Array, Array]:
    """The best point and value on a line, and the factor by which to rescale the step."""
    origin, base = climbers.points, climbers.values

    def shape(rises: Array) -> tuple[Array, Array, Array]:
        ahead, behind = rises[0], rises[1]
        bend = -(ahead + behind)
        concave = jnp.isfinite(bend) & (bend > _noise(base))
        uphill = jnp.where(ahead >= behind, 1.0, -1.0)
        # With a wall on one side and a fall on the other, the peak lies towards the wall.
        blind = uphill * jnp.where(jnp.maximum(ahead, behind) >= 0, _LEAP, -0.4)
        vertex = jnp.clip((ahead - behind) / (2 * bend), -_MAX_VERTEX, _MAX_VERTEX)
        return jnp.where(concave, vertex, blind), concave, bend

    # A loop, so that the objective is compiled once and not three times.
    def attempt(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rises, moved, best = carry
        length = jnp.where(turn < 2, (1 - 2 * turn).astype(base.dtype), shape(rises)[0])
        wanted = origin + length * step
        point = jnp.clip(wanted, least, greatest)
        value = objective(point)
        inside = fold_rows(jnp.logical_and, point == wanted) & (value > -jnp.inf)
        rises = rises.at[turn].set(jnp.where(inside, value - base, -jnp.inf))
        return rises, jnp.where(value > best, length, moved), jnp.maximum(value, best)

    start = (jnp.zeros((3, len(base)), base.dtype), jnp.zeros_like(base), base)
    rises, moved, best = count_up(3, attempt, start)

    _, concave, bend = shape(rises)
    fall = -jnp.maximum(rises[0], rises[1])
    walled = jnp.where(fall == jnp.inf, 1 / 8, jnp.where(fall > 0, (drop / fall) ** 0.7, _LEAP))
    factor = jnp.where(concave, jnp.sqrt(2 * drop / bend), jnp.minimum(walled, _LEAP))
    # A lane on the move keeps a stride that rounding cannot swamp.
    factor = jnp.clip(jnp.maximum(factor, jnp.abs(moved) / 16), 1 / _MAX_SHRINK, _MAX_GROWTH)
    return jnp.clip(origin + moved * step, least, greatest), best, factor


def _conjugate(
    objective: Objective, climbers: Climbers, least: Array, greatest: Array
) -> tuple[Array, Array]:
    """Whiten the directions by a finite-difference Hessian, where that can be trusted."""
    dim, lanes = climbers.points.shape
    first, second = np.triu_indices(dim)
    pair = np.zeros((dim, dim), int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    on_diagonal = np.eye(dim, dtype=bool)

    offsets = climbers.steps[first] + jnp.where(
        (first < second)[:, None, None], climbers.steps[second], 0.0
    )
    wanted = climbers.points + 0.5 * jnp.stack([offsets, -offsets])
    points = jnp.clip(wanted, least, greatest)
    values = objective(jnp.moveaxis(points, 2, 0).reshape(dim, -1)).reshape(2, -1, lanes)
    bend = (4 * ((climbers.values - values[0]) + (climbers.values - values[1]))).T[:, pair]

    own = jnp.diagonal(bend, axis1=1, axis2=2)
    hessian = jnp.where(on_diagonal, bend, (bend - own[:, :, None] - own[:, None, :]) / 2)
    sound = jnp.isfinite(hessian) & (jnp.abs(hessian) < 100) & (jnp.abs(own[:, None]) > 0.02)
    usable = sound.all((1, 2)) & (points == wanted).all((0, 1, 2)) & (_noise(climbers.values) < 1)
    coupling = jnp.where(on_diagonal, 0.0, jnp.abs(hessian)).max((1, 2))
    turn = usable & (coupling > 0.05)

    identity = jnp.eye(dim, dtype=hessian.dtype)
    curvatures, axes = jnp.linalg.eigh(jnp.where(turn[:, None, None], hessian, identity))
    lengths = lax.rsqrt(jnp.maximum(jnp.abs(curvatures), _MAX_GROWTH**-2))
    steps = jnp.einsum(
        "lij,idl->jdl", axes * lengths[:, None], climbers.steps, precision=lax.Precision.HIGHEST
    )
    return jnp.where(turn, steps, climbers.steps), turn & (coupling > 0.5)
