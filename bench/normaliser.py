"""The gradient of a log likelihood whose normaliser comes from `Distribution`, against a grid."""

import functools
import json
import sys
import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxrs
from bench import fresh
from bench.timing import Row, row, take_turns

DATA = np.random.default_rng(0).normal(size=200).astype(np.float32)
THETA = np.array([0.3, 1.0, -0.2, -1.0], np.float32)
COUNTS = np.random.default_rng(1).poisson(np.exp(0.3 + DATA[:100]))
CALLS = 200


def quartic(x: jax.Array, theta: jax.Array) -> jax.Array:
    return x * (theta[0] + x * (theta[1] + x * (theta[2] - x * jnp.exp(theta[3]))))


def by_distribution(theta: jax.Array) -> jax.Array:
    return jaxrs.Distribution(quartic, args=(theta,)).log_prob(DATA).sum()


def by_grid(theta: jax.Array) -> jax.Array:
    log_total = jax.nn.logsumexp(quartic(jnp.linspace(-10, 10, 2001), theta)) + np.log(0.01).item()
    return (quartic(jnp.asarray(DATA), theta) - log_total).sum()


def count(k: jax.Array, log_centre: jax.Array, nu: jax.Array) -> jax.Array:
    """The Conway-Maxwell-Poisson distribution."""
    return nu * (k * log_centre - jax.scipy.special.gammaln(k + 1))


def regression(theta: jax.Array, by_hand: bool) -> jax.Array:
    """A log likelihood with one such distribution for each row."""

    def one(x: jax.Array, y: jax.Array) -> jax.Array:
        args = theta[0] + theta[1] * x, jnp.exp(theta[2])
        if by_hand:
            return count(y, *args) - jax.nn.logsumexp(count(jnp.arange(200), *args))
        law = jaxrs.Distribution(count, domain=jaxrs.domains.Integer(lower=0), args=args)
        return law.log_prob(y)

    return jax.vmap(one)(DATA[:100], COUNTS).sum()


def _compile_seconds(job: str) -> float:
    """Tracing and compiling, with nothing run. NUTS is on the grid's likelihood."""
    from bench.peers import tuned_nuts

    function, argument = {
        "gradient": (jax.grad(by_distribution), THETA),
        "nuts": (lambda key: tuned_nuts(key, by_grid, len(THETA))(key), jax.random.key(0)),
    }[job]
    began = time.perf_counter()
    jax.jit(function).lower(argument).compile()
    return time.perf_counter() - began


def _calls(likelihood: Callable) -> Callable:
    gradient, theta = jax.jit(jax.grad(likelihood)), jnp.asarray(THETA)
    return lambda _: [gradient(theta).block_until_ready() for _ in range(CALLS)]


def _steps(likelihood: Callable) -> Callable:
    """In a compiled loop, as under NUTS, where no time goes on the call itself."""

    def climb(_: int, theta: jax.Array) -> jax.Array:
        return theta + 1e-5 * jax.grad(likelihood)(theta)

    return jax.jit(lambda _: jax.lax.fori_loop(0, CALLS, climb, THETA))


def normaliser() -> Iterator[Row]:
    work = "gradient of a quartic family's log likelihood"
    turns = np.array(
        [
            [fresh.output_of(["bench.normaliser", job])["seconds"] for job in ("gradient", "nuts")]
            for _ in range(9)
        ]
    )
    detail = "{:.1f} and {:.1f} s".format(*np.median(turns, 0))
    yield row(f"time to compile the {work}", "NUTS", float(np.median(np.divide(*turns.T))), detail)
    for how, job in (("a call", _calls), ("in a compiled loop", _steps)):
        ours, theirs = take_turns(job(by_distribution), job(by_grid)) / CALLS * 1e6
        detail = f"{np.median(ours):.0f} and {np.median(theirs):.0f} µs"
        ratio = float(np.median(ours / theirs))
        yield row(f"time of that gradient, {how}", "a 2,001-point grid", ratio, detail)
    yield count_regression()


def count_regression() -> Row:
    jobs = (_calls(functools.partial(regression, by_hand=by_hand)) for by_hand in (False, True))
    ours, theirs = take_turns(*jobs) / CALLS * 1e6
    work, detail = (
        "time of a count regression's gradient, 100 rows",
        f"{np.median(ours):.0f} and {np.median(theirs):.0f} µs",
    )
    return row(work, "a 200-term sum written by hand", float(np.median(ours / theirs)), detail)


if __name__ == "__main__":
    print(json.dumps({"seconds": _compile_seconds(sys.argv[1])}))
