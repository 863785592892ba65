"""An endless supply of draws in constant memory."""

from collections.abc import Iterator
from typing import Any

import jax
from jax import Array

from jaxrs.api import arguments
from jaxrs.api.sampling import draw
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import is_traced


class Stream(Iterator[Any]):
    """Blocks of draws. The counters are Python integers, so they never overflow."""

    def __init__(self, key: Array, sampler: Sampler, block: int, mesh: Any) -> None:
        self.sampler = sampler
        self.num_draws = self.num_evals = self.num_violations = 0
        self._key, self._block, self._mesh = key, block, mesh

    def __next__(self) -> Any:
        high, low = divmod(self.num_draws // self._block, 2**31)
        result = draw(_key_for(self._key, high, low), self.sampler, self._block, mesh=self._mesh)
        self.sampler = result.sampler
        self.num_draws += self._block
        self.num_evals += int(result.num_evals)
        self.num_violations += int(result.num_violations)
        return result.samples


@jax.jit
def _key_for(key: Array, high: int, low: int) -> Array:
    return jax.random.fold_in(jax.random.fold_in(key, high), low)


def stream(key: Array, sampler: Sampler, block: int | float, *, mesh: Any = None) -> Stream:
    """Yield the `samples` of `block` draws for ever. `mesh` is as in `draw`.

    The iterator keeps running totals in `num_draws`, `num_evals` and `num_violations`, and the
    latest envelope in `sampler`. A raised bound corrects the block in hand and all later ones,
    but cannot recall those already yielded.

    >>> import itertools, jax, jaxrs
    >>> sampler = jaxrs.fit(jax.random.key(0), lambda x: -x, lower=0, method=jaxrs.ARS())
    >>> blocks = jaxrs.stream(jax.random.key(1), sampler, 10_000)
    >>> total = sum(float(block.sum()) for block in itertools.islice(blocks, 100))
    >>> print(blocks.num_draws, round(total / blocks.num_draws, 1))
    1000000 1.0
    """
    key, sampler = arguments.as_key(key), arguments.as_sampler(sampler)
    if is_traced((key, sampler)):
        raise TypeError("stream runs on the host. Under jit, call `draw` in a lax.scan instead.")
    block = arguments.as_count("block", block, 1, arguments.MAX_DRAWS)
    return Stream(key, sampler, block, arguments.as_mesh(mesh, block))
