"""Check the arguments of the entry points, and convert them to their internal forms.

Each `as_*` function returns the converted value, or raises `TypeError` or `ValueError` with the
cause and a remedy.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrs.core.method import Method, Sampler
from jaxrs.core.pytree import is_traced
from jaxrs.core.target import Target
from jaxrs.core.travel import LeftBehind
from jaxrs.domains.base import Domain, as_real, numpy_for, refuse_masked
from jaxrs.domains.cut import opened
from jaxrs.domains.periodic import Cut
from jaxrs.domains.space import Chart, Space, is_domain
from jaxrs.domains.starts import as_flat_starts
from jaxrs.methods.ars import ARS
from jaxrs.methods.ers import ERS
from jaxrs.methods.nnars import NNARS
from jaxrs.result import wording
from jaxrs.runtime.density import Density
from jaxrs.runtime.program import is_ref, trace

MAX_DIM = 128
MAX_STARTS = 1024
_USE_MCMC = "Beyond that, use MCMC."
# The number of parameters that a `DimensionError` lists by name.
_MAX_NAMES_LISTED = 6
MAX_DRAWS = 10**9
MAX_EVALS = 2 * 10**9  # Counters are int32, which every backend supports.


class DimensionError(ValueError):
    """The problem has more dimensions than the limit allows."""


def as_key(key: Any) -> Array:
    """Return one typed PRNG key, given either a typed key or a legacy uint32 key."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.shape:
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"key must be a JAX random key, not {type(key).__name__}. Pass jax.random.key(seed)."
        )
    if key.shape:
        raise ValueError(f"key must be one key, not {key.shape} of them. Use jax.vmap for many.")
    return key


def as_count(name: str, value: Any, least: int, most: int, advice: str = "") -> int:
    """Return `value` as an int from `least` to `most`. Whole floats such as 1e5 are accepted."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be a Python number: under jit, list it in static_argnames.")
    if isinstance(value, np.ndarray | Array) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    number = float(value)
    if not number.is_integer() or number < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    if number > most:
        raise ValueError(f"{name} is {number:,.0f}, past the limit of {most:,}. {advice}".strip())
    return int(number)


def as_num_draws(n: Any) -> int:
    return as_count("n", n, 0, MAX_DRAWS, "Fit once, then draw in several calls.")


def as_max_evals(max_evals: Any, n: int) -> np.int32:
    """Return the budget of density evaluations for `n` draws. The default is 10^7 + 200 n."""
    if max_evals is None:
        return np.int32(min(10**7 + 200 * n, MAX_EVALS))
    return np.int32(as_count("max_evals", max_evals, 1, MAX_EVALS))


def as_method(method: Any) -> Method:
    if not isinstance(method, Method | None):
        raise TypeError(f"method must be a method instance such as jaxrs.ERS(), not {method!r}.")
    return ERS() if method is None else method


def as_sampler(sampler: Any) -> Sampler:
    """Check that `sampler` is a single `Sampler` that can be used at the current precision."""
    if isinstance(sampler, LeftBehind):
        sampler.refuse()
    if not isinstance(sampler, Sampler):
        raise TypeError(
            f"sampler must be a Sampler, not {type(sampler).__name__}. Pass what `fit` returned, "
            "or `result.sampler`."
        )
    if np.ndim(sampler.status):
        raise ValueError("sampler is a batch of samplers. Use jax.vmap over it.")
    if sampler.target.dtype == np.float64 != jnp.result_type(float):
        raise ValueError(
            "sampler was fitted in float64, but x64 is now off. Turn it on with "
            "jax.config.update('jax_enable_x64', True), or fit again."
        )
    return sampler


def as_mesh(mesh: Any, n: int) -> Mesh | None:
    """Check that `mesh` is None, or a mesh whose devices can share `n` draws equally."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}. Make one with "
            "jax.make_mesh((jax.device_count(),), ('draws',))."
        )
    if n % mesh.size:
        raise ValueError(
            f"{n:,} draws cannot be shared evenly among {mesh.size} devices. Ask for "
            f"{n + -n % mesh.size:,}."
        )
    return mesh


def as_target(
    logdensity_fn: Callable[..., Any],
    lower: Any = None,
    upper: Any = None,
    dim: Any = None,
    args: Any = (),
    starts: Any = None,
    method: Method | None = None,
    domain: Any = None,
    cut: Cut | None = None,
    most_dims: int = MAX_DIM,
) -> Target:
    """Check the arguments that define a problem, trace its density, and return the `Target`.

    Most arguments are those of `sample`. `cut` says where periodic coordinates are cut open, if
    that has already been chosen, as it has for a saved sampler. `most_dims` is the limit on the
    dimension.
    """
    method = as_method(method)
    if not callable(logdensity_fn):
        raise TypeError(f"logdensity_fn must be callable, not {type(logdensity_fn).__name__}.")
    if domain is not None:
        for name, value, unset in (
            ("lower", lower, -np.inf),
            ("upper", upper, np.inf),
            ("dim", dim, None),
        ):
            if value is not None and not (isinstance(value, float) and value == unset):
                raise TypeError(
                    f"Give `domain` or `{name}`, not both. A domain holds its own bounds and "
                    "shapes, as in Real(lower=0, shape=(2,))."
                )
        chart = _as_chart(domain, method, most_dims)
        return _on_domain(logdensity_fn, chart, args, starts, method, cut)
    lower = as_real("lower", -np.inf if lower is None else lower)
    upper = as_real("upper", np.inf if upper is None else upper)
    shape = _point_shape(lower, upper, dim, most_dims)
    lower, upper = (numpy_for(end).broadcast_to(end, shape or (1,)) for end in (lower, upper))
    starts = _as_starts(starts, shape)
    _check_box(lower, upper, starts, method)
    return _new_target(logdensity_fn, args, shape, lower, upper, starts, method)


def _on_domain(
    function: Callable[..., Any], chart: Chart, args: Any, starts: Any, method: Method, cut: Any
) -> Target:
    """Return the target for a density on a domain, expressed in the chart's flat coordinates."""
    lower, upper = chart.box()
    if starts is not None:
        starts = as_flat_starts(starts, chart, lower, upper)
    starts = _as_starts(starts, (chart.dim,))
    _check_box(lower, upper, starts, method)
    with wording.errors_for("domain"):
        density = as_density(function, chart.like, args, method)

    def on(chart: Chart) -> Target:
        space = Space(chart=chart, density=density)
        shape = () if chart.dim == 1 else (chart.dim,)
        target = _new_target(
            Space.flat_density, space, shape, *chart.box(), chart.placed(starts), method
        )
        return target.replace(integers=chart.integers)

    # Only a method that searches for modes may move the cut of a periodic coordinate. The settings
    # of the other methods refer to the bounds as the user gave them.
    if not chart.wraps.any() or method.guarantee != "empirical":
        return on(chart)
    if cut is not None and cut.lower.shape == lower.shape:
        return on(chart.replace(cut=cut))
    return on(opened(chart, on(chart.replace(cut=Cut(lower=lower)))))


def check_dimension(what: str, sizes: dict[str, int], most: int, advice: str) -> None:
    """Raise `DimensionError` if `sizes` add up to more than `most`, naming the largest parts."""
    if (total := sum(sizes.values())) > most:
        names = sorted(filter(sizes.get, sizes), key=lambda name: -sizes[name])
        told = wording.listed([f"{name} has {sizes[name]:,}" for name in names], _MAX_NAMES_LISTED)
        raise DimensionError(
            f"The dimension of {what} is {total:,}, past the limit of {most}: {told}. {advice}"
        )


def _as_chart(domain: Any, method: Method, most_dims: int) -> Chart:
    """Check a pytree of domains, and that `method` can sample on it. Return its `Chart`."""
    sizes: dict[str, int] = {}

    def checked(path: Any, part: Any) -> Domain:
        name = f"domain{jax.tree_util.keystr(path)}"
        if not is_domain(part):
            raise TypeError(
                f"{name} must be a Real, Integer, Simplex, Ordered or Periodic from jaxrs.domains, "
                f"such as Real(lower=0), not {part!r}."
            )
        try:
            part = part.checked(method.needs_finite_box)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name}: {error}") from None
        sizes[name] = part.dim
        if method.needs_finite_box and not is_traced(part) and not np.isfinite(part.box()).all():
            raise ValueError(
                f"{name} is unbounded, and {type(method).__name__} needs a bounded domain. Give "
                "it finite `lower` and `upper`, or use the default method."
            )
        return part

    def is_leaf(node: Any) -> bool:
        return is_domain(node) or node is None

    chart = Chart(domain=jax.tree.map_with_path(checked, domain, is_leaf=is_leaf))
    if not chart.parts:
        raise ValueError(f"domain is {domain!r}, which has no parameter to draw.")
    check_dimension("domain", sizes, most_dims, _USE_MCMC)
    if chart.has_integers and isinstance(method, ARS | NNARS):
        raise TypeError(
            f"{type(method).__name__} needs a continuous density, and that of an Integer is a "
            "staircase. Use the default method, or OSStar."
        )
    if functions := [name for name, value in vars(method).items() if callable(value)]:
        raise TypeError(
            f"{functions[0]} works on points in a box, so it cannot be used with a domain. "
            "Leave it out, or use the default method."
        )
    return chart


def as_density(logdensity_fn: Callable[..., Any], like: Any, args: Any, method: Method) -> Density:
    """Trace `logdensity_fn(x, *args)`, where `x` has the shapes and dtypes of `like`."""
    given = args if isinstance(args, tuple) else (args,)
    refuse_masked("args", given)
    args = jax.tree.map(as_argument, given)
    program, constants = trace(logdensity_fn, like, args, given, method.reads_code)
    return Density(program=program, constants=constants, arguments=jax.tree.leaves(args))


def _new_target(
    function: Callable[..., Any],
    args: Any,
    shape: tuple[int, ...],
    lower: Any,
    upper: Any,
    starts: Any,
    method: Method,
) -> Target:
    """Trace a density of points of this shape, and let `method` reject it if it is unsuitable.

    `lower` and `upper` have shape `(dim,)`, and `starts` has shape `(count, dim)`.
    """
    density = as_density(function, jax.ShapeDtypeStruct(shape, lower.dtype), args, method)
    target = Target(
        density=density,
        point_shape=shape,
        slow=density.program.is_slow,
        lower=lower,
        upper=upper,
        core_lower=lower,
        core_upper=upper,
        starts=starts.T,
        max_evals=np.int32(MAX_EVALS),
        integers=np.zeros(len(lower), bool),
    )
    method.check(target)
    return target


def _point_shape(lower: Array, upper: Array, dim: Any, most: int) -> tuple[int, ...]:
    """Return the shape of one point, `()` or `(dim,)`, as implied by the bounds and `dim`."""
    sizes = {} if dim is None else {"dim": as_count("dim", dim, 1, most, _USE_MCMC)}
    for name, bound in (("lower", lower), ("upper", upper)):
        if bound.ndim > 1:
            raise ValueError(f"{name} must be a scalar or a vector, not of shape {bound.shape}.")
        if bound.ndim:
            sizes[name] = as_count(f"The dimension of {name}", len(bound), 1, most, _USE_MCMC)
    if len(set(sizes.values())) > 1:
        told = ", ".join(f"{name} says {size}" for name, size in sizes.items())
        raise ValueError(f"The shapes disagree on the dimension: {told}. Make them equal.")
    return tuple(set(sizes.values()))


def _as_starts(starts: Any, point_shape: tuple[int, ...]) -> Any:
    """Convert one starting point, rows of them or None to an array of shape `(count, dim)`."""
    starts = as_real("starts", np.zeros((0, *point_shape)) if starts is None else starts)
    if point_shape not in (starts.shape, starts.shape[1:]):
        raise ValueError(
            f"starts must have shape (k,) + {point_shape}, one row for each point, "
            f"not {starts.shape}."
        )
    starts = starts.reshape(-1, math.prod(point_shape))
    as_count("The number of starts", len(starts), 0, MAX_STARTS)
    return starts


def _check_box(lower: Any, upper: Any, starts: Any, method: Method) -> None:
    """Check the bounds and starts that are concrete. Traced bounds are checked on the device."""
    known = [bound for bound in (lower, upper) if not is_traced(bound)]
    if np.isnan(known).any():
        raise ValueError("lower and upper must not be NaN. Use -inf or inf for an open side.")
    if method.needs_finite_box and not np.isfinite(known).all():
        raise ValueError(
            f"{type(method).__name__} needs a bounded domain. Give finite `lower` and `upper`, or "
            "use the default method."
        )
    if len(known) < 2:
        return
    if not (lower < upper).all():
        raise ValueError(
            f"lower must be below upper in every coordinate, in {lower.dtype}, but lower is "
            f"{lower} and upper is {upper}. Are they swapped?"
        )
    if not is_traced(starts):
        inside = (np.isfinite(starts) & (lower <= starts) & (starts <= upper)).all(1)
        if not inside.all():
            raise ValueError(
                f"starts must be finite and within the bounds, but {starts[~inside][0]} is not."
            )


def as_argument(leaf: Any) -> Any:
    """Convert one leaf of `args` to a numeric array whose dtype is canonical and not weak."""
    leaf = leaf[...] if is_ref(leaf) else leaf
    if isinstance(leaf, Array):
        return leaf.astype(leaf.dtype) if jax.typeof(leaf).weak_type else leaf
    array = np.asarray(leaf)
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(
            f"args must hold numbers and arrays, not {type(leaf).__name__}. Bind anything else "
            "with functools.partial or a closure."
        )
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if dtype.kind in "iu" and (array.astype(dtype) != array).any():
        dtype = jnp.result_type(float)  # An integer such as 10**12 would overflow int32.
    return array.astype(dtype)
