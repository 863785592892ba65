"""Close in on a peak that is not smooth, and if it is a pole, cover it with nested normals."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import spacing
from jaxrs.core.pytree import Pytree, select
from jaxrs.core.status import MAX_LOST_MASS
from jaxrs.core.target import Target
from jaxrs.runtime.phases import Request, frequent_phase, iterate, phase
from jaxrs.search.modes import Modes
from jaxrs.search.unbounded import log_jacobian

_STENCIL = np.array([0, -0.5, 0.5, -1, 1])
_FLAT = 0.01  # nats across the stencil; a log singularity falls by more, right down to the floats
_UNDERFLOW = 1e-17  # a little nearer to 0, x * x underflows and a pole becomes a plateau of +inf
_MAX_LEVELS = 256
_SCALES, _SCALE_RATIO = 48, 4.0  # of the nested normals
_MIN_DECAY = 0.02  # mass that shrinks more slowly than this power of the radius does not shrink


class Poles(Pytree):
    """What became of each suspect."""

    places: Array  # (suspects, dim)
    found: Array
    plateau: Array  # +inf over a region, and not at a point
    improper: Array
    log_lost: Array  # the mass that lies nearer the pole than floats do
    normals: Modes

    def out_of_range(self, log_total: Array) -> Array:
        return self.found & (self.log_lost > log_total + math.log(MAX_LOST_MASS))


class _Zoom(Pytree):
    """A cross on each suspect. Its arms halve until the density is flat along them."""

    places: Array  # (suspects, dim)
    radii: Array
    singular: Array  # an arm that shrank to the last floats without that
    plateau: Array
    levels: Array
    closing: Array  # once it is False, the next request is for the nested normals
    request: Request
    raw: Array  # (suspects, points), the latest values


def examine(target: Target, suspects: Modes, wanted: Array, max_evals: Any) -> tuple[Poles, Any]:
    """Look at the wanted suspects. Also gives the evaluations spent."""
    operands = target, suspects, wanted
    zoom, num_evals = iterate(target, _step, _begun(*operands), *operands, max_evals=max_evals)
    return _judged(zoom, *operands), num_evals


@phase
def _begun(target: Target, suspects: Modes, wanted: Array) -> tuple[_Zoom, Request]:
    no = jnp.zeros(suspects.peaks.shape, bool)
    zoom = _Zoom(
        places=suspects.peaks,
        radii=2 * suspects.reach,
        singular=no,
        plateau=no[:, 0],
        levels=jnp.zeros((), jnp.int32),
        closing=wanted.any(),
        request=None,  # type: ignore[arg-type]
        raw=jnp.zeros((len(no), max(len(_STENCIL) * target.dim, 2 * _SCALES)), target.dtype),
    )
    request = _request(zoom, target, wanted)
    return zoom.replace(request=request), request


def _widths(zoom: _Zoom) -> Array:
    """Of the nested normals, `(suspects, scales, dim)`."""
    return zoom.radii[:, None] * (_SCALE_RATIO ** np.arange(_SCALES)[:, None]).astype(
        zoom.raw.dtype
    )


def _request(zoom: _Zoom, target: Target, wanted: Array) -> Request:
    """The crosses, or else a point on either side of each nested normal."""
    dim, column = target.dim, np.arange(zoom.raw.shape[1])
    cross = (_STENCIL[:, None, None] * np.eye(dim)).reshape(-1, dim).astype(target.dtype)
    sides = jnp.where(zoom.singular[:, None], _widths(zoom), 0)
    sides = jnp.concatenate([-sides, sides], 1)[:, column % (2 * _SCALES)]
    offsets = jnp.where(zoom.closing, zoom.radii[:, None] * cross[column % len(cross)], sides)
    wished = (zoom.places[:, None] + offsets).reshape(-1, dim).T
    points, used = target.confine(wished), jnp.where(zoom.closing, len(cross), 2 * _SCALES)
    wanted = ((wanted & (zoom.closing | zoom.singular.any(1)))[:, None] & (column < used)).ravel()
    return Request(points, wanted & (zoom.closing | (points == wished).all(0)))


@frequent_phase
def _step(
    zoom: _Zoom, raw: Array, target: Target, suspects: Modes, wanted: Array
) -> tuple[_Zoom, Request]:
    """Follow the highest point of each cross."""
    (count, dim), radii = zoom.places.shape, zoom.radii
    values = (raw + log_jacobian(target, zoom.request.points)).reshape(count, -1)
    values = jnp.fmax(values[:, : len(_STENCIL) * dim], -jnp.inf).reshape(count, -1, dim)
    best, top = values.argmax(1), values.max(1)
    flat = ~(top - values[:, 3:].max(1) > _FLAT) & ~(top - values[:, 0] > _FLAT)
    moves = jnp.where(flat, 0, jnp.asarray(_STENCIL, radii.dtype)[best])
    places = target.confine((zoom.places + radii * moves).T).T
    nearest = jnp.minimum(_UNDERFLOW, 1e-8 * suspects.reach)
    least = jnp.maximum(2 * spacing(places), jnp.where(top == jnp.inf, _UNDERFLOW, nearest))
    flat &= radii >= least
    singular = ~flat & (radii == least) & (best < 3)
    closer = zoom.replace(
        places=places,
        radii=jnp.maximum(radii * jnp.where(flat, 1, jnp.where(best >= 3, 1.5, 0.5)), least),
        singular=singular,
        plateau=(flat & (top == jnp.inf)).all(1),
        levels=zoom.levels + 1,
        closing=(wanted[:, None] & ~flat & ~singular).any() & (zoom.levels < _MAX_LEVELS),
    )
    request = _request(closer, target, wanted & zoom.closing)
    zoom = select(zoom.closing, closer, zoom).replace(request=request, raw=raw.reshape(count, -1))
    return zoom, request


@phase
def _judged(zoom: _Zoom, target: Target, suspects: Modes, wanted: Array) -> Poles:
    places, singular, dim = zoom.places, zoom.singular, target.dim
    found = wanted & singular.any(1) & ~zoom.closing
    near = ~singular[:, None] | (jnp.abs(places[:, None] - places) <= 4 * zoom.radii[:, None])
    found &= ~(near.all(2) & found & np.tri(len(found), k=-1, dtype=bool)).any(1)

    sides = jnp.where(jnp.isfinite(zoom.raw), zoom.raw, -jnp.inf)[:, : 2 * _SCALES]
    log_f = jnp.logaddexp(*jnp.split(sides, 2, 1)) - math.log(2)
    widths = jnp.where(singular[:, None], _widths(zoom), suspects.reach[:, None])
    factors = widths.reshape(-1, dim, 1) * np.eye(dim, dtype=target.dtype)
    normals = Modes.of(jnp.repeat(places, _SCALES, 0), log_f.ravel(), factors)
    log_mass = normals.log_mass.reshape(-1, _SCALES)
    decay = jnp.nan_to_num(log_mass[:, 4] - log_mass[:, 2]) / (2 * math.log(_SCALE_RATIO))
    # A pole falls by a steady power. A smooth peak a few floats wide falls ever faster, and a ridge
    # need not fall at all.
    inner, outer = -jnp.diff(log_f[:, :5:2]).T
    found &= (inner > _FLAT) & (outer < 3 * inner + 1)
    growing = jnp.diff(log_mass, axis=1, prepend=-jnp.inf) > 0
    kept = found[:, None] & (jnp.cumsum(~growing, 1) == 0)
    inwards = 3 * math.log(_SCALE_RATIO)  # from the third normal to half a float
    return Poles(
        places=places,
        found=found,
        plateau=wanted & zoom.plateau,
        improper=found & (decay < _MIN_DECAY),
        log_lost=log_mass[:, 2] - decay * inwards - jnp.log(jnp.clip(decay, _MIN_DECAY, 1)),
        normals=normals.replace(log_mass=jnp.where(kept, log_mass, -jnp.inf).ravel()),
    )
