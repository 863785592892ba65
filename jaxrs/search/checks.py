"""Examine the heaviest peaks and the far tails for poles and for rounding error.

The heaviest peaks are called suspects. The density is evaluated along a line through each, and a
suspect is rough if that line shows a kink, a jump or +inf. Roughness that a second opinion puts
down to rounding fails the run. Otherwise `poles.py` examines the rough suspects.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import diagonal, spacing
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.runtime.phases import Request, phase, repeat, size, value, when
from jaxrs.search import poles, rounding, tails
from jaxrs.search.config import SearchConfig
from jaxrs.search.design import Verdict
from jaxrs.search.modes import Modes
from jaxrs.search.unbounded import log_jacobian

_SUSPECTS = 8  # the number of peaks that are examined
_LINE = np.linspace(-2, 2, 33)  # the positions along a line, in widths from the peak
# The positions that get second opinions. They are few, because each takes several evaluations.
_RECHECKED = np.arange(len(_LINE)) % 6 == 1
# Extra lines through the main mode are this many times longer. Noise can trap an optimiser on a
# spike, whose widths are too small to show the noise.
_ZOOMS = 8.0 ** np.arange(1, 5)
_SMOOTH = 0.002  # a scaled fourth difference above this many nats marks a kink or noise
# Noise does not matter this many nats below a peak, or on a mode this much lighter than the main
# one.
_LIGHT = 7.0


class Checked(Pytree):
    """The state of the checks, and their result."""

    modes: Modes  # the modes, with nested normals in place of each pole
    tails: Any  # a `tails.Tails`
    has_poles: Array  # whether there is a pole inside the domain, as opposed to at a bound
    verdict: Verdict
    again: Array  # whether the tails are still to be probed from the current main mode
    num_evals: Array  # the evaluations so far, the mode search's included


class _Lines(Pytree):
    """The values on the lines: first the longer ones through the main mode, then the suspects'."""

    raw: Array  # (lines, positions), the log density
    # (lines, positions - 4), absolute fourth differences of the height. They are near 0 for a
    # smooth function, and are scaled so that independent noise keeps its size.
    ripples: Array
    rough: Array  # (suspects,), flags


def check(
    target: Target, modes: Modes, num_evals: Any, distrust: Any, config: SearchConfig
) -> Checked:
    """Examine the peaks and the tails, and do so once more if a pole has changed the modes.

    `num_evals` is the count so far. `distrust` asks for a second opinion at every probe of the
    tails.
    """

    def one_round(state: Checked) -> Checked:
        probes, request, clear = _probes(target, state.modes)
        raw = target.raw(*request)
        lines, doubted = _inspect_lines(target, state.modes, probes, request, clear, raw, distrust)
        if target.code.program.on_host:
            second: tuple[Any, Any] = np.full((1, len(raw)), -np.inf, raw.dtype), np.int32(0)
        else:
            opinions = target.raw(*doubted, rounding.several_opinions)
            second = opinions, size(doubted) * rounding.VARIANTS
        state, wanted = _judged(state, target, probes, lines, raw, *second, size(request))
        return (
            when(value(wanted).any(), _with_poles, state, target, wanted)
            if config.direct
            else state
        )

    return repeat(lambda state: state.again, one_round, _begun(target, modes, num_evals))


@phase
def _begun(target: Target, modes: Modes, num_evals: Array) -> Checked:
    """Return the initial state, with zeros in place of the tails."""

    def probed() -> tails.Tails:
        probes = _probes(target, modes)[0]
        raw = probes.points[0]
        return tails.judge(target, probes, raw, raw[None], raw[0])

    unset = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(probed))
    no, fine = jnp.zeros((), bool), Verdict.fine(target)
    return Checked(
        modes=modes, tails=unset, has_poles=no, verdict=fine, again=~no, num_evals=num_evals
    )


def _modes_of_lines(modes: Modes) -> Modes:
    """Return the mode that each line passes through."""
    return modes[np.r_[np.zeros(len(_ZOOMS), int), np.arange(_SUSPECTS)]]


def _matters(some: Modes, modes: Modes) -> Array:
    """Flag those of `some` that are near the main mode in either mass or log density.

    A peak on a pole has little mass but a high density. One whose optimiser made no progress has
    neither.
    """
    heavy, high = some.log_mass > modes.log_mass[0] - _LIGHT, some.log_f > modes.log_f[0] - _LIGHT
    return some.live & (heavy | high)


@phase
def _probes(target: Target, modes: Modes) -> tuple[tails.Probes, Request, Array]:
    """Return the tails' probes, a request for those and then the lines, and flags for the lines.

    The flags, `(lines, positions)`, mark the points that are not close to a bound.
    """
    peak, lined = target.confine(modes.peaks[:1].T)[:, 0], _modes_of_lines(modes)
    probes = tails.probes_from(target, peak, diagonal(modes.factors[0]))

    zooms = np.r_[_ZOOMS, np.ones(_SUSPECTS)].astype(target.dtype) / math.sqrt(target.dim)
    direction = (lined.factors.sum(2).T * zooms)[..., None]
    line = lined.peaks.T[..., None] + direction * _LINE.astype(target.dtype)
    # Very near a bound, a density that is smooth in log x bends as sharply as a kink.
    room = jnp.minimum(line - target.lower[:, None, None], target.upper[:, None, None] - line)
    points = jnp.concatenate([probes.points, target.confine(line.reshape(target.dim, -1))], 1)
    wanted = jnp.pad(
        _matters(lined, modes).repeat(len(_LINE)), (probes.points.shape[1], 0), constant_values=True
    )
    return probes, Request(points, wanted), (room > jnp.abs(direction) / 2).all(0)


@phase
def _inspect_lines(
    target: Target,
    modes: Modes,
    probes: tails.Probes,
    request: Request,
    clear: Array,
    raw: Array,
    distrust: Array,
) -> tuple[_Lines, Request]:
    """Find the rough suspects, and return the lines and a request for second opinions."""
    first, suspects, own = probes.points.shape[1], modes[:_SUSPECTS], slice(len(_ZOOMS), None)
    lines = raw[first:].reshape(clear.shape)
    heights = lines + log_jacobian(target, request.points[:, first:]).reshape(clear.shape)
    ripples = jnp.abs(jnp.diff(jnp.where(clear, heights, jnp.nan), 4)) / math.sqrt(70)
    ripples, values = jnp.where(jnp.isfinite(ripples), ripples, 0), lines[own]

    # Look only near the top. Further down a smooth peak, a nearby zero of the density can look like
    # a kink.
    near_top = values[:, 2:-2] > suspects.log_f[:, None] - 1.2
    kinked = (near_top & (ripples[own] > _SMOOTH + 2 * spacing(values[:, 2:-2]))).any(1)
    level = (values[:, 1:] == values[:, :-1]) & (values[:, 1:] > -jnp.inf)
    stepped = (level[:, 1:] & level[:, :-1]).any(1)
    heavy = suspects.log_mass > modes.log_mass[0] - _LIGHT
    rough = kinked | (stepped & heavy) | (values == jnp.inf).any(1)
    far = tails.in_doubt(probes.with_values(raw[:first], modes.log_f[0]))
    doubted = jnp.append(
        far | distrust, request.wanted[first:] & np.tile(_RECHECKED, len(lines)) & rough.any()
    )
    return _Lines(raw=lines, ripples=ripples, rough=rough), Request(request.points, doubted)


@phase
def _judged(
    state: Checked,
    target: Target,
    probes: tails.Probes,
    lines: _Lines,
    raw: Array,
    opinions: Array,
    *costs: Array,
) -> tuple[Checked, Array]:
    """Judge the tails and the noise, and return the new state and which suspects may be poles.

    A line counts as noisy only if its fourth differences and its second opinions both show noise.
    """
    first, modes, lined = probes.points.shape[1], state.modes, _modes_of_lines(state.modes)
    values = lines.raw[:, _RECHECKED]
    doubt = jnp.abs(opinions[:, first:].reshape(-1, *lines.raw.shape)[..., _RECHECKED] - values)
    doubt = jnp.where(jnp.isfinite(doubt) & (values > lined.log_f[:, None] - _LIGHT), doubt, 0)
    doubt = doubt.swapaxes(0, 1).reshape(len(values), -1)
    noise = jnp.minimum(_capped_rms(lines.ripples), _capped_rms(doubt / rounding.EXAGGERATION))
    noisy = (noise > rounding.MAX_NOISE) & (lined.log_mass > modes.log_mass[0] - _LIGHT)
    noisy &= lines.rough.any() & ~state.has_poles
    # An optimiser follows a pole at 0 until x * x underflows. The noise there holds no mass.
    noisy &= (jnp.abs(lined.peaks) + lined.reach > poles.UNDERFLOW).all(1)
    state = state.replace(
        tails=tails.judge(target, probes, raw[:first], opinions[:, :first], modes.log_f[0]),
        verdict=state.verdict.unless(
            noisy.any(), Status.LOW_PRECISION, lined.peaks[noisy.argmax()]
        ),
        again=jnp.zeros((), bool),
        num_evals=state.num_evals + sum(costs),
    )
    return state, lines.rough & ~noisy.any() & ~state.has_poles


def _capped_rms(values: Array) -> Array:
    """Return the root mean square of each row, with values capped at 1 so that none dominates."""
    return jnp.sqrt((jnp.minimum(values, 1) ** 2).mean(1))


def _with_poles(state: Checked, target: Target, wanted: Array) -> Checked:
    """Examine the wanted suspects for poles, and update the state with what is found."""
    left = value(target.max_evals) - value(state.num_evals)
    return _replace_poles(state, *poles.examine(target, _suspects(state.modes), wanted, left))


@phase
def _suspects(modes: Modes) -> Modes:
    return modes[:_SUSPECTS]


@phase
def _replace_poles(state: Checked, found: poles.Poles, cost: Array) -> Checked:
    """Replace each pole's mode by its nested normals, and record any failure that a pole causes."""
    modes, verdict = state.modes, state.verdict
    replaced = jnp.pad(found.found, (0, len(modes.log_f) - _SUSPECTS))
    modes = modes.replace(log_mass=jnp.where(replaced, -jnp.inf, modes.log_mass))
    modes = modes.extended(found.normals)
    for holds, status in [
        (found.plateau, Status.INFINITE_DENSITY),
        (found.improper, Status.NOT_INTEGRABLE),
        (found.out_of_range(jax.nn.logsumexp(modes.log_mass)), Status.LOW_PRECISION),
    ]:
        verdict = verdict.unless(holds.any(), status, found.places[holds.argmax()])
    any_pole, num_evals = found.found.any(), state.num_evals + cost
    return state.replace(
        modes=modes, has_poles=any_pole, verdict=verdict, again=any_pole, num_evals=num_evals
    )
