"""Split `args` into the leaves that all data sets share and those that are mapped over."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.core.pytree import is_traced
from jaxrs.domains.base import refuse_masked

TRACED = (
    "sample_many cannot be jitted and has no derivative, but its key, data or density is traced. "
    'Under jit, vmap or grad, use jax.vmap over sample(..., method=jaxrs.ERS(effort="quick")).'
)


class DataSets:
    """The `args` of many data sets, checked against `in_axes`.

    `name` is what error messages call the arguments.

    Attributes:
        leaves: all the leaves of `args`, as they were given.
        own: the mapped leaves, on the host, with the data sets on their first axis.
    """

    def __init__(self, args: Any, in_axes: Any, name: str) -> None:
        args = args if isinstance(args, tuple) else (args,)
        if is_traced(args):
            raise TypeError(TRACED)
        refuse_masked(name, args)
        paths, self._form = jax.tree.flatten_with_path(args)
        self.leaves = [leaf for _, leaf in paths]
        self._axes = _axes(args, in_axes, name)
        own = {}
        for (path, leaf), axis in zip(paths, self._axes, strict=True):
            if axis is None:
                continue
            label = name + jax.tree_util.keystr(path)
            # NumPy cannot represent a PRNG key.
            is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            xp: Any = jnp if is_key else np
            array = xp.asarray(leaf)
            if not -array.ndim <= axis < array.ndim:
                raise ValueError(
                    f"{label} has shape {array.shape}, so it has no axis {axis} to map over. If "
                    "all the data sets share it, give it None in `in_axes`."
                )
            own[label] = xp.moveaxis(array, axis, 0)
        if len({len(array) for array in own.values()}) > 1:
            told = ", ".join(f"{label} has {len(array):,}" for label, array in own.items())
            raise ValueError(
                f"The numbers of data sets disagree: {told}. Make them equal, or give None in "
                "`in_axes` for an argument that they all share."
            )
        self.own = list(own.values())
        if not self.own or not len(self):
            raise ValueError(f"There are no data sets. Give `{name}` with a row for each.")

    def __len__(self) -> int:
        return len(self.own[0])

    def args(self, own: list[Any]) -> tuple[Any, ...]:
        """Rebuild the `args` of one data set from its rows of the mapped leaves."""
        rest = iter(own)
        pairs = zip(self.leaves, self._axes, strict=True)
        leaves = [leaf if axis is None else next(rest) for leaf, axis in pairs]
        return jax.tree.unflatten(self._form, leaves)

    def args_at(self, index: int) -> tuple[Any, ...]:
        return self.args([array[index] for array in self.own])

    def has_nan(self, index: int) -> bool:
        """Return whether the arguments that belong to this data set alone contain NaN."""
        return any((rows[index] != rows[index]).any() for rows in self.own)


def _axes(args: tuple[Any, ...], in_axes: Any, name: str) -> list[int | None]:
    """Return the mapped axis of each leaf of `args`, interpreting `in_axes` as `jax.vmap` does."""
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
