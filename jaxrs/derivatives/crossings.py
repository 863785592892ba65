"""Find where a function jumps, and how fast each jump moves with the parameters.

Automatic differentiation follows one branch, so it misses the mass that a moving jump hands from
one side to the other. Along a segment whose ends differ in a switch, bisection finds where it
changes. The values on both sides then tell a jump from a kink, which does no harm.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxrs.compiler import jaxprs
from jaxrs.core.arrays import spacing
from jaxrs.core.bits import scrambled, uniform
from jaxrs.core.pytree import without_gradient
from jaxrs.domains.space import Space
from jaxrs.quadrature import switches
from jaxrs.quadrature.switches import Row, Tag

_STEPS = np.array([1, 1.1, 1.2, 1.3, 2, 16])  # from a crossing, at which values are compared
_FINE = 2.0**-20  # the first of those, as a share of the scale
_SLACK = 1.5  # a power of the distance under 0.85 is sharp: its slope has no variance to speak of
_LEAST_JUMP = 1e-4
_NEGLIGIBLE = -8.0  # the log density at a crossing, less that where the mass is
_CLIFF = 50  # a fall in log density that is as good as an edge
_MAX_HALVINGS = 64


class Subject(NamedTuple):
    """A function of a flat point, and the data that it is differentiated by."""

    jaxpr: Any  # (*leaves of x, *data)
    leaves: Callable[[Array], list[Array]]  # of x, at a flat point
    data: list[Any]
    moving: list[bool]
    value: Callable[[Array], Array]  # with the data held still
    is_log: bool  # the value is a log density

    @classmethod
    def of(cls, space: Space, moving: Space) -> "Subject":
        still = without_gradient(space)
        data, flags = ([*s.density.constants, *s.density.arguments] for s in (space, moving))
        return cls(
            space.density.program.jaxpr,
            lambda y: jax.tree.leaves(still.chart.from_flat(y)[0]),
            data,
            flags,
            lambda y: Space.flat_density(y, still),
            is_log=True,
        )

    @property
    def parameters(self) -> list[Array]:
        return [leaf for leaf, moves in zip(self.data, self.moving, strict=True) if moves]

    def row(self, y: Array, parameters: list[Array] | None = None) -> Row:
        given = iter(without_gradient(self.parameters) if parameters is None else parameters)
        pairs = zip(without_gradient(self.data), self.moving, strict=True)
        data = [next(given) if moves else leaf for leaf, moves in pairs]
        return Row.of(switches.read(self.jaxpr, self.leaves(y), data, self.moving))

    def kinds(self, dim: int) -> tuple[np.ndarray, np.ndarray]:
        """The `tags` and `sizes` of any row."""
        found: list[Any] = []
        jax.eval_shape(lambda y: found.extend(self.row(y)[2:]), np.zeros(dim, float))
        return found[0], found[1]

    def may_jump(self, dim: int, order: int = 1) -> bool:
        """Whether a switch depends on the parameters. Kinks alone spoil no first derivative."""
        tags = self.kinds(dim)[0]
        return bool(((tags & Tag.MOVING > 0) & ((tags & Tag.KINK == 0) | (order > 1))).any())


class Segments(NamedTuple):
    """Each runs along one axis, through a base point."""

    base: Array
    axis: Array
    left: Array
    right: Array
    scale: Array  # the length over which the function is expected to change
    level: Array  # the log density where the mass is


class Crossings(NamedTuple):
    """One change of cell on each segment."""

    place: Array
    sharp: Array  # the function jumps there, or rises as steeply as a root
    height: Array  # the log density beside it, less the level
    matters: Array  # it is high enough to show in a mean
    crowded: Array  # it is sharp, and its segment holds other changes that may be so too
    speeds: Any  # a list, by each parameter, if it is sharp; NaN where that cannot be told


def cross(subject: Subject, segments: Segments, order: int = 1, follow: bool = False) -> Crossings:
    """Look into each segment.

    Args:
        order: with 2, a jump in the slope is sharp too.
        follow: look for those that cannot move too, and those far out in a tail.
    """
    flat, unflatten = ravel_pytree(without_gradient(subject.parameters))
    tags, sizes = subject.kinds(segments.base.shape[1])

    def look(index: Array, segment: Segments) -> Crossings:
        def point(t: Array) -> Array:
            return segment.base.at[segment.axis].set(t)

        def row(t: Array, flat: Array = flat) -> Row:
            return subject.row(point(t), unflatten(flat))

        def each(ts: Array, flat: Array = flat) -> tuple[Array, Array]:
            return jax.vmap(lambda t: row(t, flat)[:2])(ts)

        cells = each(jnp.stack([segment.left, segment.right]))[1]
        sought = (tags & Tag.MOVING > 0) | follow
        differ = (cells[0] != cells[1]) & sought
        nowhere, no = jnp.full_like(segment.left, np.inf), jnp.array(False)
        nothing = Crossings(nowhere, no, -nowhere, no, no, jnp.zeros_like(flat))

        def bisect() -> Crossings:
            chosen = choose(index, differ, sizes)

            def halve(carry: tuple) -> tuple:
                turn, left, right = carry
                middle = left + (right - left) / 2
                same = row(middle).cells[chosen] == cells[0][chosen]
                return turn + 1, jnp.where(same, middle, left), jnp.where(same, right, middle)

            def going(carry: tuple) -> Array:
                turn, left, right = carry
                middle = left + (right - left) / 2
                return (turn < _MAX_HALVINGS) & (left < middle) & (middle < right) & differ.any()

            _, left, right = lax.while_loop(going, halve, (0, segment.left, segment.right))
            step = jnp.maximum(_FINE * segment.scale, 16 * spacing(left))
            ts = left + step * np.stack([-_STEPS, _STEPS]).astype(left.dtype)
            sharp, height, matters = _is_sharp(subject, point, ts, segment, order)
            sharp &= matters | follow

            near = jnp.concatenate([jnp.stack([left, right]), ts[:, 0], ts[:, -1]])
            values, around = each(near)
            closer = jnp.abs(values[0, chosen]) <= jnp.abs(values[1, chosen])
            others = ((around[2] != cells[0]) & (near[2] > segment.left)) | (
                (around[3] != cells[1]) & (near[3] < segment.right)
            )
            # A switch that jumps is only following an earlier one.
            smooth = jnp.abs(values[3] - values[2]) < jnp.abs(values[5] - values[4]) / 2
            causes = (around[2] != around[3]) & smooth
            steps = causes & (tags & Tag.STEP > 0)
            causes = jnp.where(steps.any() & (order == 1), steps, causes)
            unread = jnp.isnan(cells[0] + cells[1]).any()
            sharp |= unread
            moves = sharp & ((causes & (tags & Tag.MOVING > 0)).any() | ~causes.any())
            speeds = lax.cond(
                moves,
                lambda: _speeds(each, near[np.array([0, 1, 5])], flat, causes & ~unread),
                lambda: jnp.zeros_like(flat),
            )
            crowded = sharp & (others & (tags & Tag.STEP > 0) & sought).any()
            return Crossings(
                jnp.where(closer, left, right), sharp, height, matters, crowded, speeds
            )

        if not len(tags):
            return nothing
        return lax.cond(differ.any(), bisect, lambda: nothing)

    found = lax.map(
        lambda pair: look(*pair), (np.arange(len(segments.left)), without_gradient(segments))
    )
    return found._replace(speeds=jax.vmap(unflatten)(found.speeds))


def choose(index: Array, among: Array, sizes: np.ndarray) -> Array:
    """A switch, by lot. Each equation has an equal chance, however many switches it makes."""
    words = scrambled(jnp.zeros(2, jnp.uint32), index, len(sizes))
    return jnp.where(among, jnp.log(uniform(words, float)) * sizes, -np.inf).argmax()


def _is_sharp(
    subject: Subject, point: Callable[[Array], Array], ts: Array, segment: Segments, order: int
) -> tuple[Array, Array, Array]:
    """From points on both sides of a crossing, `(2, steps)`. Also its height, and if it matters."""

    def value(t: Array) -> Array:
        return subject.value(point(t))

    raw = jax.vmap(value)(ts.ravel()).reshape(ts.shape)
    live, height, weight = jnp.isfinite(raw), jnp.zeros_like(segment.level), jnp.ones(())
    size = jnp.where(live, jnp.abs(raw), 0).max()
    if subject.is_log:
        log_f = jnp.where(live, raw, -np.inf)
        top = log_f[:, 0].max()
        weight = profile = jnp.exp(jnp.minimum(log_f - top, 30))
        rounding, height = 16 * spacing(jnp.abs(top) + 1), top - segment.level
        # At an edge, a power of the distance is small however much it matters.
        bonus = jnp.where((log_f > top - _CLIFF).all(), 0, -order * math.log(_FINE))
        matters = height + bonus > _NEGLIGIBLE
    else:
        profile, rounding, matters = (
            jnp.where(live, raw, 0) / size,
            16 * spacing(size) / size,
            jnp.array(True),
        )
    sharp = _breaks(profile, rounding)
    if order > 1:
        equations = jaxprs.equations(subject.jaxpr.eqns)
        slope = jax.grad if any("vjp" in e.primitive.name for e in equations) else jax.jacfwd
        slopes = jax.vmap(slope(value))(ts.ravel()).reshape(ts.shape) * segment.scale
        slopes = jnp.where(live & jnp.isfinite(slopes), slopes * weight, 0)
        sharp |= _breaks(slopes / (jnp.abs(slopes[:, 0]).max() + 1), rounding + _LEAST_JUMP)
    return sharp, height, matters


def _breaks(profile: Array, rounding: Array) -> Array:
    """Whether values change more near the crossing than their change further out explains."""
    noise = 4 * jnp.abs(jnp.diff(profile[:, :4], 2)).max() + rounding
    across = jnp.abs(profile[1] - profile[0])
    beside = jnp.abs(profile[:, -2:] - profile[:, :1]) / (_STEPS[-2:] - 1).astype(profile.dtype)
    jump = across[0] - _SLACK * across[-1] / _STEPS[-1].item()
    return jnp.maximum(jump, (beside[:, 0] - _SLACK * beside[:, 1]).max()) > noise


def _speeds(each: Callable[..., Any], ts: Array, flat: Array, causes: Array) -> Array:
    """By each number in `flat`. The points lie on both sides of the crossing, and further off.

    This is forward mode, since in reverse a NaN in any other switch would spoil these.
    """
    slopes = jax.jvp(lambda ts: each(ts)[0], (ts,), (jnp.ones_like(ts),))[1]

    def by(index: Array) -> Array:
        along = (jnp.arange(len(flat)) == index).astype(flat.dtype)
        speeds = -jax.jvp(lambda flat: each(ts, flat)[0], (flat,), (along,))[1] / slopes
        # One that grows with the distance is none: x / scale > 0 stays where it is.
        speeds = jnp.where(4 * jnp.abs(speeds[:2]) < jnp.abs(speeds[2]), 0, speeds[:2])
        known = causes & jnp.isfinite(speeds)
        least, most = (
            jnp.where(known, speeds, np.inf).min(),
            jnp.where(known, speeds, -np.inf).max(),
        )
        agreed = known.any() & (most - least <= 0.01 * jnp.abs(most))
        return jnp.where(agreed, most, np.nan).astype(flat.dtype)

    return lax.map(by, jnp.arange(len(flat)), batch_size=8 if len(flat) > 64 else None)
