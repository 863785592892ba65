"""Locate and scale the conditional of every group at once, by Newton's method.

Gradients and Hessians come from differences over about one standard deviation. That needs no
derivative of the model, passes over kinks, and gives the scale that a quadrature rule wants.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import fold_rows, spacing
from jaxrs.core.pytree import Pytree, loop, select

Conditionals = Callable[[Array], Array]  # from z, `(width, groups)`, to each group's log density

MIN_FLOATS = 64  # in one standard deviation, or rounding would spoil the integral
_MAX_STEPS, _MAX_BLIND_STEPS = 32, 6


class Frame(Pytree):
    """A normal approximation to each conditional. Groups lie on the last axis."""

    centre: Array  # (width, groups)
    axes: Array  # (axis, width, groups), each one standard deviation long
    log_volume: Array  # of the box that those span
    top: Array  # the log density near the centre; NaN if the search did not converge

    def at(self, units: Array) -> Array:
        """The points that lie so many units along each axis. `units` broadcasts to `centre`."""
        return self.centre + fold_rows(jnp.add, self.axes * units[:, None])

    @property
    def is_void(self) -> Array:
        """Whether some group has no density, or is too narrow for floats."""
        return ((self.top == -jnp.inf) | (self.floats < MIN_FLOATS)).any()

    @property
    def floats(self) -> Array:
        """How many floats the shortest axis spans."""
        return (jnp.abs(self.axes) / spacing(self.centre)).max(1).min(0)


class _Search(Pytree):
    frame: Frame  # at the last point that was accepted
    move: Array  # from there to the point to try next
    length: Array  # of that move, in standard deviations
    going: Array
    steps: Array


def fit(conditionals: Conditionals, shape: tuple[int, int]) -> Frame:
    """Start from the origin. A normal conditional takes two steps: one to find it, one to check."""
    (width, count), zeros = shape, jnp.zeros(shape)
    eye, eps = np.eye(width, dtype=zeros.dtype), jnp.finfo(zeros.dtype).eps
    pairs = list(itertools.combinations(range(width), 2))
    stencil = np.array([0 * eye[0], *eye, *-eye, *(eye[i] + eye[j] for i, j in pairs)])[..., None]

    def step(search: _Search) -> _Search:
        old, found = search.frame, search.frame.top > -jnp.inf
        # Where values are large, differences must be too, or rounding would swamp them.
        noise = eps * jnp.where(found, jnp.abs(old.top), 0)
        stretch, trial = jnp.sqrt(1 + 1e3 * noise), old.replace(centre=old.centre + search.move)
        points = jax.vmap(trial.at)(stencil * stretch)
        values = jax.vmap(conditionals)(points)
        rises = jnp.where(values[1:] > -jnp.inf, (values[1:] - values[0]) / stretch**2, -32)
        ahead, behind, across = jnp.split(rises, [width, 2 * width])
        hessian = {(i, i): -ahead[i] - behind[i] for i in range(width)}
        for (i, j), rise in zip(pairs, across, strict=True):
            hessian[i, j] = hessian[j, i] = ahead[i] + ahead[j] - rise
        new, move, length, rescaling = _newton(trial, (ahead - behind) * stretch / 2, hessian)

        # A long move must gain, or it could leap to and fro across a peak.
        accepted = values[0] > old.top + (search.length - 0.5) / 20 - 8 * noise
        # The tolerance widens, since at a kink the steps may go on for ever.
        done = accepted & (jnp.maximum(length, rescaling) < 0.5 + search.steps / 16)
        done |= (
            accepted & (new.floats < MIN_FLOATS) & (abs(move) < 1e3 * spacing(new.centre)).all(0)
        )
        new = new.replace(centre=new.centre + jnp.where(done, move, 0), top=values[0])
        # With no density at any centre so far, go to the best point seen, and look further out.
        best = jnp.where(values == values.max(0), 1 + np.arange(len(values))[:, None], 0)
        best = jnp.where((best == best.max(0))[:, None], points, 0).sum(0)
        wider = old.replace(axes=8 * old.axes, log_volume=old.log_volume + width * math.log(8))
        wider = select(values.max(0) > -jnp.inf, old.replace(centre=best), wider)
        frame = select(search.going, select(accepted, new, select(found, old, wider)), old)
        move, length = select(accepted, (move, length), (search.move / 4, search.length / 4))
        going = search.going & ~done & (accepted | ~found | (length > 0.2))
        return _Search(frame=frame, move=move, length=length, going=going, steps=search.steps + 1)

    axes = jnp.broadcast_to(eye[..., None], (width, *shape))
    frame = Frame(centre=zeros, axes=axes, log_volume=zeros[0], top=zeros[0] - jnp.inf)
    going, steps = jnp.ones(count, bool), jnp.int32(0)
    start = _Search(frame=frame, move=zeros, length=zeros[0], going=going, steps=steps)
    end = loop(_is_going, step, start)
    stuck = end.going & (end.steps == _MAX_STEPS)
    return end.frame.replace(top=jnp.where(stuck, jnp.nan, end.frame.top))


def _is_going(search: _Search) -> Array:
    """One group with no density, or too narrow for floats, leaves the others nothing to add."""
    frame = search.frame
    lost = (frame.top == -jnp.inf) & (search.steps >= _MAX_BLIND_STEPS)
    lost |= ~search.going & (frame.floats < MIN_FLOATS)
    return search.going.any() & ~lost.any() & (search.steps < _MAX_STEPS)


def _newton(frame: Frame, gradient: Array, hessian: dict) -> tuple[Any, ...]:
    """The frame in which minus the Hessian is the identity, the Newton step, and their sizes.

    The arguments are in the units of the old frame. Where the density is convex or flat, the step
    still goes uphill. The sizes are the longest step and the largest log of a rescaling.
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
        # The bottom of a valley between two peaks is level too, and must be left.
        away = jnp.copysign(jnp.maximum(jnp.abs(length), 3), length)
        lengths.append(jnp.where(curvature < -1 / 256, away, length))
    axes = jnp.stack([fold_rows(jnp.add, frame.axes * basis[:, None]) for basis in bases])
    new = frame.replace(axes=axes, log_volume=frame.log_volume + sum(log_scales))
    sizes = (fold_rows(jnp.maximum, list(map(jnp.abs, rows))) for rows in (lengths, log_scales))
    return new, fold_rows(jnp.add, axes * jnp.stack(lengths)[:, None]), *sizes
