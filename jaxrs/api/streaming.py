"""An infinite iterator over blocks of draws, which uses constant memory."""

from collections.abc import Iterator
from typing import Any

import jax
from jax import Array

from jaxrs.api import arguments
from jaxrs.api.sampling import draw
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import is_traced


class Stream(Iterator[Any]):
    """The iterator that `stream` returns. Its counters are Python ints, so they cannot overflow."""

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
    """Return the key for block number `high * 2**31 + low`, which may not fit in an int32."""
    return jax.random.fold_in(jax.random.fold_in(key, high), low)


def stream(key: Array, sampler: Sampler, block: int | float, *, mesh: Any = None) -> Stream:
    """Return an infinite iterator over blocks of independent draws from a fitted sampler.

    If the bound has to be raised, the current block and all later ones are correct under the new
    bound. Blocks that were already yielded cannot be corrected. It cannot be used under `jit`.

    Args:
        key: a JAX random key.
        sampler: a `Sampler`, as for `draw`.
        block: the number of draws in each block.
        mesh: as in `draw`.

    Returns:
        An iterator whose items are laid out like `Result.samples`. Its attributes `num_draws`,
        `num_evals` and `num_violations` are running totals, and `sampler` has the latest envelope.

    >>> import itertools, jax, jaxrs
    >>> sampler = jaxrs.fit(jax.random.key(0), lambda x: -x, lower=0, method=jaxrs.ARS())
    >>> blocks = jaxrs.stream(jax.random.key(1), sampler, 10_000)
    >>> total = sum(float(block.sum()) for block in itertools.islice(blocks, 100))
    >>> print(blocks.num_draws, round(total / blocks.num_draws, 1))
    1000000 1.0
    """
    key = arguments.as_key(key)
    sampler = arguments.as_sampler(sampler)
    if is_traced((key, sampler)):
        raise TypeError("stream runs on the host. Under jit, call `draw` in a lax.scan instead.")
    block = arguments.as_count("block", block, 1, arguments.MAX_DRAWS)
    return Stream(key, sampler, block, arguments.as_mesh(mesh, block))
