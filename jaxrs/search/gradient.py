"""Local maximisation by BFGS from many starts at once, and the curvature of the peaks it finds.

It works in the coordinates y of `unbounded`. A peak is taken as measured only if its values and its
gradients agree on a curvature. So a wrong gradient, a kink or a wall costs time and no more.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import cholesky, dot, invert_lower, spacing, unfused
from jaxrs.core.pytree import Pytree, select
from jaxrs.core.target import Target
from jaxrs.runtime.density import Density, Quantity
from jaxrs.runtime.phases import Request, iterate, phase, size
from jaxrs.search.unbounded import bounded, height, moved, units

_FIRST_STEP = 1e-4  # of a point's size: short, to keep it on the hill that it starts on
_MAX_LOG_STEP = 3.0  # in a bounded coordinate
_CONVERGED = 2e-3  # twice the rise that a Newton step would still promise
_TOO_LOW = -1e12  # a start below this is not worth optimising
_PROBE = 0.5  # in the widths that BFGS estimated, to measure the curvature by


class Ascent(Pytree):
    """The state of BFGS. Starts lie on the last axis."""

    points: Array  # (dim, starts), the best so far
    values: Array  # the log density of y there; -inf where no gradient has been found
    gradients: Array
    covariances: Array  # (dim, dim, starts), the estimated inverse of minus the Hessian
    scaled: Array  # False while that is still the identity
    stride: Array  # the share of a Newton step that is being tried
    step: Array  # that step, in y
    trial: Array  # and where it leads
    active: Array
    converged: Array
    age: Array

    @property
    def widths(self) -> Array:
        """Of each peak along each axis of y, or a guess."""
        return jnp.where(self.scaled, jnp.sqrt(jnp.diagonal(self.covariances).T), 0.1)


class Laplace(Pytree):
    """The normal approximations at the points where BFGS ended."""

    factors: Array  # (peaks, dim, dim), Cholesky factors in x
    covariances: Array  # (dim, dim, peaks) in y, for BFGS to start from again
    peaked: Array  # False if BFGS stopped on a flat slope, as its steps were too short to feel it
    smooth: Array  # values and gradients agree, so the factor can be trusted


def ascend(
    target: Target,
    points: Array,
    wanted: Any,
    max_evals: Any,
    differences: bool,
    covariances: Array | None = None,
    terms: Any = None,
) -> tuple[Ascent, Any]:
    """Optimise from the wanted points. Also gives the evaluations spent.

    Args:
        differences: take the gradient from values alone.
        covariances: `(dim, dim, starts)`, a first estimate in y for each peak, or NaN.
        terms: for each point, the term of a sum to maximise in place of the whole.
    """
    start = _begun(target, points, wanted, covariances, terms, differences)
    quantity = _quantity(differences) if terms is None else Density.term_gradient
    operands = target, terms, differences
    return iterate(target, _step, start, *operands, max_evals=max_evals, quantity=quantity)


def _quantity(differences: bool) -> Quantity:
    return Density.at if differences else Density.gradient


def _difference_steps(target: Target, x: Array, widths: Array) -> Array:
    return jnp.maximum(0.01 * widths, 64 * spacing(x) / units(target, x)[0])


def _request(target: Target, x: Array, wanted: Array, widths: Array, differences: bool) -> Request:
    if not differences:
        return Request(x, wanted)
    dim, ahead = len(x), moved(target, x, _difference_steps(target, x, widths))
    points = jnp.where(np.eye(dim, dim + 1, 1, bool)[..., None], ahead[:, None], x[:, None])
    return Request(points.reshape(dim, -1), jnp.tile(wanted, dim + 1))


def _read(target: Target, x: Array, widths: Array, raw: Array) -> tuple[Array, Array]:
    """The log density of y and its gradient, from the answer to `_request`; -inf on failure."""
    unit, share = units(target, x)
    if raw.ndim == 1:
        raw = raw.reshape(-1, x.shape[1])
        gradient = (raw[1:] - raw[0]) / _difference_steps(target, x, widths)
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
    else:
        gradient = raw[1:] * unit
    gradient += jnp.where(bounded(target), 1 - 2 * share, 0)
    return height(target, x, raw[0] + 0 * gradient.sum(0)), gradient


def _next(target: Target, state: Ascent, terms: Any, differences: bool) -> tuple[Ascent, Request]:
    request = _request(target, state.trial, state.active, state.widths, differences)
    if terms is not None:
        request = request._replace(points=jnp.vstack([request.points, terms]))
    return state, request


@phase
def _begun(
    target: Target, points: Array, wanted: Array, covariances: Any, terms: Any, differences: bool
) -> tuple[Ascent, Request]:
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
    return _next(target, state, terms, differences)


def _advance(
    old: Ascent, raw: Array, target: Target, terms: Any, differences: bool
) -> tuple[Ascent, Request]:
    """Take in one evaluation for each start: update the estimate, or shorten the step."""
    x, step, first = old.trial, old.step, old.age == 0
    value, gradient = _read(target, x, old.widths, raw)
    change = old.gradients - gradient
    turned = (old.covariances * change).sum(1)
    promise, bend, felt = jnp.stack([step * old.gradients, step * change, turned * change]).sum(1)
    rose = value > old.values + 1e-4 * promise - 4 * jnp.finfo(x.dtype).eps * (1 + jnp.abs(value))
    rose = old.active & jnp.where(first, value > -jnp.inf, rose)
    # From a start that is on its peak no step rises, but the first still shows the curvature.
    curved = rose | (old.active & (old.age == 1) & ~old.scaled & (value > -jnp.inf))
    curved &= (bend > 1e-3 * promise) & (felt > 0)
    # BFGS soon shrinks an inverse that is too large, but is slow to grow one that is too small.
    scale, ahead = jnp.maximum(bend / felt, old.scaled), step / bend
    crossed = ahead[:, None] * turned + turned[:, None] * ahead
    inverse = scale * (old.covariances - crossed) + (bend + scale * felt) * ahead[:, None] * ahead
    new = select(rose, old.replace(points=x, values=value, gradients=gradient), old)
    new = new.replace(covariances=jnp.where(curved, inverse, old.covariances), age=old.age + 1)
    newton = (new.covariances * new.gradients).sum(1)
    decrement = (newton * new.gradients).sum(0)

    shrink = jnp.fmin(jnp.fmax(0.5 * promise / (promise + old.values - value), 0.1), 0.5)
    stride = jnp.where(curved, 1, old.stride * jnp.where(rose, 4, shrink))
    length = _FIRST_STEP * jnp.clip(jnp.abs(x).max(0), 1e-5, 1e5) / (abs(gradient).max(0) + 1e-18)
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
    return _next(target, new, terms, differences)


_step = phase(_advance, calls=300)


def measure(
    target: Target, peaks: Array, values: Array, covariances: Array, wanted: Any, differences: bool
) -> tuple[Laplace, Any]:
    """The curvature where BFGS ended, by differences of the gradient, and the evaluations spent."""
    frames, probes, widths, request = _probes(target, peaks, covariances, wanted, differences)
    raw = target.raw(*request, _quantity(differences))
    return _laplace(target, peaks, values, frames, probes, widths, raw), size(request)


@phase
def _probes(
    target: Target, peaks: Array, covariances: Array, wanted: Array, differences: bool
) -> tuple[Array, Array, Array, Request]:
    """A step either way along each column of each covariance's factor."""
    dim, eye = len(peaks), np.eye(len(peaks), dtype=peaks.dtype)
    # A long ascent can round its way out of any shape.
    frames = cholesky(jnp.moveaxis(covariances, 2, 0), 0.01 * eye)
    steps = jnp.concatenate([frames, -frames], 2).swapaxes(0, 1).reshape(dim, -1)
    probes = unfused(moved(target, peaks.repeat(2 * dim, 1), _PROBE * steps))
    widths = jnp.diagonal(frames, 0, 1, 2).T.repeat(2 * dim, 1)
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
) -> Laplace:
    (count, dim, _), eye = frames.shape, np.eye(len(peaks), dtype=peaks.dtype)
    values, gradients = _read(target, probes, widths, raw)
    ahead, behind = jnp.unstack(gradients.reshape(dim, count, 2, dim).swapaxes(0, 1), axis=2)
    hessian = dot(frames.mT, behind - ahead) / (2 * _PROBE)
    # Factored from its last row up, so that the factor of its inverse is lower triangular.
    root = cholesky(((hessian + hessian.mT) / 2 + eye / 1e3)[:, ::-1, ::-1], np.nan)
    factors = dot(frames, invert_lower(root).mT[:, ::-1, ::-1])
    sound = jnp.isfinite(factors).all((1, 2), keepdims=True)

    by_values = (2 * top[:, None] - values.reshape(count, 2, dim).sum(1)) / _PROBE**2
    by_gradients, noise = jnp.diagonal(hessian, 0, 1, 2), 64 * spacing(top)[:, None]
    agree = jnp.abs(by_values - by_gradients) < 0.3 * by_gradients + noise
    # A factor far wider than the probes has not been seen to hold.
    peaked = sound[:, 0, 0] & (jnp.diagonal(root, 0, 1, 2) > 0.1).all(1)
    factors = jnp.where(sound, factors, frames)
    return Laplace(
        factors=units(target, peaks)[0].T[..., None] * factors,
        covariances=jnp.moveaxis(dot(factors, factors.mT) * jnp.where(sound, 1, 100), 0, 2),
        peaked=peaked,
        smooth=peaked & (agree & (by_gradients < 100)).all(1),
    )
