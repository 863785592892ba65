"""Look closely at the top peaks. One that is not smooth may be a pole, or spoiled by rounding."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler.marks import on_need
from jaxrs.core.arrays import spacing
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.search.design import Verdict
from jaxrs.search.modes import Modes
from jaxrs.search.poles import examine
from jaxrs.search.rounding import EXAGGERATION, MAX_NOISE, second_opinion
from jaxrs.search.scan import log_clearance

_SUSPECTS = 8
_LINE = np.linspace(-2, 2, 32)  # in widths of the peak
_CLEARANCE = 0.5  # in widths too
_ZOOMS = 8.0 ** np.arange(1, 5)
_TOP = 1.2  # nats
_SMOOTH = 0.002  # nats of noise, or of a kink's fourth difference, that call for a closer look
_LIGHT = 7.0  # this many nats under the top, noise does not matter


class Texture(Pytree):
    modes: Modes  # with a ladder in place of each pole
    has_poles: Array
    verdict: Verdict
    num_evals: Array


def inspect(target: Target, modes: Modes) -> Texture:
    """Walk a line across each of the top peaks, and look further only where it is not smooth."""
    suspects = modes[:_SUSPECTS]
    count = suspects.live.sum(dtype=jnp.int32) * len(_LINE)
    _, raw, ripples = _walk(target, suspects.peaks, suspects.factors, count)
    # Further down a smooth peak, a zero of the density may be near enough to look like a kink.
    near_top = raw[:, 2:-2] > suspects.log_f[:, None] - _TOP
    rough = (near_top & (ripples > _SMOOTH + 2 * spacing(raw[:, 2:-2]))).any(1)
    stepped = (
        (raw[:, 2:] == raw[:, :-2]) & (raw[:, 2:] == raw[:, 1:-1]) & (raw[:, 2:] > -jnp.inf)
    ).any(1)
    # A lane that ran up a pole is light but high. One that never got going is neither.
    heavy = suspects.log_mass > modes.log_mass[0] - _LIGHT
    high = suspects.log_f > modes.log_f[0] - _LIGHT
    odd = suspects.live & ((rough & (heavy | high)) | (stepped & heavy) | (raw == jnp.inf).any(1))
    smooth = Texture(
        modes=modes, has_poles=jnp.zeros((), bool), verdict=Verdict.fine(target), num_evals=count
    )
    return on_need(odd.any(), _look_closer, smooth, target, odd)


def _walk(target: Target, peaks: Array, factors: Array, count: Array) -> tuple[Array, Array, Array]:
    """The points of a line across each peak, its values, and how far they are from smooth."""
    direction = factors.sum(2).T / math.sqrt(target.dim)
    line = peaks.T[..., None] + direction[..., None] * _LINE.astype(target.dtype)
    line = line.reshape(target.dim, -1)
    points = target.confine(line)
    raw = target.raw(points, count)
    # Hard by a bound, a smooth density of log x bends as sharply as a kink.
    room = jnp.minimum(line - target.lower[:, None], target.upper[:, None] - line)
    clear = room > jnp.abs(direction).repeat(len(_LINE), 1) * _CLEARANCE
    values = jnp.where(clear.all(0), raw + log_clearance(target, points), jnp.nan)
    # Fourth differences leave nothing of a smooth function, and white noise as it is.
    ripples = jnp.abs(jnp.diff(values.reshape(len(peaks), -1), 4)) / math.sqrt(70)
    return points, raw.reshape(len(peaks), -1), jnp.where(jnp.isfinite(ripples), ripples, 0)


def _spoiled(target: Target, modes: Modes) -> tuple[Array, Array, Array]:
    """Whether rounding shows in the density at each of some peaks, their places, and the cost."""
    # Noise traps a climb on one of its spikes, so the main peak is also walked at larger scales.
    lines = modes[np.r_[np.zeros(len(_ZOOMS), int), np.arange(_SUSPECTS)]]
    zooms = np.r_[_ZOOMS, np.ones(_SUSPECTS)].astype(target.dtype)[:, None, None]
    count = (lines.log_mass > modes.log_mass[0] - _LIGHT).sum(dtype=jnp.int32) * len(_LINE)
    points, raw, ripples = _walk(target, lines.peaks, lines.factors * zooms, count)
    doubt = jnp.abs(target.raw(points, count, second_opinion).reshape(raw.shape) - raw)
    doubt = jnp.where(jnp.isfinite(doubt) & (raw > lines.log_f[:, None] - _LIGHT), doubt, 0)
    noise = jnp.minimum(_root_mean_square(ripples), _root_mean_square(doubt / EXAGGERATION))
    return noise > MAX_NOISE, lines.peaks, 2 * count


def _look_closer(texture: Texture, target: Target, odd: Array) -> Texture:
    modes, suspects = texture.modes, texture.modes[:_SUSPECTS]
    spoiled, spoiled_at, cost = _spoiled(target, modes)

    poles = examine(target, suspects, odd & ~spoiled.any())
    replaced = jnp.pad(poles.found, (0, len(modes.log_f) - _SUSPECTS))
    modes = modes.replace(log_mass=jnp.where(replaced, -jnp.inf, modes.log_mass))
    modes, verdict = modes.extended(poles.ladders), texture.verdict
    for holds, status, places in [
        (poles.plateau, Status.INFINITE_DENSITY, poles.places),
        (poles.improper, Status.NOT_INTEGRABLE, poles.places),
        (spoiled, Status.LOW_PRECISION, spoiled_at),
        (poles.out_of_range(jax.nn.logsumexp(modes.log_mass)), Status.LOW_PRECISION, poles.places),
    ]:
        verdict = verdict.unless(holds.any(), status, places[holds.argmax()])
    num_evals = texture.num_evals + cost + poles.num_evals
    return Texture(modes=modes, has_poles=poles.found.any(), verdict=verdict, num_evals=num_evals)


def _root_mean_square(values: Array) -> Array:
    """Of each row, with no one value allowed to decide."""
    return jnp.sqrt((jnp.minimum(values, 1) ** 2).mean(1))
