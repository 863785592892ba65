"""Local maximisation by BFGS from many starts at once, and the curvature of the peaks it finds.

Steps and gradients are in the coordinates y of `unbounded.py`, and points are stored as x. A peak
counts as smooth only if its values and its gradients agree on the curvature. Any other peak goes on
to direct search. The quick effort has none, so it measures again closer in if its probes were too
far out, and otherwise keeps the estimate.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import cholesky, diagonal, dot, invert_lower, spacing, unfused
from jaxrs.core.pytree import Pytree, select
from jaxrs.core.target import Target
from jaxrs.runtime.density import Density, Quantity
from jaxrs.runtime.phases import Request, iterate, phase, size
from jaxrs.search.unbounded import bounded, height, moved, units

# The length of the first step, relative to the point's largest coordinate. It is short, so that the
# point stays in the basin where it starts.
_FIRST_STEP = 1e-4
_MAX_LOG_STEP = 3.0  # the longest step in the log or logit of a bounded coordinate
# BFGS has converged when the squared Newton decrement is below this. That is twice the rise, in
# nats, that a Newton step predicts.
_CONVERGED = 2e-3
_TOO_LOW = -1e12  # a start whose height is below this is not worth optimising
_PROBE = 0.5  # the step for measuring the curvature, in the widths that BFGS estimated


class Ascent(Pytree):
    """The state of BFGS. Starts lie on the last axis."""

    points: Array  # (dim, starts), the best point so far
    values: Array  # the height there; -inf if no finite value and gradient have been found
    gradients: Array  # (dim, starts), the gradient of the height there
    covariances: Array  # (dim, dim, starts), the estimated inverse of minus the Hessian
    scaled: Array  # false while that estimate is still the identity
    stride: Array  # the multiple of the Newton step that is being tried
    step: Array  # (dim, starts), that step in y
    trial: Array  # (dim, starts), the point that it leads to
    active: Array  # whether the start is still being optimised
    converged: Array
    age: Array  # the number of iterations so far, a scalar

    @property
    def widths(self) -> Array:
        """Each peak's estimated width along each axis of y, `(dim, starts)`; 0.1 if unknown."""
        return jnp.where(self.scaled, jnp.sqrt(diagonal(self.covariances.T).T), 0.1)


class Laplace(Pytree):
    """The normal approximations at the points where BFGS ended."""

    factors: Array  # (peaks, dim, dim), Cholesky factors in x
    covariances: Array  # (dim, dim, peaks) in y, for BFGS to start from again
    # False if BFGS must go on from `covariances`: it stopped on a nearly flat stretch, where the
    # curvature is not that of a maximum, or its estimate was too wide to measure the peak by.
    peaked: Array
    smooth: Array  # whether values and gradients agree, so that the factor can be trusted


def ascend(
    target: Target,
    points: Array,
    wanted: Any,
    max_evals: Any,
    differences: bool,
    covariances: Array | None = None,
    terms: Any = None,
) -> tuple[Ascent, Any]:
    """Run BFGS from the wanted points, and return its final state and the evaluations spent.

    Args:
        points: the starts, `(dim, starts)`.
        differences: whether to take the gradient by finite differences.
        covariances: `(dim, dim, starts)`, an initial estimate in y for each peak, or NaN.
        terms: for each point, the index of the term of a sum to maximise in place of the whole.
    """
    start = _begun(target, points, wanted, covariances, terms, differences)
    quantity = _quantity(differences) if terms is None else Density.term_gradient
    operands = target, terms, differences
    return iterate(target, _step, start, *operands, max_evals=max_evals, quantity=quantity)


def _quantity(differences: bool) -> Quantity:
    return Density.at if differences else Density.gradient


def _difference_steps(target: Target, x: Array, widths: Array) -> Array:
    """Return the finite-difference steps in y: 1% of a width, but at least 64 floats of x."""
    return jnp.maximum(0.01 * widths, 64 * spacing(x) / units(target, x)[0])


def _request(target: Target, x: Array, wanted: Array, widths: Array, differences: bool) -> Request:
    """Request the points x and, with `differences`, a forward step from each along every axis."""
    if not differences:
        return Request(x, wanted)
    dim, ahead = len(x), moved(target, x, _difference_steps(target, x, widths))
    points = jnp.where(np.eye(dim, dim + 1, 1, bool)[..., None], ahead[:, None], x[:, None])
    return Request(points.reshape(dim, -1), jnp.tile(wanted, dim + 1))


def _read(target: Target, x: Array, widths: Array, raw: Array) -> tuple[Array, Array]:
    """Return the height and its gradient in y, from the values that `_request` asked for.

    The height is -inf if the value or the gradient is not finite.
    """
    unit, share = units(target, x)
    if raw.ndim == 1:
        raw = raw.reshape(-1, x.shape[1])
        gradient = (raw[1:] - raw[0]) / _difference_steps(target, x, widths)
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
    else:
        gradient = raw[1:] * unit
    gradient += jnp.where(bounded(target), 1 - 2 * share, 0)
    return height(target, x, raw[0] + 0 * gradient.sum(0)), gradient


def _with_request(
    target: Target, state: Ascent, terms: Any, differences: bool
) -> tuple[Ascent, Request]:
    """Return the state with a request for its trial points. Any `terms` form an extra row."""
    request = _request(target, state.trial, state.active, state.widths, differences)
    if terms is not None:
        request = request._replace(points=jnp.vstack([request.points, terms]))
    return state, request


@phase
def _begun(
    target: Target, points: Array, wanted: Array, covariances: Any, terms: Any, differences: bool
) -> tuple[Ascent, Request]:
    """Return the initial state of BFGS, and its first request."""
    dim, count = points.shape
    eye = np.eye(dim, dtype=points.dtype)[..., None]
    known = jnp.zeros(count, bool) if covariances is None else jnp.isfinite(covariances).all((0, 1))
    state = Ascent(
        points=points,
        values=jnp.full(count, -jnp.inf, points.dtype),
        gradients=jnp.zeros_like(points),
        covariances=jnp.where(known, eye if covariances is None else covariances, eye),
        scaled=known,
        stride=jnp.zeros(count, points.dtype),
        step=jnp.zeros_like(points),
        trial=points,
        active=wanted,
        converged=jnp.zeros(count, bool),
        age=jnp.zeros((), jnp.int32),
    )
    return _with_request(target, state, terms, differences)


def _advance(
    old: Ascent, raw: Array, target: Target, terms: Any, differences: bool
) -> tuple[Ascent, Request]:
    """Do one iteration of BFGS with a backtracking line search, given the trial points' values."""
    x, step, first = old.trial, old.step, old.age == 0
    value, gradient = _read(target, x, old.widths, raw)
    change = old.gradients - gradient
    # Let s be the step, g the old gradient, c the fall in the gradient and H the covariance. Then
    # `turned` is Hc, and the three scalars are the inner products s'g, s'c and c'Hc.
    turned = (old.covariances * change).sum(1)
    gain, bend, norm = jnp.stack([step * old.gradients, step * change, turned * change]).sum(1)
    rose = value > old.values + 1e-4 * gain - 4 * jnp.finfo(x.dtype).eps * (1 + jnp.abs(value))
    rose = old.active & jnp.where(first, value > -jnp.inf, rose)
    # No step rises from a start that is already on its peak, but the first step still shows the
    # curvature.
    curved = rose | (old.active & (old.age == 1) & ~old.scaled & (value > -jnp.inf))
    curved &= (bend > 1e-3 * gain) & (norm > 0)
    # BFGS soon shrinks a covariance that is too large, but is slow to grow one that is too small.
    # So the covariance is scaled up before the update.
    scale, ahead = jnp.maximum(bend / norm, old.scaled), step / bend
    crossed = ahead[:, None] * turned + turned[:, None] * ahead
    inverse = scale * (old.covariances - crossed) + (bend + scale * norm) * ahead[:, None] * ahead
    new = select(rose, old.replace(points=x, values=value, gradients=gradient), old)
    new = new.replace(covariances=jnp.where(curved, inverse, old.covariances), age=old.age + 1)
    newton = (new.covariances * new.gradients).sum(1)
    decrement = (newton * new.gradients).sum(0)
    # A start that is exactly on its peak has no gradient, but needs a step to show its width.
    newton = jnp.where(first & ~old.scaled & (jnp.abs(gradient).max(0) < 1e-18), 1, newton)

    shrink = jnp.fmin(jnp.fmax(0.5 * gain / (gain + old.values - value), 0.1), 0.5)
    stride = jnp.where(curved, 1, old.stride * jnp.where(rose, 4, shrink))
    length = _FIRST_STEP * jnp.clip(jnp.abs(x).max(0), 1e-5, 1e5) / jnp.abs(newton).max(0)
    stride = jnp.where(first, jnp.where(old.scaled, lax.rsqrt(1 + decrement), length), stride)
    longest = jnp.where(bounded(target), jnp.abs(newton), 0).max(0)
    stride = jnp.minimum(stride, _MAX_LOG_STEP / longest)
    trial = unfused(moved(target, new.points, stride * newton))

    converged = (curved | (first & rose & old.scaled)) & (decrement < _CONVERGED)
    going = (trial != new.points).any(0) & (stride < 1e20) & (new.values > _TOO_LOW)
    new = new.replace(
        scaled=old.scaled | curved,
        stride=stride,
        step=stride * newton,
        trial=trial,
        active=old.active & going & ~converged & (new.age < 60 + 12 * len(x)),
        converged=old.converged | converged,
    )
    return _with_request(target, new, terms, differences)


_step = phase(_advance, calls=300)


def measure(
    target: Target,
    peaks: Array,
    values: Array,
    covariances: Array,
    wanted: Any,
    differences: bool,
    shrink: bool = False,
) -> tuple[Laplace, Any]:
    """Measure the curvature at the wanted peaks, by central differences of the gradient.

    `peaks`, `values` and `covariances` are as in `Ascent`. With `shrink`, a peak that is far
    narrower than its covariance is sent back to be measured closer in. That is for a search with no
    direct search to fall back on. Returns the Laplace approximations and the evaluations spent.
    """
    frames, probes, widths, request = _probes(target, peaks, covariances, wanted, differences)
    raw = target.raw(*request, _quantity(differences))
    return _laplace(target, peaks, values, frames, probes, widths, raw, shrink), size(request)


@phase
def _probes(
    target: Target, peaks: Array, covariances: Array, wanted: Array, differences: bool
) -> tuple[Array, Array, Array, Request]:
    """Place a probe on each side of each peak, along each column of its covariance's factor.

    Returns the factors, `(peaks, dim, dim)`, the probes and the widths at them, each
    `(dim, peaks * 2 * dim)`, and the request.
    """
    dim, eye = len(peaks), np.eye(len(peaks), dtype=peaks.dtype)
    # After many updates, rounding can leave a covariance that is not positive definite.
    frames = cholesky(jnp.moveaxis(covariances, 2, 0), 0.01 * eye)
    steps = jnp.concatenate([frames, -frames], 2).swapaxes(0, 1).reshape(dim, -1)
    probes = unfused(moved(target, peaks.repeat(2 * dim, 1), _PROBE * steps))
    widths = diagonal(frames).T.repeat(2 * dim, 1)
    request = _request(target, probes, wanted.repeat(2 * dim), widths, differences)
    return frames, probes, widths, request


@phase
def _laplace(
    target: Target,
    peaks: Array,
    top: Array,
    frames: Array,
    probes: Array,
    widths: Array,
    raw: Array,
    shrink: bool,
) -> Laplace:
    """Build the Laplace approximations from the values and gradients at the probes.

    `top` holds the heights of the peaks. The Hessian is found in the coordinates that are whitened
    by `frames`, where it is the identity if the estimate of BFGS was right.
    """
    (count, dim, _), eye = frames.shape, np.eye(len(peaks), dtype=peaks.dtype)
    values, gradients = _read(target, probes, widths, raw)
    ahead, behind = jnp.unstack(gradients.reshape(dim, count, 2, dim).swapaxes(0, 1), axis=2)
    hessian = dot(frames.mT, behind - ahead) / (2 * _PROBE)
    # Factor the Hessian from its last row up, so that the factor of its inverse is lower
    # triangular.
    root = cholesky(((hessian + hessian.mT) / 2 + eye / 1e3)[:, ::-1, ::-1], np.nan)
    factors = dot(frames, invert_lower(root).mT[:, ::-1, ::-1])
    sound = jnp.isfinite(factors).all((1, 2), keepdims=True)

    by_values = (2 * top[:, None] - values.reshape(count, 2, dim).sum(1)) / _PROBE**2
    by_gradients, noise = diagonal(hessian), 64 * spacing(top)[:, None]
    agree = jnp.abs(by_values - by_gradients) < 0.3 * by_gradients + noise
    # A width far greater than the probes' distance is an extrapolation, and is not trusted.
    peaked = sound[:, 0, 0] & (diagonal(root) > 0.1).all(1)
    smooth = peaked & (agree & (by_gradients < 100)).all(1)
    # If the density has fallen by over 2 nats at a probe, that probe may have missed the peak, as
    # in a heavy tail. Its gradient is then no guide, so the next measurement is made closer in.
    too_far = shrink & ~smooth[:, None] & (by_values > 4 / _PROBE**2) & (by_values < jnp.inf)
    closer = frames * jnp.where(too_far, lax.rsqrt(by_values), 1)[:, None]
    missed = too_far.any(1)[:, None, None]
    factors = jnp.where(sound & ~missed, factors, closer)
    covariances = dot(factors, factors.mT) * jnp.where(sound | missed, 1, 100)
    return Laplace(
        factors=units(target, peaks)[0].T[..., None] * factors,
        covariances=jnp.moveaxis(covariances, 0, 2),
        peaked=peaked & ~missed[:, 0, 0],
        smooth=smooth,
    )
