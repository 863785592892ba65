"""A second opinion on the density's value, to tell what rounding did from what was meant.

Steps, noise and edges may all be written on purpose, so values alone cannot convict them. The
density's program is run again with each inexact result moved by a unit in the last place, and
with overflow and underflow held at the ends of the range. What that changes, rounding caused.

A TPU errs by thousands of units, and may do so smoothly. There the second opinion alone convicts.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxrs.compiler import jaxprs, platform
from jaxrs.compiler.walker import apply, walk
from jaxrs.core.arrays import dot
from jaxrs.core.bits import spread_words
from jaxrs.core.method import Sampler
from jaxrs.core.pieces import Piece
from jaxrs.core.placement import gathered
from jaxrs.core.status import Status
from jaxrs.core.target import Density, Target

OPINIONS = 256  # points that are asked again
MAX_NOISE = 0.04  # nats; steps or noise this large show in 100,000 draws, or in the evidence
EXAGGERATION = 3.0  # a whole unit in the last place, over the usual error of rounding
_SUMS = {"reduce_sum", "dot_general", "cumsum"}
_UNDERFLOWING = set("mul div pow integer_pow square exp exp2 logistic erfc reduce_prod".split())
_OVERFLOWING = _UNDERFLOWING | _SUMS | {"add", "sub", "expm1", "sinh", "cosh"}
_INEXACT = _OVERFLOWING | set(
    "log log1p sqrt rsqrt sin cos tan tanh asin acos atan atan2 erf lgamma digamma".split()
)


def second_opinion(density: Density, point: Array) -> Array:
    """A topic for `Target.raw`."""
    x, *data = density.inputs(point)
    return _run(density.program.jaxpr, [True] + [False] * len(data), x, *data)[0]


def is_noisy(log_f: Array, other: Array, log_g: Array, most: float) -> Array:
    """Whether a second opinion differs where there is mass. No point counts for over `most`."""
    log_weight = jnp.fmax(jnp.fmax(other, log_f) - log_g, -jnp.inf)
    doubt = jnp.minimum(jnp.nan_to_num(jnp.abs(other - log_f)), most)
    return dot(jax.nn.softmax(log_weight), doubt**2) > (EXAGGERATION * MAX_NOISE) ** 2


def matters(target: Target) -> bool:
    """Whether the density uses anything that this device rounds coarsely."""
    coarse, program = platform.current().ulps, target.code.program
    eqns = jaxprs.equations(program.jaxpr.eqns) if coarse and not program.on_host else ()
    return any(eqn.primitive.name in coarse for eqn in eqns)


def checked(sampler: Sampler) -> Sampler:
    """Fail if the device's errors could show in the draws."""
    return _check(gathered(sampler), apart=not sampler.method.reads_code)


@Piece
def _check(sampler: Sampler) -> Sampler:
    target = sampler.target
    words = spread_words(jnp.zeros(2, jnp.uint32), sampler.proposal.num_words, OPINIONS)
    points, log_g = sampler.method.propose(words, sampler)
    points, count = target.confine(points), sampler.ok * jnp.int32(OPINIONS)
    log_f = target.log_density(points, count)
    other = target.clean(points, target.raw(points, count, second_opinion))
    # The few points that rounding takes across an edge do not convict.
    noisy = is_noisy(log_f, other, log_g, most=1)
    return sampler.spend(2 * count).fail(noisy, Status.LOW_PRECISION, points[:, log_f.argmax()])


def _run(jaxpr: Any, varies: list[bool], *inputs: Any) -> list[Any]:
    """Disturb only what varies with x: data must still pass tests such as being whole numbers."""
    turns = itertools.count()

    def step(eqn: JaxprEqn, pairs: list[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
        name, operands, varies = eqn.primitive.name, [x for x, _ in pairs], [v for _, v in pairs]
        if name in ("scan", "while", "cond") and any(varies):
            known = varies[1:] if name == "cond" else None
            eqn = eqn.replace(params={k: _redone(v, known) for k, v in eqn.params.items()})
        results, turn = apply(eqn, *operands), next(turns)
        inexact = name in _INEXACT or name in platform.current().ulps
        if any(varies) and inexact and jnp.issubdtype(results[0].dtype, jnp.floating):
            results = [_disturbed(name, results[0], operands, turn)]
        return [(result, any(varies)) for result in results]

    pairs = list(zip(inputs, varies, strict=True))
    return [value for value, _ in walk(jaxpr, pairs, step, lift=lambda value: (value, False))]


def _redone(param: Any, varies: list[bool] | None) -> Any:
    if type(param) is tuple:
        return tuple(_redone(item, varies) for item in param)
    if not jaxprs.is_jaxpr(param):
        return param
    function = functools.partial(_run, param, varies or [True] * len(param.in_avals))
    return jax.make_jaxpr(function)(*map(jaxprs.shape_of, param.in_avals))


def _disturbed(name: str, result: Array, operands: list[Any], turn: int) -> Array:
    info = jnp.finfo(result.dtype)
    bits = lax.bitcast_convert_type(result, f"uint{info.bits}")
    upwards = (lax.population_count(bits) + turn % 2) & 1 == 1
    # The usual error is taken to be about half of the largest.
    coarse = EXAGGERATION * platform.current().ulps.get(name, 0) / 2
    up, down = (max(least, coarse) * info.eps for least in (1, 0.5))
    result = result + result * jnp.where(upwards, up, -down).astype(result.dtype)
    result = jnp.where(jnp.isnan(result), lax.bitcast_convert_type(bits, result.dtype), result)
    if name not in _OVERFLOWING:
        return result
    ordinary = [jnp.isfinite(x) & ((x != 0) | (name in _SUMS)) for x in map(jnp.asarray, operands)]
    ordinary = [flags if flags.shape == result.shape else flags.all() for flags in ordinary]
    held = jnp.clip(result, info.min, info.max)
    if name in _UNDERFLOWING:
        held = jnp.where(result == 0, jnp.copysign(info.tiny, result), held)
    return jnp.where(functools.reduce(jnp.logical_and, ordinary), held, result)
