"""Find modes and their curvature by the density's gradient, which pays from a few dimensions up.

From each end of `bfgs` that no known mode accounts for, take Newton steps with a Hessian made of
differences of gradients, until the mode is whitened. A density with no gradient, or one that its
gradient does not describe, is left to `climb`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import dot
from jaxrs.core.pytree import Pytree, loop, select
from jaxrs.core.target import Target
from jaxrs.search.bfgs import ENDS, LANES, climb_often
from jaxrs.search.modes import NEGLIGIBLE, Modes, lower_factor
from jaxrs.search.scan import log_clearance
from jaxrs.search.unbounded import evaluate, moved, units

_PROBE = 0.7  # widths between a mode and the gradients that give its curvature
_EXCESS_FALL = 3.0  # times what those gradients imply; at a kink it is 2
_DEEPEST, _RUGGED = 1000, 32  # ends at so many heights, within so many nats, need a finer search
_NEWTON_STEPS = 16
MOST_MODES, _MOST_FAILURES = 32, 4  # beyond one for each start; tries that fail count too
_HOME = 9.0  # an end is on a known mode if its squared distance is under this, or fits its depth


class Ascent(Pytree):
    modes: Modes
    conclusive: Array  # every climb that got high ended on one of these modes, and few on others
    num_evals: Array


class _Guess(Pytree):
    """Of a mode."""

    x: Array
    height: Array
    axes: Array  # columns, each about one width long
    step: Array  # to try next
    sound: Array
    turns: Array


class _Sorting(Pytree):
    """How far the ends have been sorted into modes."""

    modes: Modes
    wanted: Array  # for each end: it is still to be looked at
    failed: Array  # it led to no mode
    tries: Array
    steps: Array


def ascend(
    seed: Array, target: Target, points: Array, values: Array, count: int, empty: Modes
) -> Ascent:
    """The arguments are those of `climb_often`, and a table to fill."""
    climbs = climb_often(seed, target, points, values, count)
    place, widths, (value, converged) = jnp.split(climbs.ends, [target.dim, 2 * target.dim])
    depth = value.max() - value
    # A mode can be far lower than another and, being wider, as heavy.
    wanted = depth < NEGLIGIBLE + converged * 5 * target.dim
    slots = np.arange(len(empty.log_f))

    def next_mode(old: _Sorting) -> _Sorting:
        index, modes = jnp.where(old.wanted, value, -jnp.inf).argmax(), old.modes
        found, sound, steps = _polish(target, place[:, index], widths[:, index])
        offsets = (modes.whiten * (found.peaks - modes.peaks)[:, None]).sum(2)
        known = (modes.live & ((offsets**2).sum(1) < _HOME)).any()
        here = sound & ~known & (slots == modes.live.sum())
        z = dot(found.whiten[0], place - found.peaks.T)
        claimed = sound & ((z * z).sum(0) < _HOME + 3 * jnp.where(converged > 0, 0, depth))
        tried = np.arange(ENDS) == index
        return _Sorting(
            modes=jax.tree.map(lambda a, b: jnp.where(here, a.T, b.T).T, found, modes),
            wanted=old.wanted & ~claimed & ~tried,
            failed=(old.failed | (tried & ~sound & ~known & (depth < NEGLIGIBLE))) & ~claimed,
            tries=old.tries + 1,
            steps=old.steps + steps,
        )

    def going(now: _Sorting) -> Array:
        most = jnp.minimum(MOST_MODES + target.num_starts, len(slots))
        return now.wanted.any() & (now.tries < most) & (now.failed.sum() < _MOST_FAILURES)

    zero = jnp.zeros((), jnp.int32)
    first = _Sorting(modes=empty, wanted=wanted, failed=wanted & False, tries=zero, steps=zero)
    last = loop(going, next_mode, first)
    unexplained = (last.failed | last.wanted) & (depth < NEGLIGIBLE)
    # Deep modes by the dozen hold no mass, but suggest that a high one may have been missed.
    counted = (converged > 0) & (depth < _DEEPEST)
    levels = jnp.where(counted, jnp.round(depth * 4), -1).astype(jnp.int32)
    rugged = jnp.zeros(4 * _DEEPEST + 2, bool).at[levels].set(True).sum() > _RUGGED
    return Ascent(
        modes=last.modes.heaviest(len(slots)),
        conclusive=last.modes.live[0] & ~unexplained.any() & ~rugged,
        num_evals=wanted.any() * (climbs.turns + last.steps) * LANES,
    )


def _polish(target: Target, x: Array, widths: Array) -> tuple[Modes, Array, Array]:
    """A table of one mode, whether it is sound, and how many steps that took."""
    dim, dtype = target.dim, target.dtype
    signs = np.zeros((dim, LANES), dtype)
    signs[:, : 2 * dim] = np.c_[np.eye(dim), -np.eye(dim)]

    def newton_step(old: _Guess) -> _Guess:
        x = moved(target, old.x, old.step[:, None])
        value, slope = evaluate(target, moved(target, x, dot(old.axes, _PROBE * signs)))
        ahead, behind, _ = jnp.split(dot(old.axes.T, slope), [dim, 2 * dim], 1)
        usable, height = jnp.isfinite(value).all(), value[-1]
        hessian, eye = (behind - ahead) / (2 * _PROBE), np.eye(dim, dtype=dtype)
        falls = height - value[: 2 * dim].reshape(2, dim)
        # Probes that overshoot a spike have the gradients of what it stands on, but fall too far.
        least = falls.sum(0) / (_EXCESS_FALL * _PROBE**2)
        hessian = jnp.where(eye > 0, jnp.maximum(hessian, least), hessian)
        hessian = jnp.where(usable, hessian, 16 * eye)
        curvatures, turn = jnp.linalg.eigh(hessian)
        root = dot(turn * jnp.clip(lax.rsqrt(jnp.abs(curvatures)), 1e-3, 16), turn.T)
        pull = dot(root, jnp.where(usable, dot(old.axes.T, slope[:, -1]), 0))
        axes, distance = dot(old.axes, root), jnp.sqrt((pull**2).sum())
        step = dot(axes, pull / jnp.maximum(distance / 2, 1))
        sound = usable & (falls > 0).all() & ((curvatures > 0.4) & (curvatures < 2.5)).all()
        new = _Guess(x=x, height=height, axes=axes, step=step, sound=sound, turns=old.turns + 1)
        shorter = new.replace(x=old.x, height=old.height, step=old.step / 4)
        return select(height >= old.height, new, shorter)

    guess = _Guess(
        x=x[:, None],
        height=jnp.asarray(-jnp.inf, dtype),
        axes=jnp.diag(0.3 * widths),
        step=jnp.zeros_like(x),
        sound=jnp.zeros((), bool),
        turns=jnp.zeros((), jnp.int32),
    )
    guess = loop(lambda guess: ~guess.sound & (guess.turns < _NEWTON_STEPS), newton_step, guess)
    factor = lower_factor((units(target, guess.x)[0] * guess.axes).T[None])
    log_f = guess.height - log_clearance(target, guess.x)
    return Modes.of(guess.x.T, log_f, factor), guess.sound, guess.turns
