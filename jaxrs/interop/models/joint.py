"""The joint log density of a model's sites, as one term for each site."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from jaxrs.core.arrays import masked
from jaxrs.core.pytree import is_traced, without_gradient
from jaxrs.derivatives.rule import nan_derivative_where
from jaxrs.domains.base import float_info
from jaxrs.domains.integer import blank
from jaxrs.interop.models import supports
from jaxrs.interop.models.noncentred import NonCentred
from jaxrs.interop.models.running import Call, Record, in_step_order
from jaxrs.interop.models.sites import Latent

Sites = dict[str, Array]


class Joint(NamedTuple):
    """A model as a function of its latent sites' inputs.

    An input is a discrete value or an unconstrained continuous one, with the shape `Latent.shape`.
    """

    call: Call
    latents: dict[str, Latent]

    def run(self, inputs: Sites, drawn: tuple[str, ...] = (), key: Any = None) -> Record:
        """Run the model at these inputs.

        A site in `drawn` is drawn from its prior with `key`. Any other site that has no input gets
        an arbitrary value in its support.

        A continuous site's side result is its log Jacobian, or the log density of its input if it
        is non-centred. A drawn site's is the log probability of its draw.
        """

        def fill(message: dict[str, Any], step: Any) -> tuple[Array, Any]:
            site, fn = self.latents[message["name"]], message["fn"]
            if site.name in drawn:
                value = without_gradient(fn.sample(message["kwargs"]["rng_key"]))
                # The score misses a boundary of the support that moves, so the derivative is then
                # NaN.
                return value, nan_derivative_where(
                    fn.log_prob(value), is_traced(fn.support) and not site.discrete
                )
            x = input_of(site, inputs)
            if site.stacked:
                x = (in_step_order(site.scan, x) if _in_trace_order(site) else x)[step]
            if site.discrete:
                least = supports.ends(site.name, fn)[0]
                may_lack = site.kept is not None or site.name not in inputs
                return jnp.where(x == blank(), least, x).astype(int) if may_lack else x, None
            # Keep the norm from underflowing. The mass that is this near 0 is negligible.
            if site.direction:
                x = jnp.where(abs(x) < least_root(), least_root(), x)
            value = (transform := _bijection(site, fn))(x)
            if site.non_centred:
                return value, transform.log_prob(x)
            return value, transform.log_abs_det_jacobian(x, value)

        return self.call.run(fill, key)

    def values_at(self, inputs: Sites) -> Sites:
        """Return the constrained values of the sites in `inputs`."""
        trace = self.run(inputs).trace
        return {name: trace[name]["value"] for name in inputs}

    def inputs_at(self, values: Sites) -> Sites:
        """Return the inputs at which the sites in `values` take those constrained values."""

        def fill(message: dict[str, Any], step: Any) -> tuple[Array, Any]:
            site, fn = self.latents[message["name"]], message["fn"]
            if site.name not in values:
                return supports.support_of(fn).feasible_like(jnp.zeros(fn.shape(), int)), None
            value = jnp.asarray(values[site.name], int if site.discrete else float)
            value = in_step_order(site.scan, value)[step] if site.stacked else value
            if site.discrete:
                return value, value
            if site.angle:
                value = jnp.remainder(value + math.pi, 2 * math.pi) - math.pi
            return value, _bijection(site, fn).inv(value)

        record = self.call.run(fill)
        found = {}
        for name in values:
            site, x = self.latents[name], record.side_result(name)
            found[name] = x if _in_trace_order(site) else in_step_order(site.scan, x)
        return found

    def terms(self, inputs: Sites) -> tuple[Sites, Record]:
        """Return each sample site's term in the log density of the inputs, and the run's record.

        The terms include log Jacobians, and are not summed over their batch axes.
        """
        record = self.run(inputs)
        terms = dict(record.log_probs)
        for name, site in self.latents.items():
            fn = record.trace[name]["fn"]
            value = record.trace[name]["value"]
            if site.non_centred:
                batch = jnp.shape(terms[name])
                terms[name] = record.side_result(name).reshape(*batch, -1).sum(-1)
                continue
            if site.discrete:  # The value may be outside a support that depends on other sites.
                own = masked(supports.support_of(fn)(value), 0.0)
            else:
                # Inside its support, a prior can be infinite only through overflow.
                terms[name] = jnp.where(terms[name] == np.inf, np.nan, terms[name])
                if site.first_step is supports.IDENTITY and not site.masked:
                    continue
                own = record.side_result(name)
            if site.masked:
                hidden = _log_hidden(site, fn, value, own, inputs)
                counted = supports.counted(fn, site.entries) if site.kept is None else site.kept
                own = jnp.where(counted, own, hidden)
            batch = site.entries[: jnp.ndim(value) - fn.event_dim]
            terms[name] += jnp.broadcast_to(own, site.entries).reshape(*batch, -1).sum(-1)
        return terms, record

    def leans_on_masked(self, inputs: Sites, key: Array) -> Array:
        """Return whether any log probability changes when the masked entries take random values."""
        sites = [s for s in self.latents.values() if s.masked and not s.imputes]
        if not sites:
            return jnp.asarray(False)
        before, moved = self.run(inputs), dict(inputs)
        for site, own in zip(sites, jax.random.split(key, len(sites)), strict=True):
            fn = before.trace[site.name]["fn"]
            noise = 3 * jax.random.normal(own, site.shape)
            if site.discrete:
                least, most = supports.ends(site.name, fn)
                noise = jnp.minimum(least + abs(noise), most).astype(int)
            room = (None,) * (len(site.shape) - len(site.entries))
            counted = supports.counted(fn, site.entries)[..., *room]
            moved[site.name] = jnp.where(counted, input_of(site, inputs), noise)
        after = self.run(moved).log_probs
        return jnp.stack([differ(x, after[name]) for name, x in before.log_probs.items()]).any()


def _bijection(site: Latent, fn: Any) -> Any:
    if site.non_centred:
        return NonCentred(fn)
    support = constraints.circular if site.angle else supports.support_of(fn)
    return supports.bijection(site.name, support)


def input_of(site: Latent, inputs: Sites) -> Array:
    """Return a site's input, or else a placeholder that `Joint.run` maps into its support."""
    if site.name in inputs:
        return inputs[site.name]
    return jnp.full(site.shape, blank(), int) if site.discrete else jnp.zeros(site.shape)


def least_root() -> float:
    """Return a threshold below which the square of a number may underflow."""
    return 2 * math.sqrt(float_info().tiny)


def differ(one: Array, other: Array) -> Array:
    """Return whether two arrays of log densities differ anywhere by more than rounding explains."""
    return (abs(one - other) > 0.01 + 1e-4 * jnp.minimum(abs(one), abs(other))).any()


def _in_trace_order(site: Latent) -> bool:
    """Return whether a site's input is in the trace's order, and not in that of the scan's steps.

    NumPyro orders the unconstrained inputs of a reversed scan by step.
    """
    return site.discrete or site.masked


def _log_hidden(site: Latent, fn: Any, value: Array, inside: Array, inputs: Sites) -> Any:
    """Return the log density of the entries that a mask hides.

    It is normalised, so the evidence is unchanged. If the mask is known, those entries are not
    sampled: a continuous one is dropped, and a discrete one has all its mass on its lower bound.
    Otherwise they are standard normal, or geometric with ratio 1/2 and truncated to the support.
    For a discrete site, `inside` is 0 within the support and -inf outside it.
    """
    if not site.discrete:
        if site.kept is not None:
            return 0
        return (
            jax.scipy.stats.norm.logpdf(input_of(site, inputs)).reshape(*site.entries, -1).sum(-1)
        )
    least, most = supports.ends(site.name, fn)
    if site.kept is not None:
        return masked(value == least, 0)
    geometric = -math.log(2) * (value - least + 1.0) - jnp.log1p(-jnp.exp2(least - most - 1.0))
    return inside + geometric
