"""Nearest neighbour adaptive rejection sampling.

Work in coordinates where the box is the unit cube in d dimensions, and let N be the number of
points evaluated so far. H and s are the density's Hölder constant and exponent. In each round:

1. Lay a grid with m = floor(N^(1/d)) + 1 cells along each side.
2. Give each cell the value of f at the point nearest its centre.
3. Add the slack r = H (largest distance from a centre to its point + 1/(2m))^s.
4. Draw under that envelope until N has grown by a fixed factor.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import fold_rows, masked, take
from jaxrs.core.method import Method, Sampler, Trial
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.methods.constants import check_number, power_of_ten
from jaxrs.proposals.cells import Cells
from jaxrs.proposals.uniform import Uniform
from jaxrs.runtime.phases import phase
from jaxrs.search.design import Design

_EXPONENTS = (1.0, 0.75, 0.5, 0.25)  # the values of s that are tried
_SAFETY = 1.25  # the safety factor on the estimate of H, and by which a violation raises H
_MAX_SIDE = 2**16  # the most cells along a side; finer ones would span only a few float32 values
_MIN_SLACK = 1e-3  # the least slack, which covers rounding, in units of the density's mean


class State(Pytree):
    """The points that have been evaluated, and the current estimates of the constants."""

    unit: Array  # (dim, capacity), the points in the coordinates of the unit cube
    values: Array  # (capacity,), f / exp(log_mean) at each point
    count: Array  # the number of points stored
    log_mean: Array  # the log of the first round's estimate of the mean of f
    next_round: Array  # the count at which the envelope is built again
    holder_constant: Array  # H, in the units of `values`; 0 before the first round
    smoothness: Array  # s
    stale: Array  # whether earlier draws relied on an H that has since proved too low


class Grid(Pytree):
    """A regular grid on the unit cube, stored in the first side^dim of a fixed number of slots."""

    side: Array  # the number of cells along each axis
    position: Array  # (dim, capacity), the integer coordinates of each cell
    live: Array  # (capacity,), true for the slots that are cells

    @classmethod
    def of(cls, side: Array, dim: int, capacity: int) -> "Grid":
        slot = lax.iota(jnp.int32, capacity)
        position = jnp.stack([slot // side**axis % side for axis in range(dim)])
        return cls(side=side, position=position, live=slot < side**dim)

    def shifted(self, axis: Array, stride: Array) -> Array:
        """Return the slot `stride` cells along an axis from each cell, clipped to the grid."""
        moved = jnp.clip(self.position[axis] + stride, 0, self.side - 1) - self.position[axis]
        slot = lax.iota(jnp.int32, len(self.live)) + moved * self.side**axis
        return jnp.where(self.live, slot, 0)

    @property
    def num_strides(self) -> Array:
        """The number of powers of two that are less than `side`, and at least 1."""
        return 32 - lax.clz(jnp.maximum(self.side - 1, 1))


@dataclasses.dataclass(frozen=True, kw_only=True)
class NNARS(Method):
    """Nearest neighbour adaptive rejection sampling, for a Hölder density on a bounded box.

    The envelope is piecewise constant on a grid. Each cell takes the density at the evaluated point
    nearest its centre, plus a margin from the Hölder condition. The grid is refined in rounds, as
    more points are evaluated.

    The constants describe the normalised density f, with the box rescaled to the unit cube:
    `|f(x) - f(y)| <= H max|x - y|^s` and `f >= c_f`. Each is estimated if it is not given.

    Args:
        holder_constant: H. If it is given, the guarantee is "assumed", and a density above the
            envelope is an error. Otherwise the guarantee is "empirical", and such a violation
            increases H and restarts the draws.
        smoothness: the Hölder exponent s, in (0, 1]. If H is given, the default is 1.
        density_floor: c_f, in (0.001, 1]. Each round multiplies the number of evaluated points by
            ceil(3 / (2 c_f)), or by 2 if c_f is estimated and the estimate is under 1/2.

    Reference: Achddou, Lam-Weil, Carpentier and Blanchard, "A minimax near-optimal algorithm for
    adaptive rejection sampling", 2019.
    """

    holder_constant: float | None = None
    smoothness: float | None = None
    density_floor: float | None = None

    needs_finite_box = True
    training_draws = 100_000

    def __post_init__(self) -> None:
        check_number("holder_constant", self.holder_constant, 0)
        check_number("smoothness", self.smoothness, 0, 1)
        check_number("density_floor", self.density_floor, 1e-3, 1)

    @property
    def guarantee(self) -> str:
        return "empirical" if self.holder_constant is None else "assumed"

    def planned_draws(self, n: int | None) -> int:
        return power_of_ten(n, 10**4, 10**6)

    def init(self, seed: Array, target: Target, planned: int) -> Sampler:
        first = self.least_evals(target, planned)
        design = Design.at(target, _uniform_points(seed, target, first))
        return self._build(target, design, first, 2 ** planned.bit_length())

    @phase
    def _build(self, target: Target, design: Design, first: int, capacity: int) -> Sampler:
        """Store the design, whose `first` leading points are uniform, in a new sampler."""
        box, dim, dtype = Uniform.over(target), target.dim, target.dtype
        top = design.log_f.max()
        log_mean = top + jnp.log(jnp.maximum(jnp.exp(design.log_f[:first] - top).mean(), 1e-6))
        size, zero = len(design.log_f), jnp.zeros((), dtype)
        state = State(
            unit=jnp.pad(box.to_unit(design.points), ((0, 0), (0, capacity - size))),
            values=jnp.pad(jnp.exp(design.log_f - log_mean), (0, capacity - size)),
            count=jnp.int32(size),
            log_mean=log_mean,
            next_round=jnp.int32(0),
            holder_constant=zero,
            smoothness=zero + (self.smoothness or 1),
            stale=jnp.asarray(False),
        )
        cells = Cells.unset(dim, min(capacity, _MAX_SIDE**dim), dtype)
        return design.charge(self.new_sampler(target, cells, jnp.inf, state, ready=False))

    @phase
    def adapt(self, seed: Array, sampler: Sampler) -> Sampler:
        """Build the envelope for the next round, by steps 1 to 3."""
        state, box = sampler.state, Uniform.over(sampler.target)
        (dim, capacity), dtype = sampler.proposal.lower.shape, sampler.target.dtype
        side = (state.count.astype(dtype) ** (1 / dim)).astype(jnp.int32) + 1
        grid = Grid.of(jnp.minimum(side, int(capacity ** (1 / dim) + 1e-9)), dim, capacity)
        side = grid.side.astype(dtype)

        nearest, distance = _nearest(grid, state)
        values = take(state.values, nearest)
        reach = jnp.where(grid.live, distance, 0).max() + 0.5 / side
        state = self._set_constants(state, grid, take(state.unit, (..., nearest)), values, reach)
        slack = jnp.maximum(state.holder_constant * reach**state.smoothness, _MIN_SLACK)
        log_height = masked(grid.live, jnp.log(values + slack) + state.log_mean)

        def corners(position: Array) -> Array:
            at_end = position == grid.side
            return jnp.where(at_end, box.upper[:, None], box.from_unit(position / side))

        cells, log_bound = Cells.under(
            corners(grid.position), corners(grid.position + 1), log_height
        )
        lowest = jnp.where(grid.live, values, jnp.inf).min()
        floor = self.density_floor or jnp.where(lowest >= 0.5, lowest, 0.75)
        growth = jnp.ceil(1.5 / floor).astype(jnp.int32)
        full = state.count == len(state.values)
        next_round = jnp.where(
            full, 2**31 - 1, jnp.minimum(growth * state.count, len(state.values))
        )
        return sampler.replace(
            proposal=cells,
            log_bound=log_bound,
            ready=jnp.asarray(True),
            state=state.replace(next_round=next_round),
        )

    def _set_constants(
        self, state: State, grid: Grid, unit: Array, values: Array, reach: Array
    ) -> State:
        """Choose s in the first round, and keep H above the ratios |f(x) - f(y)| / |x - y|^s.

        The ratios are taken between the nearest points, `unit` and `values`, of cells that are a
        power of two apart along an axis. `reach` is the distance in step 3.
        """
        if self.holder_constant is not None:
            # The first round's estimate of the mean is rough, so scale H by the latest estimate.
            mean = values.mean(where=grid.live)
            return state.replace(holder_constant=self.holder_constant * mean)
        exponents = jnp.asarray([self.smoothness] if self.smoothness else _EXPONENTS, values.dtype)
        dim, least = len(unit), 0.5 / grid.side.astype(values.dtype)

        def steepest(turn: Array, slopes: Array) -> Array:
            other = grid.shifted(turn % dim, 1 << (turn // dim))
            apart = fold_rows(jnp.maximum, abs(unit - take(unit, (..., other))))
            rise = jnp.where(grid.live, abs(values - take(values, other)), 0)
            log_apart = jnp.log(jnp.maximum(apart, least))
            return jnp.maximum(slopes, (rise * jnp.exp(-exponents[:, None] * log_apart)).max(1))

        slopes = lax.fori_loop(np.int32(0), dim * grid.num_strides, steepest, 0 * exponents)
        first = state.next_round == 0
        choice = jnp.where(
            first, (slopes * reach**exponents).argmin(), (exponents == state.smoothness).argmax()
        )
        too_low = slopes[choice] > state.holder_constant
        return state.replace(
            smoothness=exponents[choice],
            holder_constant=jnp.where(too_low, _SAFETY * slopes[choice], state.holder_constant),
            stale=too_low & ~first,
        )

    def observe(self, sampler: Sampler, trial: Trial, accepted: Array) -> tuple[Sampler, Array]:
        """Store a block's points. After a violation, raise H and discard the draws so far."""
        state, target = sampler.state, sampler.target
        capacity, block = len(state.values), len(accepted)
        start = jnp.minimum(state.count, capacity - block)
        unit = Uniform.over(target).to_unit(trial.points)
        values = jnp.exp(target.clean(trial.points, trial.log_f) - state.log_mean)
        count = start + block
        # Draws of earlier rounds were made under other envelopes, so they cannot be thinned.
        breached = (trial.log_ratio > 0).any() & (state.count < capacity)
        raised = jnp.where(breached, _SAFETY, 1.0) * state.holder_constant
        return sampler.replace(
            ready=(count < state.next_round) & ~breached,
            state=state.replace(
                unit=lax.dynamic_update_slice_in_dim(state.unit, unit, start, 1),
                values=lax.dynamic_update_slice_in_dim(state.values, values, start, 0),
                count=count,
                holder_constant=raised,
                stale=jnp.asarray(False),
            ),
        ), breached | state.stale

    def least_evals(self, target: Target, planned: int) -> int:
        return min(512 * 2 ** (target.dim - 1), 8192)

    def block_size(self, n: int, wanted: int = 0) -> int:
        return min(super().block_size(n, wanted), 2**13)  # half of the smallest `State` capacity

    def hint(self, status: Status) -> str:
        if status == Status.BOUND_VIOLATED:
            return (
                "The constant at fault is `holder_constant` (H), or `smoothness` (s) is too high."
            )
        return ""


@phase
def _uniform_points(seed: Array, target: Target, count: int) -> Array:
    return Uniform.over(target).sample(seed, count)


def _nearest(grid: Grid, state: State) -> tuple[Array, Array]:
    """Return the index of a point near each cell's centre, and its distance in the sup norm.

    A cell that contains points gets the nearest of them. Points are then passed between cells by
    jump flooding, at strides that halve. That may miss the nearest point, but it never understates
    the distance.
    """
    (dim, size), cells = state.unit.shape, len(grid.live)
    side = grid.side.astype(state.unit.dtype)
    position = jnp.clip((state.unit * side).astype(jnp.int32), 0, grid.side - 1)
    index = lax.iota(jnp.int32, size)
    home = sum(position[axis] * grid.side**axis for axis in range(dim))
    home = jnp.where(index < state.count, home, cells)

    def distance_to(position: Array, unit: Array) -> Array:
        return fold_rows(jnp.maximum, abs(unit - (position.astype(side.dtype) + 0.5) / side))

    own = distance_to(position, state.unit)
    least = jnp.full(cells, jnp.inf, side.dtype).at[home].min(own, mode="drop")
    winner = jnp.where(own <= least.at[home].get(mode="clip"), home, cells)
    nearest = jnp.zeros(cells, jnp.int32).at[winner].max(index, mode="drop")

    def borrow(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        nearest, distance = carry
        stride = (1 - 2 * (turn % 2)) << jnp.maximum(grid.num_strides - 1 - turn // (2 * dim), 0)
        offered = take(nearest, grid.shifted(turn // 2 % dim, stride))
        apart = distance_to(grid.position, take(state.unit, (..., offered)))
        return jnp.where(apart < distance, offered, nearest), jnp.minimum(apart, distance)

    start = nearest, distance_to(grid.position, take(state.unit, (..., nearest)))
    return lax.fori_loop(np.int32(0), 2 * dim * (grid.num_strides + 1), borrow, start)
