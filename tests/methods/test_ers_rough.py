"""The default method on rough targets: many narrow modes, poles, rounding and overflow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import special, stats

import jaxrs
from jaxrs import Status
from tests.checks import assert_evidence, assert_follows, grid_cdf
from tests.compiling import slow_but
from tests.targets import Case, N, unread

KEY = jax.random.key(0)
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error")
TIMES = 400 * np.random.default_rng(5).random(30)


def period_fit(period, xp=jnp):
    """One peak, at 5.3, among hundreds of aliases."""
    waves = xp.sin(2 * np.pi * TIMES / period[..., None]) - np.sin(2 * np.pi * TIMES / 5.3)
    return -2 * (waves**2).sum(-1)


PERIOD = Case(
    period_fit, grid_cdf(lambda p: period_fit(p, np), np.linspace(5.28, 5.32, 20_001)), 1, 60
)


def lattice(counts, gap, width, centre=0.0, family="norm"):
    """Equal modes on a grid, with integral 1."""
    axes = [centre + gap * (np.arange(count) - count / 2 + 0.3) for count in counts]

    def logdensity(x):
        x, logpdf = jnp.ravel(x), getattr(jstats, family).logpdf
        return sum(
            jax.nn.logsumexp(logpdf(x[j], axis, width), b=1 / len(axis))
            for j, axis in enumerate(axes)
        )

    def to_uniform(x):
        x, cdf = x.reshape(len(x), -1), getattr(stats, family).cdf
        return np.stack([cdf(x[:, j, None], a, width).mean(1) for j, a in enumerate(axes)], 1)

    return Case(unread(logdensity), to_uniform, np.full(len(axes), -np.inf), log_evidence=0)


def pole(at, power, lower, upper):
    def area(x):
        return np.sign(x - at) * abs(x - at) ** (1 - power) / (1 - power)

    def cdf(x):
        return (area(x) - area(lower)) / (area(upper) - area(lower))

    return Case(lambda x: -power * jnp.log(abs(x - at)), cdf, lower, upper)


def halo(centre):
    def logdensity(x):
        radius = jnp.linalg.norm(x - centre)
        return -jnp.log(radius) - radius

    def cdf(x):
        return stats.gamma(2).cdf(np.linalg.norm(x - centre, axis=1))

    return Case(logdensity, cdf, np.full(3, -np.inf), log_evidence=np.log(4 * np.pi))


def stairs_cdf(x):
    return 1 - np.exp(-np.floor(x)) * (1 - x % 1 * (1 - np.exp(-1)))


ROWS = np.random.default_rng(0).normal(3, 2, 5000)
RIGHT = {
    "period": PERIOD,
    "comb": lattice([60], 2.0, 0.01),
    "inner pole": pole(1.0, 0.5, 0, 3),
    "inner pole at 0": pole(0.0, 0.7, -1, 2),
    "steps on purpose": Case(lambda x: -jnp.floor(x), stairs_cdf, 0),
    "a tail cut on purpose": Case(
        lambda x: jnp.where(x < 1e5, -1.2 * jnp.log(x), -jnp.inf), lambda x: (1 - x**-0.2) / 0.9, 1
    ),
    "overflow past all the mass": Case(
        lambda x: -0.3 * jnp.log1p(x**6),
        lambda x: (
            special.betainc(1 / 6, 2 / 15, 1 / (1 + x**-6)) * (x < 1)
            + special.betaincc(2 / 15, 1 / 6, 1 / (1 + x**6)) * (x >= 1)
        ),
        0,
    ),
    "mild noise": Case(
        lambda x: jstats.norm.logpdf(ROWS, x, 2).sum(), stats.norm(ROWS.mean(), 2 / 5000**0.5).cdf
    ),
}
RIGHT_IN_SPACE = {
    "30 modes": lattice([5, 6], 3.0, 0.1),
    "30 modes far away": lattice([6, 5], 10.0, 0.3, centre=-120.0),
    "100 modes": lattice([10, 10], 2.0, 0.1),
    "halo": halo(np.zeros(3)),
    "halo off the origin": halo(np.array([1, -2, 0.5])),
}
REFUSED = {
    "staircase": Case(lambda x: 1e8 * (jnp.cos(x) - 1), Status.LOW_PRECISION, -3, 3),
    "finer staircase": Case(lambda x: 4e6 * (jnp.cos(x) - 1), Status.LOW_PRECISION, -3, 3),
    "noise": Case(lambda x: jstats.poisson.logpmf(1e6, x), Status.LOW_PRECISION, 0),
    "overflow": Case(lambda x: -0.2 * jnp.log1p(x**6), Status.LOW_PRECISION, 0),
    "overflow in a box": Case(lambda x: -0.15 * jnp.log1p(x**8), Status.LOW_PRECISION, 0, 1e9),
    "exp overflows": Case(lambda x: -0.03 * jnp.log(1 + jnp.exp(x)), Status.LOW_PRECISION, 0),
    "underflow": Case(lambda x: 0.2 * jnp.log(x**-6.0 + x**-7.0), Status.LOW_PRECISION, 1),
    "improper inner pole": Case(lambda x: -jnp.log(abs(x)) - x**2, Status.NOT_INTEGRABLE),
    "pole between floats": Case(lambda x: -0.85 * jnp.log(abs(x - 1)), Status.LOW_PRECISION, 0, 3),
    "box of 25 floats": Case(lambda x: (5e4 - x) / 0.01, Status.LOW_PRECISION, 5e4, 5e4 + 0.1),
}


def sample(case, key=KEY, **options):
    return jaxrs.sample(key, case.logdensity, N, lower=case.lower, upper=case.upper, **options)


@pytest.mark.parametrize("name", slow_but(["period", "inner pole"], RIGHT | RIGHT_IN_SPACE))
def test_right(name):
    case = (RIGHT | RIGHT_IN_SPACE)[name]
    case.verify(sample(case))


@pytest.mark.parametrize("name", REFUSED)
def test_refused(name):
    with pytest.raises(jaxrs.SamplingError, match=REFUSED[name].answer.name) as caught:
        sample(REFUSED[name])
    assert caught.value.result.num_draws == 0


@pytest.mark.slow
def test_the_period_is_found_on_every_seed_and_from_numpy():
    grid = np.linspace(5.28, 5.32, 20_001)
    truth = np.log(np.trapezoid(np.exp(period_fit(grid, np)), grid))
    on_host = jaxrs.from_numpy(lambda period: period_fit(period, np))
    for seed, density in enumerate([on_host, *[period_fit] * 7]):
        result = jaxrs.sample(jax.random.key(seed), density, 2000, lower=1, upper=60)
        assert_follows(result.samples, PERIOD.answer)
        assert_evidence(result, truth)


def test_a_search_cut_short_says_so():
    with pytest.warns(RuntimeWarning, match="narrow modes.*max_evals"):
        jaxrs.sample(KEY, period_fit, 100, lower=1, upper=60, max_evals=30_000)


def test_a_smooth_target_pays_for_none_of_this():
    assert jaxrs.init(KEY, lambda x: -(x**2)).num_evals < 4096  # one sweep


@slow
def test_under_jit():
    cases = [PERIOD, RIGHT["inner pole"], REFUSED["staircase"], REFUSED["overflow"]]

    @jax.jit
    def run(which, lower, upper):
        def density(x):
            return jax.lax.switch(which, [case.logdensity for case in cases], x)

        return jaxrs.sample(KEY, density, N, lower=lower, upper=upper)

    for which, case in enumerate(cases):
        result = run(which, float(case.lower), float(case.upper))
        if isinstance(case.answer, Status):
            assert result.status == case.answer
        else:
            case.verify(result.check())
