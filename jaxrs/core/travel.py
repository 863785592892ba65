"""What becomes of a sampler that is copied or pickled.

It holds its density as traced code, which a copy can share and a pickle cannot hold.
"""

import copy
import copyreg
from typing import Any, NoReturn

import jax

from jaxrs.core.method import Sampler


class LeftBehindError(ValueError, AttributeError):
    """An AttributeError too, so that `hasattr` can look at a sampler that is not there."""


@jax.tree_util.register_static
class LeftBehind:
    """In place of a sampler that was pickled."""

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
    """A deep copy of the arrays, which shares the code."""
    return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), tree)


class _Parcel:
    """`copy` and `pickle` both reduce a sampler to this, and only then part ways."""

    def __init__(self, sampler: Any) -> None:
        self.sampler = sampler

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Parcel":
        return _Parcel(copied(self.sampler, memo))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel, (LeftBehind(),)


def _unpacked(parcel: _Parcel) -> Any:
    return parcel.sampler


copyreg.pickle(Sampler, lambda sampler: (_unpacked, (_Parcel(sampler),)))
