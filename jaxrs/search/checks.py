"""Look closely at the top peaks and far along the tails, for poles and for rounding."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import spacing
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.runtime.phases import Request, phase, repeat, size, value, when
from jaxrs.search import poles, rounding, tails
from jaxrs.search.config import SearchConfig
from jaxrs.search.design import Verdict
from jaxrs.search.modes import Modes
from jaxrs.search.unbounded import log_jacobian

_SUSPECTS = 8  # the heaviest peaks, each of which gets a line of points across it
_LINE = np.linspace(-2, 2, 33)  # in widths of the peak, and with a point on it
_DOUBTED = np.arange(len(_LINE)) % 6 == 1  # these get second opinions, of which each has several
_ZOOMS = 8.0 ** np.arange(1, 5)  # noise traps an optimiser on a spike, so look at larger scales too
_SMOOTH = 0.002  # nats of noise, or of a kink's fourth difference, that call for a closer look
_LIGHT = 7.0  # this many nats under the top, noise does not matter


class Checked(Pytree):
    """What the checks found."""

    modes: Modes  # with nested normals in place of each pole
    tails: Any
    has_poles: Array  # inside the domain
    verdict: Verdict
    again: Array  # the tails are still to be probed from the present main peak
    num_evals: Array


class _Lines(Pytree):
    """Rows are the zoomed lines across the main peak, then one across each suspect."""

    raw: Array
    ripples: Array  # fourth differences, which leave nothing of a smooth function but all of noise
    rough: Array  # (suspects,)


def check(
    target: Target, modes: Modes, num_evals: Any, distrust: Any, config: SearchConfig
) -> Checked:
    """`distrust` asks for a second opinion on all the probes of the tails."""

    def one_look(state: Checked) -> Checked:
        probes, request, clear = _probes(target, state.modes)
        raw = target.raw(*request)
        lines, doubted = _inspected(target, state.modes, probes, request, clear, raw, distrust)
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

    return repeat(lambda state: state.again, one_look, _begun(target, modes, num_evals))


@phase
def _begun(target: Target, modes: Modes, num_evals: Array) -> Checked:
    def probed() -> tails.Tails:
        probes = _probes(target, modes)[0]
        raw = probes.points[0]
        return tails.judge(target, probes, raw, raw[None], raw[0])

    unset = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(probed))
    no, fine = jnp.zeros((), bool), Verdict.fine(target)
    return Checked(
        modes=modes, tails=unset, has_poles=no, verdict=fine, again=~no, num_evals=num_evals
    )


def _lined(modes: Modes) -> Modes:
    return modes[np.r_[np.zeros(len(_ZOOMS), int), np.arange(_SUSPECTS)]]


def _matter(some: Modes, modes: Modes) -> Array:
    """A peak on a pole is light but high. One whose optimiser never got going is neither."""
    heavy, high = some.log_mass > modes.log_mass[0] - _LIGHT, some.log_f > modes.log_f[0] - _LIGHT
    return some.live & (heavy | high)


@phase
def _probes(target: Target, modes: Modes) -> tuple[tails.Probes, Request, Array]:
    """The request is for the tails' probes and then the lines. Flags say which are off a bound."""
    peak, lined = target.confine(modes.peaks[:1].T)[:, 0], _lined(modes)
    probes = tails.probes_from(target, peak, jnp.diagonal(modes.factors[0]))

    zooms = np.r_[_ZOOMS, np.ones(_SUSPECTS)].astype(target.dtype) / math.sqrt(target.dim)
    direction = (lined.factors.sum(2).T * zooms)[..., None]
    line = lined.peaks.T[..., None] + direction * _LINE.astype(target.dtype)
    # Hard by a bound, a smooth density of log x bends as sharply as a kink.
    room = jnp.minimum(line - target.lower[:, None, None], target.upper[:, None, None] - line)
    points = jnp.concatenate([probes.points, target.confine(line.reshape(target.dim, -1))], 1)
    wanted = jnp.pad(
        _matter(lined, modes).repeat(len(_LINE)), (probes.points.shape[1], 0), constant_values=True
    )
    return probes, Request(points, wanted), (room > jnp.abs(direction) / 2).all(0)


@phase
def _inspected(
    target: Target,
    modes: Modes,
    probes: tails.Probes,
    request: Request,
    clear: Array,
    raw: Array,
    distrust: Array,
) -> tuple[_Lines, Request]:
    """The lines, and the points that call for a second opinion."""
    first, suspects, own = probes.points.shape[1], modes[:_SUSPECTS], slice(len(_ZOOMS), None)
    lines = raw[first:].reshape(clear.shape)
    heights = lines + log_jacobian(target, request.points[:, first:]).reshape(clear.shape)
    ripples = jnp.abs(jnp.diff(jnp.where(clear, heights, jnp.nan), 4)) / math.sqrt(70)
    ripples, values = jnp.where(jnp.isfinite(ripples), ripples, 0), lines[own]

    # Further down a smooth peak, a zero of the density may be near enough to look like a kink.
    near_top = values[:, 2:-2] > suspects.log_f[:, None] - 1.2
    kinked = (near_top & (ripples[own] > _SMOOTH + 2 * spacing(values[:, 2:-2]))).any(1)
    level = (values[:, 1:] == values[:, :-1]) & (values[:, 1:] > -jnp.inf)
    stepped = (level[:, 1:] & level[:, :-1]).any(1)
    heavy = suspects.log_mass > modes.log_mass[0] - _LIGHT
    rough = kinked | (stepped & heavy) | (values == jnp.inf).any(1)
    far = tails.in_doubt(probes.with_values(raw[:first], modes.log_f[0]))
    doubted = jnp.append(
        far | distrust, request.wanted[first:] & np.tile(_DOUBTED, len(lines)) & rough.any()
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
    """Also says which suspects may be poles."""
    first, modes, lined = probes.points.shape[1], state.modes, _lined(state.modes)
    values = lines.raw[:, _DOUBTED]
    doubt = jnp.abs(opinions[:, first:].reshape(-1, *lines.raw.shape)[..., _DOUBTED] - values)
    doubt = jnp.where(jnp.isfinite(doubt) & (values > lined.log_f[:, None] - _LIGHT), doubt, 0)
    doubt = doubt.swapaxes(0, 1).reshape(len(values), -1)
    noise = jnp.minimum(_typical(lines.ripples), _typical(doubt / rounding.EXAGGERATION))
    noisy = (noise > rounding.MAX_NOISE) & (lined.log_mass > modes.log_mass[0] - _LIGHT)
    noisy &= lines.rough.any() & ~state.has_poles
    state = state.replace(
        tails=tails.judge(target, probes, raw[:first], opinions[:, :first], modes.log_f[0]),
        verdict=state.verdict.unless(
            noisy.any(), Status.LOW_PRECISION, lined.peaks[noisy.argmax()]
        ),
        again=jnp.zeros((), bool),
        num_evals=state.num_evals + sum(costs),
    )
    return state, lines.rough & ~noisy.any() & ~state.has_poles


def _typical(values: Array) -> Array:
    """The root mean square of each row, with no one value allowed to decide."""
    return jnp.sqrt((jnp.minimum(values, 1) ** 2).mean(1))


def _with_poles(state: Checked, target: Target, wanted: Array) -> Checked:
    left = value(target.max_evals) - value(state.num_evals)
    return _replaced(state, *poles.examine(target, _suspects(state.modes), wanted, left))


@phase
def _suspects(modes: Modes) -> Modes:
    return modes[:_SUSPECTS]


@phase
def _replaced(state: Checked, found: poles.Poles, cost: Array) -> Checked:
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
