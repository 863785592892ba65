"""The base class of OS* and A*, which bounds the density over boxes and refines a partition."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.arrays import masked
from jaxrs.core.method import Method, Sampler
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.intervals.bounds import bound_program
from jaxrs.methods.certified.partition import Boxes, judge, refine
from jaxrs.methods.certified.sums import summed_as_trees
from jaxrs.methods.constants import check_count, check_function
from jaxrs.proposals.cells import Cells
from jaxrs.runtime.phases import when

_SPLITS_PER_ROUND = 8  # the most calls of `refine` in one round of `adapt`
_MAX_ROUNDS = 256  # refinement stops after about this many rounds
_NEGLIGIBLE = 60.0  # in nats: a box proved to hold under e^-60 of the mass is never proposed


class State(Pytree):
    """The partition, and the squeeze that is derived from its lower bounds."""

    boxes: Boxes
    rounds: Array  # the number of rounds of `adapt` so far
    # (capacity,), uint32. A proposal whose random word is below its box's threshold is accepted
    # without an evaluation.
    squeeze: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Partitioned(Method):
    """A method whose envelope is an upper bound on the density in each box of a partition."""

    bound_fn: Callable[..., Any] | None = None
    max_boxes: int | None = None

    reads_code = True

    def __post_init__(self) -> None:
        check_function("bound_fn", self.bound_fn)
        check_count("max_boxes", self.max_boxes, 32, 2**22)

    @property
    def guarantee(self) -> str:
        return "certified" if self.bound_fn is None else "assumed"

    @abc.abstractmethod
    def default_boxes(self, dim: int, planned: int) -> int:
        """The partition's capacity, if the user gives none."""

    def bounds(self, target: Target, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return lower and upper bounds on the log density in each box, shape `(count,)`.

        The corners have shape `(dim, count)`. The lower bound is -inf if the density may be NaN.
        """

        def over_one(lower: Array, upper: Array) -> tuple[Array, Array]:
            if self.bound_fn is None:
                code = summed_as_trees(target).code
                data = *code.constants, *code.arguments
                found = bound_program(code.program.jaxpr, lower, upper, *data)
                return masked(~found.may_be_nan, found.lower), found.upper
            given = self.bound_fn(lower, upper, *target.code.args)
            if not isinstance(given, tuple | list) or [jnp.size(end) for end in given] != [1, 1]:
                raise TypeError(
                    "bound_fn must return two numbers, a lower and an upper bound on the log "
                    "density over the box. The lower may be -inf."
                )
            low, high = (jnp.asarray(end, target.dtype).reshape(()) for end in given)
            return low, high

        corners = (target.to_user(target.confine(corner)) for corner in (lower, upper))
        low, high = jax.vmap(over_one)(*corners)
        high = jnp.where(jnp.isnan(high), jnp.inf, high)
        return masked(low <= high, low), high

    def init(self, seed: Array, target: Target, planned: int) -> Sampler:
        capacity = self.max_boxes or self.default_boxes(target.dim, planned)
        state = State(
            boxes=Boxes.whole(target, capacity),
            rounds=jnp.int32(0),
            squeeze=jnp.zeros(capacity, jnp.uint32),
        )
        cells = Cells.unset(target.dim, capacity, target.dtype)
        return self.new_sampler(target, cells, jnp.inf, state, ready=False)

    def adapt(self, seed: Array, sampler: Sampler) -> Sampler:
        """Refine the partition for one round. After the last round, build the proposal."""
        target, state = sampler.target, sampler.state
        batch = max(len(state.squeeze) // 64, 8)

        def split(carry: tuple[Boxes, Array, Array]) -> tuple[Boxes, Array, Array]:
            boxes, going = refine(carry[0], functools.partial(self.bounds, target), batch)
            return boxes, going, carry[2] + 1

        boxes, going, turns = lax.while_loop(
            lambda carry: carry[1] & (carry[2] < _SPLITS_PER_ROUND),
            split,
            (state.boxes, jnp.asarray(True), jnp.int32(0)),
        )
        log_total = boxes.log_total()
        sampler = sampler.replace(
            state=state.replace(boxes=boxes, rounds=state.rounds + 1),
            ready=~going | (state.rounds >= _MAX_ROUNDS),
            log_bound=log_total[1],
            log_evidence_bounds=log_total,
            num_bound_evals=sampler.num_bound_evals + turns * (2 * target.dim * batch),
        )
        return when(sampler.ready, _finish, sampler)

    def hint(self, status: Status) -> str:
        if status == Status.MAX_EVALS:
            return (
                "The proved bounds stay too loose to sample in the budget. Give finite `lower` and "
                "`upper` close around the mass, raise `max_boxes`, or use ERS."
            )
        if status == Status.BOUND_VIOLATED:
            if self.bound_fn is not None:
                return "The log density was outside the bounds that `bound_fn` gave."
            return "The density left its proved bounds, so this device rounds worse than assumed."
        return ""


def _finish(sampler: Sampler) -> Sampler:
    """Build the proposal and the squeeze from the finished partition, and check it for failures."""
    boxes = sampler.state.boxes
    # Drop negligible boxes, because every box in the alias table is proposed with probability at
    # least 2^-31, however little mass it has.
    negligible = boxes.log_masses()[1] < sampler.log_evidence_bounds[0] - _NEGLIGIBLE
    heights = masked(~negligible, boxes.high)
    cells, log_bound = Cells.under(boxes.lower, boxes.upper, heights)
    # The envelope is computed from rounded logs, so raise it until it is above `high` in every box.
    envelope = jnp.where(cells.log_density > -jnp.inf, cells.log_density + log_bound, jnp.inf)
    shortfall = jnp.fmax(heights - envelope, 0).max()
    envelope, log_bound = envelope + shortfall, log_bound + shortfall
    size = abs(log_bound) + jnp.where(envelope < jnp.inf, abs(cells.log_density), 0).max()
    rounding = 4 * jnp.finfo(size.dtype).eps * (size + 8)
    share = jnp.exp(boxes.low - envelope - 3 * rounding)
    squeeze = (jnp.clip(jnp.nan_to_num(share), 0, 1 - 2.0**-20) * 2.0**32).astype(jnp.uint32)
    return judge(boxes, sampler).replace(
        proposal=cells, log_bound=log_bound + rounding, state=sampler.state.replace(squeeze=squeeze)
    )
