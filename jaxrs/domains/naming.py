"""Names for a density's parameters and data, taken from the model that it was made from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.core.pytree import Pytree, is_traced
from jaxrs.core.target import Target
from jaxrs.domains.space import given_space
from jaxrs.runtime.closure import Closure


class Naming(Pytree):
    """The names of a NumPyro model's sites and data, for use in messages.

    It is the density's only extra argument, so a sampler carries it as it carries a domain.
    """

    sites: Closure  # maps the density's point to the constrained latent sites
    flaws: dict[str, Any]  # the data that may hold NaN, as `nan_flags` returns them


def given_args(target: Target) -> tuple[Any, ...]:
    """Return the `args` of the density as it was passed in, before any domain was applied."""
    space = given_space(target)
    return (space.density if space else target.code).args


def given_naming(target: Target) -> Naming | None:
    args = given_args(target)
    return args[0] if args and isinstance(args[0], Naming) else None


def nan_flags(name: str, tree: Any) -> dict[str, Any]:
    """Map the label of each float leaf that holds NaN, or is traced, to whether it holds NaN.

    A label is `name` followed by the leaf's path.
    """
    flags = {
        name + jax.tree_util.keystr(path): _has_nan(leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
        if isinstance(leaf, float) or getattr(getattr(leaf, "dtype", None), "kind", "") == "f"
    }
    return {label: flag for label, flag in flags.items() if is_traced(flag) or flag}


def _has_nan(leaf: Any) -> Any:
    # The host can read only its own part of an array that is spread over several processes.
    readable = not is_traced(leaf) and getattr(leaf, "is_fully_addressable", True)
    return np.isnan(np.asarray(leaf)).any() if readable else jnp.isnan(leaf).any()
