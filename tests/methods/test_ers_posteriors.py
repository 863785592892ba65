"""The default method on a few modes, in many dimensions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrs
from bench.hard import mass_above_bound
from jaxrs import Status
from jaxrs.result.modes import MOST_DRAWS
from tests.checks import assert_within
from tests.methods.test_ers_space import student_to_uniform
from tests.targets import LOG_SQRT_2PI, Case, Zoo, unread

pytestmark = pytest.mark.slow

KEY, N, DIM = jax.random.key(0), 30_000, 6


def funnel(dim, width, **expected):
    """The last coordinate is the log variance of the others."""

    def logdensity(x):
        return (
            -((x[-1] / width) ** 2 + (x[:-1] ** 2).sum() * jnp.exp(-x[-1]) + (dim - 1) * x[-1]) / 2
        )

    def to_uniform(x):
        return special.ndtr(np.c_[x[:, :-1] * np.exp(-x[:, -1:] / 2), x[:, -1] / width])

    return Case(logdensity, to_uniform, log_evidence=dim * LOG_SQRT_2PI + np.log(width), **expected)


def normals(centres, widths, weights, **expected):
    centres, widths = np.asarray(centres, float), np.array(widths)[:, None]

    def logdensity(x):
        terms = jax.scipy.stats.norm.logpdf(x, centres, widths).sum(1)
        return jax.nn.logsumexp(terms + np.log(weights))

    def to_uniform(x):
        terms = stats.norm.logpdf(x[:, None], centres, widths)
        shares = special.softmax(np.log(weights)[:, None] + terms.cumsum(2) - terms, 1)
        return (shares * stats.norm.cdf(x[:, None], centres, widths)).sum(1)

    return Case(logdensity, to_uniform, log_evidence=0, **expected)


def regression(dim, rows, **expected):
    """Flat priors on correlated coefficients of unlike scales, and 1 / scale on the noise."""
    rng, size = np.random.default_rng(3), dim - 1
    design = (rng.normal(size=(rows, size)) + rng.normal(size=(rows, 1))) * np.logspace(-1, 1, size)
    y = design @ rng.normal(size=size) + rng.normal(size=rows)
    best, (least,) = np.linalg.lstsq(design, y)[:2]
    root, half = np.linalg.cholesky(design.T @ design), (rows - size) / 2

    def logdensity(x):
        return -((y - design @ x[:-1]) ** 2).sum() / (2 * x[-1] ** 2) - (rows + 1) * jnp.log(x[-1])

    def to_uniform(x):
        z = (x[:, :-1] - best) @ root / x[:, -1:]
        return np.c_[special.ndtr(z), stats.chi2.cdf(least / x[:, -1] ** 2, rows - size)]

    log_evidence = size * LOG_SQRT_2PI - np.log(np.diag(root)).sum() - np.log(2)
    log_evidence += special.gammaln(half) - half * np.log(least / 2)
    lower = np.r_[np.full(size, -np.inf), 0]
    return Case(logdensity, to_uniform, lower, log_evidence=log_evidence, **expected)


def log_gammas(dim, shape, **expected):
    """Skewed along directions that are not the axes."""
    turn = stats.ortho_group.rvs(dim, random_state=4)
    return Case(
        lambda x: shape * (turn @ x - jnp.expm1(turn @ x)).sum(),
        lambda x: special.gammainc(shape, shape * np.exp(x @ turn.T)),
        log_evidence=dim * (special.gammaln(shape) + shape * (1 - np.log(shape))),
        **expected,
    )


def ordered_to_uniform(x):
    above = special.ndtr(-x)
    return (above / np.c_[np.ones(len(x)), above[:, :-1]]) ** (DIM - np.arange(DIM))


def scattered(count, dim, seed, **expected):
    """The slopes of the wide modes cover nearly all the ground around the narrow ones."""
    rng = np.random.default_rng(seed)
    centres, widths = rng.uniform(-8, 8, (count, dim)), rng.uniform(0.3, 1, count)
    return normals(centres, widths, rng.dirichlet(np.full(count, 4)), **expected)


ONES = np.ones(DIM)
SIX = Zoo(
    DIM,
    {
        "funnel": funnel(DIM, 1.0, rate=0.15),
        "mirrored modes": normals([-3 * ONES, 3 * ONES], [1.0, 0.4], [0.7, 0.3], rate=0.25),
        "a block moved": normals([0 * ONES, [0, 0, 0, 6, 6, 6]], [1.0, 0.4], [0.6, 0.4], rate=0.2),
        "far modes": normals([0 * ONES, 400 * np.eye(DIM)[2]], [1.0, 1.0], [0.9, 0.1], rate=0.25),
        "spike on a hill": normals([0 * ONES, 0 * ONES], [1.0, 0.05], [0.8, 0.2], rate=0.1),
        "scattered": scattered(8, DIM, 1, rate=0.05),
        "regression": regression(DIM, 15, rate=0.15),
        "skewed": log_gammas(DIM, 3.0, rate=0.15),
        "cauchy": Case(
            lambda x: -3.5 * jnp.log1p((x**2).sum()), lambda x: student_to_uniform(x, 1), rate=0.25
        ),
        "poles at the bounds": Case(
            lambda x: -(0.5 * jnp.log(x) + x).sum(), stats.gamma(0.5).cdf, 0, rate=0.2
        ),
        "far bounds": Case(lambda x: -(x**2).sum() / 2, special.ndtr, -1e6, 1e6, rate=0.3),
        "kinks": Case(lambda x: -abs(x).sum(), stats.laplace.cdf, rate=0.2),
        "walls": Case(
            lambda x: jnp.where((jnp.diff(x) > 0).all(), -(x**2).sum() / 2, -jnp.inf),
            ordered_to_uniform,
            rate=0.03,
        ),
        "improper": Case(lambda x: -(x[1:] ** 2).sum(), Status.NOT_INTEGRABLE),
        "staircase": Case(lambda x: 1e8 * (jnp.cos(x) - 1).sum(), Status.LOW_PRECISION, -1, 1),
    },
)


@pytest.mark.parametrize("name", SIX.cases)
def test_six_dimensions(name):
    case = SIX.cases[name]
    if isinstance(case.answer, Status):
        with pytest.raises(jaxrs.SamplingError, match=case.answer.name):
            SIX.sample(name, N)
        return
    result = SIX.sample(name, N)
    case.verify(result)
    assert result.acceptance_rate >= case.rate
    assert 0 < N * result.mass_above_bound < 1.01  # one draw's worth is allowed for at a cliff


def test_the_mass_above_the_bound_is_as_reported():
    """Exact draws say how much there is: the mean of (1 - M g / f), where that is positive."""
    rng, reported, true = np.random.default_rng(0), [], []
    z = rng.normal(size=(DIM, 400_000)).astype("float32")
    x = np.r_[z[:-1] * np.exp(z[-1] / 2), z[-1:]]
    for seed in range(8):
        result = SIX.sample("funnel", 3000, seed)
        true.append(mass_above_bound(result.sampler, x.T))
        reported.append(result.mass_above_bound)
    assert 0.1 < np.mean(reported) / np.mean(true) < 10
    assert 3000 * np.mean(true) < 2


def test_mass_above_the_bound_gives_a_warning():
    result = SIX.sample("funnel", N)
    with pytest.warns(
        RuntimeWarning, match="0.001 of the mass may lie above the bound.*furthest short at x ="
    ):
        result.replace(mass_above_bound=np.float32(1e-3)).check()


def test_the_modes_are_listed_with_their_shares():
    result = SIX.sample("mirrored modes", N)
    places, shares, complete = result.modes
    np.testing.assert_allclose(places, [-3 * ONES, 3 * ONES], atol=0.05)
    assert_within(shares, [0.7, 0.3], np.sqrt(0.21 / MOST_DRAWS))
    assert complete and "\n  modes            2\n" in repr(result)


def test_a_narrow_mode_among_wide_ones_is_found_whatever_the_key():
    for seed in range(1, 6):
        SIX.cases["scattered"].verify(SIX.sample("scattered", 2000, seed))


def test_modes_that_there_was_no_budget_to_look_beyond_give_a_warning():
    with pytest.warns(RuntimeWarning, match="narrow modes.*max_evals"):
        SIX.sample("scattered", 1000, max_evals=120_000)


def test_a_saved_mixture_gives_the_same_draws(tmp_path):
    sampler = SIX.sample("mirrored modes", N).sampler
    jaxrs.save(tmp_path / "sampler.npz", sampler)
    loaded = jaxrs.load(tmp_path / "sampler.npz", SIX.logdensity)
    first, second = (jaxrs.draw(KEY, each, N) for each in (sampler, loaded))
    np.testing.assert_array_equal(first.samples, second.samples)
    assert first.mass_above_bound == second.mass_above_bound


def test_a_mode_that_the_search_missed_is_covered_when_a_draw_meets_it():
    spiked = normals([0 * ONES, 0.8 * ONES], [1.0, 0.12], [0.95, 0.05])

    def logdensity(x, spike):
        return jnp.where(spike, spiked.logdensity(x), jax.scipy.stats.norm.logpdf(x).sum())

    blind = jaxrs.fit(KEY, unread(logdensity), dim=DIM, args=(False,))
    density = blind.target.density.replace(arguments=[jnp.asarray(True)])
    blind = blind.replace(target=blind.target.replace(density=density))
    result = jaxrs.draw(KEY, blind, 100_000)
    spiked.verify(result)
    assert result.acceptance_rate > 0.1
    # Met high on its slope, it gets a component of its own.
    met = blind.replace(violation_point=jnp.full(DIM, 0.7), ready=jnp.asarray(False))
    result = jaxrs.draw(KEY, met, 100_000)
    spiked.verify(result)
    assert result.acceptance_rate > 0.1


def test_a_density_with_no_gradient_is_searched_without_one():
    case, points = SIX.cases["far bounds"], []

    def logdensity(x):
        points.append(len(x))
        return -(x**2).sum(-1) / 2

    result = jaxrs.sample(KEY, jaxrs.from_numpy(logdensity, vectorized=True), N, dim=DIM)
    case.verify(result)
    assert result.num_evals == sum(points)


def test_a_gradient_that_is_wrong_does_no_harm():
    def logdensity(x):
        return -(jax.lax.stop_gradient(x - 5) ** 2).sum() / 2 - (x**2).sum() / 2

    result = jaxrs.sample(KEY, logdensity, N, dim=DIM)
    Case(logdensity, stats.norm(2.5, 0.5**0.5).cdf).verify(result)


@pytest.mark.parametrize(
    ("dim", "case"),
    [
        (12, funnel(12, 1.0, rate=0.05)),
        (12, normals([np.full(12, -2), np.full(12, 2)], [0.5, 1.0], [0.2, 0.8], rate=0.15)),
        (12, scattered(3, 12, 5, rate=0.1)),
        (30, regression(30, 200, rate=0.06)),
        (128, log_gammas(128, 1e4, rate=0.03)),
    ],
)
def test_more_dimensions(dim, case, x64):
    result = jaxrs.sample(KEY, unread(case.logdensity), N, lower=case.lower, dim=dim)
    case.verify(result)
    assert result.acceptance_rate >= case.rate


def test_a_shell_in_three_dimensions():
    """A thin shell, tilted so that it has one mode."""

    def to_uniform(x):
        radius = np.linalg.norm(x, axis=1)
        turn = np.arctan2(x[:, 1], x[:, 0]) / (2 * np.pi) + 0.5
        height = np.expm1(3 * (x[:, 2] / radius + 1)) / np.expm1(6)
        return np.c_[special.ndtr((radius - 3) / 0.3), height, turn]

    def shell(x):
        radius = jnp.linalg.norm(x)
        inside = 3 * x[2] / radius - ((radius - 3) / 0.3) ** 2 / 2 - 2 * jnp.log(radius)
        return jnp.where(radius > 1, inside, -1e3)

    result = jaxrs.sample(KEY, shell, 100_000, dim=3)
    Case(shell, to_uniform).verify(result)
    assert result.acceptance_rate > 0.2


def test_under_jit_and_vmap():
    def centred(key, centre):
        return jaxrs.sample(key, lambda x: case.logdensity(x - centre), 5000, dim=12)

    case, centres = log_gammas(12, 20.0), jnp.array([0.0, 7.0])
    results = jax.jit(jax.vmap(centred))(jax.random.split(KEY), centres).check()
    for lane, centre in enumerate(centres):
        result = jax.tree.map(lambda leaf, lane=lane: leaf[lane], results)
        case.verify(result.replace(samples=result.samples - centre))
        assert 0 < result.mass_above_bound < 1e-3
