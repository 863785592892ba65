"""Enumerated sites, against sums over every joint value."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.util import log_density
from scipy import special, stats

import jaxrs
from jaxrs.interop import sample_numpyro
from jaxrs.interop.models.flat import FlatModel
from jaxrs.interop.models.running import Call, in_step_order
from tests.checks import (
    FALSE_ALARM,
    assert_evidence,
    assert_uniform,
    assert_within,
    jittered,
)

KEY, SRS = jax.random.key(0), jaxrs.SRS()
SUMMED = {"enumerate": "parallel"}
Y = np.array([-0.4, 1.3, 0.6, 1.9], np.float32)
MOVES = np.array([[0.8, 0.2], [0.3, 0.7]], np.float32)


def coin(name, chance):
    return sample(name, dist.Bernoulli(chance), infer=dict(SUMMED))


def nested_plates():
    overall = coin("overall", 0.3)
    with plate("groups", 2, dim=-2):
        group = sample("group", dist.Categorical(jnp.array([0.2, 0.3, 0.5])), infer=dict(SUMMED))
        with plate("rows", 2, dim=-1):
            row = coin("row", 0.2 + 0.3 * group)
            sample("y", dist.Normal(row + overall), obs=Y.reshape(2, 2))


def python_loop():
    state = 0
    for t, y in enumerate(Y):
        state = coin(f"state{t}", jnp.asarray(MOVES)[state, 1])
        sample(f"y{t}", dist.Normal(state), obs=y)


def chain(reverse=False):
    def step(state, y):
        state = coin("state", jnp.asarray(MOVES)[state, 1])
        sample("y", dist.Normal(state + coin("outlier", 0.2)), obs=y)
        return state, None

    scan(step, coin("first", 0.4), Y[:3], reverse=reverse)


def backwards():
    chain(reverse=True)


def second_order():
    def step(last, y):
        state = coin("state", 0.1 + 0.5 * last[0] + 0.3 * last[1])
        sample("y", dist.Normal(state - last[1]), obs=y)
        return (state, last[0]), None

    scan(step, (0, 1), np.r_[Y, Y[:2]], history=2)


def two_chains_in_a_plate():
    def step(last, y):
        with plate("series", 2):
            a, b = coin("a", 0.2 + 0.6 * last[0]), coin("b", 0.7 - 0.4 * last[1] + 0.2 * last[0])
            sample("y", dist.Normal(a + 2 * b), obs=y)
        return (a, b), None

    scan(step, (jnp.zeros(2, int), jnp.ones(2, int)), Y.reshape(2, 2))


def one_way():
    """Some moves are impossible, and the sites are in a `cond`."""

    def step(state, y):
        def move(chance):
            return lambda state: sample("state", dist.DiscreteUniform(0, 2), infer=dict(SUMMED))

        new = cond(y > 0, move(0.2), move(0.4), state)
        numpyro.factor("rule", jnp.where((new == state) | (new == state + 1), 0.0, -np.inf))
        sample("y", dist.Normal(new), obs=y)
        return new, None

    scan(step, 0, Y)


def dependent_support():
    with plate("rows", 2):
        count = sample("count", dist.Binomial(np.array([1, 3]), 0.4), infer=dict(SUMMED))
        sample("y", dist.Normal(count), obs=Y[:2])


def every_joint_value(model, flat):
    """Each as one vector, and its log probability by NumPyro."""
    sites = [flat.joint.latents[name] for name in sorted(flat.left_out.variables)]
    ranges = [range(np.max(s.ends[1]) + 1) for s in sites for _ in range(s.size)]
    values, ends = np.array(list(itertools.product(*ranges))), np.cumsum([s.size for s in sites])

    def log_p(row):
        parts = zip(sites, jnp.split(row, ends[:-1]), strict=True)
        given = {s.name: in_step_order(s.scan, part.reshape(s.shape)) for s, part in parts}
        return log_density(model, (), {}, given)[0]

    return values, np.float64(jax.jit(jax.vmap(log_p))(values))


@pytest.mark.parametrize(
    "model",
    [
        *(chain, nested_plates, python_loop, backwards, second_order),
        *(two_chains_in_a_plate, one_way, dependent_support),
    ],
)
@pytest.mark.slow
def test_sums_and_draws_agree_with_every_joint_value(model):
    flat, n = FlatModel.of(Call(model, (), {})), 20_000
    assert not flat.integers
    values, log_p = every_joint_value(model, flat)

    @jax.jit
    def run(point, seeds):
        sites = jax.vmap(lambda seed: flat.sites((point, seed))[0])(seeds)
        rows = jnp.hstack([sites[name].reshape(n, -1) for name in sorted(sites)])
        return flat.log_density(point), rows, flat.ties(point[None])

    total, rows, ties = run(np.float32([0.5]), np.uint32(np.c_[np.zeros(n), np.arange(n)]))
    np.testing.assert_allclose(total, special.logsumexp(log_p), rtol=1e-5)
    assert not ties.any()
    which, chances = np.ravel_multi_index(rows.T, values.max(0) + 1), special.softmax(log_p)
    assert chances[which].all()
    assert_uniform(jittered(which, lambda k: np.r_[0, chances.cumsum()][k + 1]))


def hidden_markov(y, shift=None):
    shift = sample("shift", dist.Normal(1.0, 0.5)) if shift is None else shift

    def step(state, y):
        state = coin("state", jnp.asarray(MOVES)[state, 1])
        sample("y", dist.Normal(shift * state), obs=y)
        return state, None

    scan(step, 0, y)


def forward_backward(y, shift):
    """The log likelihood, and the chance of state 1 at each step."""
    seen = stats.norm.pdf(y[:, None] - [0, shift])
    ahead, behind = [MOVES[0] * seen[0]], [np.ones(2)]
    for early, late in zip(seen[1:], seen[:0:-1], strict=True):
        ahead.append(ahead[-1] @ MOVES * early)
        behind.insert(0, MOVES @ (late * behind[0]))
    return np.log(ahead[-1].sum()), (np.array(ahead) * behind)[:, 1] / ahead[-1].sum()


def assert_shares(draws, chances):
    counts, n = np.asarray(draws).sum(0), len(draws)
    tails = np.minimum(stats.binom.cdf(counts, n, chances), stats.binom.sf(counts - 1, n, chances))
    assert 2 * tails.min() > FALSE_ALARM / len(chances)


@pytest.mark.slow
def test_a_hidden_markov_model_of_100_steps():
    rng = np.random.default_rng(0)
    y = rng.normal(size=100) + 1.5 * (np.cumsum(rng.random(100) < 0.25) % 2)
    grid = np.linspace(-0.5, 3, 351)
    log_f, chances = map(np.array, zip(*(forward_backward(y, s) for s in grid), strict=True))
    log_f += stats.norm(1, 0.5).logpdf(grid)
    result = sample_numpyro(KEY, hidden_markov, 10_000, (y,))
    assert_shares(result.samples["state"], special.softmax(log_f) @ chances)
    assert_evidence(result, special.logsumexp(log_f) + np.log(0.01))
    with pytest.raises(AssertionError):
        assert_shares(result.samples["state"], chances[150])

    known = sample_numpyro(KEY, hidden_markov, 10_000, (y, 1.0), method=SRS)
    assert_shares(known.samples["state"], chances[150])


@pytest.mark.slow
def test_means_have_derivatives_through_what_is_drawn_afterwards():
    def model(chance):
        with plate("rows", 2):
            on = coin("on", chance)
            sample("y", dist.Normal(on + chance), obs=Y[:2], obs_mask=np.zeros(2, bool))

    def mean(chance):
        result = sample_numpyro(KEY, model, 10_000, (chance,), method=SRS)
        return result.expect(lambda sites: sites["y"][0])

    # The mean is twice the chance. The score's term has a deviation under 4.
    assert_within(jax.jacfwd(mean)(0.5), 2, 4 / 10_000**0.5)


@pytest.mark.slow
def test_a_step_that_an_argument_moves_has_a_nan_derivative():
    def model(level, chance):
        x = sample("x", dist.Uniform())
        with plate("rows", 40):
            numpyro.deterministic("high", x + coin("on", chance) > level)

    def mean(*args):
        result = sample_numpyro(KEY, model, 10_000, args)
        return result.expect(lambda sites: sites["high"][0])

    by_level, by_chance = jax.grad(mean, (0, 1))(0.5, 0.5)
    assert np.isnan(by_level)
    assert_within(by_chance, 0.5, 40**0.5 / 10_000**0.5)  # the deviation of 40 rows' scores


def neighbours(rows):
    with plate("rows", rows):
        on = coin("on", 0.5)
        numpyro.factor("alike", 1.0 * (on == jnp.roll(on, 1)))


def total(rows):
    with plate("rows", rows):
        on = coin("on", 0.5)
    sample("y", dist.Normal(on.sum()), obs=1.0)


def test_a_site_that_is_read_outside_its_plate_is_not_summed():
    assert list(FlatModel.of(Call(total, (3,), {})).integers) == ["on"]
    with pytest.raises(ValueError, match=r"'on' has 50\. 'on' cannot be summed"):
        sample_numpyro(KEY, total, 10, (50,))


@pytest.mark.slow
def test_rows_that_read_each_other_are_drawn_unsummed_or_refused():
    result = sample_numpyro(KEY, neighbours, 10_000, (2,), method=SRS)
    assert_evidence(result, np.log((1 + np.e**2) / 2))
    on = result.samples["on"]
    assert_shares(on[:, :1] == on[:, 1:], special.expit([2.0]))
    traced = jax.jit(lambda key: sample_numpyro(key, neighbours, 10_000, (2,), method=SRS))(KEY)
    assert_evidence(traced.check(), np.log((1 + np.e**2) / 2))
    with pytest.raises(jaxrs.SamplingError, match="NOT_SEPARABLE") as caught:
        sample_numpyro(KEY, neighbours, 10_000, (50,), method=SRS)
    assert caught.value.result.num_draws == 0
