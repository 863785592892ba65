"""The quick and the thorough efforts of ERS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrs
from bench import scoreboard, search_targets
from jaxrs import Status
from jaxrs.core.bits import random_words
from jaxrs.proposals.students import Components, Students
from tests.checks import assert_evidence, assert_follows, assert_within
from tests.methods.test_ers_posteriors import normals
from tests.targets import unread

KEY, N = jax.random.key(0), 2000
QUICK, THOROUGH = jaxrs.ERS(effort="quick"), jaxrs.ERS(effort="thorough")

# The first coordinate's log density, its bounds, and its distribution if it has one.
LINES = {
    "far and narrow": (lambda x: -(((x - 300) / 0.1) ** 2) / 2, None, stats.norm(300, 0.1)),
    "kink": (lambda x: -abs(x - 2), None, stats.laplace(2)),
    "heavy tails": (lambda x: -2 * jnp.log1p(x**2 / 3), None, stats.t(3)),
    "wall": (lambda x: -x, (0, np.inf), stats.expon()),
    "flat": (lambda x: 0 * x, (0, 1), stats.uniform()),
    "pole": (lambda x: -0.7 * jnp.log(x) - x, (0, np.inf), stats.gamma(0.3)),
    "a weak inner pole": (
        lambda x: -0.1 * jnp.log(abs(x - 1.3)) - abs(x - 1.3),
        None,
        stats.dgamma(0.9, 1.3),
    ),
    "ignored": (lambda x: 0 * x, None, None),
    "a floor with no end": (lambda x: jnp.logaddexp(-(x**2), -30), None, None),
    "a tail with no end": (lambda x: -jnp.log1p(abs(x)), None, None),
    "an improper pole": (lambda x: -jnp.log(x) - x, (0, np.inf), None),
    "an improper inner pole": (lambda x: -1.2 * jnp.log(abs(x - 1)) - x**2, None, None),
    "too few floats": (lambda x: -(((x - 1000) / 1e-3) ** 2), None, None),
    "large values": (lambda x: -(x**2) - 3e6, None, None),
    "rounding": (lambda x: 2e7 * (jnp.cos(x / 3e3) - 1), (-10, 10), None),
    "underflow": (lambda x: jnp.log((1 + x**2) * jnp.exp(-(x**2) / 2 - 86)), None, None),
}


def switched(x, which):
    return jax.lax.switch(which, [line for line, _, _ in LINES.values()], x[0]) - x[1] ** 2 / 2


@pytest.mark.slow
@pytest.mark.parametrize("name", LINES)
def test_quick_is_right_or_loud(name):
    _, bounds, law = LINES[name]
    lower, upper = np.transpose([bounds or (-np.inf, np.inf), (-np.inf, np.inf)])
    problem = {"lower": lower, "upper": upper, "args": list(LINES).index(name), "method": QUICK}
    if law is None:
        with pytest.raises(jaxrs.SamplingError, match=r'NEEDS_EFFORT.*effort="normal"'):
            jaxrs.sample(KEY, switched, N, **problem)
        return
    result = jaxrs.sample(KEY, switched, N, **problem)
    assert_follows(result.samples, lambda x: np.c_[law.cdf(x[:, 0]), special.ndtr(x[:, 1])])
    assert_evidence(result, switched(np.r_[law.ppf(0.4), 0], problem["args"]) - log_pdf(law))


def log_pdf(law):
    return law.logpdf(law.ppf(0.4)) + stats.norm.logpdf(0)


def test_the_students_density_is_that_of_their_draws():
    rng = np.random.default_rng(0)
    factors = np.tril(rng.normal(size=(8, 2, 2)) / 3) + np.eye(2)
    shares = [0.2, 0.5, 0.3, 0, 0, 0, 0, 0]
    parts = {"centres": rng.normal(size=(8, 2)), "factors": factors, "shares": shares}
    parts["whiten"] = np.linalg.inv(factors)
    components = Components(**{name: jnp.asarray(value, float) for name, value in parts.items()})
    end = jnp.full(2, jnp.inf)
    students = Students(components=components, count=3, lower=-end, upper=end, freedom=8)
    words = random_words(jnp.zeros(2, jnp.uint32), 0, (students.num_words, 50_000))
    y = jax.jit(Students.sample)(students, words)
    rows = list(zip(shares, parts["centres"], factors, (2, 8, 8), strict=False))
    density = sum(s * stats.multivariate_t(c, f @ f.T, df).pdf(y.T) for s, c, f, df in rows)
    log_g = jax.jit(Students.log_prob)(students, y)[0]
    np.testing.assert_allclose(log_g, np.log(density), atol=1e-4)
    assert_follows(y[0], lambda x: sum(s * stats.t(n, c[0], f[0, 0]).cdf(x) for s, c, f, n in rows))


@pytest.mark.slow
def test_quick_follows_a_ridge_all_the_way_into_a_wall():
    """The slope is flat on [0, 1], and sets the place and the width of the other coordinates."""
    growth = np.linspace(0.5, 2.5, 8)

    def logdensity(x):
        return -((x[1:] * jnp.exp(-growth * x[0]) - 2) ** 2).sum() / 2 - 10 * x[0]

    box = {"lower": np.r_[0, [-np.inf] * 8], "upper": np.r_[1, [np.inf] * 8]}
    result = jaxrs.sample_many(
        KEY, lambda x, _: logdensity(x), N, args=np.zeros(25), method=QUICK, **box
    )
    assert_follows(result.samples[..., 0].ravel(), lambda x: np.expm1(2 * x) / np.expm1(2))


@pytest.mark.slow
def test_quick_spares_a_numpy_density():
    mix, sizes = np.eye(5) + np.random.default_rng(1).normal(size=(5, 5)) / 4, []

    def logdensity(x):
        sizes.append(len(x))
        return (20 * (x @ mix.T - np.exp(x @ mix.T))).sum(1)

    box = {"lower": -5, "upper": 5, "dim": 5}
    result = jaxrs.sample(KEY, jaxrs.from_numpy(logdensity), N, **box, method=QUICK)
    assert_follows(result.samples, lambda x: stats.gamma(20).cdf(20 * np.exp(x @ mix.T)))
    assert result.num_evals == sum(sizes) < 20_000 and np.median(sizes) >= 32


@pytest.mark.slow
def test_quick_has_a_gradient_under_jit_and_vmap():
    def evidence(key, scale):
        result = jaxrs.sample(key, lambda x: -(x**2).sum() / 2 / scale**2, N, dim=3, method=QUICK)
        return result.log_evidence

    scales = jnp.array([0.5, 2.0])
    slopes = jax.jit(jax.vmap(jax.grad(evidence, 1)))(jax.random.split(KEY), scales)
    assert_within(slopes, 3 / scales, np.sqrt(6 / N) / scales)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["terms", "no terms, symmetric", "periods"])
def test_the_quick_search_finds_every_mode(kind):
    for index, known in list(enumerate(search_targets.targets(kind)))[-4:]:
        assert scoreboard.score(known, index, "quick")[:2] == (0, False)


@pytest.mark.slow
def test_thorough_finds_a_mode_that_the_normal_effort_misses_or_says_that_it_may_not():
    known = list(search_targets.targets("no terms, 6-D to 20-D"))[20:28]
    usual, thorough = (
        np.array([scoreboard.score(each, 0, effort)[:2] for each in known])
        for effort in ("normal", "thorough")
    )
    assert (usual[:, 0] * (1 - usual[:, 1])).any()
    assert thorough[:, 0].sum() < usual[:, 0].sum() and thorough[:, 1].all()


@pytest.mark.slow
def test_thorough_warns_only_where_a_mode_could_hide():
    case = normals([np.zeros(12), np.full(12, 5)], [1.0, 0.3], [0.5, 0.5])
    case.verify(jaxrs.sample(KEY, case.logdensity, N, dim=12, method=THOROUGH))
    with pytest.warns(RuntimeWarning, match="may have narrow modes.*inside a loop"):
        result = jaxrs.sample(KEY, unread(case.logdensity), N, dim=12, method=THOROUGH)
    assert result.doubtful and result.status == Status.OK and "inside a loop" in result.explain()


@pytest.mark.parametrize("settings", [{"effort": "fast"}, {"effort": "quick", "refine_steps": 9}])
def test_bad_settings(settings):
    with pytest.raises(ValueError, match="effort"):
        jaxrs.ERS(**settings)
