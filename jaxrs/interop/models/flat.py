"""A NumPyro model as a function of one flat, unconstrained vector and of its discrete sites."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import transforms

from jaxrs.api import arguments
from jaxrs.core.pytree import is_traced
from jaxrs.domains import Integer, Real
from jaxrs.domains.integer import blank
from jaxrs.domains.periodic import Unconstrained
from jaxrs.interop.models import supports
from jaxrs.interop.models.advice import lines_of
from jaxrs.interop.models.enumeration import LeftOut
from jaxrs.interop.models.joint import Joint, Sites, least_root
from jaxrs.interop.models.running import Call
from jaxrs.interop.models.sites import SMALL_DIM, Latent, latent_sites

_TRIALS = 32  # of whether sites that were left out are tied to the rest


class FlatModel:
    """The continuous latent sites lie end to end, in the order of their names.

    That vector is the point. With discrete sites, the point is a dict: the vector under "free",
    and those sites under "discrete". Enumerated sites and masked entries are in neither.
    """

    def __init__(self, joint: Joint, left_out: LeftOut, without: Iterable[str] = ()) -> None:
        self.joint, self.left_out, gone = joint, left_out, {*left_out.names, *without}
        sites = [site for name, site in sorted(joint.latents.items()) if name not in gone]
        self._sites = sites = [site for site in sites if site.size]
        self.names, self.size = [site.name for site in sites], sum(site.size for site in sites)
        self.free = [site for site in sites if not site.discrete]
        self.integers = {site.name: _integers(site) for site in sites if site.discrete}
        self.owners = [site for site in self.free for _ in range(site.size)]
        # There must be something to draw, and whatever is drawn afterwards needs a real to seed it.
        self.idle = not self.free and bool(self.left_out.names or not self.integers)
        self.dim = len(self.owners) + self.idle
        self.constrained = np.flatnonzero(
            [site.first_step is not supports.IDENTITY for site in self.owners]
        )

    @classmethod
    def of(cls, call: Call, ignore_marks: bool = False, flat_masks: bool = False) -> "FlatModel":
        joint = Joint(call, latent_sites(call, flat_masks))
        return cls(joint, LeftOut(joint, ignore_marks))

    def without(self, names: Iterable[str]) -> "FlatModel":
        """Its points lack these sites, so its own `log_density` means nothing."""
        return FlatModel(self.joint, self.left_out, names)

    @property
    def _limit(self) -> int:
        return SMALL_DIM if self.integers else arguments.MAX_DIM

    @property
    def fits(self) -> bool:
        return self.size <= self._limit

    def check_dimension(self) -> None:
        if not self.fits:
            sizes = {f"the site {site.name!r}": site.size for site in self._sites}
            site, text = self._advice(sorted(self._sites, key=lambda site: -site.size))
            arguments.check_dimension("the model", sizes, text + lines_of([site]), self._limit)

    def _advice(self, sites: list[Latent]) -> tuple[Latent, str]:
        """The site to change, and how. They come largest first."""
        if tied := [site for site in sites if site.name in self.left_out.tied]:
            return tied[0], (
                f"{tied[0].name!r} cannot be summed out. It needs a few values that are known in "
                "advance and a plate for each axis, and may be read only within those plates and "
                "its own scan."
            )
        if many := [site for site in sites if site.discrete and site.size > 1]:
            mark = 'infer={"enumerate": "parallel"}'
            return many[0], f"If {many[0].name!r} has few values, sum it out with {mark}."
        if hidden := [site for site in sites if site.masked and site.kept is None]:
            text = f"The masked entries of {hidden[0].name!r} count, since its mask is traced."
            return hidden[0], text
        return sites[0], (
            f"If {sites[0].name!r} has data, pass them with `obs`. The default method integrates "
            "out one set of groups, each of up to 3 numbers, if no term of the model reads two "
            "groups. For any other model of this size, use MCMC."
        )

    def domain(self, box: tuple[np.ndarray, np.ndarray], circles: bool) -> dict[str, Any]:
        """The keywords that tell `sample` where the points lie."""
        angles = tuple(site.angle for site in self.owners)
        # On a line, a peak across the seam is only two peaks, and its draws have a derivative.
        if circles and any(angles) and (self.dim > 1 or self.integers):
            return {"domain": self.join(Unconstrained(angles), self.integers)}
        if not self.integers:
            return {"lower": box[0], "upper": box[1]}
        return {"domain": self.join(Real(*box), self.integers)}

    def box(self, clipped: bool, room_to_square: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """If `clipped`, the corners within which the usual transforms neither clip nor overflow."""
        info = jnp.finfo(jnp.result_type(float))
        reach = (-math.log(info.tiny) - 1) / (2 if room_to_square else 1)
        limits: dict[Any, Any] = {
            transforms.ExpTransform: (-reach, reach),
            transforms.SigmoidTransform: (-reach, -math.log(2 * info.eps)),
            transforms.SoftplusTransform: (-reach, np.inf),
            supports.Sticks: (-reach, reach),
        }
        ends = [limits.get(clipped and site.first_step, (-np.inf, np.inf)) for site in self.owners]
        lower, upper = np.reshape(ends + [(0.0, 1.0)] * self.idle, (-1, 2)).T
        return lower, upper

    def join(self, free: Any, discrete: Any) -> Any:
        if not self.integers:
            return free
        return {"discrete": discrete} | ({"free": free} if self.dim else {})

    def split(self, point: Any) -> tuple[Array, Sites]:
        if not self.integers:
            return point, {}
        return point.get("free", np.zeros(0, jnp.result_type(float))), point["discrete"]

    @property
    def like(self) -> Any:
        """The shapes of a point."""
        whole = jnp.result_type(int)
        discrete = {n: jax.ShapeDtypeStruct(x.shape, whole) for n, x in self.integers.items()}
        return self.join(jax.ShapeDtypeStruct((self.dim,), jnp.result_type(float)), discrete)

    def inputs(self, point: Any) -> Sites:
        x, discrete = self.split(point)
        found = {
            name: self.joint.latents[name].unpacked(k, blank()) for name, k in discrete.items()
        }
        ends = itertools.pairwise([0, *itertools.accumulate(site.size for site in self.free)])
        for site, (start, stop) in zip(self.free, ends, strict=True):
            found[site.name] = site.unpacked(x[start:stop].reshape(site.kept_shape), 0)
        return found

    def log_density(self, point: Any, *_: Any) -> Array:
        return self.guarded(point, self.left_out.log_density(self.inputs(point)))

    def guarded(self, point: Any, log_f: Array) -> Array:
        """The search looks on every scale, and z / norm(z) is infinite where squares underflow."""
        if self.dim < 2:
            return log_f
        tiny = (abs(self.split(point)[0]) < least_root()).any()
        return jnp.where(tiny & ~(log_f < np.inf), -np.inf, log_f)

    def vector(self, inputs: Sites) -> Array:
        """The continuous part of the point that has these inputs."""
        free = [site.packed(inputs[site.name]).ravel() for site in self.free]
        return jnp.concatenate([*free, jnp.full(int(self.idle), 0.5)])

    def values(self, point: Any) -> Sites:
        """Those of the sites that the point stands for."""
        inputs = self.inputs(point)
        trace = self.joint.run(inputs).trace
        return {name: trace[name]["value"] for name in inputs}

    def sites(self, point_and_seed: tuple[Any, Array | None]) -> tuple[Sites, Any]:
        """All the latent and deterministic sites, and the score of those that were drawn here."""
        point, seed = point_and_seed
        record, score = self.left_out.drawn(self.inputs(point), seed)
        return {
            name: jax.tree.map(jnp.asarray, site["value"])
            for name, site in record.trace.items()
            if site["type"] == "deterministic"
            or (site["type"] == "sample" and not site["is_observed"])
        }, score

    def unconstrain(self, starts: Any) -> Any:
        """A point for each row of values of the latent sites."""
        names = self.names
        if not isinstance(starts, dict) or not set(names) <= set(starts) <= set(self.joint.latents):
            raise ValueError(f"starts must be a dict with the keys {names}.")

        def one(values: Sites) -> Any:
            inputs = self.joint.inputs_at(values)
            packed = {name: self.joint.latents[name].packed(inputs[name]) for name in self.integers}
            return self.join(self.vector(inputs), packed)

        if not names:
            return None
        rows = {name: jnp.asarray(starts[name]) for name in names}
        points = jax.vmap(one)(rows)
        for site, x in zip(self.owners, self.split(points)[0].T, strict=False):
            if not is_traced(x) and not np.isfinite(x).all():
                raise ValueError(
                    f"starts[{site.name!r}] must lie inside the site's support, but "
                    f"{rows[site.name][np.isfinite(x).argmin()]} does not."
                )
        return points

    @property
    def presumes(self) -> bool:
        """Whether anything was left out on trust, which `ties` can test."""
        masks = (site.masked and not site.imputes for site in self.joint.latents.values())
        return bool(self.left_out.variables) or any(masks)

    def ties(self, draws: Any) -> Array:
        """Whether enumerated sites, and whether masked entries, are read where they must not be."""
        count = len(jax.tree.leaves(draws)[0])

        def one(row: tuple[Any, Array]) -> Array:
            first, second, third = jax.random.split(row[1], 3)
            x, discrete = self.split(row[0])
            # A run that failed has left no draws to try, and a tie may be why it failed.
            x = jnp.where(jnp.isnan(x), jax.random.normal(third, x.shape), x)
            discrete = {name: jnp.where(k == blank(), 1, k) for name, k in discrete.items()}
            inputs, wrong = self.left_out.trial(self.inputs(self.join(x, discrete)), first)
            return jnp.stack([wrong, self.joint.leans_on_masked(inputs, second)])

        rows = jax.tree.map(lambda x: x[np.arange(_TRIALS) % count], draws)
        return jax.lax.map(one, (rows, jax.random.split(jax.random.key(0), _TRIALS))).any(0)


def _integers(site: Latent) -> Integer:
    if site.kept is None:
        return Integer(*site.ends, site.shape)

    def packed(end: Any) -> Any:
        return end if np.ndim(end) == 0 else site.packed(jnp.broadcast_to(end, site.shape))

    return Integer(packed(site.ends[0]), packed(site.ends[1]), site.kept_shape)
