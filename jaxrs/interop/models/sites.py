"""Find a model's latent sites, and the properties of each that are known before sampling."""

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

# The most dimensions of a small model. Only smooth posteriors can be sampled in more.
SMALL_DIM = 32
# The packages whose stack frames are skipped to find the user's own line.
_LIBRARIES = "contextlib", "functools", "jax", "jaxrs", "numpyro"


@dataclasses.dataclass(kw_only=True)
class Latent:
    """The static description of a latent site. In a scan, its shapes cover all the steps.

    Attributes:
        name: the site's name.
        shape: the shape of its input, which is a discrete value or an unconstrained continuous one.
        entries: the leading part of `shape`, over which a mask may vary.
        axes: the plate or scan of each axis of its log probability.
        scan: the scan that it is in, if any.
        stacked: whether its first axis indexes the steps of a scan.
        first_step: the type of the first transform in the bijector onto its support, or None if it
            is discrete.
        angle: whether its support is a circle.
        direction: whether only its direction from the origin matters, as under
            `ProjectedNormalReparam`.
        marked: whether it is marked for enumeration.
        imputes: whether it is the latent copy of an observed site that `obs_mask` creates.
        drawable: for such a copy, whether it is unscaled and its distribution implements `sample`.
        improper: whether its prior is improper.
        unobserved: whether the whole model has no observed site and no factor.
        masked: whether it has a mask whose hidden entries are treated as not part of the model.
        place: the file and line of its `sample` statement.
        non_centred: whether its input is the z of `NonCentred`.
        kept: a flag for each entry that is not hidden, or None unless the mask is known in advance.
        ends: the lower and upper bound of a discrete site. Each is None if it depends on other
            sites.
    """

    name: str
    shape: tuple[int, ...]
    entries: tuple[int, ...]
    axes: Axes
    scan: Scan | None
    stacked: bool
    first_step: type | None
    angle: bool
    direction: bool
    marked: bool
    imputes: bool
    drawable: bool
    improper: bool
    unobserved: bool
    masked: bool
    place: tuple[str, int]
    non_centred: bool = False
    kept: np.ndarray | None = None
    ends: tuple[Any, Any] = None, None

    @property
    def discrete(self) -> bool:
        return self.first_step is None

    @property
    def kept_shape(self) -> tuple[int, ...]:
        """The shape of the input once the entries that are known to be hidden are dropped."""
        if self.kept is None:
            return self.shape
        return int(self.kept.sum()), *self.shape[len(self.entries) :]

    @property
    def size(self) -> int:
        return math.prod(self.kept_shape)

    def packed(self, whole: Any) -> Any:
        return whole if self.kept is None else whole[self.kept]

    def unpacked(self, packed: Array, filler: Any) -> Array:
        """Expand an array of `kept_shape` to `shape`, with `filler` in the hidden entries."""
        if self.kept is None:
            return packed
        return jnp.full(self.shape, filler, packed.dtype).at[self.kept].set(packed)


def latent_sites(call: Call, flat_masks: bool) -> dict[str, Latent]:
    """Trace a model, and return the description of each latent site by name.

    With `flat_masks`, an entry that a mask hides has a flat prior, as in NumPyro's samplers.
    Otherwise it is treated as not part of the model.
    """
    found: dict[str, Latent] = {}
    # Each site's rank, bijector and `drawable` flag within one step of any scan, and its `place`.
    seen: dict[str, tuple[int, Any, bool, Any]] = {}

    def outline(inputs: dict[str, Array]) -> dict[Any, Any]:
        """Run the model, and return the sites' masks and the discrete sites' bounds.

        Every latent value is computed from the input "zero". So an output depends on that input if
        it depends on any latent site.
        """

        def stand_in(site: dict[str, Any], _: Any) -> tuple[Array, None]:
            name, fn, transform = site["name"], site["fn"], None
            shape = fn.shape(site["kwargs"]["sample_shape"])
            support = supports.support_of(fn)
            if support.is_discrete:
                value = jnp.full(shape, supports.ends(name, fn)[0] + inputs["zero"], int)
            else:
                transform = supports.bijection(name, support)
                supports.check_transformed(name, fn)
                value = transform(jnp.full(transform.inverse_shape(shape), inputs["zero"]))
            drawable = name.endswith("_unobserved") and _can_draw(fn)
            seen[name] = len(shape), transform, drawable, _users_line()
            return value, None

        record, results = call.run(stand_in, key=0), {}
        for name in seen:
            site = found[name] = _described(record, name, *seen[name], flat_masks)
            fn = record.trace[name]["fn"]
            if site.masked:
                results[name, "mask"] = supports.counted(fn, site.entries)
            if site.discrete:
                results[name, "lower"], results[name, "upper"] = supports.ends(name, fn)
        return results

    reading = Reading(outline, {"zero": np.zeros((), jnp.result_type(float))})
    for name, site in found.items():
        if site.discrete:
            site.ends = reading.fixed((name, "lower")), reading.fixed((name, "upper"))
        if site.masked and not is_traced(mask := reading.fixed((name, "mask"))):
            site.kept = mask
    return found


def _described(
    record: Record,
    name: str,
    rank: int,
    transform: Any,
    drawable: bool,
    place: Any,
    flat_masks: bool,
) -> Latent:
    """Build a site's `Latent` from a run, leaving `kept` and `ends` to the caller."""
    site = record.trace[name]
    fn, shape = site["fn"], jnp.shape(site["value"])
    support = supports.support_of(fn)
    if len(shape) > rank + 1:
        raise ValueError(f"The site {name!r} is in nested scans, which NumPyro cannot run.")

    def comes_with(suffix: str, partner: str) -> bool:
        """Test for a site that NumPyro generated, which only its name and its partner reveal."""
        return name.endswith(suffix) and name.removesuffix(suffix) + partner in record.trace

    imputes = comes_with("_unobserved", "_observed")
    # `.mask(False)` is the idiom for a site whose density is added later, so a mask that is a plain
    # bool hides no entries.
    masks = [mask for mask, _ in supports.masks(fn)]
    partly = any(not isinstance(mask, bool) for mask in masks)
    factors = (isinstance(x.get("fn"), Unit) for x in record.trace.values())
    flat = any(mask is False for mask in masks) and not any(factors)
    uniform = isinstance(supports.unwrapped(fn), ImproperUniform)
    unwrapped = uniform and comes_with("_unwrapped", "_factor")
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
        improper=not unwrapped and (uniform or flat),
        unobserved=not any(other.get("is_observed") for other in record.trace.values()),
        masked=imputes or (partly and not flat_masks),
        place=place,
    )


def axes_of(record: Record, name: str, batch_shape: tuple[int, ...]) -> Axes:
    """Return the name of the plate or scan of each batch axis of a site, or None for neither."""
    axes: list[str | None] = [None] * len(batch_shape)
    for frame in record.trace[name].get("cond_indep_stack", ()):
        if -frame.dim <= len(axes) and batch_shape[frame.dim] == frame.size:
            axes[frame.dim] = frame.name
    if axes and name in record.scans:
        axes[0] = record.scans[name].axis
    return tuple(axes)


def _users_line() -> tuple[str, int]:
    """Return the file and line of the innermost stack frame that is outside `_LIBRARIES`."""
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
