"""Fill the output of an eager run a page at a time, so that no heavy code has the shape of `n`."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler import platform
from jaxrs.compiler.kernels import on_one_core
from jaxrs.core.ahead import pages_ahead
from jaxrs.core.fill import Draws, fill
from jaxrs.core.method import LARGEST_BLOCK, Method, Sampler
from jaxrs.core.output import output_for
from jaxrs.core.pieces import Piece
from jaxrs.core.pytree import is_traced
from jaxrs.core.table import Table
from jaxrs.core.target import Target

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


def blocks_per_turn(target: Target, lanes: int) -> np.int32:
    """A power of two, so that pages come in few sizes."""
    work = lanes * (target.code.program.work + _WORK_PER_PROPOSAL)
    return np.int32(2 ** np.clip(round(np.log2(platform.current().work_per_turn / work)), 0, 7))


class Pace(NamedTuple):
    """How an eager run fills its output. The arguments alone decide, so a key fixes its draws."""

    apart: bool  # the density stays out of the loop
    light: bool  # a block is too little work to share between CPU cores, so each fills a page
    lanes: int
    page: int
    blocks: np.int32  # in a turn

    @classmethod
    def of(
        cls, method: Method, target: Target, n: int, max_evals: Any, fitted: bool = False
    ) -> "Pace":
        program, device = target.code.program, platform.current()
        cheap = device.slab * program.work < device.work_per_turn and not program.on_host
        long = cheap and n >= (_LONG_DRAW if fitted else _LONG_RUN)
        apart = not (method.reads_code or long)
        lanes = block_size(method, target.dim, n, max_evals)
        if method.takes_any_block and not method.reads_code:
            lanes = device.slab if apart else max(lanes, LARGEST_BLOCK)
        blocks = blocks_per_turn(target, lanes)
        page = 2 * lanes if apart else max(min(int(blocks) * lanes, device.page), 2 * lanes)
        light = long and program.work <= _LIGHT_WORK and page == blocks * lanes
        return cls(apart, light and not device.remote, lanes, page, blocks)

    def empty_page(self, target: Target) -> Draws:
        shapes = jax.eval_shape(lambda: Draws.empty(self.page, target))
        zeros: Any = jnp.zeros if platform.current().remote else np.zeros
        return jax.tree.map(lambda leaf: zeros(leaf.shape, leaf.dtype), shapes)

    def prepare(self, seed: Array, sampler: Sampler, draws: Draws) -> None:
        """Begin to compile a turn."""
        limits = [np.int32(0)] * 3
        with on_one_core(self.light):
            _turn.prepare(seed, sampler, draws, *limits, self.lanes, apart=self.apart)


class Pages:
    """One run's pages, and the output that they are copied to."""

    def __init__(
        self, pace: Pace, target: Target, n: int, max_evals: Any, report: Report | None
    ) -> None:
        self._pace, self._n, self._max_evals, self._report = pace, n, max_evals, report
        self._table: Table | None = None
        self._tabulated_in_round = -1
        self.output = output_for((n, *target.point_shape), target.dtype)

    def fill(self, seed: Array, rounds: int, own: Sampler, draws: Draws) -> tuple[Sampler, Draws]:
        """Add a page or more, from a sampler that has had so many `rounds` of adaptation."""
        if not self._pace.apart and self._tabulated_in_round != rounds:
            self._table, self._tabulated_in_round = Table.of(own), rounds
        table = self._table
        for sampler, page in self._next(seed, table.stand_in(own) if table else own, draws):
            self.output.add(page)
            if self._report:
                self._report(sampler, int(page.count))
        return table.hand_back(own, sampler) if table else sampler, page

    def _next(self, seed: Array, sampler: Sampler, draws: Draws) -> Iterator[tuple[Sampler, Draws]]:
        """As many as can be filled side by side, and then one more."""
        pace, n, max_evals = self._pace, self._n, self._max_evals
        limits = np.int32(n), max_evals, pace.blocks, pace.lanes

        def turn(sampler: Sampler, draws: Draws) -> tuple[Sampler, Draws]:
            return _turn(seed, sampler, draws, *limits, apart=pace.apart)

        latest = sampler, draws
        if pace.light:
            pace.prepare(seed, *latest)
        if pace.light and not sampler.method.training_draws:
            for latest in pages_ahead(turn, sampler, draws, pace.page, n, int(max_evals)):
                yield latest
        yield turn(*latest)


def _fill_a_page(
    seed: Array, sampler: Sampler, draws: Draws, *limits: Any
) -> tuple[Sampler, Draws]:
    page = draws.replace(points=jnp.zeros_like(draws.points), first=draws.count)
    return fill(seed, sampler, page, *limits, learn=True)  # type: ignore[misc]


_turn = Piece(_fill_a_page, hot=True)
