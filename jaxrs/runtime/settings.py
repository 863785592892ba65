"""The settings under which the library's own code runs, whatever the user's are."""

import contextlib
from collections.abc import Iterator

import jax

from jaxrs.runtime import placement
from jaxrs.runtime.program import full_precision


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """Restore the JAX defaults that the library relies on, and use full-precision matmuls.

    The library needs `jit` and the usual promotion rules, computes with NaN and inf, and must not
    run under an ambient mesh.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        placement.no_ambient_mesh(),
        full_precision(),
    ):
        yield
