"""Turn a tree of plain containers and arrays into JSON and arrays, and back. Nothing is pickled."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.domains import Integer, Ordered, Periodic, Real, Simplex
from jaxrs.domains.periodic import Unconstrained

_SEQUENCES = {"list": list, "tuple": tuple}
_DOMAINS = {
    "Real": Real,
    "Integer": Integer,
    "Simplex": Simplex,
    "Ordered": Ordered,
    "Periodic": Periodic,
    "Unconstrained": Unconstrained,
}


class UnknownTypeError(TypeError):
    """A value that the format cannot hold."""


def encode(value: Any, arrays: dict[str, np.ndarray], prefix: str) -> Any:
    """The JSON form of `value`. Its arrays are added to `arrays`."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if not jnp.issubdtype(value.dtype, jnp.number) and value.dtype != bool:
            raise UnknownTypeError(f"an array of {value.dtype}")
        name, array = f"{prefix}.{len(arrays)}", np.asarray(value)
        if array.dtype.isbuiltin == 1:
            arrays[name] = array
            return {"array": name}
        arrays[name] = array.view(f"u{array.itemsize}")  # NumPy's format lacks bfloat16 and its kin
        return {"bits": [name, array.dtype.name]}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in _SEQUENCES.values():
        return {type(value).__name__: [encode(item, arrays, prefix) for item in value]}
    if type(value) is dict:
        return {"dict": [encode([*pair], arrays, prefix)["list"] for pair in value.items()]}
    for name, kind in _DOMAINS.items():
        if isinstance(value, kind):
            return {name: encode(vars(value), arrays, prefix)}
    raise UnknownTypeError(type(value).__name__)


def encode_if_known(value: Any, arrays: dict[str, np.ndarray], prefix: str) -> Any:
    """`encode`, or None and no arrays for a value that the format cannot hold."""
    own: dict[str, np.ndarray] = {}
    try:
        node = encode(value, own, prefix)
    except UnknownTypeError:
        return None
    arrays.update(own)
    return node


def decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind == "array":
        return arrays[content]
    if kind == "bits":
        return arrays[content[0]].view(jnp.dtype(content[1]))
    if kind == "dict":
        return {decode(key, arrays): decode(item, arrays) for key, item in content}
    if kind in _DOMAINS:
        return _DOMAINS[kind](**decode(content, arrays))
    return _SEQUENCES[kind](decode(item, arrays) for item in content)
