"""Wrap a density that is not written in JAX."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array


def from_numpy(fn: Callable[..., Any], *, vectorized: bool = True) -> Callable[..., Array]:
    """Make a NumPy or SciPy log density usable wherever a JAX one is.

    `fn(x, *args)` gets a float64 batch of shape `(count,) + x.shape` and returns `count` values.
    With `vectorized=False` it gets one point and returns one value. It must be deterministic.

    It runs on the host, so it cannot be exported, and serves the methods that need neither
    gradients nor the density's code: all but `ARS`, `ERS.paper()` and automatic bounds. No finite
    differences are hidden anywhere: `num_evals` is the number of points that `fn` saw.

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

    def evaluate(points: np.ndarray, args: tuple[Any, ...]) -> np.ndarray:
        # The search goes far out, where overflow is expected and harmless.
        with np.errstate(all="ignore"):
            values = fn(points, *args) if vectorized else [fn(x, *args) for x in points]
        values = np.asarray(values, np.float64)
        if values.size != len(points):
            raise ValueError(
                f"The NumPy density returned shape {values.shape} for {len(points)} points. It "
                "must return one value for each. If it takes one point, pass vectorized=False."
            )
        return values.ravel()

    def logdensity(x: Array, *args: Any) -> Array:
        leaves, structure = jax.tree.flatten(args)
        point_shape, dtype = x.shape, x.dtype

        def on_host(x: Any, *leaves: Any) -> np.ndarray:
            # Each vmap adds a leading axis, of length 1 in whatever it does not map over.
            x, arrays = np.asarray(x, np.float64), [np.asarray(leaf) for leaf in leaves]
            depth = x.ndim - len(point_shape)
            lanes = np.broadcast_shapes((1,) * depth, *(leaf.shape[:depth] for leaf in arrays))
            values = np.empty(np.broadcast_shapes(lanes, x.shape[:depth]))
            x = np.broadcast_to(x, values.shape + point_shape)
            arrays = [np.broadcast_to(leaf, lanes + leaf.shape[depth:]) for leaf in arrays]
            for lane in np.ndindex(lanes):
                part = tuple(
                    i if size > 1 else slice(None) for i, size in zip(lane, lanes, strict=True)
                )
                shape = values[part].shape
                points = x[part].reshape(math.prod(shape), *point_shape).copy()
                lane_args = jax.tree.unflatten(structure, [leaf[lane] for leaf in arrays])
                values[part] = evaluate(points, lane_args).reshape(shape)
            with np.errstate(over="ignore"):
                return values.astype(dtype)

        result = jax.ShapeDtypeStruct((), dtype)
        return jax.pure_callback(on_host, result, x, *leaves, vmap_method="expand_dims")

    return logdensity
