"""Wrap a `jaxrs.Distribution` as a NumPyro distribution."""

import functools
from typing import Any

from jax import Array

from jaxrs.core.pytree import without_gradient
from jaxrs.distribution import Distribution
from jaxrs.extras import require


def as_numpyro(distribution: Distribution) -> Any:
    """Wrap a `jaxrs.Distribution` as a NumPyro distribution, for an observed or a latent site.

    Its support is given by the distribution's bounds. A traced bound is assumed to be finite, so
    omit the bound on a side that is unbounded. If the distribution was built under `vmap`, the
    mapped axes become the `batch_shape`.

    Args:
        distribution: a `jaxrs.Distribution`. Build it inside the model if its `args` depend on
            other sites.
    """
    if not isinstance(distribution, Distribution):
        raise TypeError(
            f"as_numpyro takes a jaxrs.Distribution, not {type(distribution).__name__}. Wrap the "
            "log density in one first."
        )
    return _adapter()(distribution)


@functools.cache
def _adapter() -> type:
    """Define the adapter class on first use, so that NumPyro is imported only when it is needed."""
    numpyro = require("numpyro.distributions", "as_numpyro")
    constraints = numpyro.constraints

    class FromDensity(numpyro.Distribution):  # type: ignore[name-defined]
        pytree_data_fields = ("distribution",)

        def __init__(self, distribution: Distribution) -> None:
            self.distribution = distribution
            super().__init__(distribution._law.batch_shape)

        @constraints.dependent_property(event_dim=0)
        def support(self) -> Any:
            law = self.distribution._law
            below, above = self.distribution._closed
            if law.line.is_integer:
                if below and not above:
                    return constraints.integer_greater_than(law.part.lower)
                return constraints.integer_interval(*law.part._ends())
            if below and above:
                return constraints.interval(law.part.lower, law.part.upper)
            if below:
                return constraints.greater_than_eq(law.part.lower)
            return constraints.less_than_eq(law.part.upper) if above else constraints.real

        @property
        def has_rsample(self) -> bool:
            return not self.distribution._law.line.is_integer

        def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
            law = self.distribution if self.has_rsample else without_gradient(self.distribution)
            return law.sample(key, sample_shape)

        def log_prob(self, value: Any) -> Array:
            return self.distribution.log_prob(value)

        def cdf(self, value: Any) -> Array:
            return self.distribution.cdf(value)

        def log_cdf(self, value: Any) -> Array:
            return self.distribution.log_cdf(value)

        @property
        def mean(self) -> Array:
            return self.distribution.mean

        @property
        def variance(self) -> Array:
            return self.distribution.variance

        def icdf(self, q: Any) -> Array:
            return self.distribution.icdf(q)

    return FromDensity
