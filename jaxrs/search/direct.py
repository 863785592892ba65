"""Direct search: local maximisation that needs no gradient and no knowledge of the scale.

Each start keeps one direction for each dimension, and searches along each with three evaluations: a
step either way, then the vertex of the parabola through those values. A cycle searches every
direction once. A direction is rescaled until one step along it lowers the objective by `drop`, so
at a peak the directions measure its widths. Since no gradient is used, kinks, jumps and holes in
the support need no special case.
"""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import diagonal, fold_rows, masked, spacing, take
from jaxrs.core.pytree import Pytree, select
from jaxrs.core.target import Target
from jaxrs.runtime.phases import Request, frequent_phase, iterate, phase

# If no parabola fits, the third trial is this many steps out, and the step grows by at most this.
_EXPAND = 4.0
_MAX_GROWTH = 16.0  # the largest factor by which a step grows at once
# After this many cycles, a start that is this many nats below the best one is stopped.
_PATIENCE, _MAX_DEPTH = 4, 1e3
_CLIFF = 100.0  # a fall this many times the change on the other side is a boundary, not curvature


class Objective(Protocol):
    """A pytree that says what to maximise, at points y of shape `(dim, count)`."""

    @property
    def box(self) -> tuple[Array, Array]:
        """The bounds on y."""

    def points(self, y: Array) -> Array:
        """Return the points x at which the density must be evaluated."""

    def values(self, y: Array, raw: Array) -> Array:
        """Return the objective, finite or -inf, given the log density at those points."""


class Starts(Pytree):
    """Points with search directions. Starts lie on the last axis."""

    points: Array  # (dim, starts)
    values: Array  # (starts,), the objective at each point
    steps: Array  # (direction, dim, starts), one step along each direction

    @classmethod
    def along_axes(cls, points: Array, values: Array, lengths: Array) -> "Starts":
        """Return starts whose directions are the axes, with step `lengths`, `(dim, starts)`."""
        steps = jnp.where(np.eye(len(points), dtype=bool)[:, :, None], lengths[None], 0.0)
        return cls(points=points, values=values, steps=steps)

    @property
    def factors(self) -> Array:
        """Lower-triangular factors, `(starts, dim, dim)`, of the ellipses that the steps span."""
        dim, factors = len(self.steps), jnp.transpose(self.steps, (2, 0, 1))
        factors = factors if dim == 1 else jnp.linalg.qr(factors, mode="r").mT
        factors = jnp.where(diagonal(factors)[:, None] < 0, -factors, factors)
        least = spacing(self.points).T[:, None]
        return jnp.where(np.eye(dim, dtype=bool), jnp.maximum(factors, least), factors)


class _Search(Pytree):
    """The state of a direct search. Starts lie on the last axis.

    A cycle has three iterations for each direction. If the Hessian is measured, `dim` more follow.
    """

    starts: Starts
    moving: Array  # whether the start is still being optimised
    changed: Array  # whether its value or its steps have changed much in this cycle
    settled: Array  # whether it has made a whole cycle with little change
    iteration: Array  # the iteration within the cycle, a scalar
    cycles: Array  # the number of completed cycles, a scalar
    length: Array  # the length of the step being tried, in units of its direction
    rises: Array  # (3, starts), the change in the objective at each trial on the current line
    best: Array  # (2, starts), the step length and the value of the best point on that line
    probes: Any  # (dim, dim + 1, starts), the changes at the Hessian's probes; None if unmeasured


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
    """Maximise the objective from the wanted starts.

    A start whose value is -inf moves to the first finite point that it finds. With `measuring`, the
    directions rotate to follow ridges, and each start stops as soon as it has settled. Otherwise
    they all continue until none is changing.

    Returns the final points with their directions, a flag for each that has settled, and the
    evaluations spent.
    """
    start, limits = _begun(objective, starts, wanted, measuring), (drop, max_cycles)
    end, num_evals = iterate(target, _step, start, objective, *limits, max_evals=max_evals)
    return end.starts, end.settled, num_evals


@phase
def _begun(objective: Objective, starts: Starts, wanted: Array, measuring: bool) -> tuple:
    """Return the initial state of the search, and its first request."""
    (dim, count), zero = starts.points.shape, jnp.zeros((), jnp.int32)
    zeros, no = jnp.zeros((3, count), starts.values.dtype), jnp.zeros(count, bool)
    search = _Search(
        starts=starts,
        moving=wanted,
        changed=no,
        settled=no,
        iteration=zero,
        cycles=zero,
        length=zeros[0] + 1,
        rises=zeros,
        best=jnp.stack([zeros[0], starts.values]),
        probes=jnp.zeros((dim, dim + 1, count), zeros.dtype) if measuring else None,
    )
    return search, _request(search, objective)


def _trials(search: _Search, objective: Objective) -> tuple[Array, Array]:
    """Return this iteration's points, clipped to the box, and which of them were inside it.

    The points have shape `(dim, rows * starts)`. There are `dim + 1` rows if the Hessian is
    measured, and otherwise one. A line search uses only the first row.
    """
    starts, dim = search.starts, len(search.starts.points)
    offsets = (search.length * starts.steps[jnp.minimum(search.iteration // 3, dim - 1)])[:, None]
    if search.probes is not None:
        # The Hessian's probes lie half a step either way along each direction, and along each sum
        # of two directions. They are spread over `dim` iterations.
        first, second = (jnp.tile(index, 2).reshape(dim, -1) for index in np.triu_indices(dim))
        signs = np.repeat([0.5, -0.5], first.size // 2).reshape(dim, -1, 1, 1)
        row = jnp.maximum(search.iteration - 3 * dim, 0)
        first, second, sign = first[row], second[row], jnp.asarray(signs, offsets.dtype)[row]
        other = jnp.where((first < second)[:, None, None], take(starts.steps, second), 0)
        probes = (sign * (take(starts.steps, first) + other)).swapaxes(0, 1)
        offsets = jnp.where(search.iteration < 3 * dim, offsets, probes)
    unclipped = (starts.points[:, None] + offsets).reshape(dim, -1)
    points = jnp.clip(unclipped, *(end[:, None] for end in objective.box))
    return points, fold_rows(jnp.logical_and, points == unclipped)


def _request(search: _Search, objective: Objective) -> Request:
    points, wanted = _trials(search, objective)[0], search.moving
    if search.probes is not None:
        rows = (np.arange(len(points) + 1) == 0) | (search.iteration >= 3 * len(points))
        wanted = (rows[:, None] & wanted).ravel()
    return Request(objective.points(points), wanted)


@frequent_phase
def _step(
    search: _Search, raw: Array, objective: Objective, drop: Any, max_cycles: Any
) -> tuple[_Search, Request]:
    """Record the values of one iteration, end the cycle if it is complete, and request the next."""
    (points, inside), (dim, count) = _trials(search, objective), search.starts.points.shape
    values, inside = objective.values(points, raw).reshape(-1, count), inside.reshape(-1, count)
    rises = masked(inside & (values > -jnp.inf), values - search.starts.values)
    on_line = _line_search_step(search, values[0], rises[0], objective.box, drop)
    search = select(search.iteration < 3 * dim, on_line, search).replace(
        iteration=search.iteration + 1
    )
    if search.probes is not None:
        row = jnp.maximum(search.iteration - 3 * dim - 1, 0)
        search = search.replace(probes=search.probes.at[row].set(rises))
    ended = search.iteration == dim * (3 if search.probes is None else 4)
    search = lax.cond(ended, lambda search: _next_cycle(search, max_cycles), lambda s: s, search)
    return search, _request(search, objective)


def _line_search_step(search: _Search, value: Array, rise: Array, box: Any, drop: Any) -> _Search:
    """Record one trial on a line. After the third, move to the best and rescale the direction."""
    starts, (axis, trial) = search.starts, divmod(search.iteration, 3)
    rises = jnp.where(np.arange(3)[:, None] == trial, rise, search.rises)
    moved, best = jnp.where(value > search.best[1], jnp.stack([search.length, value]), search.best)

    ahead, behind = _unless_cliff(rises[:2], rises[1::-1])
    bend = -(ahead + behind)
    concave = jnp.isfinite(bend) & (bend > _noise(starts.values))
    # With a boundary on one side and a fall on the other, the peak lies towards the boundary.
    blind = jnp.where(jnp.maximum(ahead, behind) >= 0, _EXPAND, -0.4)
    vertex = jnp.clip((ahead - behind) / (2 * bend), -1e4, 1e4)
    third = jnp.where(concave, vertex, jnp.where(ahead >= behind, blind, -blind))

    fall = -jnp.maximum(rises[0], rises[1])
    walled = jnp.where(fall == jnp.inf, 1 / 8, jnp.where(fall > 0, (drop / fall) ** 0.7, _EXPAND))
    factor = jnp.where(concave, jnp.sqrt(2 * drop / bend), jnp.minimum(walled, _EXPAND))
    # Keep the step at least 1/16 of the last move, so that rounding cannot swamp it.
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
    """End a cycle: rotate the directions if the Hessian was measured, and stop finished starts."""
    starts, changed, cycles = search.starts, search.changed, search.cycles + 1
    if search.probes is not None:
        steps, turned = whitened(starts.steps, search.probes, starts.values)
        starts = starts.replace(steps=jnp.where(search.moving, steps, starts.steps))
        changed |= turned & search.moving
    depth = jnp.where(cycles < _PATIENCE, jnp.inf, _MAX_DEPTH)
    top = masked(search.moving | search.settled, starts.values).max()
    going = changed & ~(starts.values <= top - depth) & (cycles < max_cycles)
    return search.replace(
        starts=starts,
        moving=search.moving & going.any() if search.probes is None else going,
        changed=jnp.zeros_like(changed),
        settled=jnp.where(search.moving, ~changed, search.settled),
        iteration=jnp.zeros_like(search.iteration),
        cycles=cycles,
    )


def whitened(steps: Array, rises: Array, values: Array) -> tuple[Array, Array]:
    """Rotate and rescale each start's steps so that the Hessian along them is minus the identity.

    `rises` are the changes in the objective at the probes of `_trials`. A start whose Hessian
    cannot be trusted keeps its directions. Returns the new steps, and a flag for each start whose
    steps changed much.
    """
    dim = len(steps)
    first, second = np.triu_indices(dim)
    pair, on_diagonal = np.zeros((dim, dim), int), np.eye(dim, dtype=bool)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    both = rises.reshape(2, len(first), -1)
    bend = -4 * _unless_cliff(both, both[::-1]).sum(0).T[:, pair]

    own = diagonal(bend)
    hessian = jnp.where(on_diagonal, bend, (bend - own[:, :, None] - own[:, None, :]) / 2)
    sound = ((jnp.abs(hessian) < 100) & (jnp.abs(own[:, None]) > 0.02)).all((1, 2))
    couplings = jnp.where(on_diagonal, 0.0, hessian) ** 2
    # Even slight couplings call for a rotation, since in many dimensions they add up to a long
    # ridge.
    iteration = sound & (_noise(values) < 1) & (couplings.sum(2).max(1) > 0.05**2)
    # Half a step should lower the objective by an eighth of a nat. If it falls by 4 nats, the whole
    # step has crossed a valley to another peak, and must be shortened.
    crossed = jnp.isfinite(own) & (own > 32)
    shortened = steps * lax.rsqrt(jnp.where(crossed, own, 1)).T[:, None]
    if dim == 1:
        return shortened, crossed[:, 0]

    curvatures, axes = jnp.linalg.eigh(jnp.where(iteration[:, None, None], hessian, on_diagonal))
    lengths = lax.rsqrt(jnp.maximum(jnp.abs(curvatures), _MAX_GROWTH**-2))
    turned = jnp.einsum("lij,idl->jdl", axes * lengths[:, None], steps, precision="highest")
    much = (couplings.max((1, 2)) > 0.5**2) | (lengths.max(1) > _MAX_GROWTH / 4)
    return jnp.where(iteration, turned, shortened), jnp.where(iteration, much, crossed.any(1))


def _noise(values: Array) -> Array:
    """Return a generous estimate of the rounding error in these values."""
    return 8 * jnp.finfo(values.dtype).eps * jnp.abs(values)


def _unless_cliff(rise: Array, opposite: Array) -> Array:
    """Return `rise`, or -inf for a fall that is too much larger than `opposite` to be curvature.

    So a huge penalty acts as a boundary, as -inf would, and not as the side of a very narrow peak.
    """
    return jnp.where(rise < -_CLIFF * (1 + jnp.abs(opposite)), -jnp.inf, rise)
