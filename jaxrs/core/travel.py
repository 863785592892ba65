"""How a sampler is copied and pickled.

The sampler holds its density as traced code. A copy can share that code, but a pickle cannot store
it, so a pickled sampler is replaced by a placeholder that raises an error when it is used.
"""

import copy
import copyreg
from typing import Any, NoReturn

import jax

from jaxrs.core.method import Sampler


class LeftBehindError(ValueError, AttributeError):
    """A pickled sampler was used. It is also an AttributeError, so that `hasattr` works."""


@jax.tree_util.register_static
class LeftBehind:
    """The placeholder for a sampler that was pickled."""

    def refuse(self) -> NoReturn:
        raise LeftBehindError(
            "This sampler did not survive pickling, because it holds traced code. Write it with "
            "jaxrs.save(path, sampler) where it was made, and read it with jaxrs.load."
        )

    def __getattr__(self, name: str) -> NoReturn:
        self.refuse()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LeftBehind)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "<a sampler that pickling left behind; use jaxrs.save>"


def copied(tree: Any, memo: dict[int, Any]) -> Any:
    """Return a deep copy of a pytree's arrays, which shares the traced code."""
    return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), tree)


class _Parcel:
    """A wrapper that lets `copy` and `pickle` treat a sampler differently.

    Both use the reducer that is registered below, which wraps the sampler in this class. A deep
    copy of the wrapper copies the sampler, and a pickle of it holds a `LeftBehind`.
    """

    def __init__(self, sampler: Any) -> None:
        self.sampler = sampler

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Parcel":
        return _Parcel(copied(self.sampler, memo))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel, (LeftBehind(),)


def _unpacked(parcel: _Parcel) -> Any:
    return parcel.sampler


copyreg.pickle(Sampler, lambda sampler: (_unpacked, (_Parcel(sampler),)))
