"""Close in on a peak that is not smooth, and if it is a pole, cover it with nested normals.

The peaks that are examined are called suspects. A cross of points on each follows the highest
value, and shrinks until the density is flat across it. If it shrinks to a few floats without that
happening, the peak may be a pole. Normals of geometrically growing widths are then centred on it,
and their masses show whether the pole is integrable.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import masked, spacing
from jaxrs.core.pytree import Pytree, select
from jaxrs.core.status import MAX_LOST_MASS
from jaxrs.core.target import Target
from jaxrs.runtime.phases import Request, frequent_phase, iterate, phase
from jaxrs.search.modes import Modes
from jaxrs.search.unbounded import log_jacobian

# The points on each axis of a cross, in radii from its centre.
_STENCIL = np.array([0, -0.5, 0.5, -1, 1])
# The density is flat if it falls by less than this many nats across the stencil. Even a logarithmic
# singularity falls by more, at every scale that floats can represent.
_FLAT = 0.01
# A little nearer to 0 than this, x * x underflows and a pole becomes a plateau of +inf.
UNDERFLOW = 1e-17
_MAX_LEVELS = 256  # the most iterations of closing in
_SCALES, _SCALE_RATIO = 48, 4.0  # the number of nested normals, and the ratio of successive widths
# A pole is improper if the mass within a radius shrinks more slowly than this power of the radius.
_MIN_DECAY = 0.02


class Poles(Pytree):
    """The result for each suspect. Suspects lie on the first axis."""

    places: Array  # (suspects, dim), where the cross ended
    found: Array  # whether it is a pole, and not the same pole as an earlier suspect
    plateau: Array  # whether the density is +inf over a region, and not only at a point
    improper: Array  # whether the pole is not integrable
    log_lost: Array  # the log of the mass that lies nearer to the pole than any other float does
    normals: Modes  # the nested normals, `_SCALES` for each suspect; unused ones have no mass

    def out_of_range(self, log_total: Array) -> Array:
        """Flag the poles that lose too large a share of the total mass, `exp(log_total)`."""
        return self.found & (self.log_lost > log_total + math.log(MAX_LOST_MASS))


class _Zoom(Pytree):
    """The state of closing in: a cross on each suspect, which halves until the density is flat."""

    places: Array  # (suspects, dim), the centre of each cross
    radii: Array  # (suspects, dim), the length of its arms along each axis
    singular: Array  # (suspects, dim), the arms that reached their least length without being flat
    plateau: Array  # (suspects,), whether the cross is flat at +inf along every axis
    levels: Array  # the number of iterations so far
    # Whether any cross is still changing. Once none is, the next request is for the nested normals.
    closing: Array
    request: Request  # the latest request
    raw: Array  # (suspects, points), the latest values


def examine(target: Target, suspects: Modes, wanted: Array, max_evals: Any) -> tuple[Poles, Any]:
    """Examine the wanted suspects for poles, and return the results and the evaluations spent."""
    operands = target, suspects, wanted
    zoom, num_evals = iterate(target, _step, _begun(*operands), *operands, max_evals=max_evals)
    return _judged(zoom, *operands), num_evals


@phase
def _begun(target: Target, suspects: Modes, wanted: Array) -> tuple[_Zoom, Request]:
    """Return the initial crosses, and the request for their points."""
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
    """Return the widths of the nested normals, `(suspects, scales, dim)`."""
    return zoom.radii[:, None] * (_SCALE_RATIO ** np.arange(_SCALES)[:, None]).astype(
        zoom.raw.dtype
    )


def _request(zoom: _Zoom, target: Target, wanted: Array) -> Request:
    """Request the crosses while closing in, and then a point on each side of each nested normal."""
    dim, column = target.dim, np.arange(zoom.raw.shape[1])
    cross = (_STENCIL[:, None, None] * np.eye(dim)).reshape(-1, dim).astype(target.dtype)
    sides = jnp.where(zoom.singular[:, None], _widths(zoom), 0)
    sides = jnp.concatenate([-sides, sides], 1)[:, column % (2 * _SCALES)]
    offsets = jnp.where(zoom.closing, zoom.radii[:, None] * cross[column % len(cross)], sides)
    unclipped = (zoom.places[:, None] + offsets).reshape(-1, dim).T
    points, used = target.confine(unclipped), jnp.where(zoom.closing, len(cross), 2 * _SCALES)
    wanted = ((wanted & (zoom.closing | zoom.singular.any(1)))[:, None] & (column < used)).ravel()
    return Request(points, wanted & (zoom.closing | (points == unclipped).all(0)))


@frequent_phase
def _step(
    zoom: _Zoom, raw: Array, target: Target, suspects: Modes, wanted: Array
) -> tuple[_Zoom, Request]:
    """Move each cross to its highest point, and resize the arms that are not yet flat.

    An arm grows if its highest point is at one end, and otherwise halves.
    """
    (count, dim), radii = zoom.places.shape, zoom.radii
    values = (raw + log_jacobian(target, zoom.request.points)).reshape(count, -1)
    values = jnp.fmax(values[:, : len(_STENCIL) * dim], -jnp.inf).reshape(count, -1, dim)
    best, top = values.argmax(1), values.max(1)
    flat = ~(top - values[:, 3:].max(1) > _FLAT) & ~(top - values[:, 0] > _FLAT)
    moves = jnp.where(flat, 0, jnp.asarray(_STENCIL, radii.dtype)[best])
    places = target.confine((zoom.places + radii * moves).T).T
    nearest = jnp.minimum(UNDERFLOW, 1e-8 * suspects.reach)
    least = jnp.maximum(2 * spacing(places), jnp.where(top == jnp.inf, UNDERFLOW, nearest))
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
    """Decide which suspects are poles, and estimate the mass of each from its nested normals."""
    places, singular, dim = zoom.places, zoom.singular, target.dim
    found = wanted & singular.any(1) & ~zoom.closing
    near = ~singular[:, None] | (jnp.abs(places[:, None] - places) <= 4 * zoom.radii[:, None])
    found &= ~(near.all(2) & found & np.tri(len(found), k=-1, dtype=bool)).any(1)

    sides = masked(jnp.isfinite(zoom.raw), zoom.raw)[:, : 2 * _SCALES]
    log_f = jnp.logaddexp(*jnp.split(sides, 2, 1)) - math.log(2)
    widths = jnp.where(singular[:, None], _widths(zoom), suspects.reach[:, None])
    factors = widths.reshape(-1, dim, 1) * np.eye(dim, dtype=target.dtype)
    normals = Modes.of(jnp.repeat(places, _SCALES, 0), log_f.ravel(), factors)
    log_mass = normals.log_mass.reshape(-1, _SCALES)
    decay = jnp.nan_to_num(log_mass[:, 4] - log_mass[:, 2]) / (2 * math.log(_SCALE_RATIO))
    # A pole falls as a steady power of the distance. A smooth peak that is a few floats wide falls
    # ever faster, and a ridge need not fall at all.
    inner, outer = -jnp.diff(log_f[:, :5:2]).T
    found &= (inner > _FLAT) & (outer < 3 * inner + 1)
    growing = jnp.diff(log_mass, axis=1, prepend=-jnp.inf) > 0
    kept = found[:, None] & (jnp.cumsum(~growing, 1) == 0)
    # This is the log of the ratio of the third normal's width to half a float.
    inwards = 3 * math.log(_SCALE_RATIO)
    return Poles(
        places=places,
        found=found,
        plateau=wanted & zoom.plateau,
        improper=found & (decay < _MIN_DECAY),
        log_lost=log_mass[:, 2] - decay * inwards - jnp.log(jnp.clip(decay, _MIN_DECAY, 1)),
        normals=normals.replace(log_mass=masked(kept, log_mass).ravel()),
    )
