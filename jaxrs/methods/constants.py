"""Validate the arguments and targets of methods.

None passes every check of an argument, because it asks the method to choose the value.
"""

import math
import numbers
from typing import Any

import jax

from jaxrs.core.method import Method
from jaxrs.core.target import Target


def check_number(name: str, value: Any, above: float = -math.inf, most: float = math.inf) -> None:
    """Require a finite number in (above, most]."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a Python number, not {value!r}. Convert it with float().")
    if not (math.isfinite(value) and above < float(value) <= most):
        raise ValueError(f"{name} must be finite and in ({above:g}, {most:g}], not {value!r}.")


def check_count(name: str, value: Any, least: int, most: int) -> None:
    """Require an integer in [least, most]."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be from {least:,} to {most:,}, not {value!r}.")


def check_function(name: str, value: Any) -> None:
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be a function, not {type(value).__name__}.")


def check_one_dimension(method: Method, target: Target) -> None:
    if target.dim != 1:
        raise ValueError(
            f"{type(method).__name__} works in one dimension, not {target.dim}. Use the default "
            "method, or draw one coordinate at a time in a Gibbs step."
        )


def check_gradient(method: Method, target: Target) -> None:
    point = jax.ShapeDtypeStruct((target.dim,), target.dtype)
    try:
        jax.eval_shape(jax.grad(target.code.at), point)
    except (NotImplementedError, ValueError) as error:
        raise TypeError(
            f"{type(method).__name__} needs the density's gradient, which JAX cannot take. Use the "
            "default method, which needs none."
        ) from error


def power_of_ten(n: int | None, least: int, most: int) -> int:
    """Round a run length to a power of ten in [least, most], to limit recompilation."""
    return min(max(10 ** round(math.log10(100_000 if n is None else n + 1)), least), most)
