"""What a flat point and the data are called in the model that a density was made from."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxrs.core.closure import Closure
from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.domains.base import numpy_for
from jaxrs.domains.space import given_space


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
    """Whether each real leaf holds NaN, under the label that the user knows it by."""
    return {
        name + jax.tree_util.keystr(path): numpy_for(leaf).asarray(leaf != leaf).any()
        for path, leaf in jax.tree.leaves_with_path(tree)
        if isinstance(leaf, float) or _is_real(getattr(leaf, "dtype", None))
    }


def _is_real(dtype: Any) -> bool:
    try:
        return dtype is not None and jnp.issubdtype(dtype, jnp.floating)
    except TypeError:  # a type of another library's, such as a pandas category
        return False
