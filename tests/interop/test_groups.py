"""Multilevel models: finding the groups, integrating them out, and drawing them again."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import jaxrs
from jaxrs.interop import sample_numpyro, sample_numpyro_many
from jaxrs.interop.groups import rules, structure
from jaxrs.interop.groups.marginal import Groups
from jaxrs.interop.groups.summands import summands
from jaxrs.interop.models import forms
from jaxrs.interop.models.flat import FlatModel
from jaxrs.interop.models.noncentred import NonCentred
from jaxrs.interop.models.reduced import reader_of
from jaxrs.interop.models.running import Call
from tests.checks import assert_evidence, assert_follows, assert_within

KEY, N, G = jax.random.key(0), 4000, 40
RNG = np.random.default_rng(0)
SCHOOL, DAY = RNG.integers(G - 1, size=120), RNG.integers(G, size=120)  # one school has no data
Y = np.float32(RNG.normal(0, 0.7, G)[SCHOOL] + RNG.normal(size=120))
slow = pytest.mark.slow


def spread():
    return sample("spread", dist.HalfNormal(1.0))


def intercepts(school=SCHOOL, y=Y):
    scale = spread()
    with plate("schools", G):
        a = sample("a", dist.Normal(0, scale))
    sample("y", dist.Normal(a[school], 1), obs=y)


def summed_early():
    a = sample("a", dist.Normal(0, spread()).expand([G]).to_event(1))
    residuals = Y - np.eye(G)[SCHOOL] @ a
    numpyro.factor("y", -0.5 * residuals @ residuals)


def lines():
    z = sample("z", dist.Normal().expand([2, G]))
    sample("y", dist.Normal(spread() * (z[0, SCHOOL] + z[1, SCHOOL] * DAY)), obs=Y)


def three_sites():
    a, b = (sample(name, dist.Normal().expand([G])) for name in "ab")
    noise = sample("noise", dist.Gamma(2, spread()).expand([G, 1]))
    sample("y", dist.Normal(a[SCHOOL] + b[SCHOOL] * DAY, noise[SCHOOL, 0]), obs=Y)


def crossed():
    a, b = sample("a", dist.Normal().expand([G])), sample("b", dist.Normal().expand([7]))
    sample("y", dist.Normal(a[SCHOOL] + b[DAY % 7]), obs=Y)


def two_axes():
    sample("y", dist.Normal(sample("a", dist.Normal(0, spread()).expand([30, 4]))), obs=0.3)


def python_loop():
    scale = spread()
    for j in range(4):
        a, b = sample(f"a{j}", dist.Normal(0, scale)), sample(f"b{j}", dist.Normal())
        sample(f"y{j}", dist.Normal(a + b), obs=Y[j])


def enumerated():
    scale = spread()
    with plate("schools", G):
        odd = sample("odd", dist.Bernoulli(0.2), infer={"enumerate": "parallel"})
        sample("y", dist.Normal(sample("a", dist.Normal(3 * odd, 0.5 + scale))), obs=Y[:G])


def regression():
    weights = sample("weights", dist.Normal(0, spread()).expand([G]))
    sample("y", dist.Normal(np.cos(np.outer(DAY, range(G))) @ weights), obs=Y)


def walk(steps=G):
    level = sample("level", dist.GaussianRandomWalk(spread(), steps))
    sample("y", dist.Normal(level, 1), obs=Y[:steps] - Y[:steps].mean())


STRUCTURES = {
    intercepts: ("a", (1, G)),
    summed_early: ("a", (1, G)),
    lines: ("z", (2, G)),
    three_sites: ("a b noise", (3, G)),
    crossed: ("a", (1, G)),
    two_axes: ("a", (1, 120)),
    python_loop: ("a0 a1 a2 a3 b0 b1 b2 b3", (2, 4)),
    enumerated: ("a", (1, G)),
    regression: ("", None),
    walk: ("", None),
}


def found_in(model, *args):
    reader = reader_of(FlatModel.of(Call(model, args, {})))
    return reader, structure.find_groups(reader)


@pytest.mark.parametrize("model", STRUCTURES)
def test_the_groups_are_found(model):
    blocks, (names, shape) = found_in(model)[1], STRUCTURES[model]
    assert sorted(block.name for block in blocks) == names.split()
    assert not blocks or structure.extent(blocks) == shape


def test_summands_add_up_and_reach_into_sums():
    def total(x):
        rows = (x**2).sum(1) / 3 - 2 * jnp.sin(x).sum()
        return jnp.where(x[0, 0] > -9, rows.sum() - jnp.exp(x.sum()), -jnp.inf) + x[0] @ x[1]

    x = np.float32(RNG.normal(size=(2, 3)))
    parts = jax.jit(lambda x: jnp.concatenate(summands(total, x)))(x)
    np.testing.assert_allclose(parts.sum(), total(x), rtol=1e-5)
    assert len(parts) == 6 + 12 + 1 + 3


def test_traced_indices_that_tie_groups_together_are_seen():
    def model(other):
        a = sample("a", dist.Normal().expand([G]))
        sample("y", dist.Normal(a[SCHOOL] + a[other]), obs=Y)

    def tied(other):
        reader = reader_of(FlatModel.of(Call(model, (other,), {})))
        groups = Groups.of(reader, (structure.Block("a", (G,), ()),), 0)
        return groups.are_tied(reader, None)

    assert jax.jit(jax.vmap(tied))(np.stack([SCHOOL, DAY])).tolist() == [False, True]


# The log density of one group's number.
CONDITIONALS = {
    "normal and far": lambda a, y: -2 * (a - 300 - y) ** 2,
    "skewed": lambda a, y: 3 * a * (y > 0) - jnp.exp(3 * a) - a**2 / 2,
    "steep": lambda a, y: 200 * (a - 5) - jnp.exp(a + y),
    "heavy tails": lambda a, y: -1.5 * jnp.log1p((a - 20 * y) ** 2),
    "two peaks": lambda a, y: -2 * (a**2 - 3 - abs(y)) ** 2 + a * (y > 0),
    "a far higher peak": lambda a, y: jnp.logaddexp(-(a**2), 100 - (a - 30 - y) ** 2),
    "kink": lambda a, y: -abs(a - y) - a**2 / 2,
    "peaks far apart": lambda a, y: -1e4 * (a**2 - 3 - abs(y)) ** 2,
    "jump": lambda a, y: jnp.where(a > y, -(a**2) / 2, -jnp.inf),
}
REFUSED = "peaks far apart", "jump"


def chosen(which):
    a = sample("a", dist.ImproperUniform(dist.constraints.real, (G,), ()))
    numpyro.factor("y", jax.lax.switch(which, list(CONDITIONALS.values()), a, Y[:G]))


@jax.jit
def integrated(which, seeds):
    """The check, the log integral by the rule that it asks for, and draws."""
    groups = Groups.of(found_in(chosen, which)[0], (structure.Block("a", (G,), ()),), 0)
    check = groups.checked({}, seeds[:16], 0.008, 2e-4)
    draws = jax.vmap(lambda seed: groups.drawn({}, seed, check.draw_level)[0]["a"])(seeds)
    return check, groups.replace(level=check.level).log_density({}), draws


@slow
@pytest.mark.parametrize("name", CONDITIONALS)
def test_each_conditional_is_integrated_and_drawn_or_the_check_says_no(name):
    seeds = np.random.default_rng(1).integers(2**32, size=(500, 2), dtype=np.uint32)
    check, total, draws = integrated(list(CONDITIONALS).index(name), seeds)
    if name in REFUSED:
        assert not check.error < 0.02
        return
    grid = np.median(draws, 0) + 0.01 * np.sinh(np.linspace(-12, 12, 40_001))[:, None]
    with jax.enable_x64(True):
        log_f = np.array(CONDITIONALS[name](grid, Y[:G]))
    log_mass = np.fmax(log_f, -np.inf) + np.log(np.gradient(grid, axis=0))
    exact = special.logsumexp(log_mass, 0).sum()
    assert check.error < 0.02 and abs(total - exact) < 0.02 + 3e-7 * abs(exact)
    assert check.level == 0 or name != "normal and far"
    cdf = np.cumsum(shares := special.softmax(log_mass, 0), 0) - shares / 2
    ranks = [np.interp(*own) for own in zip(draws.T, grid.T, cdf.T, strict=True)]
    assert_follows(np.ravel(ranks), stats.uniform.cdf)


@pytest.mark.parametrize("width", [1, 2, 3])
def test_every_rule_integrates_a_normal(width):
    def integral(level):
        index = np.arange(rules.COUNTS[level] ** width, dtype=np.int32)
        u, log_weight = jax.vmap(lambda i: rules.node(level, i, jnp.full((width, 1), 0.5)))(index)
        return jnp.exp(log_weight[:, 0] + jax.scipy.stats.norm.logpdf(u[..., 0]).sum(1)).sum()

    levels = {0, rules.FIRST_TRAPEZOID, rules.first_level(width, False), rules.finest(width) + 1}
    np.testing.assert_allclose(jax.jit(lambda: list(map(integral, levels)))(), 1, atol=2e-4)


@pytest.mark.parametrize(
    "law",
    [
        lambda: dist.StudentT(3.0, 1.0, 0.2).expand([3]),
        lambda: dist.LogNormal(jnp.arange(3.0), 0.5).to_event(1),
        lambda: dist.GaussianRandomWalk(0.3, 3),
        lambda: dist.MultivariateNormal(1.0, np.float32(np.eye(3) + 0.5)),
        lambda: dist.ZeroSumNormal(0.4, (4,)),
    ],
)
def test_a_non_centred_form_has_the_same_distribution(law):
    @jax.jit
    def both(z):
        form = NonCentred(law())
        jacobian = jax.jacfwd(form)(z)
        log_volume = jnp.linalg.slogdet(jacobian.T @ jacobian)[1] / 2
        return form.inv(form(z)), form.log_prob(z).sum() - law().log_prob(
            form(z)
        ).sum() - log_volume

    z = np.float32([0.3, -1.2, 0.8])
    back, gap = both(z)
    np.testing.assert_allclose([*back, gap], [*z, 0], atol=1e-4)


def test_only_a_spread_that_depends_on_other_sites_counts_as_centred():
    def centred(model):
        return forms.centred_sites(FlatModel.of(Call(model, (), {})))

    assert centred(intercepts)["a"].scales == centred(walk)["level"].scales == {"spread"}
    assert not centred(lines)


class Exact:
    """The posterior of `spread`, if y is normal with covariance spread**2 * shape + 1."""

    def __init__(self, y, shape):
        self.grid, step = np.linspace(0.001, 3.999, 2000, retstep=True)
        values, vectors = np.linalg.eigh(shape)
        scales = np.sqrt(self.grid[:, None] ** 2 * values + 1)
        log_f = stats.norm(0, scales).logpdf(y @ vectors).sum(1) + stats.halfnorm.logpdf(self.grid)
        self.log_evidence = special.logsumexp(log_f) + np.log(step)
        self.ends = np.cumsum(special.softmax(log_f))

    def cdf(self, x):
        return np.interp(x, self.grid + 0.001, self.ends, left=0)


def assert_intercepts(result, school=SCHOOL, y=Y):
    exact = Exact(y, np.equal.outer(school, school))
    assert_evidence(result, exact.log_evidence)
    assert_follows(result.samples["spread"], exact.cdf)
    a, scale = np.float64(result.samples["a"]), np.float64(result.samples["spread"])[:, None]
    precision = np.bincount(school, minlength=G) + scale**-2
    standard = (a - np.bincount(school, y, G) / precision) * np.sqrt(precision)
    assert_follows(standard.ravel()[::7], special.ndtr)


@pytest.fixture(scope="module")
def fitted():
    return sample_numpyro(KEY, intercepts, N)


@slow
def test_varying_intercepts(fitted):
    assert_intercepts(fitted)
    assert fitted.guarantee == "approximate"
    assert "integrated out   a" in repr(fitted) and "quadrature" in repr(fitted)
    np.testing.assert_allclose(
        fitted.expect(lambda s: s["a"]), fitted.samples["a"].mean(0), atol=1e-5
    )
    assert fitted.modes.places["a"].shape == (1, G)


@slow
def test_the_groups_reach_arviz_and_a_pickle(fitted):
    for result in (fitted, pickle.loads(pickle.dumps(fitted))):
        data = result.to_arviz()
        assert data.posterior["a"].dims[2:] == ("schools",)
        expected = stats.norm(result.samples["a"][:, SCHOOL]).logpdf(Y)
        np.testing.assert_allclose(data.log_likelihood["y"][0], expected, atol=1e-4)
        assert "integrated out" in repr(result)


@slow
@pytest.mark.filterwarnings("ignore:.*unconstrained")
def test_the_sampler_draws_the_whole_flat_vector(fitted):
    more = jaxrs.draw(jax.random.key(1), fitted.sampler, N)
    assert more.guarantee == "approximate"
    sites = {"a": more.samples[:, :G], "spread": np.exp(more.samples[:, G])}
    assert_intercepts(more.replace(samples=sites))
    assert jaxrs.step(KEY, fitted.sampler)[1].proposals.shape[1] == G + 1


@slow
def test_under_jit_with_traced_indices_and_a_gradient():
    def run(y, school):
        result = sample_numpyro(KEY, intercepts, N, (school, y), method=jaxrs.ERS(effort="quick"))
        return result.log_evidence, jax.lax.stop_gradient(result)

    gradient, result = jax.jit(jax.grad(run, has_aux=True))(Y, DAY)
    assert_intercepts(result.check(), DAY)
    residuals = np.asarray(result.samples["a"])[:, DAY] - Y
    np.testing.assert_allclose(gradient, residuals.mean(0), atol=1e-4)


@slow
def test_many_data_sets():
    ys = np.stack([Y, 2 * Y[::-1]])
    result = sample_numpyro_many(KEY, intercepts, N, (np.stack([SCHOOL, DAY]), ys))
    assert result.guarantee == "approximate"
    for lane, school in enumerate([SCHOOL, DAY]):
        assert_intercepts(jax.tree.map(lambda x, lane=lane: x[lane], result), school, ys[lane])


@slow
def test_groups_with_an_enumerated_site():
    result, scale = sample_numpyro(KEY, enumerated, N), np.arange(0.001, 4, 0.002)
    each = stats.norm([[[0]], [[3]]], np.hypot(1, 0.5 + scale)[:, None]).pdf(Y[:G])
    log_f = np.log(0.8 * each[0] + 0.2 * each[1]).sum(1) + stats.halfnorm.logpdf(scale)
    assert_evidence(result, special.logsumexp(log_f, b=0.002))
    share = special.softmax(log_f) @ (0.2 * each[1] / (0.8 * each[0] + 0.2 * each[1]))
    assert_within(result.samples["odd"].mean(0), share, np.sqrt((share + 2 / N) / N))


def squares(noise):
    a = sample("a", dist.Normal(sample("mean", dist.Normal(0, 0.05))).expand([G]))
    sample("y", dist.Normal(a**2, noise), obs=3 + abs(Y[:G]))


@slow
def test_two_peaks_refine_the_rule_and_narrow_ones_are_refused_by_name():
    result = sample_numpyro(KEY, squares, N, (np.array(0.5),))
    a, mean = np.linspace(-4, 4, 801), np.linspace(-1, 1, 401)
    each = stats.norm(a[:, None] ** 2, 0.5).pdf(3 + abs(Y[:G]))
    log_f = np.log(0.01 * stats.norm(mean[:, None]).pdf(a) @ each).sum(1)
    assert_evidence(result, special.logsumexp(log_f + stats.norm(0, 0.05).logpdf(mean), b=0.005))
    assert_within((result.samples["a"] > 0).mean(0), 0.5, 0.5 / N**0.5)
    with pytest.raises(jaxrs.SamplingError, match=r"(?s)POOR_QUADRATURE.*'a'.*a = sample\("):
        sample_numpyro(KEY, squares, N, (np.array(0.005),))


@slow
def test_a_small_centred_model_is_integrated_once_it_fails_as_written():
    def model():
        sample("y", dist.Normal(sample("a", dist.Normal(0, spread()).expand([12]))), obs=Y[:12] / 2)

    result, exact = sample_numpyro(KEY, model, N), Exact(Y[:12] / 2, np.eye(12))
    assert_evidence(result, exact.log_evidence)
    assert_follows(result.samples["spread"], exact.cdf)


@slow
def test_a_centred_walk_in_a_scan_is_sampled_non_centred_and_returned_as_written():
    y, t = (Y[:11] - Y[:11].mean()) / 2, np.arange(1, 12)

    def model():
        scale = spread()

        def step(level, y):
            level = sample("level", dist.Normal(level, scale))
            sample("y", dist.Normal(level), obs=y)
            return level, None

        scan(step, 0.0, y)

    result, exact = sample_numpyro(KEY, model, N), Exact(y, np.minimum.outer(t, t))
    assert result.guarantee == "empirical"
    assert_evidence(result, exact.log_evidence)
    assert_follows(result.samples["spread"], exact.cdf)
    scale = np.float64(result.samples["spread"])[:, None, None]
    covariance = np.linalg.inv(np.linalg.inv(np.minimum.outer(t, t)) / scale**2 + np.eye(11))
    last = (result.samples["level"][:, -1] - (covariance @ y)[:, -1]) / covariance[:, -1, -1] ** 0.5
    assert_follows(last, special.ndtr)


def test_a_model_that_is_too_large_is_refused_with_the_line_to_change():
    def model():
        sample("level", dist.GaussianRandomWalk(spread(), 200))

    with pytest.raises(ValueError, match=r"(?s)201.*'level'.*test_groups.py:\d+: sample\(\"level"):
        sample_numpyro(KEY, model, 10)
