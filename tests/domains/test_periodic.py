"""Circles: where they are cut open, and the draws on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrs
from jaxrs.domains import Periodic, Real
from jaxrs.domains.periodic import Cut, Unconstrained
from jaxrs.domains.space import Chart
from tests.checks import assert_evidence, assert_follows

KEY, N = jax.random.key(0), 20_000


def test_a_cut_and_squeezed_chart_has_the_right_jacobian_and_inverts():
    parts = Periodic(0, 24, (2,)), Real(), Unconstrained((False, True))
    cut = Cut(lower=np.float32([-7, 5, 0, 0, 1]), squeezed=np.array([1, 0, 0, 0, 1], bool))
    chart = Chart(domain=tuple(part.checked(False) for part in parts), cut=cut)
    y = np.float32([-1, 27, 40, -9, 5])
    (hours, real, free), log_jacobian = jax.jit(chart.from_flat)(y)
    matrix = jax.jit(jax.jacfwd(lambda y: jnp.hstack(chart.from_flat(y)[0])))(y)
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(matrix)[1], atol=1e-4)
    assert 17 < hours[0] < 24 and hours[1] == 3
    own = np.r_[hours, real, parts[2].to_flat(np.asarray(free))]
    np.testing.assert_allclose(chart.placed(own), y, atol=1e-3)


def test_a_period_is_finite():
    with pytest.raises(ValueError, match=r"domain\['hour'\].*finite"):
        jaxrs.sample(KEY, lambda x: 0.0, N, domain={"hour": Periodic(upper=np.inf)})


@pytest.mark.slow
def test_a_peak_across_every_seam_is_one_peak(tmp_path):
    def logdensity(hours):
        return 5 * jnp.cos(hours * (np.pi / 12)).sum()

    def to_uniform(hours):
        assert hours.min() >= 0 and hours.max() <= 24
        return stats.vonmises(5).cdf((hours * np.pi / 12 + np.pi) % (2 * np.pi) - np.pi)

    starts = [[23.5, 0.5, -1.0]]  # a start may be any number of turns away
    result = jaxrs.sample(KEY, logdensity, N, domain=Periodic(0, 24, (3,)), starts=starts)
    assert_follows(result.samples, to_uniform)
    assert_evidence(result, 3 * np.log(24 * special.i0(5)))
    assert len(result.modes.shares) == 1 and result.acceptance_rate > 0.3

    jaxrs.save(tmp_path / "file", result.sampler)
    samplers = result.sampler, jaxrs.load(tmp_path / "file", logdensity)
    np.testing.assert_array_equal(*(jaxrs.draw(KEY, s, N).samples for s in samplers))
