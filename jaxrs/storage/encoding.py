"""Convert a tree of plain containers and arrays to JSON and named arrays, and back.

Nothing is pickled. `docs/saving.md` describes the JSON form.
"""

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
    """A value has a type that the file format cannot store."""


def encode(value: Any, arrays: dict[str, np.ndarray], prefix: str) -> Any:
    """Return the JSON form of `value`, and add its arrays to `arrays` under `prefix`."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if not jnp.issubdtype(value.dtype, jnp.number) and value.dtype != bool:
            raise UnknownTypeError(f"an array of {value.dtype}")
        name, array = f"{prefix}.{len(arrays)}", np.asarray(value)
        if array.dtype.isbuiltin == 1:
            arrays[name] = array
            return {"array": name}
        # NumPy's file format lacks bfloat16 and similar dtypes, so their bits are stored.
        arrays[name] = array.view(f"u{array.itemsize}")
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
    """Call `encode`, but return None and add no arrays if the value cannot be stored."""
    own: dict[str, np.ndarray] = {}
    try:
        node = encode(value, own, prefix)
    except UnknownTypeError:
        return None
    arrays.update(own)
    return node


def decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Rebuild a value from its JSON form and the file's arrays. This inverts `encode`."""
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
