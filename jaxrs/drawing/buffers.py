"""Fill the output of an eager run one buffer at a time, so that no large program depends on `n`.

Each buffer has a fixed number of rows. One call of `Schedule.turn` fills it with the accepted
points of one or more blocks of proposals, and then returns control to the host.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler import platform
from jaxrs.compiler.options import on_one_core
from jaxrs.core.arrays import power_of_two
from jaxrs.core.method import LARGEST_BLOCK, LEAST_BLOCK, Method, Sampler
from jaxrs.core.pytree import is_traced
from jaxrs.core.target import Target
from jaxrs.drawing.ahead import buffers_ahead
from jaxrs.drawing.fill import Draws, fill, fill_one_block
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
    return method.block_size(n, room and power_of_two(room))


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

    n: int  # the draws to make
    max_evals: Any  # the budget
    apart: bool  # whether the density is evaluated outside the fill loop, one block at a time
    block: int  # the fewest proposals in a block, which is their number unless `apart`
    rows: int  # rows in a buffer
    blocks: Any = None  # the most blocks in one call of `turn`, unless `apart`
    # Whether each CPU core fills its own buffer, as a block is too small to share.
    light: bool = False

    @classmethod
    def of(cls, sampler: Sampler, n: int, max_evals: Any, fitted: bool = False) -> "Schedule":
        """Choose the schedule for `n` draws. `fitted` says that the sampler was built earlier."""
        method, target, device = sampler.method, sampler.target, platform.current()
        program = target.code.program
        cheap = device.buffer * program.work < device.work_per_call and not program.on_host
        long = cheap and n >= (_LONG_DRAW if fitted else _LONG_RUN)
        if method.takes_any_block and not long:
            return cls(n, max_evals, True, LEAST_BLOCK, device.buffer)
        block = block_size(method, target.dim, n, max_evals)
        block = max(block, LARGEST_BLOCK) if method.takes_any_block else block
        blocks = blocks_per_call(target, block)
        rows = max(min(int(blocks) * block, device.output_rows), 2 * block)
        light = long and program.work <= _LIGHT_WORK and rows == blocks * block
        return cls(n, max_evals, False, block, rows, blocks, light and not device.remote)

    def empty_buffer(self, target: Target) -> Draws:
        return Draws.empty(self.rows, target, jnp.zeros if platform.current().remote else np.zeros)

    def turn(self, seed: Array, sampler: Sampler, draws: Draws) -> tuple[Sampler, Draws]:
        """Fill one buffer."""
        limits = np.int32(self.n), self.max_evals
        if self.apart:
            return fill_one_block(seed, sampler, draws, *limits)
        with on_one_core(self.light):
            return _fill_a_buffer(seed, sampler, draws, *limits, self.blocks, self.block)

    def turns(self, seed: Array, sampler: Sampler, draws: Draws) -> Iterator[tuple[Sampler, Draws]]:
        """Yield as many buffers as can be filled in parallel, and then one more."""
        turn, latest = functools.partial(self.turn, seed), (sampler, draws)
        if self.light and not sampler.method.training_draws:
            rehearse(turn, *latest)  # compile it once here, and not in each thread
            for latest in buffers_ahead(turn, sampler, draws, self.n, int(self.max_evals)):
                yield latest
        yield turn(*latest)


@functools.partial(jit, calls=1)
def _fill_a_buffer(
    seed: Array, sampler: Sampler, draws: Draws, *limits: Any
) -> tuple[Sampler, Draws]:
    """Run the fill loop on an empty buffer that starts after the draws made so far."""
    buffer = draws.replace(points=jnp.zeros_like(draws.points), first=draws.count)
    return fill(seed, sampler, buffer, *limits, learn=True)  # type: ignore[misc]
