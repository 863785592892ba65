"""Detect jumps that move with the parameters, and make the affected derivatives NaN.

This is for cases in which quadrature cannot follow the jump, such as several dimensions. The jumps
are sought along segments that start at draws.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxrs.compiler import jaxprs
from jaxrs.core.bits import scrambled, uniform
from jaxrs.core.pytree import without_gradient
from jaxrs.core.target import Target
from jaxrs.derivatives.crossings import Segments, Subject, choose, cross
from jaxrs.derivatives.rule import compiled, nan_derivative_for
from jaxrs.domains.space import Chart, Space
from jaxrs.quadrature.switches import Tag
from jaxrs.runtime.closure import Closure

_PROBES = 1024  # the number of segments
_REACH = 8  # the greatest length of a segment, in units of the draws' spread
# Each Newton step is lengthened by the first factor, so that it passes the crossing. The second
# number limits the steps.
_OVERSHOOT, _MAX_STEPS = 1.1, 16


def of_density(space: Space, moving: Space, run: tuple[Target, Any], order: int = 1) -> Array:
    """Return zero, with a NaN derivative for any input that moves a jump of the density.

    `run` is the target and the draws. With `order=2`, a kink counts too.
    """
    # Without the cut, the chart uses the parts' own flat coordinates, as `to_flat` does.
    chart = Chart(domain=without_gradient(space.chart).domain)
    subject = Subject.of(space.replace(chart=chart), moving)
    if not subject.may_jump(chart.dim, order):
        return jnp.zeros(())
    (target, x), (lower, upper) = run, chart.box()
    target = target.replace(lower=lower, upper=upper)
    pairs = zip(chart.parts, jax.tree.leaves(x), strict=True)
    flat = [jnp.asarray(part.to_flat(leaf[:_PROBES]), float) for part, leaf in pairs]
    points, axes = target.confine(jnp.concatenate(flat, 1).T).T, (~chart.integers).nonzero()[0]
    return nan_if_crossings_move(subject, _around(subject, points, axes, target.interior()), order)


@compiled
def of_function(fn: Closure, moving: Closure, x: Any) -> Array:
    """Return zero, with a NaN derivative for any closed-over value that moves a jump of `fn`."""
    leaves = jax.tree.leaves(x)
    sizes = [math.prod(leaf.shape[1:]) for leaf in leaves]
    real = np.repeat([jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves], sizes)

    def split(y: Array) -> list[Array]:
        parts = zip(jnp.split(y, np.cumsum(sizes)[:-1]), leaves, strict=True)
        return [part.reshape(leaf.shape[1:]).astype(leaf.dtype) for part, leaf in parts]

    def value(y: Array) -> Array:
        row = ravel_pytree(without_gradient(fn)(split(y)))[0].real.astype(y.dtype)
        # Unequal weights keep the jumps of different outputs from cancelling.
        return (row * jnp.cos(jnp.arange(len(row)))).sum()

    jaxpr, first = fn.code.jaxpr, len(fn.constants)
    inputs = [*jaxpr.invars[first:], *jaxpr.invars[:first]]
    jaxpr = jaxprs.part(jaxpr, jaxpr.eqns, inputs, jaxpr.outvars)
    subject = Subject(jaxpr, split, fn.constants, moving.constants, value, is_log=False)
    if not (len(leaves[0]) and subject.may_jump(len(real))):
        return jnp.zeros(())
    points = jnp.concatenate([leaf.astype(float).reshape(len(leaf), -1) for leaf in leaves], 1)
    box = jnp.nanmin(points, 0), jnp.nanmax(points, 0)
    return nan_if_crossings_move(subject, _around(subject, points, real.nonzero()[0], box))


def nan_if_crossings_move(subject: Subject, segments: Segments, order: int = 1) -> Array:
    """Return zero, with a NaN derivative for each parameter entry that moves a sharp crossing."""
    speeds = cross(subject, segments, order).speeds
    return nan_derivative_for(subject.parameters, (speeds != 0).any(0))


def _around(subject: Subject, points: Array, axes: np.ndarray, box: Any) -> Segments:
    """Build `_PROBES` segments that start at the flat `points`, of shape `(n, dim)`.

    Each runs along one of `axes` and stays in `box`. About half are aimed across a nearby switch.
    The others, and those that find no switch, have random lengths.
    """
    words = scrambled(jnp.zeros(2, jnp.uint32), 0, 3 * _PROBES)
    length, size, coin = uniform(words, points.dtype).reshape(3, -1)
    index, points = np.arange(_PROBES), points[:_PROBES]
    base, axis = points[index % len(points)], jnp.asarray(axes[index // 2 % len(axes)])
    own = base[index, axis]
    if len(points) >= 16:
        scale = jnp.median(jnp.abs(jnp.diff(points[:256], axis=0)), 0)[axis]
    else:
        scale = (1 + jnp.abs(own)) * 2 ** (20 * size - 14)
    end = own + ((-1) ** index).astype(own.dtype) * _REACH * scale / 32**length
    aimed = _aim(subject, base, axis, jnp.where(coin < 0.5, _REACH * scale, 0))
    end = jnp.clip(jnp.where(jnp.isnan(aimed), end, aimed), *(side[axis] for side in box))
    level = lax.map(subject.value, base) if subject.is_log else jnp.zeros_like(own)
    return Segments(base, axis, jnp.minimum(own, end), jnp.maximum(own, end), scale, level)


def _aim(subject: Subject, bases: Array, axes: Array, reaches: Array) -> Array:
    """From each base, find a coordinate just across a moving switch by Newton's method.

    The result is NaN where none is found within reach. A random end point would rarely fall in a
    thin region such as `abs(x[0] - x[1]) < r`.
    """

    def aim(index: Array, base: Array, axis: Array, reach: Array) -> Array:
        def step(carry: tuple) -> tuple:
            iteration, t, chosen, first, _ = carry
            row, derivatives = jax.jvp(
                lambda t: subject.row(base.at[axis].set(t)), (t,), (jnp.ones_like(t),)
            )
            steps, cells = -_OVERSHOOT * row.values / derivatives.values, row.cells
            sought = row.has(Tag.MOVING) & ~row.has(Tag.ENDLESS)
            near = sought & (jnp.abs(t + steps - base[axis]) < reach)
            chosen = jnp.where(iteration == 0, choose(index, near, row), chosen)
            first = jnp.where(iteration == 0, cells[chosen], first)
            across = cells[chosen] != first
            t = jnp.where(across, t, jnp.where(near[chosen], t + steps[chosen], np.nan))
            return iteration + 1, t, chosen, first, across

        def going(carry: tuple) -> Array:
            iteration, t, *_, across = carry
            return (iteration < _MAX_STEPS) & ~jnp.isnan(t) & ~across & (reach > 0)

        start = 0, base[axis], jnp.zeros((), int), base[axis], False
        _, t, _, _, across = lax.while_loop(going, step, start)
        return jnp.where(across, t, np.nan)

    return lax.map(lambda row: aim(*row), (np.arange(len(bases)), bases, axes, reaches))
