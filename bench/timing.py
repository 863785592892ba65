"""Time rivals in turns, and make a row of the outcome."""

import time
from collections.abc import Callable

import jax
import numpy as np

from jaxrs.runtime import jit

N = 10**7
TURNS = 7
Row = dict[str, object]


def row(work: str, against: str, ratio: float, detail: str) -> Row:
    figure = f"{ratio:.3g}" if ratio < 100 else f"{ratio:,.0f}"
    return {"work": work, "against": against, "ratio": ratio, "text": f"{figure}x ({detail})"}


def forget_compiled_code() -> None:
    """So that the next call is timed from cold, in a process that has to keep its accelerator."""
    jax.clear_caches()
    jit.shared_code.clear()
    jit.density_code.clear()


def take_turns(*jobs: Callable[[jax.Array], object], turns: int = TURNS) -> np.ndarray:
    """Seconds for each job in each turn, after one turn to warm up."""
    seconds = np.zeros((len(jobs), turns + 1))
    for turn in range(turns + 1):
        key = jax.random.key(turn + 1)
        for index, job in enumerate(jobs):
            began = time.perf_counter()
            jax.block_until_ready(job(key))
            seconds[index, turn] = time.perf_counter() - began
    return seconds[:, 1:]
