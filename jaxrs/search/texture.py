"""Look closely at the top peaks. One that is not smooth may be a pole, or spoiled by rounding."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler.stages import on_need
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.search.design import Verdict
from jaxrs.search.modes import Modes
from jaxrs.search.poles import examine
from jaxrs.search.rounding import second_opinion
from jaxrs.search.scan import log_clearance

_SUSPECTS = 8
_LINE = np.linspace(-2, 2, 32)  # in widths of the peak
_SMOOTH = 0.002  # nats of noise, or of a kink's fourth difference, that call for a closer look
_MAX_NOISE = 0.03  # nats; steps or noise this large show in 100,000 draws, or in the evidence
_LIGHT = 7.0  # a peak this many nats lighter than the heaviest may be as noisy as it likes
_EXAGGERATION = 3.0  # a whole unit in the last place, over the usual error of rounding


class Texture(Pytree):
    modes: Modes  # with a ladder in place of each pole
    has_poles: Array
    verdict: Verdict
    num_evals: Array


def inspect(target: Target, modes: Modes) -> Texture:
    """Walk a line across each of the top peaks, and look further only where it is not smooth."""
    suspects, dim = modes[:_SUSPECTS], target.dim
    direction = suspects.factors.sum(2) / math.sqrt(dim)
    line = suspects.peaks.T[..., None] + direction.T[..., None] * _LINE.astype(target.dtype)
    points = target.confine(line.reshape(dim, -1))
    count = suspects.live.sum(dtype=jnp.int32) * len(_LINE)
    raw = target.raw(points, count)

    inside = (points == line.reshape(dim, -1)).all(0)
    values = jnp.where(inside, raw + log_clearance(target, points), jnp.nan).reshape(_SUSPECTS, -1)
    # Fourth differences leave nothing of a smooth function, and white noise as it is.
    ripples = jnp.abs(jnp.diff(values, 4)) / math.sqrt(70)
    ripples = jnp.where(jnp.isfinite(ripples), ripples, 0)
    odd = suspects.live & ((ripples.max(1) > _SMOOTH) | (values == jnp.inf).any(1))

    smooth = Texture(
        modes=modes, has_poles=jnp.zeros((), bool), verdict=Verdict.fine(target), num_evals=count
    )
    return on_need(odd.any(), _look_closer, smooth, target, points, raw, ripples, odd)


def _look_closer(
    texture: Texture, target: Target, points: Array, raw: Array, ripples: Array, odd: Array
) -> Texture:
    modes, suspects, count = texture.modes, texture.modes[:_SUSPECTS], texture.num_evals
    doubt = jnp.abs(target.raw(points, count, second_opinion) - raw).reshape(_SUSPECTS, -1)
    doubt = jnp.where(jnp.isfinite(doubt), doubt, 0) / _EXAGGERATION
    noise = jnp.minimum(_root_mean_square(ripples), _root_mean_square(doubt))
    spoiled = (noise > _MAX_NOISE) & (suspects.log_mass > modes.log_mass[0] - _LIGHT)

    def objective(points: Array) -> Array:
        values = target.raw(points) + log_clearance(target, points)
        return jnp.where(jnp.isnan(values), -jnp.inf, values)

    poles = examine(target, objective, suspects, odd & (ripples.max(1) >= 10 * doubt.min(1)))
    replaced = jnp.pad(poles.found, (0, len(modes.log_f) - _SUSPECTS))
    modes = modes.replace(log_mass=jnp.where(replaced, -jnp.inf, modes.log_mass))
    modes, verdict = modes.extended(poles.ladders), texture.verdict
    for holds, status, places in [
        (poles.plateau, Status.INFINITE_DENSITY, poles.places),
        (poles.improper, Status.NOT_INTEGRABLE, poles.places),
        (spoiled, Status.LOW_PRECISION, suspects.peaks),
        (poles.out_of_range(jax.nn.logsumexp(modes.log_mass)), Status.LOW_PRECISION, poles.places),
    ]:
        verdict = verdict.unless(holds.any(), status, places[holds.argmax()])
    num_evals = 2 * count + poles.num_evals
    return Texture(modes=modes, has_poles=poles.found.any(), verdict=verdict, num_evals=num_evals)


def _root_mean_square(values: Array) -> Array:
    """Of each row, with no one value allowed to decide."""
    return jnp.sqrt((jnp.minimum(values, 1) ** 2).mean(1))
