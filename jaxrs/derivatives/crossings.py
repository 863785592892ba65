"""Find where a function jumps, and how fast each jump moves with the parameters.

Automatic differentiation follows one branch, so it misses the mass that a moving jump transfers
from one side to the other. A crossing is a point at which a switch changes cell, in the terms of
`jaxrs.quadrature.switches`. It is found by bisection along a segment whose ends are in different
cells. The values on both sides then show whether it is sharp, which means a jump or a rise as steep
as a root's, or only a kink, which does not affect a first derivative.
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

# The distances from a crossing at which values are compared, as multiples of the smallest.
_STEPS = np.array([1, 1.1, 1.2, 1.3, 2, 16])
_SMALLEST_STEP = 2.0**-20  # the smallest of those distances, as a fraction of the segment's scale
# The factor by which the change near a crossing may exceed a linear one. It makes a power of the
# distance sharp if its exponent is below 0.85; the score of such a density has infinite variance.
_SLACK = 1.5
_LEAST_JUMP = 1e-4  # the smallest relative jump in the derivative that counts as a kink
_NEGLIGIBLE = -8.0  # a crossing matters if its log density, less the typical one, is above this
_CLIFF = 50  # a fall of this many nats in the log density is treated as an edge of the support
_MAX_HALVINGS = 64  # the most iterations of bisection


class Subject(NamedTuple):
    """A function of a flat point that is searched for jumps, with the data that it depends on."""

    jaxpr: Any  # takes `(*leaves of x, *data)`
    leaves: Callable[[Array], list[Array]]  # maps a flat point to the leaves of x
    data: list[Any]
    moving: list[bool]  # whether each entry of `data` is being differentiated
    value: Callable[[Array], Array]  # the function at a flat point, with the data as constants
    is_log: bool  # whether `value` is a log density

    @classmethod
    def of(cls, space: Space, moving: Space) -> "Subject":
        frozen = without_gradient(space)
        data, flags = ([*s.density.constants, *s.density.arguments] for s in (space, moving))
        return cls(
            space.density.program.jaxpr,
            lambda y: jax.tree.leaves(frozen.chart.from_flat(y)[0]),
            data,
            flags,
            lambda y: Space.flat_density(y, frozen),
            is_log=True,
        )

    @property
    def parameters(self) -> list[Array]:
        """The entries of `data` that are being differentiated."""
        return [leaf for leaf, moves in zip(self.data, self.moving, strict=True) if moves]

    def row(self, y: Array, parameters: list[Array] | None = None) -> Row:
        """Evaluate the switches at `y`. They are differentiable in `parameters`, if given."""
        given = iter(without_gradient(self.parameters) if parameters is None else parameters)
        pairs = zip(without_gradient(self.data), self.moving, strict=True)
        data = [next(given) if moves else leaf for leaf, moves in pairs]
        return Row.of(switches.read(self.jaxpr, self.leaves(y), data, self.moving))

    def kinds(self, dim: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the `tags` and `sizes` of the switches, which are the same at every point."""
        found: list[Any] = []
        jax.eval_shape(lambda y: found.extend(self.row(y)[2:]), np.zeros(dim, float))
        return found[0], found[1]

    def may_jump(self, dim: int, order: int = 1) -> bool:
        """Whether a switch depends on the parameters. Kinks count only if `order` is above 1."""
        tags = self.kinds(dim)[0]
        return bool(((tags & Tag.MOVING > 0) & ((tags & Tag.KINK == 0) | (order > 1))).any())


class Segments(NamedTuple):
    """Line segments, each parallel to an axis. Fields other than `base` have shape `(count,)`."""

    base: Array  # (count, dim); a flat point that gives the other coordinates
    axis: Array  # the coordinate that varies
    left: Array  # its least value
    right: Array  # its greatest value
    scale: Array  # the length over which the function is expected to change
    level: Array  # a typical log density, against which the height of a crossing is measured


class Crossings(NamedTuple):
    """At most one crossing on each segment. Fields other than `speeds` have shape `(count,)`."""

    place: Array  # its coordinate along the segment's axis, or +inf if there is none
    sharp: Array  # whether the function jumps there, or rises as steeply as a root
    height: Array  # the log density beside it, minus the segment's `level`
    matters: Array  # whether the density there is high enough to affect a mean
    crowded: Array  # whether it is sharp, and its segment has other crossings that may be too
    # The derivative of `place`, as a list with shape `(count, *parameter.shape)` for each
    # parameter. It is zero unless the crossing is sharp, and NaN where it cannot be determined.
    speeds: Any


def cross(subject: Subject, segments: Segments, order: int = 1, follow: bool = False) -> Crossings:
    """Locate and classify one crossing on each segment whose ends differ in a switch.

    Args:
        order: with 2, a jump in the derivative also counts as sharp.
        follow: also find the crossings that do not depend on the parameters, and those at which the
            density is negligible.
    """
    flat, unflatten = ravel_pytree(without_gradient(subject.parameters))
    tags, sizes = subject.kinds(segments.base.shape[1])

    def examine(index: Array, segment: Segments) -> Crossings:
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
                count, left, right = carry
                middle = left + (right - left) / 2
                same = row(middle).cells[chosen] == cells[0][chosen]
                return count + 1, jnp.where(same, middle, left), jnp.where(same, right, middle)

            def going(carry: tuple) -> Array:
                count, left, right = carry
                middle = left + (right - left) / 2
                return (count < _MAX_HALVINGS) & (left < middle) & (middle < right) & differ.any()

            _, left, right = lax.while_loop(going, halve, (0, segment.left, segment.right))
            step = jnp.maximum(_SMALLEST_STEP * segment.scale, 16 * spacing(left))
            ts = left + step * np.stack([-_STEPS, _STEPS]).astype(left.dtype)
            sharp, height, matters = _is_sharp(subject, point, ts, segment, order)
            sharp &= matters | follow

            near = jnp.concatenate([jnp.stack([left, right]), ts[:, 0], ts[:, -1]])
            values, around = each(near)
            closer = jnp.abs(values[0, chosen]) <= jnp.abs(values[1, chosen])
            others = ((around[2] != cells[0]) & (near[2] > segment.left)) | (
                (around[3] != cells[1]) & (near[3] < segment.right)
            )
            # A switch whose own value jumps here is only the effect of an earlier one, so it is not
            # a cause of the crossing.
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
        lambda pair: examine(*pair), (np.arange(len(segments.left)), without_gradient(segments))
    )
    return found._replace(speeds=jax.vmap(unflatten)(found.speeds))


def choose(index: Array, among: Array, sizes: np.ndarray) -> Array:
    """Return the index of a switch chosen at random from those flagged in `among`.

    `index` seeds the choice. The weights are `1 / sizes`, so that an equation is not favoured for
    making many switches.
    """
    words = scrambled(jnp.zeros(2, jnp.uint32), index, len(sizes))
    return jnp.where(among, jnp.log(uniform(words, float)) * sizes, -np.inf).argmax()


def _is_sharp(
    subject: Subject, point: Callable[[Array], Array], ts: Array, segment: Segments, order: int
) -> tuple[Array, Array, Array]:
    """Return whether a crossing is sharp, its height, and whether it matters, as in `Crossings`.

    `ts` has shape `(2, len(_STEPS))`, and holds coordinates on the two sides of the crossing.
    """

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
        # Beside an edge of the support, a power of the distance is tiny even if the edge matters,
        # so the threshold is lowered there.
        bonus = jnp.where((log_f > top - _CLIFF).all(), 0, -order * math.log(_SMALLEST_STEP))
        matters = height + bonus > _NEGLIGIBLE
    else:
        profile, rounding, matters = (
            jnp.where(live, raw, 0) / size,
            16 * spacing(size) / size,
            jnp.array(True),
        )
    sharp = _has_break(profile, rounding)
    if order > 1:
        equations = jaxprs.equations(subject.jaxpr.eqns)
        grad = jax.grad if any("vjp" in e.primitive.name for e in equations) else jax.jacfwd
        grads = jax.vmap(grad(value))(ts.ravel()).reshape(ts.shape) * segment.scale
        grads = jnp.where(live & jnp.isfinite(grads), grads * weight, 0)
        sharp |= _has_break(grads / (jnp.abs(grads[:, 0]).max() + 1), rounding + _LEAST_JUMP)
    return sharp, height, matters


def _has_break(profile: Array, rounding: Array) -> Array:
    """Whether values change more near the crossing than a linear trend from further out explains.

    `profile` has shape `(2, len(_STEPS))`, and `rounding` is the absolute error to allow for.
    """
    noise = 4 * jnp.abs(jnp.diff(profile[:, :4], 2)).max() + rounding
    across = jnp.abs(profile[1] - profile[0])
    beside = jnp.abs(profile[:, -2:] - profile[:, :1]) / (_STEPS[-2:] - 1).astype(profile.dtype)
    jump = across[0] - _SLACK * across[-1] / _STEPS[-1].item()
    return jnp.maximum(jump, (beside[:, 0] - _SLACK * beside[:, 1]).max()) > noise


def _speeds(each: Callable[..., Any], ts: Array, flat: Array, causes: Array) -> Array:
    """Differentiate a crossing's position with respect to each entry of the parameters `flat`.

    `ts` holds a point on each side of the crossing and one further away. The result is NaN unless
    the switches flagged in `causes` agree to 1%. This uses forward mode, because in reverse mode a
    NaN in any other switch would contaminate the result.
    """
    derivatives = jax.jvp(lambda ts: each(ts)[0], (ts,), (jnp.ones_like(ts),))[1]

    def speed_for(index: Array) -> Array:
        along = (jnp.arange(len(flat)) == index).astype(flat.dtype)
        speeds = -jax.jvp(lambda flat: each(ts, flat)[0], (flat,), (along,))[1] / derivatives
        # A speed that grows with the distance from the crossing is zero at the crossing itself. For
        # example, the boundary of `x / scale > 0` does not move with `scale`.
        speeds = jnp.where(4 * jnp.abs(speeds[:2]) < jnp.abs(speeds[2]), 0, speeds[:2])
        known = causes & jnp.isfinite(speeds)
        least, most = (
            jnp.where(known, speeds, np.inf).min(),
            jnp.where(known, speeds, -np.inf).max(),
        )
        agreed = known.any() & (most - least <= 0.01 * jnp.abs(most))
        return jnp.where(agreed, most, np.nan).astype(flat.dtype)

    return lax.map(speed_for, jnp.arange(len(flat)), batch_size=8 if len(flat) > 64 else None)
