"""Split `args` into what the data sets share and what each has of its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.core.pytree import is_traced
from jaxrs.domains.base import refuse_masked

TRACED = (
    "sample_many is eager, and has no derivative: its key, data and density cannot be traced. "
    'Under jit, vmap or grad, use jax.vmap over sample(..., method=jaxrs.ERS(effort="quick")).'
)


class LaneData:
    """`own` holds the mapped leaves on the host, with their lanes first."""

    def __init__(self, args: Any, in_axes: Any, name: str) -> None:
        args = args if isinstance(args, tuple) else (args,)
        if is_traced(args):
            raise TypeError(TRACED)
        refuse_masked(name, args)
        paths, self._form = jax.tree.flatten_with_path(args)
        self.leaves, self._axes = [leaf for _, leaf in paths], _axes(args, in_axes, name)
        own = {}
        for (path, leaf), axis in zip(paths, self._axes, strict=True):
            label, array = name + jax.tree_util.keystr(path), _on_host(leaf)
            if axis is not None and not -array.ndim <= axis < array.ndim:
                raise ValueError(
                    f"{label} has shape {array.shape}, and so no axis {axis} of lanes. If all "
                    "lanes share it, give it None in `in_axes`."
                )
            if axis is not None:
                own[label] = (np if isinstance(array, np.ndarray) else jnp).moveaxis(array, axis, 0)
        if len({len(array) for array in own.values()}) > 1:
            told = ", ".join(f"{label} has {len(array):,}" for label, array in own.items())
            raise ValueError(
                f"The numbers of lanes disagree: {told}. Make them equal, or give None in "
                "`in_axes` for what all lanes share."
            )
        self.own = list(own.values())
        if not self.own or not len(self):
            raise ValueError(f"There are no lanes. Give `{name}` with a row for each data set.")

    def __len__(self) -> int:
        return len(self.own[0])

    def args(self, own: list[Any]) -> tuple[Any, ...]:
        """Those of the lane that has these leaves."""
        rest, pairs = iter(own), zip(self.leaves, self._axes, strict=True)
        leaves = [leaf if axis is None else next(rest) for leaf, axis in pairs]
        return jax.tree.unflatten(self._form, leaves)

    def lane(self, index: int) -> tuple[Any, ...]:
        return self.args([array[index] for array in self.own])

    def flaw(self, index: int) -> str:
        """The words to put before a failed lane's account, which begins with any NaN."""
        return "In this lane, " * any((rows[index] != rows[index]).any() for rows in self.own)


def _on_host(leaf: Any) -> Any:
    """NumPy cannot hold a random key, so that stays as it is."""
    is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return leaf if is_key else np.asarray(leaf)


def _axes(args: tuple[Any, ...], in_axes: Any, name: str) -> list[int | None]:
    """One for each leaf, as `jax.vmap` reads them."""
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    form: Any
    axes, form = jax.tree.flatten(in_axes, is_leaf=lambda axis: axis is None)
    if not all(axis is None or type(axis) is int for axis in axes):
        raise TypeError(f"in_axes must hold integers and None, as for jax.vmap, not {in_axes!r}.")
    try:
        parts = form.flatten_up_to(args)
    except ValueError:
        raise ValueError(
            f"in_axes is {in_axes!r}, which does not match the {len(args)} `{name}`. Give one "
            "axis for all, or a tuple with an axis or None for each."
        ) from None
    return [axis for axis, part in zip(axes, parts, strict=True) for _ in jax.tree.leaves(part)]
