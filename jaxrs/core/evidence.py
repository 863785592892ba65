"""A running estimate of the density's integral: the mean of f/g over all proposals."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxrs.core.pytree import Pytree


class Evidence(Pytree):
    """Running moments of the ratios f/g, which are scaled by `exp(-log_unit)` to stay in range."""

    log_unit: Array  # the log of the unit in which the ratios are measured
    count: Array  # the number of ratios, as a float
    mean: Array
    squares: Array  # the sum of squared deviations from the mean

    @classmethod
    def empty(cls, dtype: DTypeLike) -> "Evidence":
        zero: Any = np.zeros((), dtype)
        return cls(log_unit=zero, count=zero, mean=zero, squares=zero)

    @classmethod
    def of(cls, ratio: Array, log_unit: Array, used: Array | None = None) -> "Evidence":
        """Summarise the first `used` ratios, or all of them. Any unused ratio must be 0."""
        count = jnp.asarray(ratio.size if used is None else used, ratio.dtype)
        mean = ratio.sum() / count
        squares = (ratio - mean) ** 2
        squares = squares if used is None else jnp.where(jnp.arange(len(ratio)) < used, squares, 0)
        return cls(log_unit=log_unit, count=count, mean=mean, squares=squares.sum())

    def merge(self, block: "Evidence") -> "Evidence":
        """Pool two estimates. The mean is updated by a difference, which is accurate in float32."""
        old_unit = jnp.where(self.count > 0, self.log_unit, block.log_unit)
        new_unit = jnp.where(block.count > 0, block.log_unit, old_unit)
        log_unit = jnp.maximum(old_unit, new_unit)
        old, new = jnp.exp(old_unit - log_unit), jnp.exp(new_unit - log_unit)
        count = self.count + block.count
        share = block.count / jnp.maximum(count, 1)
        shift = block.mean * new - self.mean * old
        return Evidence(
            log_unit=log_unit,
            count=count,
            mean=self.mean * old + shift * share,
            squares=self.squares * old**2 + block.squares * new**2 + shift**2 * self.count * share,
        )

    def estimate(self) -> tuple[Array, Array]:
        """Return the log evidence and its standard error, which are NaN if there are no ratios."""
        log_evidence = jnp.where(self.count > 0, self.log_unit + jnp.log(self.mean), jnp.nan)
        # A short run may have seen none of the rare ratios near 0, so allow for one of them.
        sampling = jnp.sqrt(self.squares + self.mean**2) / (self.count * self.mean)
        rounding = jnp.finfo(self.mean.dtype).eps * (16 + jnp.abs(log_evidence))
        return log_evidence, jnp.hypot(sampling, rounding)
