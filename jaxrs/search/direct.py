"""Direct search: local maximisation with no gradient, and with no sense of scale.

Each start keeps one direction for each dimension, and searches along them in turn with three
evaluations: a step either way, then the vertex of the parabola through them. A direction is
rescaled until one step along it lowers the objective by `drop`, so at a peak the directions measure
its widths. With no gradient to go wrong, kinks, steps and cut-out supports need no special case.
"""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import fold_rows, spacing, take
from jaxrs.core.pytree import Pytree, select
from jaxrs.core.target import Target
from jaxrs.runtime.phases import Request, frequent_phase, iterate, phase

_LEAP = 4.0  # how far to try, and how much to grow, where there is no parabola to go by
_MAX_GROWTH = 16.0  # of a step, in one go
_PATIENCE, _HOPELESS_DEPTH = 4, 1e3  # after so many cycles, a start so far under the best stops
_CLIFF = 100.0  # a fall this many times the change on the other side is a wall, not curvature


class Objective(Protocol):
    """A pytree that says what to maximise, at points y of shape `(dim, count)`."""

    @property
    def box(self) -> tuple[Array, Array]:
        """The bounds on y."""

    def points(self, y: Array) -> Array:
        """Where the density must be evaluated."""

    def values(self, y: Array, raw: Array) -> Array:
        """The objective, finite or -inf, given the density's values there."""


class Starts(Pytree):
    """Points with search directions. Starts lie on the last axis."""

    points: Array  # (dim, starts)
    values: Array  # of the objective
    steps: Array  # (direction, dim, starts)

    @classmethod
    def along_axes(cls, points: Array, values: Array, lengths: Array) -> "Starts":
        steps = jnp.where(np.eye(len(points), dtype=bool)[:, :, None], lengths[None], 0.0)
        return cls(points=points, values=values, steps=steps)

    @property
    def factors(self) -> Array:
        """Lower-triangular factors, `(starts, dim, dim)`, of the ellipses that the steps span."""
        dim, factors = len(self.steps), jnp.transpose(self.steps, (2, 0, 1))
        factors = factors if dim == 1 else jnp.linalg.qr(factors, mode="r").mT
        factors = jnp.where(jnp.diagonal(factors, 0, 1, 2)[:, None] < 0, -factors, factors)
        least = spacing(self.points).T[:, None]
        return jnp.where(np.eye(dim, dtype=bool), jnp.maximum(factors, least), factors)


class _Search(Pytree):
    """A cycle has three turns for each direction, and then perhaps `dim` for the Hessian."""

    starts: Starts
    moving: Array
    changed: Array  # in this cycle
    settled: Array  # it made a whole cycle with little change
    turn: Array
    cycles: Array
    length: Array  # of the step that was asked for, in units of its direction
    rises: Array  # (3, starts), of the objective at the trials on this line
    best: Array  # (2, starts): the length and the value of the best of those
    probes: Any  # (dim, dim + 1, starts), rises for the Hessian; None if it is not measured


def maximise(
    target: Target,
    objective: Objective,
    starts: Starts,
    wanted: Any,
    drop: Any,
    max_cycles: Any,
    max_evals: Any,
    measuring: bool = False,
) -> tuple[Starts, Array, Any]:
    """Ascend from the wanted starts. Also gives which have settled, and the evaluations spent.

    A start whose value is -inf takes the first finite point that it finds. With `measuring`, the
    directions turn to follow ridges, and each start rests as soon as it has settled.
    """
    start, limits = _begun(objective, starts, wanted, measuring), (drop, max_cycles)
    end, num_evals = iterate(target, _step, start, objective, *limits, max_evals=max_evals)
    return end.starts, end.settled, num_evals


@phase
def _begun(objective: Objective, starts: Starts, wanted: Array, measuring: bool) -> tuple:
    (dim, count), zero = starts.points.shape, jnp.zeros((), jnp.int32)
    zeros, no = jnp.zeros((3, count), starts.values.dtype), jnp.zeros(count, bool)
    search = _Search(
        starts=starts,
        moving=wanted,
        changed=no,
        settled=no,
        turn=zero,
        cycles=zero,
        length=zeros[0] + 1,
        rises=zeros,
        best=jnp.stack([zeros[0], starts.values]),
        probes=jnp.zeros((dim, dim + 1, count), zeros.dtype) if measuring else None,
    )
    return search, _request(search, objective)


def _trials(search: _Search, objective: Objective) -> tuple[Array, Array]:
    """This turn's points, clipped to the box, and which were in it: `(dim, rows * starts)`."""
    starts, dim = search.starts, len(search.starts.points)
    offsets = (search.length * starts.steps[jnp.minimum(search.turn // 3, dim - 1)])[:, None]
    if search.probes is not None:
        # Half a step along each sum of two directions, either way, in `dim` turns.
        first, second = (jnp.tile(index, 2).reshape(dim, -1) for index in np.triu_indices(dim))
        signs = np.repeat([0.5, -0.5], first.size // 2).reshape(dim, -1, 1, 1)
        row = jnp.maximum(search.turn - 3 * dim, 0)
        first, second, sign = first[row], second[row], jnp.asarray(signs, offsets.dtype)[row]
        other = jnp.where((first < second)[:, None, None], take(starts.steps, second), 0)
        probes = (sign * (take(starts.steps, first) + other)).swapaxes(0, 1)
        offsets = jnp.where(search.turn < 3 * dim, offsets, probes)
    wished = (starts.points[:, None] + offsets).reshape(dim, -1)
    points = jnp.clip(wished, *(end[:, None] for end in objective.box))
    return points, fold_rows(jnp.logical_and, points == wished)


def _request(search: _Search, objective: Objective) -> Request:
    points, wanted = _trials(search, objective)[0], search.moving
    if search.probes is not None:
        rows = (np.arange(len(points) + 1) == 0) | (search.turn >= 3 * len(points))
        wanted = (rows[:, None] & wanted).ravel()
    return Request(objective.points(points), wanted)


@frequent_phase
def _step(
    search: _Search, raw: Array, objective: Objective, drop: Any, max_cycles: Any
) -> tuple[_Search, Request]:
    (points, inside), (dim, count) = _trials(search, objective), search.starts.points.shape
    values, inside = objective.values(points, raw).reshape(-1, count), inside.reshape(-1, count)
    rises = jnp.where(inside & (values > -jnp.inf), values - search.starts.values, -jnp.inf)
    on_line = _on_line(search, values[0], rises[0], objective.box, drop)
    search = select(search.turn < 3 * dim, on_line, search).replace(turn=search.turn + 1)
    if search.probes is not None:
        row = jnp.maximum(search.turn - 3 * dim - 1, 0)
        search = search.replace(probes=search.probes.at[row].set(rises))
    ended = search.turn == dim * (3 if search.probes is None else 4)
    search = lax.cond(ended, lambda search: _next_cycle(search, max_cycles), lambda s: s, search)
    return search, _request(search, objective)


def _on_line(search: _Search, value: Array, rise: Array, box: Any, drop: Any) -> _Search:
    """Take in one trial. After the third, move to the best and rescale the direction."""
    starts, (axis, trial) = search.starts, divmod(search.turn, 3)
    rises = jnp.where(np.arange(3)[:, None] == trial, rise, search.rises)
    moved, best = jnp.where(value > search.best[1], jnp.stack([search.length, value]), search.best)

    ahead, behind = _unless_cliff(rises[:2], rises[1::-1])
    bend = -(ahead + behind)
    concave = jnp.isfinite(bend) & (bend > _noise(starts.values))
    # With a wall on one side and a fall on the other, the peak lies towards the wall.
    blind = jnp.where(jnp.maximum(ahead, behind) >= 0, _LEAP, -0.4)
    vertex = jnp.clip((ahead - behind) / (2 * bend), -1e4, 1e4)
    third = jnp.where(concave, vertex, jnp.where(ahead >= behind, blind, -blind))

    fall = -jnp.maximum(rises[0], rises[1])
    walled = jnp.where(fall == jnp.inf, 1 / 8, jnp.where(fall > 0, (drop / fall) ** 0.7, _LEAP))
    factor = jnp.where(concave, jnp.sqrt(2 * drop / bend), jnp.minimum(walled, _LEAP))
    # A start on the move keeps a stride that rounding cannot swamp.
    factor = jnp.clip(jnp.maximum(factor, jnp.abs(moved) / 16), 1e-3, _MAX_GROWTH)
    changed = (best - starts.values > 0.2 * drop + _noise(best)) | (factor < 0.3) | (factor > 3)
    step, done = starts.steps[axis], (trial == 2) & search.moving
    after = Starts(
        points=jnp.clip(starts.points + moved * step, box[0][:, None], box[1][:, None]),
        values=best,
        steps=starts.steps.at[axis].set(jnp.clip(step * factor, -1e36, 1e36)),
    )
    return search.replace(
        starts=select(done, after, starts),
        changed=search.changed | (done & changed),
        length=jnp.where(trial == 1, third, jnp.where(trial == 0, -1, 1)),
        rises=rises,
        best=jnp.stack([jnp.where(trial == 2, 0, moved), best]),
    )


def _next_cycle(search: _Search, max_cycles: Any) -> _Search:
    starts, changed, cycles = search.starts, search.changed, search.cycles + 1
    if search.probes is not None:
        steps, turned = whitened(starts.steps, search.probes, starts.values)
        starts = starts.replace(steps=jnp.where(search.moving, steps, starts.steps))
        changed |= turned & search.moving
    depth = jnp.where(cycles < _PATIENCE, jnp.inf, _HOPELESS_DEPTH)
    top = jnp.where(search.moving | search.settled, starts.values, -jnp.inf).max()
    going = changed & ~(starts.values <= top - depth) & (cycles < max_cycles)
    return search.replace(
        starts=starts,
        moving=search.moving & going.any() if search.probes is None else going,
        changed=jnp.zeros_like(changed),
        settled=jnp.where(search.moving, ~changed, search.settled),
        turn=jnp.zeros_like(search.turn),
        cycles=cycles,
    )


def whitened(steps: Array, rises: Array, values: Array) -> tuple[Array, Array]:
    """Turn and stretch each start's steps until the Hessian along them is the identity.

    A start whose Hessian cannot be trusted keeps its directions. Also says which changed much.
    `rises` are those at the probes of `_trials`.
    """
    dim = len(steps)
    first, second = np.triu_indices(dim)
    pair, on_diagonal = np.zeros((dim, dim), int), np.eye(dim, dtype=bool)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    both = rises.reshape(2, len(first), -1)
    bend = -4 * _unless_cliff(both, both[::-1]).sum(0).T[:, pair]

    own = jnp.diagonal(bend, 0, 1, 2)
    hessian = jnp.where(on_diagonal, bend, (bend - own[:, :, None] - own[:, None, :]) / 2)
    sound = ((jnp.abs(hessian) < 100) & (jnp.abs(own[:, None]) > 0.02)).all((1, 2))
    couplings = jnp.where(on_diagonal, 0.0, hessian) ** 2
    # In many dimensions, slight couplings add up to a long ridge.
    turn = sound & (_noise(values) < 1) & (couplings.sum(2).max(1) > 0.05**2)
    # A step that is 4 nats down at its middle, and not an eighth, has crossed to another peak.
    crossed = jnp.isfinite(own) & (own > 32)
    shortened = steps * lax.rsqrt(jnp.where(crossed, own, 1)).T[:, None]
    if dim == 1:
        return shortened, crossed[:, 0]

    curvatures, axes = jnp.linalg.eigh(jnp.where(turn[:, None, None], hessian, on_diagonal))
    lengths = lax.rsqrt(jnp.maximum(jnp.abs(curvatures), _MAX_GROWTH**-2))
    turned = jnp.einsum("lij,idl->jdl", axes * lengths[:, None], steps, precision="highest")
    much = (couplings.max((1, 2)) > 0.5**2) | (lengths.max(1) > _MAX_GROWTH / 4)
    return jnp.where(turn, turned, shortened), jnp.where(turn, much, crossed.any(1))


def _noise(values: Array) -> Array:
    """How far rounding may have moved them."""
    return 8 * jnp.finfo(values.dtype).eps * jnp.abs(values)


def _unless_cliff(rise: Array, opposite: Array) -> Array:
    """The rise over a step, or -inf for a fall far too lopsided to be curvature.

    So a huge penalty is a wall, as -inf would be, and not the side of a very narrow peak.
    """
    return jnp.where(rise < -_CLIFF * (1 + jnp.abs(opposite)), -jnp.inf, rise)
