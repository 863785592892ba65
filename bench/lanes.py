"""One model on many data sets, and compiling under `jit`, against NUTS.

Every figure is from cold, in a new process.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrs
from bench import fresh
from bench.timing import Row, row

N, TIMES = 1000, 40
WARM_UP, NUTS_LANES = 500, 32
Figures = dict[str, float]


def flare(x: Any, t: Any) -> Any:
    """A level, and a burst with a log height, a place, a log width and a skew."""
    phase = (t - 0.5 - x[2] / 20) * jnp.exp(2 - x[3] / 4)
    return x[0] + 6 * jnp.exp(x[1] / 3 - phase**2 / 2) * (1 + jnp.tanh(x[4] * phase / 2))


def orbit(x: Any, t: Any) -> Any:
    """A level, a slope and a wave, whose frequency has aliases."""
    angle = (60 + 20 * x[2]) * t
    return x[0] + x[1] * t + x[3] * jnp.sin(angle) + x[4] * jnp.cos(angle)


CURVES = {curve.__name__: curve for curve in (flare, orbit)}


def problem(name: str, count: int) -> tuple[Callable, tuple[np.ndarray, ...]]:
    """Five parameters with a standard normal prior, and unit noise on every point of the curve."""
    curve, rng = CURVES[name], np.random.default_rng(0)
    t = rng.random((count, TIMES), np.float32)
    y = np.asarray(curve(rng.normal(size=(5, count, 1)), t)) + rng.normal(size=t.shape)

    def logdensity(x: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
        return -(x @ x + ((y - curve(x, t)) ** 2).sum()) / 2

    return logdensity, (t, np.float32(y))


def _chain(logdensity: Callable) -> Callable:
    import blackjax

    def chain(key: jax.Array, *data: jax.Array) -> jax.Array:
        def posterior(x: jax.Array) -> jax.Array:
            return logdensity(x, *data)

        def advance(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
            state = blackjax.nuts(posterior, **tuned).step(key, state)[0]
            return state, state.position

        first, second = jax.random.split(key)
        warm_up = blackjax.window_adaptation(
            blackjax.nuts, posterior, is_mass_matrix_diagonal=False
        )
        (start, tuned), _ = warm_up.run(first, jnp.zeros(5), WARM_UP)
        return jax.lax.scan(advance, start, jax.random.split(second, N))[1]

    return chain


def ours(name: str, count: int) -> Figures:
    logdensity, data = problem(name, count)
    began = time.perf_counter()
    result = jaxrs.sample_many(jax.random.key(0), logdensity, N, dim=5, args=data)
    return {"seconds": time.perf_counter() - began, "failed": int(np.count_nonzero(result.status))}


def memory(count: int) -> Figures:
    """How the peak grows from `count` normals to ten times as many, which share compiled code."""
    figures = []
    for centres in (np.zeros(count), np.zeros(10 * count)):
        key, logdensity = jax.random.key(0), lambda x, centre: -((x - centre) ** 2).sum()
        size = jaxrs.sample_many(key, logdensity, N, dim=5, args=centres).samples.nbytes
        figures.append([fresh.peak_gigabytes(), size / 1e9])
    return dict(zip(("peak", "draws"), np.diff(figures, axis=0)[0].tolist(), strict=True))


def nuts(name: str, count: int) -> Figures:
    """Scaled from a few lanes to all, and to N effective draws in the median lane."""
    from bench.peers import effective_draws

    logdensity, data = problem(name, min(count, NUTS_LANES))
    chain, inputs = _chain(logdensity), (jax.random.split(jax.random.key(0), len(data[0])), *data)
    in_turn = jax.default_backend() == "cpu"
    run = (lambda *rows: jax.lax.map(lambda one: chain(*one), rows)) if in_turn else jax.vmap(chain)
    began = time.perf_counter()
    compiled = jax.jit(run).lower(*inputs).compile()
    ready = time.perf_counter()
    chains = compiled(*inputs).block_until_ready()
    each = (time.perf_counter() - ready) / len(chains)
    steps = WARM_UP + N * N / np.nanmedian([effective_draws(one) for one in chains])
    return {"seconds": float(ready - began + count * each * steps / (WARM_UP + N))}


def compiled(sampler: str) -> Figures:
    logdensity, data = problem("flare", 1)

    def ers(key: jax.Array, *data: jax.Array) -> tuple[jax.Array, ...]:
        method = jaxrs.ERS(effort=sampler)
        result = jaxrs.sample(key, logdensity, N, dim=5, args=data, method=method)
        return result.samples, result.log_evidence, result.status

    run, key = _chain(logdensity) if sampler == "nuts" else ers, jax.random.key(0)
    began = time.perf_counter()
    jax.jit(run).lower(key, *(rows[0] for rows in data)).compile()
    return {"seconds": time.perf_counter() - began}


def apart(job: Callable[..., Figures], *arguments: Any) -> Figures:
    return fresh.output_of(["bench.lanes", job.__name__, json.dumps(arguments)])


def against_nuts(name: str, count: int) -> Row:
    own, theirs = apart(ours, name, count), apart(nuts, name, count)["seconds"]
    detail = f"{own['seconds']:.0f} and {theirs:.0f} s; {own['failed']} failed"
    work = f"sample_many, {count:,} {name}s"
    return row(work, "NUTS, effective draws", theirs / own["seconds"], detail) | own


def lanes(count: int = 1000) -> Iterator[Row]:
    for name in reversed(CURVES):
        yield (few := against_nuts(name, count))
    many = apart(ours, "flare", 10 * count)
    work, against = f"sample_many, {10 * count:,} flares", f"the same for {count:,}"
    ratio = many["seconds"] / few["seconds"]
    yield row(
        f"time of {work}", against, ratio, f"{many['seconds']:.0f} s; {many['failed']} failed"
    )
    peak, draws = apart(memory, count).values()
    work = f"growth of peak host memory, {count:,} to {10 * count:,} lanes"
    yield row(work, "that of the draws", peak / draws, f"{peak:.2f} and {draws:.2f} GB")
    theirs = apart(compiled, "nuts")["seconds"]
    for effort in ("quick", "normal"):
        own = apart(compiled, effort)["seconds"]
        work = f"time to trace and compile under jit, effort {effort}"
        yield row(work, "NUTS with its adaptation", own / theirs, f"{own:.0f} and {theirs:.1f} s")


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
