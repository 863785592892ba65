"""Find a model's sites, and what is known of each before any is drawn."""

import dataclasses
import math
import traceback
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import ImproperUniform, Unit, constraints

from jaxrs.core.pytree import is_traced
from jaxrs.interop.models import supports
from jaxrs.interop.models.reading import Reading
from jaxrs.interop.models.running import Call, Record, Scan
from jaxrs.result.view import Axes

SMALL_DIM = 32  # more dimensions are only for smooth posteriors
_LIBRARIES = "contextlib", "functools", "jax", "jaxrs", "numpyro"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Latent:
    """A latent site. Shapes are those of all its steps, if it is in a scan."""

    name: str
    shape: tuple[int, ...]  # of its input: a discrete value, or a continuous one unconstrained
    entries: tuple[int, ...]  # the leading part of that, over which a mask may differ
    axes: Axes  # the plate or scan of each axis of its log probability
    scan: Scan | None
    stacked: bool  # its first axis counts steps
    first_step: type | None  # of the map onto a continuous support
    angle: bool
    direction: bool  # only its direction from the origin matters
    marked: bool  # for enumeration
    imputes: bool  # it is the latent copy that `obs_mask` makes
    drawable: bool  # its distribution can draw it
    improper: bool  # its prior has no normaliser
    unobserved: bool  # no site of its model is observed, and there is no factor
    masked: bool  # the entries that a mask hides are taken to be no part of the model
    place: tuple[str, int] = "", 0  # the file and the line that make it
    non_centred: bool = False  # its input is the z of `NonCentred`
    kept: np.ndarray | None = None  # the others, if they are known in advance
    ends: tuple[Any, Any] = None, None  # of a discrete site, unless other sites move them

    @property
    def discrete(self) -> bool:
        return self.first_step is None

    @property
    def kept_shape(self) -> tuple[int, ...]:
        if self.kept is None:
            return self.shape
        return int(self.kept.sum()), *self.shape[len(self.entries) :]

    @property
    def size(self) -> int:
        return math.prod(self.kept_shape)

    def packed(self, whole: Any) -> Any:
        return whole if self.kept is None else whole[self.kept]

    def unpacked(self, packed: Array, filler: Any) -> Array:
        if self.kept is None:
            return packed
        return jnp.full(self.shape, filler, packed.dtype).at[self.kept].set(packed)

    def in_turn(self, whole: Any) -> Any:
        """From the order of the trace to that of the steps, or back."""
        return whole[::-1] if self.scan and self.scan.reverse else whole


def latent_sites(call: Call, flat_masks: bool) -> dict[str, Latent]:
    """With `flat_masks`, an entry that a mask hides has a flat prior, as in NumPyro's samplers."""
    found: dict[str, Latent] = {}
    seen: dict[str, tuple[int, Any, bool]] = {}  # as they are for one step of any scan
    places: dict[str, tuple[str, int]] = {}

    def outline(inputs: dict[str, Array]) -> dict[Any, Any]:
        """Bounds and masks. Whatever a latent site affects depends on the one input."""

        def stand_in(site: dict[str, Any], _: Any) -> tuple[Array, None]:
            name, fn, transform = site["name"], site["fn"], None
            shape, support = fn.shape(site["kwargs"]["sample_shape"]), supports.support_of(fn)
            if support.is_discrete:
                value = jnp.full(shape, supports.ends(name, support)[0] + inputs["zero"], int)
            else:
                transform = supports.bijection(name, support)
                supports.check_transformed(name, fn)
                value = transform(jnp.full(transform.inverse_shape(shape), inputs["zero"]))
            seen[name] = len(shape), transform, name.endswith("_unobserved") and _can_draw(fn)
            places[name] = _users_line()
            return value, None

        record, results = call.run(stand_in, key=0), {}
        for name in seen:
            site = found[name] = _described(record, name, *seen[name], flat_masks)
            fn = record.trace[name]["fn"]
            if site.masked:
                results[name, "mask"] = supports.counted(fn, site.entries)
            if site.discrete:
                ends = supports.ends(name, supports.support_of(fn))
                results[name, "lower"], results[name, "upper"] = ends
        return results

    reading = Reading(outline, {"zero": np.zeros((), jnp.result_type(float))})
    for name, site in found.items():
        site = dataclasses.replace(site, place=places[name])
        if site.discrete:
            ends = reading.fixed((name, "lower")), reading.fixed((name, "upper"))
            site = dataclasses.replace(site, ends=ends)
        if site.masked and not is_traced(mask := reading.fixed((name, "mask"))):
            site = dataclasses.replace(site, kept=mask)
        found[name] = site
    return found


def _described(
    record: Record, name: str, rank: int, transform: Any, drawable: bool, flat_masks: bool
) -> Latent:
    site = record.trace[name]
    fn, shape = site["fn"], jnp.shape(site["value"])
    support = supports.support_of(fn)
    if len(shape) > rank + 1:
        raise ValueError(f"The site {name!r} is in nested scans, which NumPyro cannot run.")

    def comes_with(suffix: str, partner: str) -> bool:
        """NumPyro tells the sites that it makes only by their names."""
        return name.endswith(suffix) and name.removesuffix(suffix) + partner in record.trace

    imputes = comes_with("_unobserved", "_observed")
    # `.mask(False)` is how people write a site whose density comes later.
    partly = any(not isinstance(mask, bool) for mask, _ in supports.masks(fn))
    factors = (isinstance(x.get("fn"), Unit) for x in record.trace.values())
    flat = any(mask is False for mask, _ in supports.masks(fn)) and not any(factors)
    unwrapped = comes_with("_unwrapped", "_factor") and isinstance(
        supports.unwrapped(fn), ImproperUniform
    )
    if unwrapped:
        transform = supports.bijection(name, constraints.circular)
    return Latent(
        name=name,
        shape=shape if transform is None else transform.inverse_shape(shape),
        entries=shape[: len(shape) - support.event_dim],
        axes=axes_of(record, name, jnp.shape(record.log_probs[name])),
        scan=record.scans.get(name),
        stacked=len(shape) > rank,
        first_step=transform and supports.first_step(transform),
        angle=unwrapped or isinstance(support, type(constraints.circular)),
        direction=comes_with("_normal", "") and fn.event_dim > 0,
        marked=transform is None and site["infer"].get("enumerate") == "parallel",
        imputes=imputes,
        drawable=drawable and site["scale"] is None,
        improper=not unwrapped and (isinstance(supports.unwrapped(fn), ImproperUniform) or flat),
        unobserved=not any(other.get("is_observed") for other in record.trace.values()),
        masked=imputes or (partly and not flat_masks),
    )


def axes_of(record: Record, name: str, batch_shape: tuple[int, ...]) -> Axes:
    """The plate or scan that each batch axis of a site belongs to, if any."""
    axes: list[str | None] = [None] * len(batch_shape)
    for frame in record.trace[name].get("cond_indep_stack", ()):
        if -frame.dim <= len(axes) and batch_shape[frame.dim] == frame.size:
            axes[frame.dim] = frame.name
    if axes and name in record.scans:
        axes[0] = record.scans[name].axis
    return tuple(axes)


def _users_line() -> tuple[str, int]:
    """The innermost place on the stack that is not in a library that runs models."""
    for frame, line in traceback.walk_stack(None):
        if frame.f_globals.get("__name__", "").split(".")[0] not in _LIBRARIES:
            return frame.f_code.co_filename, line
    return "", 0


def _can_draw(fn: Any) -> bool:
    try:
        jax.eval_shape(lambda: fn.sample(jax.random.key(0)))
    except NotImplementedError:
        return False
    return True
