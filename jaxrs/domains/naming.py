"""What a flat point and the data are called in the model that a density was made from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.core.pytree import Pytree, is_traced
from jaxrs.core.target import Target
from jaxrs.domains.space import given_space
from jaxrs.runtime.closure import Closure


class Naming(Pytree):
    """It is the density's one argument, so a sampler carries it as it does a domain."""

    sites: Closure  # from the density's point to the constrained latent sites
    flaws: dict[str, Any]  # as from `holding_nan`


def given_args(target: Target) -> tuple[Any, ...]:
    """Those of the density as it was passed in."""
    space = given_space(target)
    return (space.density if space else target.code).args


def given_naming(target: Target) -> Naming | None:
    args = given_args(target)
    return args[0] if args and isinstance(args[0], Naming) else None


def holding_nan(name: str, tree: Any) -> dict[str, Any]:
    """The leaves that hold NaN, or are traced and may, with a flag for each, by their labels."""
    flags = {
        name + jax.tree_util.keystr(path): _has_nan(leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
        if isinstance(leaf, float) or getattr(getattr(leaf, "dtype", None), "kind", "") == "f"
    }
    return {label: flag for label, flag in flags.items() if is_traced(flag) or flag}


def _has_nan(leaf: Any) -> Any:
    # The host can read only its own part of an array that is spread over several processes.
    near = not is_traced(leaf) and getattr(leaf, "is_fully_addressable", True)
    return np.isnan(np.asarray(leaf)).any() if near else jnp.isnan(leaf).any()
