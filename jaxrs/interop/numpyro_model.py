"""A NumPyro model as a function of one flat, unconstrained vector and of its discrete sites."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn
from jax.flatten_util import ravel_pytree

from jaxrs.compiler import jaxprs
from jaxrs.compiler.walker import walk
from jaxrs.domains import Integer, Real

Sites = dict[str, Array]


class FlatModel:
    """The continuous latent sites lie end to end, in the order of their names.

    That vector is the point. With discrete sites, the point is a dict: the vector under "free",
    and those sites under "discrete".
    """

    def __init__(
        self, numpyro: Any, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> None:
        self.numpyro, self.model, self.inputs = numpyro, model, (args, kwargs)
        self.shapes, first_steps, self.integers = _latent_sites(numpyro, model, args, kwargs)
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

    def domain(self, lower: np.ndarray, upper: np.ndarray) -> dict[str, Any]:
        """The keywords that tell `sample` where the points lie."""
        if not self.integers:
            return {"lower": lower, "upper": upper}
        return {"domain": self.join(Real(lower, upper), self.integers)}

    def join(self, free: Any, discrete: Any) -> Any:
        if not self.integers:
            return free
        return {"discrete": discrete} | ({"free": free} if self.dim else {})

    def split(self, point: Any) -> tuple[Array, Sites]:
        if not self.integers:
            return point, {}
        return point.get("free", np.zeros(0, jnp.result_type(float))), point["discrete"]

    def run(self, point: Any) -> tuple[Array, Sites]:
        """The log density, and the latent and deterministic sites just as it saw them."""
        x, discrete = self.split(point)
        recorder = self.numpyro.handlers.trace(self._given(discrete))
        with self.numpyro.handlers.block():
            energy = self.numpyro.infer.util.potential_energy(
                recorder, *self.inputs, self.unravel(x)
            )
        for name, value in discrete.items():  # a support may depend on other sites
            energy = jnp.where(recorder.trace[name]["fn"].support(value).all(), energy, np.inf)
        return -energy, {
            name: jax.tree.map(jnp.asarray, site["value"])
            for name, site in recorder.trace.items()
            if name in self.shapes or name in discrete or site["type"] == "deterministic"
        }

    def _given(self, discrete: Sites) -> Callable[..., Any]:
        return self.numpyro.handlers.condition(self.model, discrete) if discrete else self.model

    def unconstrain(self, starts: Any) -> Any:
        """A point for each row of values of the latent sites."""
        names = sorted([*self.shapes, *self.integers])
        if not isinstance(starts, dict) or sorted(starts) != names:
            raise ValueError(f"starts must be a dict with the keys {names}.")

        def one(sites: Sites, discrete: Sites) -> Array:
            free = self.numpyro.infer.util.unconstrain_fn(
                self._given(discrete), *self.inputs, sites
            )
            return ravel_pytree(free)[0]

        sites = {name: jnp.asarray(starts[name], float) for name in self.shapes}
        discrete = {name: jnp.asarray(starts[name], int) for name in self.integers}
        return self.join(jax.vmap(one)(sites, discrete), discrete)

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
        ends = [limits.get(step, (-np.inf, np.inf)) for step in self.steps]
        lower, upper = np.reshape(ends, (-1, 2)).T
        return lower, upper


def _latent_sites(
    numpyro: Any, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[dict[str, tuple[int, ...]], dict[str, type], dict[str, Integer]]:
    """Each continuous site's unconstrained shape and first transform, and each discrete domain."""
    handlers, shapes, first_steps, ranks = numpyro.handlers, {}, {}, {}
    discrete: dict[str, tuple[int, ...]] = {}

    def stand_in(site: dict[str, Any], zero: Array) -> Array | None:
        """A feasible value for a latent site, so that even an improper prior can be traced."""
        name = site["name"]
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"The plate {name!r} subsamples. Exact draws need all data.")
        if site["type"] != "sample" or site["is_observed"]:
            return None
        prior = site["fn"]
        shape = prior.shape(site["kwargs"].get("sample_shape", ()))
        if prior.support.is_discrete:
            discrete[name], least = shape, _ends(numpyro, name, prior.support)[0]
            return jnp.full(shape, least + zero, int)
        transform = numpyro.distributions.biject_to(prior.support)
        shapes[name], ranks[name] = transform.inverse_shape(shape), len(shape)
        first_steps[name] = _first_step(transform)
        return transform(jnp.full(shapes[name], zero))

    def run(zero: Array) -> list[Any]:
        """The discrete sites' bounds. Whatever a latent site affects depends on `zero`."""
        fill = functools.partial(stand_in, zero=zero)
        filled = handlers.substitute(handlers.seed(model, 0), substitute_fn=fill)
        trace = handlers.trace(filled).get_trace(*args, **kwargs)
        # Inside `scan` a site is seen for one step. The trace has it for all of them.
        for name, rank in ranks.items():
            whole = jnp.shape(trace[name]["value"])
            if len(whole) > rank + 1:
                raise ValueError(f"The site {name!r} is in nested scans, which NumPyro cannot run.")
            shapes[name] = whole[: len(whole) - rank] + shapes[name]
        discrete.update({name: jnp.shape(trace[name]["value"]) for name in discrete})
        return [end for name in discrete for end in _ends(numpyro, name, trace[name]["fn"].support)]

    with handlers.block():
        program = jax.make_jaxpr(run)(np.zeros((), jnp.result_type(float)))
    if not shapes and not discrete:
        raise ValueError("The model has no latent site, so there is nothing to draw.")
    ends = iter(_fixed_outputs(program))
    integers = {name: Integer(next(ends), next(ends), shape) for name, shape in discrete.items()}
    return shapes, first_steps, integers


def _ends(numpyro: Any, name: str, support: Any) -> tuple[Any, Any]:
    """The least and greatest values of a discrete site."""
    support = getattr(support, "base_constraint", support)
    if isinstance(support, type(numpyro.distributions.constraints.boolean)):
        return 0, 1
    if support.event_dim or not hasattr(support, "lower_bound"):
        raise ValueError(
            f"The latent site {name!r} is discrete, and its support is no range of integers. Write "
            "it as a chain of scalar sites, sum it out, or condition on it."
        )
    return support.lower_bound, getattr(support, "upper_bound", np.inf)


def _fixed_outputs(program: Any) -> list[Any]:
    """The outputs that do not depend on the program's one input, and None for those that do."""
    jaxpr, constants = jaxprs.opened(program)

    def spread(eqn: JaxprEqn, varies: list[bool]) -> list[bool]:
        return [any(varies)] * len(eqn.outvars)

    inputs = [False] * len(constants) + [True]
    varies = walk(jaxpr, inputs, spread, lift=lambda _: False, enters=lambda *_: False)
    fixed = [atom for atom, flag in zip(jaxpr.outvars, varies, strict=True) if not flag]
    values = iter(jaxprs.run(jaxprs.pruned(jaxpr, fixed), *constants, None))
    return [None if flag else next(values) for flag in varies]


def _first_step(transform: Any) -> type:
    if hasattr(transform, "parts"):
        return _first_step(transform.parts[0])
    if hasattr(transform, "base_transform"):
        return _first_step(transform.base_transform)
    return type(transform)
