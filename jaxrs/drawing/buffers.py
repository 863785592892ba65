"""Fill the output of an eager run a buffer at a time, so that no large code depends on `n`."""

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

# From this many draws, it pays to compile the density into the fill loop: sooner for a fitted
# sampler, which is there to be drawn from again.
_LONG_RUN, _LONG_DRAW = 2**22, 2**18
_WORK_PER_PROPOSAL = 256
_LIGHT_WORK = 2048  # for one evaluation
# A wide block is at most one part in so many of `n`, and of what the budget has to spare.
_WIDE_PARTS, _SPARE_PARTS = 2, 64
_SHORT_RUN_BLOCK = 4096  # on an accelerator, a narrower block takes no less time

Report = Callable[[Sampler, int], None]


def block_size(method: Method, dim: int, n: int, max_evals: Any) -> int:
    """As wide as the device likes, unless the last block could then overrun a tight budget."""
    device = platform.current()
    spare = 0 if is_traced(max_evals) else max(int(max_evals) - n, 0)
    wanted = max(n // _WIDE_PARTS, _SHORT_RUN_BLOCK)
    room = min(wanted, spare // _SPARE_PARTS, device.widest_block // dim)
    return method.block_size(n, 2 ** (room.bit_length() - 1)) if room else method.block_size(n)


def blocks_per_turn(target: Target, block: int) -> np.int32:
    """A power of two, so that buffers come in few sizes."""
    work = block * (target.code.program.work + _WORK_PER_PROPOSAL)
    return np.int32(2 ** np.clip(round(np.log2(platform.current().work_per_turn / work)), 0, 7))


def in_use(sampler: Sampler) -> Sampler:
    """The sampler without any part of its proposal that is known not to be drawn from."""
    simplified = getattr(sampler.proposal, "in_use", None)
    return sampler.replace(proposal=simplified()) if simplified else sampler


class Schedule(NamedTuple):
    """How an eager run fills its output. The arguments alone decide, so a key fixes its draws."""

    apart: bool  # the density stays out of the loop
    light: bool  # a block is too little work to share between CPU cores, so each fills a buffer
    block: int  # proposals
    rows: int  # of a buffer
    blocks: np.int32  # in a turn

    @classmethod
    def of(
        cls, method: Method, target: Target, n: int, max_evals: Any, fitted: bool = False
    ) -> "Schedule":
        program, device = target.code.program, platform.current()
        cheap = device.buffer * program.work < device.work_per_turn and not program.on_host
        long = cheap and n >= (_LONG_DRAW if fitted else _LONG_RUN)
        if method.takes_any_block and not long:
            return cls(True, False, device.buffer, device.buffer, np.int32(1))
        block = block_size(method, target.dim, n, max_evals)
        block = max(block, LARGEST_BLOCK) if method.takes_any_block else block
        blocks = blocks_per_turn(target, block)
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
            return _turn(seed, sampler, draws, n, max_evals, self.blocks, self.block)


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
        """Add a buffer or more, from a sampler that has had so many `rounds` of adaptation."""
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
        """As many as can be filled side by side, and then one more."""
        schedule, n, max_evals = self._schedule, self._n, self._max_evals

        def turn(sampler: Sampler, draws: Draws) -> tuple[Sampler, Draws]:
            return schedule.turn(seed, sampler, draws, np.int32(n), max_evals)

        latest = sampler, draws
        if schedule.light and not sampler.method.training_draws:
            rehearse(turn, *latest)  # so that the threads do not each compile it
            for latest in buffers_ahead(turn, sampler, draws, schedule.rows, n, int(max_evals)):
                yield latest
        yield turn(*latest)


def _fill_a_buffer(
    seed: Array, sampler: Sampler, draws: Draws, *limits: Any
) -> tuple[Sampler, Draws]:
    buffer = draws.replace(points=jnp.zeros_like(draws.points), first=draws.count)
    return fill(seed, sampler, buffer, *limits, learn=True)  # type: ignore[misc]


_turn = jit(_fill_a_buffer, calls=1)
