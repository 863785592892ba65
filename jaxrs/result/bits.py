"""Let a sound result leave `jit` under `jax.debug_nans`, which looks at every output.

A sampler holds NaN wherever it has nothing to record, so its floats leave as integers.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrs.core.pytree import Pytree, static
from jaxrs.runtime.settings import usual_settings


class Bits(Pytree):
    """A pytree whose floats are held as their bits."""

    tree: Any
    dtypes: tuple[Any, ...] = static()  # of each leaf; None for one that is as it was
    target: Any  # a sampler's is kept as it is, for its derivatives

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
