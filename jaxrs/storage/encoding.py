"""Turn a tree of the library's own objects into JSON and arrays, and back. Nothing is pickled."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrs.methods.ers.paper  # noqa: F401 (so that its classes can be found by name)
from jaxrs.core.method import Method
from jaxrs.core.pytree import Pytree

_SEQUENCES = {"list": list, "tuple": tuple}


class UnknownTypeError(TypeError):
    """A value that the format cannot hold."""


def name_of(kind: type) -> str:
    """These names are part of the format: a class that moves needs a migration."""
    return f"{kind.__module__}.{kind.__name__}"


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The JSON form of `value`. Its arrays are added to `arrays`."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if not jnp.issubdtype(value.dtype, jnp.number) and value.dtype != bool:
            raise UnknownTypeError(f"an array of {value.dtype}")
        name = f"array_{len(arrays)}"
        arrays[name] = np.asarray(value)
        return {"array": name}
    if type(value) in _SEQUENCES.values():
        return {type(value).__name__: [encode(item, arrays) for item in value]}
    if type(value) is dict:
        return {"dict": [encode([*pair], arrays)["list"] for pair in value.items()]}
    if name_of(type(value)) not in _classes():
        raise UnknownTypeError(type(value).__name__)
    fields = settings(value) if isinstance(value, Method) else vars(value)
    return {"class": name_of(type(value)), "fields": encode(fields, arrays)}


def settings(method: Method) -> dict[str, Any]:
    """A method's fields as plain values, with a marker in place of each function."""

    def plain(value: Any) -> Any:
        if callable(value):
            return "function"
        return value.item() if isinstance(value, np.generic) else value

    return {field.name: plain(getattr(method, field.name)) for field in dataclasses.fields(method)}


def decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(node, dict):
        return node
    if "class" in node:
        return _classes()[node["class"]](**decode(node["fields"], arrays))
    ((kind, content),) = node.items()
    if kind == "array":
        return jnp.asarray(arrays[content])
    if kind == "dict":
        return {decode(key, arrays): decode(item, arrays) for key, item in content}
    return _SEQUENCES[kind](decode(item, arrays) for item in content)


def _classes() -> dict[str, type]:
    """The only classes that a file can name."""
    found: list[type] = [Pytree, Method]
    for kind in found:
        found.extend(kind.__subclasses__())
    return {name_of(kind): kind for kind in found if kind.__module__.startswith("jaxrs.")}
