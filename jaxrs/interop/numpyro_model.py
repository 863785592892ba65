"""A NumPyro model as a function of one flat, unconstrained vector."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

Sites = dict[str, Array]


class FlatModel:
    """The latent sites lie end to end, in the order of their names."""

    def __init__(
        self, numpyro: Any, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> None:
        self.numpyro, self.model, self.inputs = numpyro, model, (args, kwargs)
        self.shapes, first_steps = _latent_sites(numpyro, model, args, kwargs)
        zeros = {
            name: np.zeros(shape, jnp.result_type(float)) for name, shape in self.shapes.items()
        }
        self.unravel = ravel_pytree(zeros)[1]
        # For each coordinate, the class of the first transform on its way to the support.
        self.steps = [
            first_steps[name] for name in sorted(zeros) for _ in range(math.prod(self.shapes[name]))
        ]
        self.dim = len(self.steps)
        identity = numpyro.distributions.transforms.IdentityTransform
        self.constrained = np.flatnonzero([step is not identity for step in self.steps])

    def run(self, x: Array) -> tuple[Array, Sites]:
        """The log density, and the latent and deterministic sites just as it saw them."""
        recorder = self.numpyro.handlers.trace(self.model)
        with self.numpyro.handlers.block():
            energy = self.numpyro.infer.util.potential_energy(
                recorder, *self.inputs, self.unravel(x)
            )
        return -energy, {
            name: jax.tree.map(jnp.asarray, site["value"])
            for name, site in recorder.trace.items()
            if name in self.shapes or site["type"] == "deterministic"
        }

    def unconstrain(self, starts: Any) -> Array:
        """A row of x for each row of values of the latent sites."""
        if not isinstance(starts, dict) or set(starts) != set(self.shapes):
            raise ValueError(f"starts must be a dict with the keys {sorted(self.shapes)}.")

        def one(sites: Sites) -> Array:
            free = self.numpyro.infer.util.unconstrain_fn(self.model, *self.inputs, sites)
            return ravel_pytree(free)[0]

        return jax.vmap(one)({name: jnp.asarray(rows, float) for name, rows in starts.items()})

    def box(self, room_to_square: bool) -> tuple[np.ndarray, np.ndarray]:
        """The corners within which the usual transforms neither clip nor overflow."""
        transforms, info = self.numpyro.distributions.transforms, jnp.finfo(jnp.result_type(float))
        reach = (-math.log(info.tiny) - 1) / (2 if room_to_square else 1)
        share = (-reach, -math.log(2 * info.eps))
        limits = {
            transforms.ExpTransform: (-reach, reach),
            transforms.SigmoidTransform: share,
            transforms.SoftplusTransform: (-reach, np.inf),
            transforms.StickBreakingTransform: share,
        }
        lower, upper = np.array([limits.get(step, (-np.inf, np.inf)) for step in self.steps]).T
        return lower, upper


def _latent_sites(
    numpyro: Any, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[dict[str, tuple[int, ...]], dict[str, type]]:
    """Each latent site's unconstrained shape, and the class of its first transform."""
    handlers, shapes, first_steps, ranks = numpyro.handlers, {}, {}, {}

    def stand_in(site: dict[str, Any]) -> Array | None:
        """A feasible value for a latent site, so that even an improper prior can be traced."""
        name = site["name"]
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"The plate {name!r} subsamples. Exact draws need all data.")
        if site["type"] != "sample" or site["is_observed"]:
            return None
        prior = site["fn"]
        if prior.support.is_discrete:
            raise ValueError(
                f"The latent site {name!r} is discrete. Sum it out of the model, or "
                "condition on it."
            )
        transform = numpyro.distributions.biject_to(prior.support)
        shape = prior.shape(site["kwargs"].get("sample_shape", ()))
        shapes[name], ranks[name] = transform.inverse_shape(shape), len(shape)
        first_steps[name] = _first_step(transform)
        return transform(jnp.zeros(shapes[name]))

    def run() -> None:
        filled = handlers.substitute(handlers.seed(model, 0), substitute_fn=stand_in)
        trace = handlers.trace(filled).get_trace(*args, **kwargs)
        # Inside `scan` a site is seen for one step. The trace has it for all of them.
        for name, rank in ranks.items():
            whole = jnp.shape(trace[name]["value"])
            if len(whole) > rank + 1:
                raise ValueError(f"The site {name!r} is in nested scans, which NumPyro cannot run.")
            shapes[name] = whole[: len(whole) - rank] + shapes[name]

    with handlers.block():
        jax.eval_shape(run)
    if not shapes:
        raise ValueError("The model has no latent site, so there is nothing to draw.")
    return shapes, first_steps


def _first_step(transform: Any) -> type:
    if hasattr(transform, "parts"):
        return _first_step(transform.parts[0])
    if hasattr(transform, "base_transform"):
        return _first_step(transform.base_transform)
    return type(transform)
