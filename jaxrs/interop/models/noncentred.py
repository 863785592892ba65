"""Non-centred forms for sites whose scale depends on other sites.

If the data allow such a scale to be near zero, the posterior is a funnel. The funnel disappears if
the site is written as location + scale * z, where the distribution of z does not depend on them.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist

from jaxrs.interop.models import supports

_LOCATION_SCALE = (
    dist.Cauchy,
    dist.Gumbel,
    dist.Laplace,
    dist.Logistic,
    dist.Normal,
    dist.SoftLaplace,
    dist.StudentT,
)
_CORRELATED = dist.GaussianRandomWalk, dist.MultivariateNormal


def _base_of(fn: Any) -> tuple[Any, list[Any]]:
    """Return the unwrapped base distribution of `fn`, and the transforms from that to `fn`."""
    if isinstance(fn := supports.unwrapped(fn), dist.TransformedDistribution):
        base, transforms = _base_of(fn.base_dist)
        return base, [*transforms, *fn.transforms]
    return fn, []


def has_form(fn: Any) -> bool:
    """Return whether `NonCentred` supports this distribution."""
    known = type(_base_of(fn)[0]) in (*_LOCATION_SCALE, *_CORRELATED)
    return known and not any(supports.masks(fn))


def spread_of(fn: Any) -> list[Any]:
    """Return a distribution's parameters other than its location."""
    locations = [getattr(law, "loc", None) for law in (supports.unwrapped(fn), _base_of(fn)[0])]
    return [x for x in jax.tree.leaves(fn) if not any(x is location for location in locations)]


class NonCentred:
    """The bijector from the standardised variable z to a value of the distribution `fn`."""

    def __init__(self, fn: Any) -> None:
        self._base, self._transforms = _base_of(fn)

    def __call__(self, z: Array) -> Array:
        base = self._base
        if isinstance(base, dist.GaussianRandomWalk):
            x = jnp.expand_dims(base.scale, -1) * jnp.cumsum(z, -1)
        elif isinstance(base, dist.MultivariateNormal):
            x = base.loc + jnp.einsum("...ij,...j", base.scale_tril, z, precision="highest")
        else:
            x = base.loc + base.scale * z
        for transform in self._transforms:
            x = transform(x)
        return x

    def inv(self, x: Array) -> Array:
        base = self._base
        for transform in reversed(self._transforms):
            x = transform.inv(x)
        if isinstance(base, dist.GaussianRandomWalk):
            return jnp.diff(x, prepend=0.0) / jnp.expand_dims(base.scale, -1)
        if isinstance(base, dist.MultivariateNormal):
            return jnp.linalg.solve(base.scale_tril, (x - base.loc)[..., None])[..., 0]
        return (x - base.loc) / base.scale

    def log_prob(self, z: Array) -> Array:
        """Return the log density of each entry of z.

        It is computed from z directly, because the site's value loses z to rounding when the scale
        is small.
        """
        if isinstance(self._base, _CORRELATED):
            return dist.Normal().log_prob(z)
        shape = {"df": self._base.df} if isinstance(self._base, dist.StudentT) else {}
        return type(self._base)(loc=0.0, scale=1.0, **shape).log_prob(z)
