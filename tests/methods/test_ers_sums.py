"""The default method on densities written as sums, whose terms lead it to modes that hide."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import laplace, norm
from scipy import stats

import jaxrs
from tests.methods.test_ers_posteriors import normals, scattered
from tests.targets import Case, mixture

KEY, N = jax.random.key(0), 20_000
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]


def needle(dim, at=1.3, width=1e-3):
    return normals([np.zeros(dim), np.full(dim, at)], [1.0, width], [0.7, 0.3])


def kinked(x):
    return jnp.logaddexp(norm.logpdf(x, 0, 30), laplace.logpdf(x, 3.7, 1e-3)).sum() - np.log(2)


KINKED = Case(kinked, mixture((0.5, stats.norm(0, 30)), (0.5, stats.laplace(3.7, 1e-3))))


@pytest.mark.parametrize(
    ("dim", "case"),
    [
        (2, needle(2)),
        (1, KINKED),
        (3, needle(3)),
        (12, needle(12, 0.5, 0.01)),
        (12, scattered(20, 12, 0)),
    ],
)
def test_every_term_is_found(dim, case):
    case.verify(jaxrs.sample(KEY, case.logdensity, N, dim=dim))


@pytest.mark.parametrize(("count", "dim"), [(3, 12), (2, 20)])
def test_narrow_modes_under_the_slopes_of_wide_ones(count, dim):
    for seed in range(5):
        case = scattered(count, dim, seed)
        case.verify(jaxrs.sample(KEY, case.logdensity, 5000, dim=dim))


def test_terms_with_no_mass_in_the_domain_do_no_harm():
    def logdensity(x):
        terms = norm.logpdf(x, np.array([[0.0], [0.5], [9.0]]), np.array([[1.0], [1e-3], [1e-3]]))
        return jax.nn.logsumexp(terms.sum(1), b=np.array([1.0, 0.0, 1.0]))

    result = jaxrs.sample(KEY, logdensity, N, lower=-2, upper=2, dim=2)
    Case(logdensity, stats.truncnorm(-2, 2).cdf, -2, 2).verify(result)


def test_under_jit_and_vmap():
    def moved(key, shift):
        return jaxrs.sample(key, lambda x: case.logdensity(x - shift), N, dim=2)

    case, shifts = needle(2), jnp.array([0.0, -4.0])
    results = jax.jit(jax.vmap(moved))(jax.random.split(KEY), shifts).check()
    for lane, shift in enumerate(shifts):
        result = jax.tree.map(lambda leaf, lane=lane: leaf[lane], results)
        case.verify(result.replace(samples=result.samples - shift))
