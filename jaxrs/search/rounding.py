"""Tell the effects of rounding from intended features of the density, by a second opinion.

Jumps, noise and edges may all be written on purpose, so the density's values alone cannot show that
rounding caused them. A second opinion runs the density's program again with each inexact result
moved by one unit in the last place, and with overflow and underflow clamped to the ends of the
range of floats. Whatever that changes was caused by rounding.

Some operations on a TPU err by thousands of units, and the error may be smooth. There the second
opinion alone decides, with no test for roughness.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxrs.compiler import jaxprs, platform
from jaxrs.compiler.walker import apply, walk
from jaxrs.core.arrays import dot
from jaxrs.core.bits import low_discrepancy_words
from jaxrs.core.method import Sampler
from jaxrs.core.status import Status
from jaxrs.runtime.density import Density
from jaxrs.runtime.jit import jit
from jaxrs.runtime.phases import phase
from jaxrs.runtime.placement import gathered

OPINIONS = 256  # the number of points that `on_coarse_device` checks
MAX_NOISE = 0.04  # jumps or noise of this many nats show in 100,000 draws, or in the evidence
EXAGGERATION = 3.0  # the ratio of one unit in the last place to a typical rounding error
VARIANTS = 6  # the number of variants in `several_opinions`
_LOG_SIZE = 4  # the typical size, in nats, of the logs that a proposal computes for one coordinate
# The names of the primitives that are perturbed, grouped by whether they can leave the range.
_SUMS = {"reduce_sum", "dot_general", "cumsum"}
_UNDERFLOWING = set("mul div pow integer_pow square exp exp2 logistic erfc reduce_prod".split())
_OVERFLOWING = _UNDERFLOWING | _SUMS | {"add", "sub", "expm1", "sinh", "cosh"}
_INEXACT = _OVERFLOWING | set(
    "log log1p sqrt rsqrt sin cos tan tanh asin acos atan atan2 erf lgamma digamma".split()
)


def second_opinion(
    density: Density, point: Array, variant: Any = 0, on_data: bool = False
) -> Array:
    """Return the log density at one point, computed with its rounding perturbed.

    Pass it as the `quantity` of `Target.raw`. Each `variant` perturbs in different directions.
    With `on_data`, the device's coarse operations on the data are perturbed too.
    """
    x, *data = density.inputs(point)
    return _run(density.program.jaxpr, [True] + [False] * len(data), on_data, variant, x, *data)[0]


def several_opinions(density: Density, point: Array) -> Array:
    """Return `VARIANTS` second opinions at one point, since the perturbations of one may cancel."""
    variants = jnp.arange(VARIANTS, dtype=jnp.uint32)
    return jax.vmap(functools.partial(second_opinion, density, point))(variants)


def undisturbed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function so that a second opinion runs it without perturbing it."""
    return jaxprs.named(function, "_undisturbed")


def doubt(raw: Array, opinions: Array) -> Array:
    """Return the largest finite gap between each value and its `(variants, count)` opinions."""
    gaps = jnp.abs(opinions - raw)
    return jnp.where(jnp.isfinite(gaps), gaps, 0).max(0)


def possible_excess(raw: Array, opinions: Array) -> Array:
    """Estimate how many nats rounding may have added to each value; 0 if the doubt is at most 1."""
    gap = doubt(raw, opinions)
    return jnp.where(gap > 1, 4 * gap, 0)


def refuse_false_mass(sampler: Sampler, points: Array, log_f: Array) -> Sampler:
    """Fail the run if rounding changes over a tenth of these values by more than a nat.

    `points`, `(dim, count)`, should be typical of the mass, and `log_f` is the log density at them.
    """
    return _refuse(sampler, points, log_f, sampler.target.raw(points, None, several_opinions))


@phase
def _refuse(sampler: Sampler, points: Array, log_f: Array, opinions: Array) -> Sampler:
    false = doubt(log_f, opinions) > 1
    sampler, point = sampler.spend(opinions.size), points[:, false.argmax()]
    return sampler.fail(10 * false.sum() > len(log_f), Status.LOW_PRECISION, point)


def is_noisy(log_f: Array, other: Array, log_g: Array, most: float) -> Array:
    """Whether the second opinions `other` differ too much from `log_f` where there is mass.

    The differences are capped at `most` nats, and their mean square is weighted by importance.
    """
    log_weight = jnp.fmax(jnp.fmax(other, log_f) - log_g, -jnp.inf)
    doubt = jnp.minimum(jnp.nan_to_num(jnp.abs(other - log_f)), most)
    return dot(jax.nn.softmax(log_weight), doubt**2) > (EXAGGERATION * MAX_NOISE) ** 2


def on_coarse_device(sampler: Sampler) -> tuple[Sampler, Any]:
    """Check the effect of a device's rounding, for a device that has entries in `Platform.ulps`.

    Returns the sampler, failed if the errors could show in the draws, and an estimate of the error
    that they cause in the log evidence.
    """
    coarse, target = platform.current().ulps, sampler.target
    own = _LOG_SIZE * target.dim**0.5 * coarse["log"] * float(jnp.finfo(target.dtype).eps) / 2
    program = target.code.program
    eqns = () if program.on_host else jaxprs.equations(program.jaxpr.eqns)
    if not any(eqn.primitive.name in coarse for eqn in eqns):
        return sampler, own
    sampler, error = _check(gathered(sampler))
    return sampler, own + error


_opinion_with_data = functools.partial(second_opinion, on_data=True)


@jit
def _check(sampler: Sampler) -> tuple[Sampler, Array]:
    """Compare the density with a second opinion at `OPINIONS` points from the proposal.

    Returns the sampler, failed if the difference is noisy, and the typical error in nats.
    """
    target = sampler.target
    words = low_discrepancy_words(jnp.zeros(2, jnp.uint32), sampler.proposal.num_words, OPINIONS)
    points, log_g = sampler.method.propose(words, sampler)
    points, count = target.confine(points), sampler.ok * jnp.int32(OPINIONS)
    log_f = target.log_density(points, count)
    other = target.clean(points, target.raw(points, count, _opinion_with_data))
    # A constant error moves the evidence but not the draws, so the test for noise subtracts the
    # weighted mean error.
    weights = jax.nn.softmax(jnp.fmax(log_f - log_g, -jnp.inf))
    errors = jnp.nan_to_num(other - log_f, posinf=0, neginf=0)
    # Capping the differences discounts the few points that rounding takes across an edge.
    noisy = is_noisy(log_f, other - dot(weights, errors), log_g, most=1)
    sampler = sampler.spend(2 * count).fail(noisy, Status.LOW_PRECISION, points[:, log_f.argmax()])
    return sampler, jnp.nan_to_num(jnp.sqrt(dot(weights, errors**2))) / EXAGGERATION


def _run(jaxpr: Any, varies: list[bool], on_data: bool, variant: Any, *inputs: Any) -> list[Any]:
    """Evaluate a jaxpr, perturbing each inexact result that depends on x.

    `varies` flags the inputs that depend on x. With `on_data`, operations that the device rounds
    coarsely are perturbed even if they do not depend on x. Other work on the data is left exact,
    because the data may have to pass tests such as being whole numbers.
    """
    turns = itertools.count()

    def step(eqn: JaxprEqn, pairs: list[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
        name, operands, varies = eqn.primitive.name, [x for x, _ in pairs], [v for _, v in pairs]
        if name in ("scan", "while", "cond") and any(varies):
            redone = functools.partial(
                _perturb_jaxprs, varies[1:] if name == "cond" else None, on_data
            )
            eqn = eqn.replace(params={k: redone(v) for k, v in eqn.params.items()})
        results, iteration = apply(eqn, *operands), next(turns)
        coarse = name in platform.current().ulps
        inexact = (coarse or name in _INEXACT) if any(varies) else coarse and on_data
        if inexact and jnp.issubdtype(results[0].dtype, jnp.floating):
            results = [_disturbed(name, results[0], operands, iteration, variant)]
        return [(result, any(varies)) for result in results]

    def enters(eqn: JaxprEqn, _: Any) -> bool:
        return jaxprs.name_of(jaxprs.called(eqn)) != "_undisturbed"

    pairs = list(zip(inputs, varies, strict=True))
    results = walk(jaxpr, pairs, step, lift=lambda value: (value, False), enters=enters)
    return [value for value, _ in results]


def _perturb_jaxprs(varies: list[bool] | None, on_data: bool, param: Any) -> Any:
    """Return a parameter of a loop or a conditional, with any jaxprs in it perturbed."""
    if type(param) is tuple:
        return tuple(_perturb_jaxprs(varies, on_data, item) for item in param)
    if not jaxprs.is_jaxpr(param):
        return param
    function = functools.partial(_run, param, varies or [True] * len(param.in_avals), on_data, 0)
    return jax.make_jaxpr(function)(*map(jaxprs.shape_of, param.in_avals))


def _disturbed(
    name: str, result: Array, operands: list[Any], iteration: int, variant: Any
) -> Array:
    """Move the result of the primitive `name` up or down by about a unit in the last place.

    The move is larger for an operation that the device rounds coarsely. Its direction depends on
    the result's bits, the equation's index `iteration`, and `variant`. This runs for every inexact
    operation of the density, so it is written to trace to few equations.
    """
    info = jnp.finfo(result.dtype)
    bits = lax.bitcast_convert_type(result, f"uint{info.bits}")
    # Each variant takes a different bit of a hash of the equation's index.
    flips = np.asarray((iteration * 2654435761 >> 9) % 2**16 & ~1 | iteration % 2, bits.dtype)
    parity = lax.population_count(bits) + (flips >> jnp.asarray(variant, bits.dtype))
    # A coarse operation's typical error is taken to be about half of its largest.
    coarse = EXAGGERATION * platform.current().ulps.get(name, 0) / 2
    up, down = (np.asarray(max(least, coarse) * info.eps, result.dtype) for least in (1, 0.5))
    factors = (jnp.full_like(result, factor) for factor in (1 + up, 1 - down))
    result *= lax.select(parity & 1 == 1, *factors)
    if name not in _OVERFLOWING:
        return result
    # Clamp the result only if the operands were finite, and nonzero for an operation that can
    # underflow. Otherwise an infinity or a zero is the exact answer.
    sized = name in _UNDERFLOWING
    ordinary = [(x != 0) & jnp.isfinite(x) if sized else jnp.isfinite(x) for x in operands]
    ordinary = [flags if flags.shape in (result.shape, ()) else flags.all() for flags in ordinary]
    held = lax.clamp(info.min, result, info.max)
    if sized:
        # Setting the lowest bit of the exponent turns a zero into the least normal number.
        least = lax.bitcast_convert_type(bits | np.asarray(1 << info.nmant, bits.dtype), info.dtype)
        held = lax.select(result == 0, least, held)
    return lax.select(functools.reduce(jnp.logical_and, ordinary), held, result)
