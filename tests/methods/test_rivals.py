"""What is particular to SRS, ARS, PRS, EPRS, NNARS and the inverse CDF."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxrs
from jaxrs import Status, densities
from tests.checks import assert_follows, assert_uniform
from tests.targets import FAILING, HARD, LINE, LOG_CONCAVE, PLANE, N

KEY = jax.random.key(0)


@pytest.mark.parametrize("name", LOG_CONCAVE)
@pytest.mark.slow
def test_ars_on_log_concave_targets(name):
    result = LINE.sample(name, method=jaxrs.ARS())
    LOG_CONCAVE[name].verify(result)
    assert result.log_evidence - result.sampler.log_bound > np.log(0.99)


@pytest.mark.parametrize("name", ["clutter", "peakiness", "sine", "cauchy", "step", "gap"])
@pytest.mark.slow
def test_ars_detects_other_targets(name):
    with pytest.raises(jaxrs.SamplingError, match="NOT_LOG_CONCAVE"):
        LINE.sample(name, method=jaxrs.ARS())


@pytest.mark.slow
def test_ars_accepts_99_percent_with_no_squeeze_and_set_up_counted():
    for name in ("normal", "zero at both ends", "huge values"):
        assert LINE.sample(name, method=jaxrs.ARS(squeeze=False)).acceptance_rate >= 0.99


def test_ars_on_fixed_knots_has_the_known_rate():
    # Tangents at -1 and 1 make an envelope of mass 2 e^(1/2).
    method = jaxrs.ARS(knots=(-1, 1), squeeze=False)
    result = jaxrs.sample(KEY, LOG_CONCAVE["normal"].logdensity, N, method=method)
    LOG_CONCAVE["normal"].verify(result)
    assert result.acceptance_rate == pytest.approx((np.pi / 2 / np.e) ** 0.5, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxrs.ARS(), jaxrs.AStar()])
def test_one_draw_from_each_of_many_densities(method):
    def one_draw(key, shape):
        return jaxrs.sample(
            key, lambda x, a: (a - 1) * jnp.log(x) - x, 1, lower=0, args=(shape,), method=method
        )

    shapes = np.random.default_rng(0).uniform(1, 50, 5000).astype(np.float32)
    result = jax.jit(jax.vmap(one_draw))(jax.random.split(KEY, len(shapes)), shapes).check()
    assert_uniform(special.gammainc(shapes.astype(float), result.samples[:, 0]))


@pytest.mark.parametrize("name", LOG_CONCAVE | HARD)
@pytest.mark.slow
def test_inverse_cdf(name):
    LINE.cases[name].verify(LINE.sample(name, method=jaxrs.InverseCDF()))


@pytest.mark.parametrize("name", FAILING)
@pytest.mark.slow
def test_inverse_cdf_refuses_as_ers_does(name):
    with pytest.raises(jaxrs.SamplingError, match=FAILING[name].answer.name):
        LINE.sample(name, method=jaxrs.InverseCDF())


@pytest.mark.parametrize("name", ["normal", "cauchy", "pole below", "distant minor mode"])
@pytest.mark.slow
def test_inverse_cdf_meets_its_u_error(name):
    nodes = LINE.sample(name, method=jaxrs.InverseCDF()).sampler.state
    mass = np.exp(np.asarray(nodes.log_masses(1), float))
    truth = LINE.cases[name].answer(np.asarray(nodes.x[1:], float))
    assert abs(mass.cumsum() / mass.sum() - truth).max() <= jaxrs.InverseCDF().u_error


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jaxrs.SRS(), jaxrs.PRS(), jaxrs.NNARS(), jaxrs.ERS.paper()], ids=repr
)
def test_two_dimensions(method):
    result = jaxrs.sample(KEY, densities.sine, N, lower=0, upper=1, dim=2, method=method)
    PLANE.cases["sine"].verify(result)
    assert result.acceptance_rate > (0.24 if isinstance(method, jaxrs.SRS) else 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["distant minor mode", "huge values", "tiny", "nan gradient"])
def test_the_papers_ers_is_right_where_its_own_start_fails(name):
    LINE.cases[name].verify(LINE.sample(name, 20_000, method=jaxrs.ERS.paper()))


@pytest.mark.slow
def test_the_papers_ers_keeps_its_bound_above_every_ratio_seen():
    sampler, seen, bounds = jaxrs.init(KEY, densities.clutter, method=jaxrs.ERS.paper()), [], []
    for key in jax.random.split(KEY, 40):
        sampler, batch = jaxrs.step(key, sampler)
        seen.append(batch.proposals)
        bounds.append(float(sampler.log_bound))
        x = np.resize(np.concatenate(seen), 40 * len(seen[0]))
        assert largest_ratio(sampler.proposal.mixture, x) <= bounds[-1] + 1e-4
    assert (np.diff(bounds) < 0).sum() >= 3  # it was reset, by proposals that were kept


@jax.jit
def largest_ratio(mixture, x):
    return (jax.vmap(densities.clutter)(x) - mixture.log_density(x[None])).max()


@pytest.mark.slow
def test_the_papers_ers_starts_with_a_variance_of_diameter_over_modes():
    def two_modes(x):
        return jnp.logaddexp(-((x - 4) ** 2) / 2, -((x + 4) ** 2) / 2) - 0.001 * x

    gaussians = jaxrs.init(KEY, two_modes, method=jaxrs.ERS.paper()).proposal.mixture.gaussians
    assert gaussians.count == 2
    np.testing.assert_allclose(gaussians.widths[:2] ** 2, 8 / 2, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxrs.PRS(), jaxrs.NNARS()], ids=repr)
def test_the_rejected_share_falls_as_n_grows(method):
    small, large = (
        jaxrs.sample(KEY, densities.sine, n, lower=0, upper=1, method=method).acceptance_rate
        for n in (10_000, 100_000)
    )
    assert 1 - large < 0.9 * (1 - small)


@pytest.mark.slow
def test_prs_covers_sharp_peaks_with_a_multiple_of_its_estimate():
    # Slack alone gives about 45%. The paper has 79.5%.
    result = jaxrs.sample(KEY, densities.clutter, 100_000, lower=-6, upper=5, method=jaxrs.PRS())
    assert_follows(result.samples, HARD["clutter"].answer)
    assert result.acceptance_rate > 0.7


@pytest.mark.slow
def test_prs_with_a_given_slack_has_the_papers_rejection_constant():
    size, r = round(10_000 ** (5 / 7)), 0.1
    constant = r / (np.log(size / 0.01) / size) ** (2 / 5)
    # Kernels this narrow lose next to no mass over the ends of the box.
    method = jaxrs.PRS(slack_constant=float(constant), bandwidth_factor=0.001, budget=10_000)
    sampler = jaxrs.init(KEY, lambda x: 0 * x, lower=0, upper=1, method=method)
    assert np.exp(sampler.log_bound) == pytest.approx((1 + r) / (1 - 5 * r), rel=0.005)


@pytest.mark.slow
def test_localised_prs_finds_a_small_support():
    method, box = jaxrs.PRS(localise=True), {"lower": -500, "upper": 500}
    result = jaxrs.sample(KEY, lambda x: -((x - 7) ** 2) / 2, 20_000, **box, method=method)
    assert_follows(result.samples, stats.norm(7).cdf)
    assert result.acceptance_rate > 0.3


@pytest.mark.slow
def test_eprs_takes_light_tails_and_refuses_heavy_ones():
    HARD["clutter"].verify(LINE.sample("clutter", 20_000, method=jaxrs.EPRS()))
    with pytest.raises(jaxrs.SamplingError, match="tails"):
        LINE.sample("cauchy", 20_000, method=jaxrs.EPRS())


@pytest.mark.slow
def test_eprs_takes_a_narrow_density_whose_tail_is_finite_at_the_largest_float():
    def logdensity(x):
        return -x - 50 * jnp.log1p(x)

    result = jaxrs.sample(KEY, logdensity, 20_000, lower=0, method=jaxrs.EPRS())
    grid = np.linspace(0, 1, 100_001)
    mass = integrate.cumulative_trapezoid(np.exp(-grid) / (1 + grid) ** 50, grid, initial=0)
    assert_uniform(np.interp(result.samples, grid, mass / mass[-1]))


def triangular_proposal(log_bound):
    return jaxrs.SRS(
        proposal_sample_fn=lambda key: jax.random.triangular(key, -1.0, 0.5, 2.0),
        proposal_logdensity_fn=lambda x: jnp.log((1.5 - abs(x - 0.5)) / 2.25),
        log_bound=log_bound,
    )


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def eprs(log_bound):
    return jaxrs.EPRS(centre=0.5, scale=0.5, log_bound=log_bound, slack_constant=30.0)


@pytest.mark.parametrize(
    ("constant", "make", "enough", "too_low"),
    [
        ("log_bound", lambda value: jaxrs.SRS(log_bound=value), 0.7, 0.6),
        slow("log_bound", triangular_proposal, 1.5, 1.0),
        slow("log_bound", eprs, 1.2, 0.5),
        slow("slack_constant", lambda value: jaxrs.PRS(slack_constant=value), 10.0, 0.01),
        slow("holder_constant", lambda value: jaxrs.NNARS(holder_constant=value), 13.0, 0.5),
    ],
)
def test_a_given_constant_is_trusted_until_it_is_broken(constant, make, enough, too_low):
    def run(value):
        return jaxrs.sample(KEY, densities.sine, 20_000, lower=0, upper=1, method=make(value))

    result = run(enough)
    assert result.guarantee == "assumed"
    HARD["sine"].verify(result)
    with pytest.raises(jaxrs.SamplingError, match=constant) as caught:
        run(too_low)
    assert caught.value.result.status == Status.BOUND_VIOLATED
    assert np.isnan(caught.value.result.samples).all()
