"""Wrap a density that is not written in JAX."""

import dataclasses
import functools
import inspect
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.callback.calls import Caller, SparingCaller
from jaxrs.callback.checkpoint import Checkpoint
from jaxrs.compiler.jaxprs import Identity, frozen
from jaxrs.core.pytree import is_traced
from jaxrs.runtime.program import as_slow, note_error, unrounded


def from_numpy(
    fn: Callable[..., Any],
    *,
    vectorized: bool = True,
    pool: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Callable[..., Array]:
    """Make a NumPy or SciPy log density usable wherever a JAX one is.

    `fn(x, *args)` gets a float64 batch of shape `(count,) + x.shape` and returns `count` values.
    With a domain it gets a pytree of such batches, and integers stay integers.
    With `vectorized=False` it gets one point and returns one value. It must be deterministic.
    `args` reach it as they were given, float64 included, unless a transformation traces them.

    It runs on the host, so it cannot be exported, and serves the methods that need neither
    gradients nor the density's code: all but `ARS`, `ERS.paper()` and automatic bounds. No finite
    differences are hidden anywhere: `num_evals` is the number of points that `fn` saw.

    Args:
        pool: anything with `map(fn, points)`, such as an executor from `concurrent.futures`, to
            share the points among workers. It needs `vectorized=False`.
        checkpoint: a file in which to keep every value. If a run is stopped, the same call reads
            them back and goes on to the same draws. A file from another function is a `ValueError`.

    With either of those, `fn` is taken to be slow. It is never called twice at one point, and the
    default method searches and fits with fewer points.

    >>> import jax, jaxrs, scipy.stats
    >>> logdensity = jaxrs.from_numpy(scipy.stats.beta(2, 6).logpdf)
    >>> result = jaxrs.sample(
    ...     jax.random.key(0), logdensity, 100_000, lower=0, upper=1, method=jaxrs.SRS()
    ... )
    >>> print(f"{result.samples.mean():.2f}")
    0.25
    """
    if not callable(fn):
        raise TypeError(f"fn must be callable, not {type(fn).__name__}.")
    if pool is not None and not callable(getattr(pool, "map", None)):
        raise TypeError(f"pool must have a `map` method, as an executor does, but is {pool!r}.")
    if pool is not None and vectorized:
        raise ValueError("A pool calls fn on one point at a time, so pass vectorized=False too.")
    caller, slow = Caller(fn, vectorized), pool is not None or checkpoint is not None
    # Equal objects may compute different things. A bound method compares by identity already.
    identity: Any = fn if inspect.ismethod(fn) else Identity(fn), vectorized
    if slow:
        file = None if checkpoint is None else Checkpoint(checkpoint)
        caller = SparingCaller(fn, vectorized, pool, file)
        identity = Identity(caller)

    def logdensity(x: Any, *args: Any) -> Array:
        leaves, structure = jax.tree.flatten(args)
        # Whatever is known stays on the host, where JAX can neither round nor wait for it.
        leaves = [unrounded(leaf) for leaf in leaves]
        known = [None if is_traced(leaf) else np.array(leaf) for leaf in leaves]
        shapes, dtype = tuple(leaf.shape for leaf in jax.tree.leaves(x)), jnp.result_type(float)
        call = _Call(caller, shapes, dtype, structure, (identity, frozen(known)), known)
        result, traced = jax.ShapeDtypeStruct((), dtype), filter(is_traced, leaves)
        caller.begin()
        value = functools.partial(jax.pure_callback, call, result, vmap_method="expand_dims")
        return (as_slow(value) if slow else value)(x, *traced)

    return logdensity


@dataclasses.dataclass(frozen=True)
class _Call:
    """The host's side. Equal calls compare equal, and so share compiled code."""

    caller: Caller = dataclasses.field(compare=False)
    shapes: tuple[tuple[int, ...], ...]  # of the leaves of one point
    dtype: Any
    structure: Any
    digest: Any  # stands for `caller` and `known`
    known: list[Any] = dataclasses.field(compare=False)  # None for each leaf that is traced

    def __call__(self, x: Any, *traced: Any) -> np.ndarray:
        try:
            return self._over_batch_axes(x, *traced)
        except BaseException as error:
            note_error(error)
            raise

    def _over_batch_axes(self, x: Any, *traced: Any) -> np.ndarray:
        # Each vmap adds a leading axis, of length 1 in whatever it does not map over.
        (xs, form), arrays = jax.tree.flatten(x), [np.asarray(leaf) for leaf in traced]
        xs = [np.asarray(x, np.int64 if x.dtype.kind == "i" else np.float64) for x in xs]
        depth = xs[0].ndim - len(self.shapes[0])
        lanes = np.broadcast_shapes((1,) * depth, *(leaf.shape[:depth] for leaf in arrays))
        values = np.empty(np.broadcast_shapes(lanes, *(x.shape[:depth] for x in xs)))
        xs = [np.broadcast_to(x, values.shape + x.shape[depth:]) for x in xs]
        arrays = [np.broadcast_to(leaf, lanes + leaf.shape[depth:]) for leaf in arrays]
        for lane in np.ndindex(lanes):
            part = tuple(
                i if size > 1 else slice(None) for i, size in zip(lane, lanes, strict=True)
            )
            shape, own = values[part].shape, iter(arrays)
            rows = [x[part].reshape(math.prod(shape), *x.shape[depth:]).copy() for x in xs]
            points = jax.tree.unflatten(form, rows)
            leaves = [next(own)[lane] if leaf is None else leaf[()] for leaf in self.known]
            values[part] = self.caller(points, self.structure.unflatten(leaves)).reshape(shape)
        with np.errstate(over="ignore"):
            return values.astype(self.dtype)
