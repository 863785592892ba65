"""Fill several buffers in parallel, each on its own CPU core.

The random words of a proposal depend only on its position in the stream. So while the envelope is
unchanged, a buffer can be started before the previous one is finished, and it holds exactly the
draws that a sequential run would give. If a buffer meets a violation or a failure, or asks for
adaptation, it and all later buffers are dropped, and the caller fills it again sequentially.
"""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrs.core.evidence import Evidence
from jaxrs.core.method import Sampler
from jaxrs.core.status import Status
from jaxrs.drawing.fill import Draws
from jaxrs.runtime.jit import num_workers
from jaxrs.runtime.phases import phase

T = TypeVar("T")
Turn = Callable[[Sampler, Draws], tuple[Sampler, Draws]]  # a function that fills one buffer

# JAX settings that are local to a thread, and so must be passed on to each worker.
_SETTINGS = """
    debug_infs debug_nans default_device default_matmul_precision disable_jit enable_x64
    numpy_dtype_promotion numpy_rank_promotion
""".split()

_merge = phase(Evidence.merge)


def buffers_ahead(
    turn: Turn, sampler: Sampler, draws: Draws, n: int, max_evals: int
) -> Iterator[tuple[Sampler, Draws]]:
    """Yield, in order, the sampler and the buffer that repeated calls of `turn` would give.

    Each call must make as many proposals as a buffer has rows, and must not adapt the envelope. The
    iterator stops before any buffer that could complete the `n` draws or exhaust the budget, and
    before any that has a violation or a failure or asks for adaptation.
    """
    zero, stride = np.int32(0), len(draws.points)
    unspent = sampler.replace(num_evals=zero, num_bound_evals=zero, num_violations=zero)
    empty = Draws.empty(stride, sampler.target, np.zeros)
    pending: collections.deque[Future] = collections.deque()
    workers, place = num_workers(), int(draws.proposals)

    def room_for_another() -> bool:
        sure_to_fit = int(draws.count) + (len(pending) + 1) * stride < n
        return sure_to_fit and place + 2 * stride <= max_evals

    with ThreadPoolExecutor(workers, "jaxrs-fill") as pool:
        for _ in range(max_evals // stride):
            # Submit one more task than there are workers, so that no core waits for this thread.
            while len(pending) <= workers and room_for_another():
                start = empty.replace(proposals=np.int32(place))
                pending.append(pool.submit(with_settings(turn), unspent, start))
                place += stride
            if not pending:
                return
            after, buffer = pending.popleft().result()
            affordable = int(sampler.num_evals) + int(after.num_evals) + stride <= max_evals
            uneventful = int(after.status) == Status.OK and after.ready and not after.num_violations
            if not (affordable and uneventful):
                pool.shutdown(cancel_futures=True)
                return
            sampler, draws = _joined(sampler, draws, after, buffer)
            yield sampler, draws


def _joined(sampler: Sampler, draws: Draws, after: Sampler, buffer: Draws) -> tuple[Sampler, Draws]:
    """Add the counters and evidence of a buffer, which started from zero, to the run so far."""
    sampler = sampler.replace(
        num_evals=np.add(sampler.num_evals, after.num_evals),
        num_bound_evals=np.add(sampler.num_bound_evals, after.num_bound_evals),
        nan_point=(after if np.isnan(sampler.nan_point).all() else sampler).nan_point,
    )
    evidence = _merge(draws.evidence, buffer.evidence)
    return sampler, buffer.replace(
        first=draws.count, count=np.add(draws.count, buffer.count), evidence=evidence
    )


def with_settings(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a function to run under this thread's JAX settings, and to wait for its results."""
    values = {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS}

    @functools.wraps(function)
    def run(*args: Any) -> T:
        with contextlib.ExitStack() as stack:
            for name, value in values.items():
                stack.enter_context(getattr(jax, name)(value))
            return jax.block_until_ready(function(*args))

    return run
