"""A NumPyro model as a function of one flat, unconstrained vector and of its discrete sites."""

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

_TRIALS = 32  # The number of random points at which `FlatModel.ties` tests the model.


class FlatModel:
    """A model's log density as a function of a point that the sampler can draw.

    The unconstrained continuous sites are concatenated in the order of their names, and that vector
    is the point. If there are discrete sites, the point is a dict with the vector under "free" and
    those sites under "discrete". The point omits the sites in `left_out` and `without`, and entries
    that are known to be masked.

    Attributes:
        joint: the joint density of all the sites.
        left_out: the enumerated and imputed sites.
        names: the names of the sites in the point.
        size: their total number of dimensions.
        free: the continuous sites in the point.
        integers: the `Integer` domain of each discrete site in the point.
        owners: the site of each coordinate of the vector.
        idle: whether the vector is just one dummy coordinate, which the density ignores.
        dim: the length of the vector.
        constrained: the indices of the coordinates whose bijector is not the identity.
    """

    def __init__(self, joint: Joint, left_out: LeftOut, without: Iterable[str] = ()) -> None:
        self.joint = joint
        self.left_out = left_out
        gone = {*left_out.names, *without}
        self._sites = sites = [
            site for name, site in sorted(joint.latents.items()) if site.size and name not in gone
        ]
        self.names = [site.name for site in sites]
        self.size = sum(site.size for site in sites)
        self.free = [site for site in sites if not site.discrete]
        self.integers = {site.name: _integers(site) for site in sites if site.discrete}
        self.owners = [site for site in self.free for _ in range(site.size)]
        # A dummy coordinate is needed if there is nothing else to sample, or if sites are drawn
        # afterwards and there is no real coordinate to derive their seed from.
        self.idle = not self.free and bool(self.left_out.names or not self.integers)
        self.dim = len(self.owners) + self.idle
        self.constrained = np.flatnonzero(
            [site.first_step is not supports.IDENTITY for site in self.owners]
        )

    @classmethod
    def of(cls, call: Call, ignore_marks: bool = False, flat_masks: bool = False) -> "FlatModel":
        """Trace a model. The flags are those of `LeftOut` and `latent_sites`."""
        joint = Joint(call, latent_sites(call, flat_masks))
        return cls(joint, LeftOut(joint, ignore_marks))

    def without(self, names: Iterable[str]) -> "FlatModel":
        """Return a model whose points omit these sites. Its own `log_density` is meaningless."""
        return FlatModel(self.joint, self.left_out, names)

    @property
    def _limit(self) -> int:
        return SMALL_DIM if self.integers else arguments.MAX_DIM

    @property
    def fits(self) -> bool:
        return self.size <= self._limit

    def check_dimension(self) -> None:
        """Raise `DimensionError`, with advice on one site, if the model has too many dimensions."""
        if not self.fits:
            sizes = {f"the site {site.name!r}": site.size for site in self._sites}
            site, text = self._advice(sorted(self._sites, key=lambda site: -site.size))
            arguments.check_dimension("the model", sizes, self._limit, text + lines_of([site]))

    def _advice(self, sites: list[Latent]) -> tuple[Latent, str]:
        """Choose the site to change in a model that is too large, and say how to change it.

        `sites` must be in decreasing order of size.
        """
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
        """Return the keyword arguments of `sample` that describe the space of points.

        `box` bounds the vector. If `circles` is true, angles may be treated as periodic.
        """
        angles = tuple(site.angle for site in self.owners)
        # A single angle is not treated as periodic. In one dimension a mode that is split by the
        # cut is just two modes, and the draws of a real scalar have a derivative.
        if circles and any(angles) and (self.dim > 1 or self.integers):
            return {"domain": self.join(Unconstrained(angles), self.integers)}
        if not self.integers:
            return {"lower": box[0], "upper": box[1]}
        return {"domain": self.join(Real(*box), self.integers)}

    def box(self, clipped: bool, room_to_square: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper bounds of the vector, each of shape `(dim,)`.

        If `clipped`, they enclose the range in which the common transforms neither saturate nor
        overflow. `room_to_square` narrows that range, so that the values can be squared too.
        Otherwise they are infinite. A dummy coordinate always lies in [0, 1].
        """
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
        """Combine the vector and the discrete sites into a point. This inverts `split`."""
        if not self.integers:
            return free
        return {"discrete": discrete} | ({"free": free} if self.dim else {})

    def split(self, point: Any) -> tuple[Array, Sites]:
        if not self.integers:
            return point, {}
        return point.get("free", np.zeros(0, jnp.result_type(float))), point["discrete"]

    @property
    def like(self) -> Any:
        """The shapes and dtypes of a point."""
        whole = jnp.result_type(int)
        discrete = {n: jax.ShapeDtypeStruct(x.shape, whole) for n, x in self.integers.items()}
        return self.join(jax.ShapeDtypeStruct((self.dim,), jnp.result_type(float)), discrete)

    def inputs(self, point: Any) -> Sites:
        """Unpack a point into the input of each site, as `Joint` takes them."""
        x, discrete = self.split(point)
        found = {
            name: self.joint.latents[name].unpacked(k, blank()) for name, k in discrete.items()
        }
        start = 0
        for site in self.free:
            found[site.name] = site.unpacked(
                x[start : start + site.size].reshape(site.kept_shape), 0
            )
            start += site.size
        return found

    def log_density(self, point: Any, *_: Any) -> Array:
        return self.guarded(point, self.left_out.log_density(self.inputs(point)))

    def guarded(self, point: Any, log_f: Array) -> Array:
        """Return `log_f`, with -inf in place of +inf or NaN if a coordinate is almost zero.

        The mode search tries points at every scale, and an expression such as z / norm(z) is
        infinite where the squares underflow.
        """
        if self.dim < 2:
            return log_f
        tiny = (abs(self.split(point)[0]) < least_root()).any()
        return jnp.where(tiny & ~(log_f < np.inf), -np.inf, log_f)

    def vector(self, inputs: Sites) -> Array:
        """Return the continuous part of the point that has these inputs."""
        free = [site.packed(inputs[site.name]).ravel() for site in self.free]
        return jnp.concatenate([*free, jnp.full(int(self.idle), 0.5)])

    def values(self, point: Any) -> Sites:
        """Return the constrained values of the sites in a point."""
        return self.joint.values_at(self.inputs(point))

    def sites(self, point_and_seed: tuple[Any, Array | None]) -> tuple[Sites, Any]:
        """Return all the latent and deterministic sites at a point, drawing those left out.

        The second result is the log probability of those draws, as from `LeftOut.drawn`.
        """
        point, seed = point_and_seed
        record, score = self.left_out.drawn(self.inputs(point), seed)
        return {
            name: jax.tree.map(jnp.asarray, site["value"])
            for name, site in record.trace.items()
            if site["type"] == "deterministic"
            or (site["type"] == "sample" and not site["is_observed"])
        }, score

    def unconstrain(self, starts: Any) -> Any:
        """Convert a dict of constrained values, with one row for each start, to rows of points."""
        names = self.names
        if not isinstance(starts, dict) or not set(names) <= set(starts) <= set(self.joint.latents):
            raise ValueError(f"starts must be a dict with the keys {names}.")
        if not names:
            return None

        def one(values: Sites) -> Any:
            inputs = self.joint.inputs_at(values)
            packed = {name: self.joint.latents[name].packed(inputs[name]) for name in self.integers}
            return self.join(self.vector(inputs), packed)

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
        """Whether the density makes assumptions about enumeration or masks, which `ties` tests."""
        masks = (site.masked and not site.imputes for site in self.joint.latents.values())
        return bool(self.left_out.variables) or any(masks)

    def ties(self, draws: Any) -> Array:
        """Test those assumptions at some draws, and return two flags that are true if one fails.

        The first says that an enumerated site is used outside its own row or its scan's history.
        The second says that the density depends on a masked entry.
        """
        count = len(jax.tree.leaves(draws)[0])

        def one(row: tuple[Any, Array]) -> Array:
            first, second, third = jax.random.split(row[1], 3)
            x, discrete = self.split(row[0])
            # A broken assumption may have made the run fail and leave no draws, so invalid draws
            # are replaced by arbitrary points.
            x = jnp.where(jnp.isnan(x), jax.random.normal(third, x.shape), x)
            discrete = {name: jnp.where(k == blank(), 1, k) for name, k in discrete.items()}
            inputs, wrong = self.left_out.trial(self.inputs(self.join(x, discrete)), first)
            return jnp.stack([wrong, self.joint.leans_on_masked(inputs, second)])

        rows = jax.tree.map(lambda x: x[np.arange(_TRIALS) % count], draws)
        return jax.lax.map(one, (rows, jax.random.split(jax.random.key(0), _TRIALS))).any(0)


def _integers(site: Latent) -> Integer:
    """Return the `Integer` domain of a discrete site's entries that are kept."""

    def packed(end: Any) -> Any:
        if site.kept is None or not np.ndim(end):
            return end
        return jnp.broadcast_to(end, site.shape)[site.kept]

    lower, upper = map(packed, site.ends)
    return Integer(lower, upper, site.kept_shape)
