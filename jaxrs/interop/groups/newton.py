"""Find the location and scale of every group's conditional at once, by Newton's method.

Gradients and Hessians are finite differences over about one standard deviation. That needs no
derivative of the model, smooths over kinks, and gives the scale that a quadrature rule needs.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import fold_rows, spacing
from jaxrs.core.pytree import Pytree, loop, select

# A function from z, of shape `(width, groups)`, to the log density of each group.
Conditionals = Callable[[Array], Array]

# The fewest floats that one standard deviation may span. With fewer, rounding would spoil the
# integral.
MIN_FLOATS = 64
# The most iterations in total, and the most before a group must have found a non-zero density.
_MAX_STEPS, _MAX_BLIND_STEPS = 32, 6


class NormalApproximation(Pytree):
    """A normal approximation to each group's conditional. The last axis indexes the groups.

    Attributes:
        centre: the mean, of shape `(width, groups)`.
        axes: shape `(width, width, groups)`. `axes[i]` is the i-th direction, with a length of one
            standard deviation.
        log_volume: the log volume of the parallelepiped that the axes span.
        top: the log density near the centre, or NaN if the iteration did not converge.
    """

    centre: Array
    axes: Array
    log_volume: Array
    top: Array

    def at(self, units: Array) -> Array:
        """Map standardised coordinates `units`, which broadcast against `centre`, to z."""
        return self.centre + fold_rows(jnp.add, self.axes * units[:, None])

    @property
    def is_void(self) -> Array:
        """Whether some group has zero density, or is too narrow for floating point."""
        return ((self.top == -jnp.inf) | (self.floats < MIN_FLOATS)).any()

    @property
    def floats(self) -> Array:
        """For each group, the number of floats that its shortest axis spans."""
        return (jnp.abs(self.axes) / spacing(self.centre)).max(1).min(0)


class _Search(NamedTuple):
    """The state of Newton's method for all the groups.

    Attributes:
        frame: the approximation at the last accepted point.
        move: the step from that point to the next one to try, of shape `(width, groups)`.
        length: the length of that step, in standard deviations.
        going: whether each group is still iterating.
        steps: the number of iterations so far.
    """

    frame: NormalApproximation
    move: Array
    length: Array
    going: Array
    steps: Array


def fit(conditionals: Conditionals, shape: tuple[int, int]) -> NormalApproximation:
    """Fit a `NormalApproximation` to the conditionals, starting from z = 0.

    `shape` is `(width, groups)`. A normal conditional takes two iterations: one to find it, and one
    to confirm it.
    """
    (width, count), zeros = shape, jnp.zeros(shape)
    eye = np.eye(width, dtype=zeros.dtype)
    eps = jnp.finfo(zeros.dtype).eps
    pairs = list(itertools.combinations(range(width), 2))
    stencil = np.array([0 * eye[0], *eye, *-eye, *(eye[i] + eye[j] for i, j in pairs)])[..., None]

    def step(search: _Search) -> _Search:
        old, found = search.frame, search.frame.top > -jnp.inf
        # The stencil is widened where the log density is large, or rounding would dominate the
        # differences.
        noise = eps * jnp.where(found, jnp.abs(old.top), 0)
        stretch = jnp.sqrt(1 + 1e3 * noise)
        trial = old.replace(centre=old.centre + search.move)
        points = jax.vmap(trial.at)(stencil * stretch)
        values = jax.vmap(conditionals)(points)
        rises = jnp.where(values[1:] > -jnp.inf, (values[1:] - values[0]) / stretch**2, -32)
        ahead, behind, across = jnp.split(rises, [width, 2 * width])
        hessian = {(i, i): -ahead[i] - behind[i] for i in range(width)}
        for (i, j), rise in zip(pairs, across, strict=True):
            hessian[i, j] = hessian[j, i] = ahead[i] + ahead[j] - rise
        new, move, length, rescaling = _newton(trial, (ahead - behind) * stretch / 2, hessian)

        # A long step must increase the density, or the iteration could oscillate across a mode.
        accepted = values[0] > old.top + (search.length - 0.5) / 20 - 8 * noise
        # The tolerance grows with each iteration, because at a kink the steps may never shrink.
        done = accepted & (jnp.maximum(length, rescaling) < 0.5 + search.steps / 16)
        done |= (
            accepted & (new.floats < MIN_FLOATS) & (abs(move) < 1e3 * spacing(new.centre)).all(0)
        )
        new = new.replace(centre=new.centre + jnp.where(done, move, 0), top=values[0])
        # If every centre so far had zero density, move to the best point of the stencil. If that
        # has zero density too, widen the stencil.
        best = jnp.where(values == values.max(0), 1 + np.arange(len(values))[:, None], 0)
        best = jnp.where((best == best.max(0))[:, None], points, 0).sum(0)
        wider = old.replace(axes=8 * old.axes, log_volume=old.log_volume + width * math.log(8))
        wider = select(values.max(0) > -jnp.inf, old.replace(centre=best), wider)
        frame = select(search.going, select(accepted, new, select(found, old, wider)), old)
        move, length = select(accepted, (move, length), (search.move / 4, search.length / 4))
        going = search.going & ~done & (accepted | ~found | (length > 0.2))
        return _Search(frame, move, length, going, search.steps + 1)

    axes = jnp.broadcast_to(eye[..., None], (width, *shape))
    frame = NormalApproximation(
        centre=zeros, axes=axes, log_volume=zeros[0], top=zeros[0] - jnp.inf
    )
    going = jnp.ones(count, bool)
    start = _Search(frame, zeros, zeros[0], going, steps=jnp.int32(0))
    end = loop(_is_going, step, start)
    stuck = end.going & (end.steps == _MAX_STEPS)
    return end.frame.replace(top=jnp.where(stuck, jnp.nan, end.frame.top))


def _is_going(search: _Search) -> Array:
    """Return whether to iterate again.

    It stops early if one group has zero density or is too narrow for floating point, because the
    marginal density is then zero whatever the other groups do.
    """
    frame = search.frame
    lost = (frame.top == -jnp.inf) & (search.steps >= _MAX_BLIND_STEPS)
    lost |= ~search.going & (frame.floats < MIN_FLOATS)
    return search.going.any() & ~lost.any() & (search.steps < _MAX_STEPS)


def _newton(frame: NormalApproximation, gradient: Array, hessian: dict) -> tuple[Any, ...]:
    """Compute one Newton step, and the frame in which the negative Hessian is the identity.

    `gradient` has shape `(width, groups)`, and `hessian` maps `(i, j)` to that entry of the
    negative Hessian. Both are in the units of `frame`. Where the log density is convex or flat, the
    step still goes uphill.

    Returns the new frame, the step in z, the step's largest component in the new units, and the
    largest absolute log of the factors by which the axes were rescaled.
    """
    width = len(gradient)
    bases: list[Array] = []
    log_scales, lengths = [], []

    def product(left: Array, right: Array) -> Array:
        return fold_rows(jnp.add, [left[i] * entry * right[j] for (i, j), entry in hessian.items()])

    for unit in np.eye(width, dtype=gradient.dtype)[..., None]:
        basis = unit - sum(product(known, unit) * known for known in bases)
        curvature = product(basis, basis)
        log_scales.append(-jnp.log(jnp.maximum(jnp.abs(curvature), 1 / 256)) / 2)
        bases.append(basis * jnp.exp(log_scales[-1]))
        length = fold_rows(jnp.add, bases[-1] * gradient)
        # The gradient also vanishes at a minimum between two modes, so a step away is forced.
        away = jnp.copysign(jnp.maximum(jnp.abs(length), 3), length)
        lengths.append(jnp.where(curvature < -1 / 256, away, length))
    axes = jnp.stack([fold_rows(jnp.add, frame.axes * basis[:, None]) for basis in bases])
    new = frame.replace(axes=axes, log_volume=frame.log_volume + sum(log_scales))
    sizes = (fold_rows(jnp.maximum, list(map(jnp.abs, rows))) for rows in (lengths, log_scales))
    return new, fold_rows(jnp.add, axes * jnp.stack(lengths)[:, None]), *sizes
