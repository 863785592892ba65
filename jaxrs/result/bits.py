"""Let a valid result be returned from `jit` under `jax.debug_nans`, which checks every output.

A sampler uses NaN to mean "nothing recorded". To hide those NaNs from the check, its floats are
bitcast to unsigned integers, and cast back when they are read.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrs.core.pytree import Pytree, static
from jaxrs.runtime.settings import usual_settings


class Bits(Pytree):
    """A pytree whose floats are stored as unsigned integers with the same bits."""

    tree: Any
    # The original dtype of each leaf, or None if it was not cast.
    dtypes: tuple[Any, ...] = static()
    target: Any  # A sampler's target, which is not cast, so that it stays differentiable.

    @classmethod
    def of(cls, tree: Any) -> "Bits":
        target = getattr(tree, "target", None)
        leaves, form = jax.tree.flatten(tree if target is None else tree.replace(target=None))
        dtypes: list[Any] = [jnp.result_type(x) for x in leaves]
        dtypes = [dtype if jnp.issubdtype(dtype, jnp.floating) else None for dtype in dtypes]
        types = [None if dtype is None else f"uint{8 * dtype.itemsize}" for dtype in dtypes]
        return cls(
            tree=jax.tree.unflatten(form, _cast(leaves, types)), dtypes=tuple(dtypes), target=target
        )

    def restored(self) -> Any:
        leaves, form = jax.tree.flatten(self.tree)
        tree = jax.tree.unflatten(form, _cast(leaves, self.dtypes))
        return tree if self.target is None else tree.replace(target=self.target)


@usual_settings()
def _cast(leaves: list[Any], dtypes: Any) -> list[Any]:
    pairs = zip(leaves, dtypes, strict=True)
    return [x if dtype is None else lax.bitcast_convert_type(x, dtype) for x, dtype in pairs]
