"""Fill the output of an eager run one buffer at a time, so that no large program depends on `n`.

Each buffer has a fixed number of rows. One call of `Schedule.turn` fills it with the accepted
points of one or more blocks of proposals, and then returns control to the host.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler import platform
from jaxrs.compiler.options import on_one_core
from jaxrs.core.method import LARGEST_BLOCK, Method, Sampler
from jaxrs.core.pytree import is_traced
from jaxrs.core.target import Target
from jaxrs.drawing.ahead import buffers_ahead
from jaxrs.drawing.fill import Draws, fill, fill_one_block
from jaxrs.drawing.output import output_for
from jaxrs.drawing.table import Table
from jaxrs.runtime.jit import jit, rehearse

# The number of draws from which it pays to compile the density into the fill loop. The second is
# for a fitted sampler, and is lower because such a sampler is likely to be used again.
_LONG_RUN, _LONG_DRAW = 2**22, 2**18
_WORK_PER_PROPOSAL = 256  # the cost of making and testing a proposal, in units of `Program.work`
_LIGHT_WORK = 2048  # the most work per evaluation for which each CPU core fills its own buffer
# An accelerator's block is limited to `n` divided by the first of these, and to the spare budget
# divided by the second.
_WIDE_PARTS, _SPARE_PARTS = 2, 64
# The limit from `n` is never below this many proposals, because a smaller block takes no less time
# on an accelerator.
_SHORT_RUN_BLOCK = 4096

# A progress callback, which is given the sampler and the number of draws so far.
Report = Callable[[Sampler, int], None]


def block_size(method: Method, dim: int, n: int, max_evals: Any) -> int:
    """Return the proposals per block: as many as suit the device, or fewer on a tight budget."""
    device = platform.current()
    spare = 0 if is_traced(max_evals) else max(int(max_evals) - n, 0)
    wanted = max(n // _WIDE_PARTS, _SHORT_RUN_BLOCK)
    room = min(wanted, spare // _SPARE_PARTS, device.widest_block // dim)
    return method.block_size(n, 2 ** (room.bit_length() - 1)) if room else method.block_size(n)


def blocks_per_call(target: Target, block: int) -> np.int32:
    """Return how many blocks to run before control returns to the host.

    It is a power of two, so that buffers come in few sizes.
    """
    work = block * (target.code.program.work + _WORK_PER_PROPOSAL)
    return np.int32(2 ** np.clip(round(np.log2(platform.current().work_per_call / work)), 0, 7))


def in_use(sampler: Sampler) -> Sampler:
    """Return the sampler without any part of its proposal that is known not to be drawn from."""
    simplified = getattr(sampler.proposal, "in_use", None)
    return sampler.replace(proposal=simplified()) if simplified else sampler


class Schedule(NamedTuple):
    """How an eager run fills its output.

    It is chosen from the call's arguments alone, so that the same key always gives the same draws.
    """

    apart: bool  # whether the density is evaluated outside the fill loop, one block at a time
    light: bool  # whether each CPU core fills its own buffer, as a block is too small to share
    block: int  # proposals in a block
    rows: int  # rows in a buffer
    blocks: np.int32  # the most blocks in one call of `turn`

    @classmethod
    def of(
        cls, method: Method, target: Target, n: int, max_evals: Any, fitted: bool = False
    ) -> "Schedule":
        """Choose the schedule for `n` draws. `fitted` says that the sampler was built earlier."""
        program, device = target.code.program, platform.current()
        cheap = device.buffer * program.work < device.work_per_call and not program.on_host
        long = cheap and n >= (_LONG_DRAW if fitted else _LONG_RUN)
        if method.takes_any_block and not long:
            return cls(True, False, device.buffer, device.buffer, np.int32(1))
        block = block_size(method, target.dim, n, max_evals)
        block = max(block, LARGEST_BLOCK) if method.takes_any_block else block
        blocks = blocks_per_call(target, block)
        rows = max(min(int(blocks) * block, device.output_rows), 2 * block)
        light = long and program.work <= _LIGHT_WORK and rows == blocks * block
        return cls(False, light and not device.remote, block, rows, blocks)

    def empty_buffer(self, target: Target) -> Draws:
        shapes = jax.eval_shape(lambda: Draws.empty(self.rows, target))
        zeros: Any = jnp.zeros if platform.current().remote else np.zeros
        return jax.tree.map(lambda leaf: zeros(leaf.shape, leaf.dtype), shapes)

    def turn(
        self, seed: Array, sampler: Sampler, draws: Draws, n: Any, max_evals: Any
    ) -> tuple[Sampler, Draws]:
        """Fill one buffer."""
        if self.apart:
            return fill_one_block(seed, sampler, draws, n, max_evals)
        with on_one_core(self.light):
            return _fill_a_buffer_jitted(
                seed, sampler, draws, n, max_evals, self.blocks, self.block
            )


class Buffers:
    """One run's buffers, and the output that they are copied to."""

    def __init__(
        self, schedule: Schedule, target: Target, n: int, max_evals: Any, report: Report | None
    ) -> None:
        self._schedule, self._n, self._max_evals, self._report = schedule, n, max_evals, report
        self._table: Table | None = None
        self._tabulated_in_round = -1
        self.output = output_for((n, *target.point_shape), target.dtype)

    def fill(self, seed: Array, rounds: int, own: Sampler, draws: Draws) -> tuple[Sampler, Draws]:
        """Fill one or more buffers from the sampler `own`, and copy them to the output.

        `rounds` counts the rounds of adaptation so far, and shows when the `Table` must be rebuilt.
        Returns the updated sampler, with its original proposal, and the last buffer.
        """
        if not self._schedule.apart and self._tabulated_in_round != rounds:
            self._table, self._tabulated_in_round = Table.of(own), rounds
        table = self._table
        drawing = table.stand_in(own) if table else in_use(own)
        for sampler, buffer in self._next(seed, drawing, draws):
            self.output.add(buffer)
            if self._report:
                self._report(sampler, int(buffer.count))
        if table:
            return table.hand_back(own, sampler), buffer
        return sampler if drawing is own else sampler.replace(proposal=own.proposal), buffer

    def _next(self, seed: Array, sampler: Sampler, draws: Draws) -> Iterator[tuple[Sampler, Draws]]:
        """Yield as many buffers as can be filled in parallel, and then one more."""
        schedule, n, max_evals = self._schedule, self._n, self._max_evals

        def turn(sampler: Sampler, draws: Draws) -> tuple[Sampler, Draws]:
            return schedule.turn(seed, sampler, draws, np.int32(n), max_evals)

        latest = sampler, draws
        if schedule.light and not sampler.method.training_draws:
            rehearse(turn, *latest)  # compile it once here, and not in each thread
            for latest in buffers_ahead(turn, sampler, draws, schedule.rows, n, int(max_evals)):
                yield latest
        yield turn(*latest)


def _fill_a_buffer(
    seed: Array, sampler: Sampler, draws: Draws, *limits: Any
) -> tuple[Sampler, Draws]:
    """Run the fill loop on an empty buffer that starts after the draws made so far."""
    buffer = draws.replace(points=jnp.zeros_like(draws.points), first=draws.count)
    return fill(seed, sampler, buffer, *limits, learn=True)  # type: ignore[misc]


_fill_a_buffer_jitted = jit(_fill_a_buffer, calls=1)
