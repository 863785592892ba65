"""A range of NumPyro models, against NumPyro's own machinery and against known posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer import reparam, util
from scipy import special, stats

import jaxrs
from jaxrs import Status
from jaxrs.interop import numpyro_gibbs_fn, sample_numpyro
from jaxrs.interop.models.flat import FlatModel
from jaxrs.interop.models.running import Call
from jaxrs.interop.models.saturation import lost_mass
from tests.checks import assert_evidence, assert_follows, assert_uniform, assert_within, jittered

KEY = jax.random.key(0)
SEEN = np.array([-2.0, 0.0, 2.0])


def walk():
    def step(previous, seen):
        x = numpyro.sample("x", dist.Normal(previous, 1.0))
        numpyro.sample("y", dist.Normal(x, 0.5), obs=seen)
        return x, None

    scan(step, 0.0, jnp.asarray(SEEN))


def shrinking():
    def step(previous, _):
        length = numpyro.sample("length", dist.Uniform(0, previous))
        numpyro.deterministic("cut", previous - length)
        return length, None

    scan(step, 1.0, None, length=2)


def shares_in_scan():
    def step(_, counts):
        with numpyro.plate("pair", 2):
            shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
            numpyro.sample("counts", dist.Multinomial(3, shares), obs=counts)
        return None, None

    scan(step, None, 3 * jnp.eye(3)[np.array([[0, 1], [2, 0]])])


def plates():
    scale = numpyro.sample("scale", dist.HalfNormal(), sample_shape=(2,))
    with numpyro.plate("columns", 2), numpyro.plate("rows", 3):
        numpyro.sample("cell", dist.Normal(0, scale))


def nested_supports():
    top = numpyro.sample("top", dist.Gamma(3.0, 1.0))
    numpyro.sample("below", dist.Uniform(0, top))


def correlations():
    numpyro.sample("matrix", dist.LKJ(3, 2.0))


def masked():
    mean = numpyro.sample("mean", dist.Normal())
    with handlers.mask(mask=np.array([True, False, True])):
        numpyro.sample("y", dist.Normal(mean), obs=SEEN + 1)


@handlers.reparam(config={"x": reparam.LocScaleReparam(0)})
def funnel():
    numpyro.sample("x", dist.Normal(0, numpyro.sample("scale", dist.LogNormal())))


def branching():
    def branch(rate):
        return lambda _: numpyro.sample("wait", dist.Exponential(rate))

    cond(numpyro.sample("z", dist.Normal()) > 0, branch(1.0), branch(2.0), None)


def ordered():
    numpyro.sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,)))


@pytest.mark.parametrize(
    "model",
    [
        *(walk, shrinking, shares_in_scan, plates, nested_supports),
        *(correlations, masked, funnel, branching, ordered),
    ],
)
def test_sites_and_density_are_those_of_numpyros_own_samplers(model):
    flat = FlatModel.of(Call(model, (), {}))

    @jax.jit
    def both(key):
        info = util.initialize_model(key, model, validate_grad=False)
        free = info.param_info.z
        log_f, sites = (f(ravel_pytree(free)[0]) for f in (flat.log_density, flat.values))
        assert {name: x.shape for name, x in free.items()} == {s.name: s.shape for s in flat.free}
        again = flat.unconstrain({name: sites[name][None] for name in free})[0]
        return (log_f, again), (-info.potential_fn(free), ravel_pytree(free)[0])

    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, atol=1e-4), *both(KEY))


def sparse_weights():
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.full(4, 0.3)))
    numpyro.sample("seen", dist.Categorical(weights), obs=np.array([0, 0]))


@handlers.reparam(config={"u": reparam.ProjectedNormalReparam()})
def direction():
    numpyro.factor("pull", 5 * numpyro.sample("u", dist.ProjectedNormal(jnp.zeros(3)))[2])


@handlers.reparam(config={"wrapped": reparam.CircularReparam()})
def angles():
    numpyro.sample("wrapped", dist.VonMises(np.pi, 20.0))
    numpyro.sample("plain", dist.VonMises(np.full(2, -np.pi), 20.0))


def angles_to_uniform(sites):
    return stats.vonmises(20, np.pi).cdf(np.c_[sites["wrapped"], sites["plain"]] % (2 * np.pi))


def test_a_scale_handler_leaves_the_jacobian_alone():
    model = handlers.scale(lambda: numpyro.sample("wait", dist.Exponential()), 2.0)
    log_f = jax.jit(FlatModel.of(Call(model, (), {})).log_density)(np.float32([0.5]))
    np.testing.assert_allclose(log_f, 0.5 - 2 * np.exp(0.5), rtol=1e-5)


def walk_to_uniform(sites):
    prior = np.minimum.outer([1, 2, 3], [1, 2, 3])
    gain = prior @ np.linalg.inv(prior + np.eye(3) / 4)
    root = np.linalg.cholesky(prior - gain @ prior)
    return special.ndtr(np.linalg.solve(root, (sites["x"] - gain @ SEEN).T).T)


def shrinking_to_uniform(sites):
    first, second = sites["length"].T
    np.testing.assert_allclose(sites["cut"], np.c_[1 - first, first - second], atol=1e-6)
    return np.c_[first, second / first]


POSTERIORS = {
    walk: (
        walk_to_uniform,
        stats.multivariate_normal.logpdf(
            SEEN, cov=np.minimum.outer([1, 2, 3], [1, 2, 3]) + np.eye(3) / 4
        ),
    ),
    shrinking: (shrinking_to_uniform, 0),
    correlations: (lambda s: stats.beta(2.5, 2.5, -1, 2).cdf(s["matrix"][:, 2, 1]), None),
    sparse_weights: (
        lambda s: stats.beta(0.3, 2.9).cdf(s["weights"][:, 3]),
        np.log(0.3 / 1.2 * 1.3 / 2.2),
    ),
    direction: (lambda s: np.expm1(5 * s["u"][:, 2] + 5) / np.expm1(10), np.log(np.sinh(5) / 5)),
    angles: (angles_to_uniform, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("model", POSTERIORS)
def test_known_posteriors(model):
    to_uniform, log_evidence = POSTERIORS[model]
    result = sample_numpyro(KEY, model, 20_000)
    assert_follows(to_uniform({k: np.asarray(x, float) for k, x in result.samples.items()}), abs)
    if log_evidence is not None:
        assert_evidence(result, log_evidence)


@pytest.mark.parametrize(
    ("prior", "truth"),
    [
        (dist.Beta(10.1, 0.1), stats.beta(0.1, 10.1).cdf(2.0**-23)),
        (dist.Beta(10.5, 0.5), stats.beta(0.5, 10.5).cdf(2.0**-23)),
        (dist.Dirichlet(np.array([3.0, 0.03])), stats.beta(0.03, 3).cdf(2.0**-124)),
        (dist.Gamma(0.01), stats.gamma(0.01).cdf(2.0**-126)),
        (dist.Pareto(1.0, 0.05), 2 ** (-128 * 0.05)),
        (dist.LogNormal(70.0), 0),
    ],
)
def test_the_mass_past_a_transforms_last_value_is_measured(prior, truth):
    flat = FlatModel.of(Call(lambda: numpyro.sample("site", prior), (), {}))
    line = np.array([[-np.inf], [np.inf]])
    lost, _ = jax.jit(lambda draws: lost_mass(flat, draws, *line))(jnp.zeros((1, 1)))
    np.testing.assert_allclose(lost, truth, rtol=0.25, atol=1e-9)


def coin(prior, heads):
    bias = numpyro.sample("bias", dist.Beta(prior, prior))
    numpyro.sample("heads", dist.Binomial(10, bias), obs=heads)


@pytest.mark.slow
def test_lost_mass_fails_the_run():
    with pytest.raises(jaxrs.SamplingError, match="LOW_PRECISION") as caught:
        sample_numpyro(KEY, coin, 100, (jnp.asarray(0.1), 10))
    result = caught.value.result
    assert result.num_draws == 0 and np.isnan(result.samples["bias"]).all()
    assert not result.sampler.ok
    assert sample_numpyro(KEY, coin, 100, (jnp.asarray(0.5), 10)).status is Status.OK


@pytest.mark.slow
def test_lost_mass_fails_its_own_lane_under_vmap():
    run = jax.vmap(lambda prior: sample_numpyro(KEY, coin, 1, (prior, 0), method=jaxrs.ARS()))
    result = jax.jit(run)(jnp.array([0.01, 1.0]))
    assert list(result.status) == [Status.LOW_PRECISION, Status.OK]
    assert list(np.isnan(result.samples["bias"][:, 0])) == [True, False]


@pytest.mark.slow
def test_new_data_compile_nothing(caplog):
    def run(heads):
        return sample_numpyro(KEY, coin, 1000, (np.ones(1), np.array([heads])), method=jaxrs.ARS())

    run(2)
    with jax.log_compiles():
        result = run(7)
    assert "Compiling" not in caplog.text
    assert_follows(result.samples["bias"], stats.beta(8, 4).cdf)


@pytest.mark.slow
def test_gradients_by_a_models_arguments():
    def figures(prior):
        result = sample_numpyro(KEY, coin, 10_000, (prior, 7), method=jaxrs.ARS())
        return jnp.stack([result.expect(lambda s: s["bias"]), result.samples["bias"].mean()])

    # The mean is (prior + 7) / (2 prior + 10). The score's term has a deviation under 0.1.
    assert_within(jax.jacfwd(figures)(1.0), -4 / 12**2, 0.1 / 10_000**0.5)


def thinned():
    total = numpyro.sample("total", dist.Poisson(6.0))
    numpyro.sample("kept", dist.Binomial(total, 0.5))


def switched(chances):
    which = numpyro.sample("which", dist.Categorical(chances))
    numpyro.sample("wait", dist.Exponential(1.0 + which))


def test_discrete_sites_take_the_bounds_that_no_other_site_moves():
    integers = FlatModel.of(Call(thinned, (), {})).integers
    assert (integers["kept"].lower, integers["kept"].upper) == (0, None)

    def coins():
        with numpyro.plate("pair", 2):
            numpyro.sample("coins", dist.Bernoulli(np.array([0.2, 0.7])))

    result = sample_numpyro(KEY, coins, 5000, method=jaxrs.SRS())
    assert_uniform(jittered(result.samples["coins"], stats.bernoulli([0.2, 0.7]).cdf))
    assert_evidence(result, 0)


@pytest.mark.slow
def test_discrete_sites_with_others():
    sites = sample_numpyro(KEY, thinned, 20_000).samples
    assert_uniform(
        jittered(np.c_[sites["kept"], sites["total"] - sites["kept"]], stats.poisson(3).cdf)
    )
    starts = {"which": [2], "wait": [0.3]}
    result = sample_numpyro(KEY, switched, 20_000, (np.ones(3) / 3,), starts=starts)
    which, wait = (np.asarray(result.samples[name]) for name in ("which", "wait"))
    assert_uniform(np.c_[jittered(which, stats.randint(0, 3).cdf), np.exp(-wait * (1 + which))])
    assert_evidence(result, 0)


CONJUGATE = {
    "Beta": (dist.Beta(1, 1), lambda p, z: dist.Binomial(5 + z, p), stats.beta(8, 3)),
    "Gamma": (dist.Gamma(0.5), lambda r, z: dist.Poisson(z * r), stats.gamma(7.5, scale=0.2)),
    "InverseGamma": (
        dist.InverseGamma(2.0),
        lambda variance, z: dist.Normal(z, variance**0.5),
        stats.invgamma(2.5, scale=5.5),
    ),
}


@pytest.mark.parametrize("name", CONJUGATE)
@pytest.mark.parametrize("method", [jaxrs.ARS(), jaxrs.AStar()], ids=["ARS", "A*"])
@pytest.mark.slow
def test_gibbs_steps_on_constrained_sites(name, method):
    prior, likelihood, posterior = CONJUGATE[name]

    def model():
        z = numpyro.sample("z", dist.Normal())
        numpyro.sample("y", likelihood(numpyro.sample("site", prior), z), obs=7)

    def step(key):
        return numpyro_gibbs_fn(model, method=method)(key, {"site": 0.5}, {"z": 4.0})["site"]

    assert_follows(jax.lax.map(step, jax.random.split(KEY, 1000)), posterior.cdf)
