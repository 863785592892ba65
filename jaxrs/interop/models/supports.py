"""Read the supports, bijectors and masks of NumPyro's distributions."""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions
from numpyro.distributions import constraints, transforms

from jaxrs.domains import Simplex

IDENTITY = transforms.IdentityTransform
_WRAPPERS = (
    distributions.ExpandedDistribution,
    distributions.Independent,
    distributions.MaskedDistribution,
)


class Sticks(transforms.StickBreakingTransform):
    """NumPyro's stick-breaking transform, computed with the arithmetic of `Simplex`.

    NumPyro computes the Jacobian from clipped weights, which makes the density flat in the far
    tails.
    """

    def __call__(self, x: Array) -> Array:
        weights = self._broken(x)[0]
        return weights / weights.sum(-1, keepdims=True)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return self._broken(x)[1]

    def _broken(self, x: Array) -> tuple[Array, Array]:
        """Return the weights and the log Jacobian."""
        count = x.shape[-1]
        odds = x - np.log(np.arange(count, 0, -1)).astype(x.dtype)
        return jnp.vectorize(Simplex(count + 1).from_flat, signature="(m)->(n),()")(odds)


def support_of(fn: Any) -> Any:
    """Return the support of one entry of a distribution, without `independent` wrappers.

    An entry is a scalar, or an array that is constrained jointly, such as a simplex.
    """
    support = fn.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def bijection(name: str, support: Any) -> Any:
    """Return the bijector from unconstrained values onto the continuous support of a site."""
    try:
        found = distributions.biject_to(support)
    except NotImplementedError:
        raise ValueError(
            f"NumPyro has no map onto the support of the latent site {name!r}, which is {support}. "
            "Reparameterise the site; for a direction, use ProjectedNormalReparam."
        ) from None
    return Sticks() if isinstance(found, transforms.StickBreakingTransform) else found


def check_transformed(name: str, fn: Any) -> None:
    """Reject a transformed distribution whose stated support has more dimensions than its base."""
    if not isinstance(fn := unwrapped(fn), distributions.TransformedDistribution):
        return
    laws = fn.base_dist, fn
    base, own = (bijection(name, support_of(law)).inverse_shape(law.shape()) for law in laws)
    if math.prod(base) < math.prod(own):
        raise ValueError(
            f"The latent site {name!r} lies on a surface, but NumPyro gives its support as "
            f"{fn.support}. Sample its {type(unwrapped(fn.base_dist)).__name__} as a site of its "
            "own, and make the transformed value a numpyro.deterministic."
        )


def first_step(transform: Any) -> type:
    """Return the type of the first elementary transform that a composite transform applies."""
    if hasattr(transform, "parts"):
        return first_step(transform.parts[0])
    if hasattr(transform, "base_transform"):
        return first_step(transform.base_transform)
    return type(transform)


def ends(name: str, fn: Any) -> tuple[Any, Any]:
    """Return the inclusive lower and upper bounds of the support of a discrete site."""
    support = support_of(fn)
    if isinstance(support, type(constraints.boolean)):
        return 0, 1
    if support.event_dim or not hasattr(support, "lower_bound"):
        raise ValueError(
            f"The latent site {name!r} is discrete, and its support is no range of integers. Write "
            "it as a chain of scalar sites, sum it out, or condition on it."
        )
    return support.lower_bound, getattr(support, "upper_bound", np.inf)


def unwrapped(fn: Any) -> Any:
    return unwrapped(fn.base_dist) if isinstance(fn, _WRAPPERS) else fn


def masks(fn: Any) -> Iterator[tuple[Any, int]]:
    """Yield each mask on a distribution, a bool or an array, with the event rank at its level."""
    while isinstance(fn, _WRAPPERS):
        if isinstance(fn, distributions.MaskedDistribution):
            yield fn._mask, fn.event_dim
        fn = fn.base_dist


def counted(fn: Any, entries: tuple[int, ...]) -> Array:
    """Return a boolean array of shape `entries`, which is true where no mask hides the entry."""
    found = jnp.ones(entries, bool)
    for mask, events in masks(fn):
        found &= jnp.asarray(mask)[..., *[None] * (events - support_of(fn).event_dim)]
    return found
