"""The interface of a domain, and the argument checks that domains share.

A domain maps a box of floats onto the values of a parameter. The coordinates of that box are called
flat coordinates, and they are all that a sampling method sees.
"""

import abc
import dataclasses
import math
import operator
from typing import Any, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.pytree import is_traced

NUM_PROBES = 32  # the number of test points in each direction that `Domain.probes` returns


class Boundary(NamedTuple):
    """A bound on some entries of a value. Moving it changes the total mass."""

    entries: np.ndarray  # indices into the flattened value
    bound: str  # "lower" or "upper": the domain's field, which has one number for each entry
    inward: int  # the direction into the domain: 1 from a lower bound, and -1 from an upper


@dataclass_transform(frozen_default=True)
class Domain(abc.ABC):
    """The set of values that one parameter may take.

    Subclasses are frozen dataclasses, and pytrees whose leaves are their bounds. Call the other
    methods only on the copy that `checked` returns.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
        bounds = [name for name in names if name in ("lower", "upper")]
        jax.tree_util.register_dataclass(cls, bounds, [n for n in names if n not in bounds])

    @abc.abstractmethod
    def checked(self, finite_box: bool) -> Self:
        """Validate the domain, and return a copy whose bounds are arrays.

        With `finite_box`, a domain that has a choice of flat coordinates uses bounded ones. Raises
        `TypeError` or `ValueError` for invalid fields; the values of traced bounds are not checked.
        """

    @property
    @abc.abstractmethod
    def like(self) -> jax.ShapeDtypeStruct:
        """The shape and type of a value."""

    @property
    def dim(self) -> int:
        """The number of flat coordinates."""
        return math.prod(self.like.shape)

    @abc.abstractmethod
    def box(self) -> tuple[Any, Any]:
        """Return the lower and upper bounds of the flat coordinates, each of shape `(dim,)`."""

    @abc.abstractmethod
    def from_flat(self, y: Array) -> tuple[Array, Any]:
        """Map a flat point, shape `(dim,)`, to a value in the domain and the log Jacobian."""

    @abc.abstractmethod
    def to_flat(self, value: Any) -> Any:
        """Map values with any leading axes to flat points, with shape `(..., dim)`.

        A value outside the domain gives NaN or a point outside the box.
        """

    @property
    def wraps(self) -> np.ndarray:
        """Whether each flat coordinate is periodic, with shape `(dim,)`."""
        return np.zeros(self.dim, bool)

    def walls(self) -> list[Boundary]:
        """List the bounds that results can be differentiated with respect to."""
        return []

    def probes(self) -> np.ndarray | None:
        """Return flat test coordinates that extend past the values that the dtype can represent.

        The shape is `(NUM_PROBES,)`, and each is tried with both signs. They are spaced so that the
        mass of a power law falls geometrically along them. None means that no test is needed.
        """
        return None

    def holds(self, y: Array) -> Array:
        """Whether the dtype can represent the value at this flat point."""
        return jnp.asarray(True)


def float_info() -> Any:
    return jnp.finfo(jnp.result_type(float))


def numpy_for(*values: Any) -> Any:
    """Return `jax.numpy` if any value is traced, and otherwise `numpy`.

    Concrete values then stay concrete under `jit`, so they can be checked, and compile nothing.
    """
    return jnp if is_traced(values) else np


def refuse_masked(name: str, tree: Any) -> None:
    """Raise `TypeError` for an array with masked entries, which JAX would use as data."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if np.ma.is_masked(leaf):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is a NumPy masked array, whose mask JAX "
                "cannot keep. Pass `array.compressed()`, or pass `array.filled(0)` and the mask as "
                "two arrays and leave the hidden entries out with jnp.where."
            )


def as_real(name: str, value: Any) -> Any:
    """Convert an argument to the default float type, as a NumPy array unless it is traced."""
    refuse_masked(name, value)
    dtype = jnp.result_type(float)
    try:
        if is_traced(value):
            return jnp.asarray(value, dtype)
        if np.asarray(value).dtype.kind not in "iufO" or value is None:
            raise TypeError
        with np.errstate(over="ignore"):
            return np.array(value, dtype)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of them, not {value!r}.") from None


def as_size(name: str, value: Any, least: int) -> int:
    try:
        size = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer, not {value!r}.") from None
    if size < least:
        raise ValueError(f"{name} must be at least {least}, not {size}.")
    return size


def broadcast(lower: Any, upper: Any, shape: Any) -> tuple[Any, Any, tuple[int, ...]]:
    """Broadcast the bounds to `shape`, or to each other if it is empty. Also return the shape."""
    sizes = shape if isinstance(shape, tuple | list) else [shape]
    given = tuple(as_size("Each size in shape", size, 1) for size in sizes)
    try:
        shape = given or np.broadcast_shapes(lower.shape, upper.shape)
        lower, upper = (numpy_for(end).broadcast_to(end, shape) for end in (lower, upper))
    except ValueError:
        raise ValueError(
            f"The shapes disagree: lower has {lower.shape}, upper has {upper.shape} and shape is "
            f"{given}. Make them equal."
        ) from None
    if not lower.size:
        raise ValueError("lower and upper must not be empty.")
    return lower, upper, shape
