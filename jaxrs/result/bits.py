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
    dtypes: tuple[Any, ...] = static()  # The original dtype of each leaf.
    target: Any  # A sampler's target, which is not cast, so that it stays differentiable.

    @classmethod
    def of(cls, tree: Any) -> "Bits":
        target = getattr(tree, "target", None)
        tree = tree if target is None else tree.replace(target=None)
        dtypes = tuple(map(jnp.result_type, jax.tree.leaves(tree)))
        unsigned = [f"uint{8 * dtype.itemsize}" for dtype in dtypes]
        return cls(tree=_cast(tree, dtypes, unsigned), dtypes=dtypes, target=target)

    def restored(self) -> Any:
        tree = _cast(self.tree, self.dtypes, self.dtypes)
        return tree if self.target is None else tree.replace(target=self.target)


@usual_settings()
def _cast(tree: Any, originals: Any, dtypes: Any) -> Any:
    """Bitcast each leaf that was originally a float to its entry of `dtypes`."""
    leaves, form = jax.tree.flatten(tree)
    return jax.tree.unflatten(
        form,
        (
            lax.bitcast_convert_type(x, dtype) if jnp.issubdtype(original, jnp.floating) else x
            for x, original, dtype in zip(leaves, originals, dtypes, strict=True)
        ),
    )
