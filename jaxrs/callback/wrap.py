"""Wrap a NumPy or SciPy density as a JAX function, with `jax.pure_callback`."""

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

from jaxrs.callback.calls import CachingCaller, Caller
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
    """Wrap a NumPy or SciPy log density, so that it can be used in place of a JAX one.

    The function runs on the host, so it cannot be exported with `jax.export`. It works with every
    method that needs neither gradients nor the density's code. That excludes `ARS`, `ERS.paper()`,
    and the automatic bounds of `OSStar` and `AStar`. Gradients are never approximated by hidden
    finite differences, so `num_evals` is the number of points that `fn` received.

    With a `pool` or a `checkpoint`, `fn` is assumed to be slow. It is then never called twice at
    the same point, and the default method uses fewer points to search for modes and to fit.

    Args:
        fn: a deterministic function `(x, *args)`. `x` is a float64 batch of points on a leading
            axis of length `count`, and `fn` returns `count` log densities. With a domain, `x` is a
            pytree of such batches, in which integers stay integers. `args` arrive as they were
            given, including float64 arrays, unless a JAX transformation traces them.
        vectorized: if False, `fn` takes a single point and returns a single value.
        pool: an object with a method `map(fn, points)`, such as an executor from
            `concurrent.futures`, which divides the points among its workers. It needs
            `vectorized=False`.
        checkpoint: the path of a file in which to store every value. If a run is interrupted, the
            same call reads the values back, continues, and gives the same draws. A file that was
            written for another function causes a `ValueError`.

    Returns:
        A log density to pass to `sample` or any other entry point.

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
    caller = Caller(fn, vectorized)
    slow = pool is not None or checkpoint is not None
    # Callables that compare equal may compute different things, so they are compared by identity. A
    # bound method already compares by the identity of its object.
    identity: Any = fn if inspect.ismethod(fn) else Identity(fn), vectorized
    if slow:
        file = None if checkpoint is None else Checkpoint(checkpoint)
        caller = CachingCaller(fn, vectorized, pool, file)
        identity = caller

    def logdensity(x: Any, *args: Any) -> Array:
        leaves, structure = jax.tree.flatten(args)
        # Concrete arguments stay on the host, so JAX neither rounds them nor has to transfer them.
        leaves = list(map(unrounded, leaves))
        known = [None if is_traced(leaf) else np.array(leaf) for leaf in leaves]
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(x))
        dtype = jnp.result_type(float)
        call = _Call(caller, shapes, dtype, structure, (identity, frozen(known)), known)
        result = jax.ShapeDtypeStruct((), dtype)
        traced = filter(is_traced, leaves)
        caller.begin()
        value = functools.partial(jax.pure_callback, call, result, vmap_method="expand_dims")
        return (as_slow(value) if slow else value)(x, *traced)

    return logdensity


@dataclasses.dataclass(frozen=True)
class _Call:
    """The callback that runs on the host. Instances that compare equal share compiled code.

    Attributes:
        caller: evaluates the user's function.
        shapes: the shape of each leaf of one point.
        dtype: the dtype of the values to return.
        structure: the pytree structure of `args`.
        digest: a hashable value that is compared in place of `caller` and `known`.
        known: the concrete leaves of `args`, with None for each leaf that is traced.
    """

    caller: Caller = dataclasses.field(compare=False)
    shapes: tuple[tuple[int, ...], ...]
    dtype: Any
    structure: Any
    digest: Any
    known: list[Any] = dataclasses.field(compare=False)

    def __call__(self, x: Any, *traced: Any) -> np.ndarray:
        try:
            return self._over_batch_axes(x, *traced)
        except BaseException as error:
            note_error(error)
            raise

    def _over_batch_axes(self, x: Any, *traced: Any) -> np.ndarray:
        """Evaluate the points, calling `caller` once for each batch element of traced `args`."""
        # Each vmap adds a leading axis, which has length 1 in the inputs that it does not map over.
        xs, form = jax.tree.flatten(x)
        xs = [np.asarray(x, np.int64 if x.dtype.kind == "i" else np.float64) for x in xs]
        depth = xs[0].ndim - len(self.shapes[0])
        batch_shape = np.broadcast_shapes((1,) * depth, *(leaf.shape[:depth] for leaf in traced))
        values = np.empty(np.broadcast_shapes(batch_shape, *(x.shape[:depth] for x in xs)))
        xs = [np.broadcast_to(x, values.shape + x.shape[depth:]) for x in xs]
        arrays = [np.broadcast_to(leaf, batch_shape + leaf.shape[depth:]) for leaf in traced]
        for element in np.ndindex(batch_shape):
            part = tuple(
                i if size > 1 else slice(None) for i, size in zip(element, batch_shape, strict=True)
            )
            shape, own = values[part].shape, iter(arrays)
            rows = [x[part].reshape(math.prod(shape), *x.shape[depth:]).copy() for x in xs]
            points = jax.tree.unflatten(form, rows)
            leaves = [next(own)[element] if leaf is None else leaf[()] for leaf in self.known]
            values[part] = self.caller(points, self.structure.unflatten(leaves)).reshape(shape)
        with np.errstate(over="ignore"):
            return values.astype(self.dtype)
