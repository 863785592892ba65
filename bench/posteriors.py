"""Draws and evidence from the posteriors in `bench.models`, against NUTS.

Each sampler gets a new process for each model, in float64, and is timed after its imports.
"""

import argparse
import json
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import jaxrs
from bench import fresh, report
from bench.models import MODELS, Model
from bench.timing import row

N = 10_000
WARM_UP_STEPS = 1000
REFERENCE_POINTS = 2**19
# From the prior's centre, a climb could stop at a saddle or a minor mode of these.
GUESSES = {
    "mixture": np.array([-1.5, 2, 0, 0, 0]),
    "ODE": np.log([0.55, 0.028, 0.8, 0.024, 33, 6, 0.25, 0.25]),
}
Figures = dict[str, Any]


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(job()), time.perf_counter() - began


def ers(model: Model) -> Figures:
    first, unused, *later = jax.random.split(jax.random.key(0), 12)
    result, cold = timed(lambda: jaxrs.sample(first, model.logdensity, N, lower=model.lower))
    jaxrs.draw(unused, result.sampler, N)  # this one may compile
    # A call that raises the bound may fit again, so the cost of further draws is a mean over calls.
    more, warm = timed(lambda: [jaxrs.draw(key, result.sampler, N) for key in later])
    count = N * len(later)
    return {
        "dim": model.dim,
        "name": model.name,
        "cold": cold,
        "seconds_a_draw": warm / count,
        "evals_a_draw": sum(int(each.num_evals) for each in more) / count,
        "evals": int(result.num_evals),
        "log_evidence": float(result.log_evidence),
        "se": float(result.log_evidence_se),
        "mass_above_bound": float(result.mass_above_bound),
    }


def nuts(model: Model, seed: int = 0) -> Figures:
    """One chain from a mode, scaled to N effective draws, and the reference fitted to it."""
    import blackjax

    from bench.peers import effective_draws

    start, (first, second) = _mode(model), jax.random.split(jax.random.key(seed))
    # From the default step of 1, the chain can leap to where a recursion overflows, and stay.
    warm_up = blackjax.window_adaptation(
        blackjax.nuts, model.unconstrained, is_mass_matrix_diagonal=False, initial_step_size=1e-3
    )

    def chain(state: Any, parameters: dict, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        def advance(state: Any, key: jax.Array) -> tuple[Any, tuple[jax.Array, jax.Array]]:
            state, info = blackjax.nuts(model.unconstrained, **parameters).step(key, state)
            return state, (state.position, info.num_integration_steps)

        return jax.lax.scan(advance, state, jax.random.split(key, N))[1]

    tuned, tuning = timed(lambda: warm_up.run(first, start, WARM_UP_STEPS)[0])
    compiled, compiling = timed(lambda: jax.jit(chain).lower(*tuned, second).compile())
    (positions, evals), running = timed(lambda: compiled(*tuned, second))
    if np.ptp(positions, 0).max() < 1e-6 and seed < 9:  # it stuck all the same; time another, cold
        jax.clear_caches()
        return nuts(model, seed + 1)
    effective = effective_draws(positions)
    log_evidence, se = reference(model.unconstrained, _each_mode(model, np.asarray(positions)))
    return {
        "cold": tuning + compiling + running * N / effective,
        "seconds_a_draw": running / effective,
        "evals_a_draw": int(evals.sum()) / effective,
        "reference": log_evidence,
        "reference_se": se,
    }


def _mode(model: Model) -> jax.Array:
    loss = jax.jit(jax.value_and_grad(lambda y: -model.unconstrained(y)))
    guess = GUESSES.get(model.name, model.centre).astype(float)
    return jnp.asarray(optimize.minimize(loss, guess, jac=True).x)


def _each_mode(model: Model, draws: np.ndarray) -> list[np.ndarray]:
    """A chain stays in one of the mixture's modes. Swapping the labels gives the other."""
    if model.name != "mixture":
        return [draws]
    return [draws, draws[:, [1, 0, 2, 4, 3]] * [1, 1, -1, 1, 1]]


def reference(
    logdensity: Callable, modes: list[np.ndarray], size: int = REFERENCE_POINTS
) -> tuple[float, float]:
    """The log evidence and its standard error, by importance sampling.

    The proposal is an even mixture of Student t's, one fitted to the draws from each mode.
    """
    rng, evaluate = np.random.default_rng(0), jax.jit(jax.vmap(logdensity))
    fits = [stats.multivariate_t(x.mean(0), np.cov(x.T), df=5, seed=rng) for x in modes]
    blocks = []
    for index in range(size // 1024):
        points = fits[index % len(fits)].rvs(1024)
        log_proposal = special.logsumexp([fit.logpdf(points) for fit in fits], 0, b=1 / len(fits))
        blocks.append(np.asarray(evaluate(points)) - log_proposal)
    log_weights = np.concatenate(blocks)
    log_evidence = special.logsumexp(log_weights, b=1 / size)
    return float(log_evidence), float(stats.sem(np.exp(log_weights - log_evidence)))


SAMPLERS = {sampler.__name__: sampler for sampler in (ers, nuts)}


def cells(ers: Figures, nuts: Figures) -> dict[str, str]:
    """One model's line of the table, by heading."""
    error, cost = ers["log_evidence"] - nuts["reference"], f"{ers['evals'] / 1e3:,.0f}k"
    return {
        "model": f"{ers['name']}, {ers['dim']}-D",
        "cold s: jaxrs, NUTS": f"{ers['cold']:.1f}, {nuts['cold']:.1f}",
        "warm µs a draw": ", ".join(f"{run['seconds_a_draw'] * 1e6:,.1f}" for run in (ers, nuts)),
        "evaluations a draw": f"{ers['evals_a_draw']:.1f}, {nuts['evals_a_draw']:.1f}",
        "reference log Z": f"{nuts['reference']:.3f} ± {nuts['reference_se']:.3f}",
        "jaxrs: error (evaluations)": f"{error:+.3f} ± {ers['se']:.3f} ({cost})",
    }


def posteriors(models: Iterable[str] = MODELS) -> Iterator[dict[str, object]]:
    """A row for each model, which keeps all its figures. Then prints them as one table."""
    lines = []
    for model in models:
        runs = {name: fresh.output_of(["bench.posteriors", model, name]) for name in SAMPLERS}
        lines.append(cells(**runs))
        work = f"first call, {N:,} draws: {lines[-1]['model']}"
        ours, theirs = runs["ers"]["cold"], runs["nuts"]["cold"]
        yield row(work, "NUTS", theirs / ours, f"{ours:.1f} and {theirs:.1f} s") | runs
    print(f"\n{report.table(list(lines[0]), [list(line.values()) for line in lines])}\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Print one sampler's figures on one model.")
    parser.add_argument("model", choices=MODELS)
    parser.add_argument("sampler", choices=SAMPLERS)
    chosen = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(SAMPLERS[chosen.sampler](MODELS[chosen.model]())))
