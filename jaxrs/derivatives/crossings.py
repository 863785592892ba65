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
from jaxrs.core.arrays import masked, spacing
from jaxrs.core.bits import scrambled, uniform
from jaxrs.core.pytree import without_gradient
from jaxrs.derivatives.rule import partition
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
        return cls(
            space.density.program.jaxpr,
            lambda y: jax.tree.leaves(frozen.chart.from_flat(y)[0]),
            jax.tree.leaves(space.density),
            jax.tree.leaves(moving.density),
            lambda y: Space.flat_density(y, frozen),
            is_log=True,
        )

    @property
    def parameters(self) -> Array:
        """The entries of `data` that are being differentiated, as one vector."""
        return ravel_pytree(partition(self.data, self.moving)[0])[0]

    def row(self, y: Array, parameters: Array | None = None) -> Row:
        """Evaluate the switches at `y`. They are differentiable in `parameters`, if given."""
        at, combine = partition(without_gradient(self.data), self.moving)
        if parameters is not None:
            at = ravel_pytree(at)[1](parameters)
        return Row.of(switches.read(self.jaxpr, self.leaves(y), combine(at), self.moving))

    def may_jump(self, dim: int, order: int = 1) -> bool:
        """Whether a switch depends on the parameters. Kinks count only if `order` is above 1."""
        tags = jax.eval_shape(self.row, np.zeros(dim)).tags
        return any(Tag.MOVING in tag and (order > 1 or Tag.KINK not in tag) for tag in tags)


class Segments(NamedTuple):
    """Line segments, each parallel to an axis. Fields other than `base` have shape `(count,)`."""

    base: Array  # (count, dim); a flat point that gives the other coordinates
    axis: Array  # the coordinate that varies
    left: Array  # its least value
    right: Array  # its greatest value
    scale: Array  # the length over which the function is expected to change
    level: Array  # a typical log density, against which the height of a crossing is measured

    def point(self, t: Array) -> Array:
        """Return the flat point of a single segment at which the varying coordinate is `t`."""
        return self.base.at[self.axis].set(t)


class Crossings(NamedTuple):
    """At most one crossing on each segment. Fields other than `speeds` have shape `(count,)`."""

    place: Array  # its coordinate along the segment's axis, or +inf if there is none
    sharp: Array  # whether the function jumps there, or rises as steeply as a root
    height: Array  # the log density beside it, minus the segment's `level`
    matters: Array  # whether the density there is high enough to affect a mean
    crowded: Array  # whether it is sharp, and its segment has other crossings that may be too
    # (count, parameters); the derivative of `place`. It is zero unless the crossing is sharp, and
    # NaN where it cannot be determined.
    speeds: Array


def cross(subject: Subject, segments: Segments, order: int = 1, follow: bool = False) -> Crossings:
    """Locate and classify one crossing on each segment whose ends differ in a switch.

    Args:
        order: with 2, a jump in the derivative also counts as sharp.
        follow: also find the crossings that do not depend on the parameters, and those at which the
            density is negligible.
    """
    parameters = without_gradient(subject.parameters)
    still = jnp.zeros_like(parameters)

    def examine(index: Array, segment: Segments) -> Crossings:
        def rows(ts: Array, parameters: Array | None = None) -> Row:
            return jax.vmap(lambda t: subject.row(segment.point(t), parameters))(ts)

        ends = rows(jnp.stack([segment.left, segment.right]))
        at_left, at_right = ends.cells
        moving, stepping = ends.has(Tag.MOVING), ends.has(Tag.STEP)
        sought = moving | follow
        differ = (at_left != at_right) & sought
        nowhere, no = jnp.full_like(segment.left, np.inf), jnp.array(False)
        nothing = Crossings(nowhere, no, -nowhere, no, no, still)

        def locate() -> Crossings:
            chosen = choose(index, differ, ends)

            def is_before(t: Array) -> Array:
                return subject.row(segment.point(t)).cells[chosen] == at_left[chosen]

            left, right = _bisect(is_before, segment, differ.any())
            step = jnp.maximum(_SMALLEST_STEP * segment.scale, 16 * spacing(left))
            ts = left + step * np.stack([-_STEPS, _STEPS]).astype(left.dtype)
            sharp, height, matters = _is_sharp(subject, ts, segment, order)
            unread = jnp.isnan(ends.cells).any()
            sharp = (sharp & (matters | follow)) | unread

            # Pairs of points on the two sides of the crossing, from the nearest to the furthest.
            near = jnp.hstack([left, right, ts[:, 0], ts[:, -1]])
            around = rows(near)
            values, (before, after) = around.values, around.cells[2:4]
            gaps = jnp.abs(values[:, chosen])
            place = jnp.where(gaps[0] <= gaps[1], left, right)
            others = (before != at_left) & (near[2] > segment.left)
            others |= (after != at_right) & (near[3] < segment.right)
            crowded = sharp & (others & stepping & sought).any()
            # A switch whose own value jumps here is only the effect of an earlier one, so it is not
            # a cause of the crossing.
            smooth = jnp.abs(values[3] - values[2]) < jnp.abs(values[5] - values[4]) / 2
            causes = (before != after) & smooth
            steps = causes & stepping
            causes = jnp.where(steps.any() & (order == 1), steps, causes)
            speeds = lax.cond(
                sharp & ((causes & moving).any() | ~causes.any()),
                lambda: _speeds(rows, near[np.array([0, 1, 5])], parameters, causes & ~unread),
                lambda: still,
            )
            return Crossings(place, sharp, height, matters, crowded, speeds)

        return lax.cond(differ.any(), locate, lambda: nothing) if ends.tags else nothing

    indices = np.arange(len(segments.left))
    return lax.map(lambda pair: examine(*pair), (indices, without_gradient(segments)))


def choose(index: Array, among: Array, row: Row) -> Array:
    """Return the index of a switch chosen at random from those flagged in `among`.

    `index` seeds the choice. The weights are such that an equation is not favoured for making many
    switches.
    """
    sizes = np.repeat(row.counts, row.counts)
    words = scrambled(jnp.zeros(2, jnp.uint32), index, len(sizes))
    return masked(among, jnp.log(uniform(words, float)) * sizes).argmax()


def _bisect(is_before: Callable[[Array], Array], segment: Segments, wanted: Array) -> tuple:
    """Narrow a segment to two coordinates between which `is_before` becomes false.

    Under `vmap`, a batch element that is not `wanted` does not keep the loop running.
    """

    def halve(carry: tuple) -> tuple:
        count, left, right = carry
        middle = left + (right - left) / 2
        before = is_before(middle)
        return count + 1, jnp.where(before, middle, left), jnp.where(before, right, middle)

    def going(carry: tuple) -> Array:
        count, left, right = carry
        middle = left + (right - left) / 2
        return (count < _MAX_HALVINGS) & (left < middle) & (middle < right) & wanted

    return lax.while_loop(going, halve, (0, segment.left, segment.right))[1:]


def _is_sharp(subject: Subject, ts: Array, segment: Segments, order: int) -> tuple[Array, ...]:
    """Return whether a crossing is sharp, its height, and whether it matters, as in `Crossings`.

    `ts` has shape `(2, len(_STEPS))`, and holds coordinates on the two sides of the crossing.
    `order` applies only to a log density.
    """

    def value(t: Array) -> Array:
        return subject.value(segment.point(t))

    raw = jax.vmap(value)(ts.ravel()).reshape(ts.shape)
    live = jnp.isfinite(raw)
    if not subject.is_log:
        values = jnp.where(live, raw, 0)
        size = jnp.abs(values).max()
        return _has_break(values / size, 16 * spacing(size) / size), segment.level, jnp.array(True)

    log_f = masked(live, raw)
    top = log_f[:, 0].max()
    profile = jnp.exp(jnp.minimum(log_f - top, 30))
    rounding, height = 16 * spacing(jnp.abs(top) + 1), top - segment.level
    sharp = _has_break(profile, rounding)
    if order > 1:
        equations = jaxprs.equations(subject.jaxpr.eqns)
        grad = jax.grad if any("vjp" in e.primitive.name for e in equations) else jax.jacfwd
        grads = jax.vmap(grad(value))(ts.ravel()).reshape(ts.shape) * segment.scale
        grads = jnp.where(live & jnp.isfinite(grads), grads * profile, 0)
        sharp |= _has_break(grads / (jnp.abs(grads[:, 0]).max() + 1), rounding + _LEAST_JUMP)
    # Beside an edge of the support, a power of the distance is tiny even if the edge matters, so
    # the threshold is lowered there.
    bonus = jnp.where((log_f > top - _CLIFF).all(), 0, -order * math.log(_SMALLEST_STEP))
    return sharp, height, height + bonus > _NEGLIGIBLE


def _has_break(profile: Array, rounding: Array) -> Array:
    """Whether values change more near the crossing than a linear trend from further out explains.

    `profile` has shape `(2, len(_STEPS))`, and `rounding` is the absolute error to allow for.
    """
    noise = 4 * jnp.abs(jnp.diff(profile[:, :4], 2)).max() + rounding
    across = jnp.abs(profile[1] - profile[0])
    beside = jnp.abs(profile[:, -2:] - profile[:, :1]) / (_STEPS[-2:] - 1).astype(profile.dtype)
    jump = across[0] - _SLACK * across[-1] / _STEPS[-1].item()
    return jnp.maximum(jump, (beside[:, 0] - _SLACK * beside[:, 1]).max()) > noise


def _speeds(rows: Callable[..., Row], ts: Array, flat: Array, causes: Array) -> Array:
    """Differentiate a crossing's position with respect to each entry of the parameters `flat`.

    `ts` holds a point on each side of the crossing and one further away. The result is NaN unless
    the switches flagged in `causes` agree to 1%. This uses forward mode, because in reverse mode a
    NaN in any other switch would contaminate the result.
    """
    derivatives = jax.jvp(lambda ts: rows(ts).values, (ts,), (jnp.ones_like(ts),))[1]

    def speed_for(index: Array) -> Array:
        along = (jnp.arange(len(flat)) == index).astype(flat.dtype)
        speeds = -jax.jvp(lambda flat: rows(ts, flat).values, (flat,), (along,))[1] / derivatives
        # A speed that grows with the distance from the crossing is zero at the crossing itself. For
        # example, the boundary of `x / scale > 0` does not move with `scale`.
        speeds = jnp.where(4 * jnp.abs(speeds[:2]) < jnp.abs(speeds[2]), 0, speeds[:2])
        speeds = jnp.where(causes & jnp.isfinite(speeds), speeds, np.nan)
        least, most = jnp.nanmin(speeds), jnp.nanmax(speeds)
        agreed = most - least <= 0.01 * jnp.abs(most)
        return jnp.where(agreed, most, np.nan).astype(flat.dtype)

    return lax.map(speed_for, jnp.arange(len(flat)), batch_size=8 if len(flat) > 64 else None)
