"""What a kind of parameter must tell the library: a map from a box of floats onto its values."""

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

NUM_PROBES = 32


class Wall(NamedTuple):
    """A bound on some entries of a value, which takes in or gives up mass as it moves."""

    entries: np.ndarray  # indices into the flattened value
    bound: str  # the field that holds it, one number for each entry
    inward: int


@dataclass_transform(frozen_default=True)
class Domain(abc.ABC):
    """Subclasses are frozen dataclasses, and pytrees whose leaves are their bounds.

    The methods after `checked` need the copy that it returns.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
        bounds = [name for name in names if name in ("lower", "upper")]
        jax.tree_util.register_dataclass(cls, bounds, [n for n in names if n not in bounds])

    @abc.abstractmethod
    def checked(self, finite_box: bool) -> Self:
        """A copy with arrays for bounds, in a finite box if one is wanted and there is a choice.

        Raises TypeError or ValueError for whatever is known to be wrong.
        """

    @property
    @abc.abstractmethod
    def like(self) -> jax.ShapeDtypeStruct:
        """The shape and type of a value."""

    @property
    def dim(self) -> int:
        """How many flat coordinates it takes."""
        return math.prod(self.like.shape)

    @abc.abstractmethod
    def box(self) -> tuple[Any, Any]:
        """The range of the flat coordinates: two arrays of shape `(dim,)`."""

    @abc.abstractmethod
    def from_flat(self, y: Array) -> tuple[Array, Any]:
        """The value, which is always in the domain, and the log Jacobian."""

    @abc.abstractmethod
    def to_flat(self, value: Any) -> Any:
        """The inverse, for any leading axes. A value not in the domain is NaN or off the box."""

    @property
    def wraps(self) -> np.ndarray:
        """Which flat coordinates have two ends that are the same point."""
        return np.zeros(self.dim, bool)

    def walls(self) -> list[Wall]:
        return []

    def probes(self) -> np.ndarray | None:
        """Places that lead out to where the type runs out of values, `(2, NUM_PROBES)`.

        Along each row, the mass of a power law falls geometrically.
        """
        return None

    def holds(self, y: Array) -> Array:
        """Whether the type has a value for this point."""
        return jnp.asarray(True)


def float_info() -> Any:
    return jnp.finfo(jnp.result_type(float))


def numpy_for(*values: Any) -> Any:
    """Known values stay in NumPy, where they can be checked under jit and cost no compile."""
    return jnp if is_traced(values) else np


def refuse_masked(name: str, tree: Any) -> None:
    """JAX would drop the mask, and use the hidden entries as data."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if np.ma.is_masked(leaf):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is a NumPy masked array, whose mask JAX "
                "cannot keep. Pass `array.compressed()`, or pass `array.filled(0)` and the mask as "
                "two arrays and leave the hidden entries out with jnp.where."
            )


def as_real(name: str, value: Any) -> Any:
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
    """Bounds of the value's shape, which array bounds imply if none is given."""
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
