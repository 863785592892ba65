"""A second opinion on the density's value, to tell what rounding did from what was meant.

Steps, noise and edges may all be written on purpose, so values alone cannot blame rounding. The
density's program is run again with each inexact result moved by a unit in the last place, and
with overflow and underflow held at the ends of the range. What that changes, rounding caused.

A TPU errs by thousands of units, and may do so smoothly. There the second opinion alone decides.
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
from jaxrs.core.bits import spread_words
from jaxrs.core.method import Sampler
from jaxrs.core.status import Status
from jaxrs.runtime.density import Density
from jaxrs.runtime.jit import jit
from jaxrs.runtime.phases import phase
from jaxrs.runtime.placement import gathered

OPINIONS = 256  # points that are asked again
MAX_NOISE = 0.04  # nats; steps or noise this large show in 100,000 draws, or in the evidence
EXAGGERATION = 3.0  # a whole unit in the last place, over the usual error of rounding
VARIANTS = 6  # in `several_opinions`
_OWN_LOGS = 4  # nats; the usual size of the logs that a proposal takes for one coordinate
_SUMS = {"reduce_sum", "dot_general", "cumsum"}
_UNDERFLOWING = set("mul div pow integer_pow square exp exp2 logistic erfc reduce_prod".split())
_OVERFLOWING = _UNDERFLOWING | _SUMS | {"add", "sub", "expm1", "sinh", "cosh"}
_INEXACT = _OVERFLOWING | set(
    "log log1p sqrt rsqrt sin cos tan tanh asin acos atan atan2 erf lgamma digamma".split()
)


def second_opinion(density: Density, point: Array, variant: Any = 0) -> Array:
    """A quantity for `Target.raw`. Each `variant` disturbs the results in other directions."""
    x, *data = density.inputs(point)
    return _run(density.program.jaxpr, [True] + [False] * len(data), False, variant, x, *data)[0]


def several_opinions(density: Density, point: Array) -> Array:
    """Those of several variants, since the disturbances of any one may cancel."""
    variants = jnp.arange(VARIANTS, dtype=jnp.uint32)
    return jax.vmap(functools.partial(second_opinion, density, point))(variants)


def undisturbed(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, which a second opinion runs as it is."""
    return jaxprs.named(function, "_undisturbed")


def doubt(raw: Array, opinions: Array) -> Array:
    """The most by which `several_opinions` differ from each value, where both are finite."""
    gaps = jnp.abs(opinions - raw)
    return jnp.where(jnp.isfinite(gaps), gaps, 0).max(0)


def possible_excess(raw: Array, opinions: Array) -> Array:
    """How much of each value rounding may have made; 0 where it is in doubt by under a nat."""
    gap = doubt(raw, opinions)
    return jnp.where(gap > 1, 4 * gap, 0)


def refuse_false_mass(sampler: Sampler, points: Array, log_f: Array) -> Sampler:
    """Fail if rounding made a tenth of the values at these points, which stand for the mass."""
    return _refused(sampler, points, log_f, sampler.target.raw(points, None, several_opinions))


@phase
def _refused(sampler: Sampler, points: Array, log_f: Array, opinions: Array) -> Sampler:
    false = doubt(log_f, opinions) > 1
    sampler, point = sampler.spend(opinions.size), points[:, false.argmax()]
    return sampler.fail(10 * false.sum() > len(log_f), Status.LOW_PRECISION, point)


def is_noisy(log_f: Array, other: Array, log_g: Array, most: float) -> Array:
    """Whether a second opinion differs where there is mass. No point counts for over `most`."""
    log_weight = jnp.fmax(jnp.fmax(other, log_f) - log_g, -jnp.inf)
    doubt = jnp.minimum(jnp.nan_to_num(jnp.abs(other - log_f)), most)
    return dot(jax.nn.softmax(log_weight), doubt**2) > (EXAGGERATION * MAX_NOISE) ** 2


def on_coarse_device(sampler: Sampler) -> tuple[Sampler, Any]:
    """Fail if the device's errors could show in the draws, and size them in the log evidence."""
    coarse, target = platform.current().ulps, sampler.target
    own = _OWN_LOGS * target.dim**0.5 * coarse["log"] * float(jnp.finfo(target.dtype).eps) / 2
    program = target.code.program
    eqns = () if program.on_host else jaxprs.equations(program.jaxpr.eqns)
    if not any(eqn.primitive.name in coarse for eqn in eqns):
        return sampler, own
    sampler, error = _check(gathered(sampler))
    return sampler, own + error


def _on_data_too(density: Density, point: Array) -> Array:
    x, *data = density.inputs(point)
    return _run(density.program.jaxpr, [True] + [False] * len(data), True, 0, x, *data)[0]


@jit
def _check(sampler: Sampler) -> tuple[Sampler, Array]:
    target = sampler.target
    words = spread_words(jnp.zeros(2, jnp.uint32), sampler.proposal.num_words, OPINIONS)
    points, log_g = sampler.method.propose(words, sampler)
    points, count = target.confine(points), sampler.ok * jnp.int32(OPINIONS)
    log_f = target.log_density(points, count)
    other = target.clean(points, target.raw(points, count, _on_data_too))
    # An error in a constant moves the evidence, and leaves the draws as they are.
    weights = jax.nn.softmax(jnp.fmax(log_f - log_g, -jnp.inf))
    errors = jnp.nan_to_num(other - log_f, posinf=0, neginf=0)
    # The few points that rounding takes across an edge do not count.
    noisy = is_noisy(log_f, other - dot(weights, errors), log_g, most=1)
    sampler = sampler.spend(2 * count).fail(noisy, Status.LOW_PRECISION, points[:, log_f.argmax()])
    return sampler, jnp.nan_to_num(jnp.sqrt(dot(weights, errors**2))) / EXAGGERATION


def _run(jaxpr: Any, varies: list[bool], on_data: bool, variant: Any, *inputs: Any) -> list[Any]:
    """Disturb what varies with x, and if `on_data`, whatever the device rounds coarsely.

    Other work on data is left, since they must still pass tests such as being whole numbers.
    """
    turns = itertools.count()

    def step(eqn: JaxprEqn, pairs: list[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
        name, operands, varies = eqn.primitive.name, [x for x, _ in pairs], [v for _, v in pairs]
        if name in ("scan", "while", "cond") and any(varies):
            redone = functools.partial(_redone, varies[1:] if name == "cond" else None, on_data)
            eqn = eqn.replace(params={k: redone(v) for k, v in eqn.params.items()})
        results, turn = apply(eqn, *operands), next(turns)
        coarse = name in platform.current().ulps
        inexact = (coarse or name in _INEXACT) if any(varies) else coarse and on_data
        if inexact and jnp.issubdtype(results[0].dtype, jnp.floating):
            results = [_disturbed(name, results[0], operands, turn, variant)]
        return [(result, any(varies)) for result in results]

    def enters(eqn: JaxprEqn, _: Any) -> bool:
        return jaxprs.name_of(jaxprs.called(eqn)) != "_undisturbed"

    pairs = list(zip(inputs, varies, strict=True))
    results = walk(jaxpr, pairs, step, lift=lambda value: (value, False), enters=enters)
    return [value for value, _ in results]


def _redone(varies: list[bool] | None, on_data: bool, param: Any) -> Any:
    if type(param) is tuple:
        return tuple(_redone(varies, on_data, item) for item in param)
    if not jaxprs.is_jaxpr(param):
        return param
    function = functools.partial(_run, param, varies or [True] * len(param.in_avals), on_data, 0)
    return jax.make_jaxpr(function)(*map(jaxprs.shape_of, param.in_avals))


def _disturbed(name: str, result: Array, operands: list[Any], turn: int, variant: Any) -> Array:
    """It runs for every operation of the density, so it is written to trace to few equations."""
    info = jnp.finfo(result.dtype)
    bits = lax.bitcast_convert_type(result, f"uint{info.bits}")
    # One bit of a hash of the equation's number, for each variant.
    flips = np.asarray((turn * 2654435761 >> 9) % 2**16 & ~1 | turn % 2, bits.dtype)
    parity = lax.population_count(bits) + (flips >> jnp.asarray(variant, bits.dtype))
    # The usual error is taken to be about half of the largest.
    coarse = EXAGGERATION * platform.current().ulps.get(name, 0) / 2
    up, down = (np.asarray(max(least, coarse) * info.eps, result.dtype) for least in (1, 0.5))
    factors = (jnp.full_like(result, factor) for factor in (1 + up, 1 - down))
    result *= lax.select(parity & 1 == 1, *factors)
    if name not in _OVERFLOWING:
        return result
    # Only what ordinary operands took out of range is held at its end.
    sized = name in _UNDERFLOWING
    ordinary = [(x != 0) & jnp.isfinite(x) if sized else jnp.isfinite(x) for x in operands]
    ordinary = [flags if flags.shape in (result.shape, ()) else flags.all() for flags in ordinary]
    held = lax.clamp(info.min, result, info.max)
    if sized:  # the lowest bit of the exponent makes a zero the least normal number
        least = lax.bitcast_convert_type(bits | np.asarray(1 << info.nmant, bits.dtype), info.dtype)
        held = lax.select(result == 0, least, held)
    return lax.select(functools.reduce(jnp.logical_and, ordinary), held, result)
