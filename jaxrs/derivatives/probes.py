"""Where a moving jump cannot be followed, look for one among the draws, and give NaN."""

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
from jaxrs.derivatives.rule import compiled, poison
from jaxrs.domains.space import Chart, Space
from jaxrs.quadrature.switches import Tag
from jaxrs.runtime.closure import Closure

_PROBES = 1024
_REACH = 8  # of a segment, in units of the draws' spread
_OVERSHOOT, _MAX_STEPS = 1.1, 16


def of_density(space: Space, moving: Space, target: Target, x: Any, order: int = 1) -> Array:
    """Zero, with NaN for its derivative by whatever moves a jump of the density.

    With `order` 2, a kink counts too.
    """
    chart = Chart(domain=without_gradient(space.chart).domain)  # in the parts' own coordinates
    subject = Subject.of(space.replace(chart=chart), moving)
    if not subject.may_jump(chart.dim, order):
        return jnp.zeros(())
    pairs = zip(chart.parts, jax.tree.leaves(x), strict=True)
    flat = [jnp.asarray(part.to_flat(leaf[:_PROBES]), float) for part, leaf in pairs]
    target = target.replace(**dict(zip(("lower", "upper"), chart.box(), strict=True)))
    points, axes = target.confine(jnp.concatenate(flat, 1).T).T, (~chart.integers).nonzero()[0]
    return unaccounted(subject, _around(subject, points, axes, target.interior()), order)


@compiled
def of_function(fn: Closure, moving: Closure, x: Any) -> Array:
    """The same for a function whose mean is taken."""
    leaves, tree = jax.tree.flatten(x)
    sizes = [math.prod(leaf.shape[1:]) for leaf in leaves]
    real = np.repeat([jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves], sizes)

    def split(y: Array) -> list[Array]:
        parts = zip(jnp.split(y, np.cumsum(sizes)[:-1]), leaves, strict=True)
        return [part.reshape(leaf.shape[1:]).astype(leaf.dtype) for part, leaf in parts]

    def value(y: Array) -> Array:
        row = ravel_pytree(without_gradient(fn)(jax.tree.unflatten(tree, split(y))))[0].real.astype(
            y.dtype
        )
        return (row * jnp.cos(jnp.arange(len(row)))).sum()  # so that no two jumps cancel

    jaxpr, first = fn.code.jaxpr, len(fn.constants)
    inputs = [*jaxpr.invars[first:], *jaxpr.invars[:first]]
    jaxpr = jaxprs.part(jaxpr, jaxpr.eqns, inputs, jaxpr.outvars)
    subject = Subject(jaxpr, split, fn.constants, moving.constants, value, is_log=False)
    if not (len(leaves[0]) and subject.may_jump(len(real))):
        return jnp.zeros(())
    points = jnp.concatenate([leaf.astype(float).reshape(len(leaf), -1) for leaf in leaves], 1)
    box = jnp.nanmin(points, 0), jnp.nanmax(points, 0)
    return unaccounted(subject, _around(subject, points, real.nonzero()[0], box))


def unaccounted(subject: Subject, segments: Segments, order: int = 1) -> Array:
    """Zero, with NaN for its derivative by each parameter that moves something sharp."""
    speeds = cross(subject, segments, order).speeds
    return poison(subject.parameters, [(rows != 0).any(0) for rows in speeds])


def _around(subject: Subject, points: Array, axes: np.ndarray, box: Any) -> Segments:
    """Segments from draws, which are rows of flat points. Half are aimed, and half end by lot."""
    words = scrambled(jnp.zeros(2, jnp.uint32), 0, 3 * _PROBES)
    length, size, lot = uniform(words, points.dtype).reshape(3, -1)
    index, points = np.arange(_PROBES), points[:_PROBES]
    base, axis = points[index % len(points)], jnp.asarray(axes[index // 2 % len(axes)])
    own = base[index, axis]
    if len(points) >= 16:
        scale = jnp.median(jnp.abs(jnp.diff(points[:256], axis=0)), 0)[axis]
    else:
        scale = (1 + jnp.abs(own)) * 2 ** (20 * size - 14)
    end = own + (1 - 2 * (index % 2)).astype(own.dtype) * _REACH * scale / 32**length
    aimed = _aim(subject, base, axis, jnp.where(lot < 0.5, _REACH * scale, 0))
    end = jnp.clip(jnp.where(jnp.isnan(aimed), end, aimed), *(side[axis] for side in box))
    level = lax.map(subject.value, base) if subject.is_log else jnp.zeros_like(own)
    return Segments(base, axis, jnp.minimum(own, end), jnp.maximum(own, end), scale, level)


def _aim(subject: Subject, bases: Array, axes: Array, reaches: Array) -> Array:
    """From each base, a place across a switch that moves, by Newton's method; or NaN.

    An end drawn by lot would rarely fall in a thin hole, such as `abs(x[0] - x[1]) < r`.
    """
    tags, sizes = subject.kinds(bases.shape[1])
    sought = (tags & Tag.MOVING > 0) & (tags & Tag.ENDLESS == 0)

    def aim(index: Array, base: Array, axis: Array, reach: Array) -> Array:
        def step(carry: tuple) -> tuple:
            turn, t, chosen, first, _ = carry
            (values, cells), (slopes, _) = jax.jvp(
                lambda t: subject.row(base.at[axis].set(t))[:2], (t,), (jnp.ones_like(t),)
            )
            steps = -_OVERSHOOT * values / slopes
            near = sought & (jnp.abs(t + steps - base[axis]) < reach)
            chosen = jnp.where(turn == 0, choose(index, near, sizes), chosen)
            first = jnp.where(turn == 0, cells[chosen], first)
            across = cells[chosen] != first
            t = jnp.where(across, t, jnp.where(near[chosen], t + steps[chosen], np.nan))
            return turn + 1, t, chosen, first, across

        def going(carry: tuple) -> Array:
            return (carry[0] < _MAX_STEPS) & ~jnp.isnan(carry[1]) & ~carry[4] & (reach > 0)

        start = 0, base[axis], jnp.zeros((), int), base[axis], False
        _, t, _, _, across = lax.while_loop(going, step, start)
        return jnp.where(across, t, np.nan)

    return lax.map(lambda row: aim(*row), (np.arange(len(bases)), bases, axes, reaches))
