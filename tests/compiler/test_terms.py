"""Reading the terms of a density from its code."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.nn import log_sigmoid, logsumexp, softplus
from jax.scipy.stats import norm

import jaxrs
from jaxrs.api import arguments
from tests.targets import unread

CENTRES, WEIGHTS = np.array([-40.0, 1.0, 90.0]), np.array([0.2, 0.5, 0.3])
POINT = np.array([0.3, -0.4], np.float32)  # where two of the terms underflow


def logs(x):
    return norm.logpdf(x[0], CENTRES) + np.log(WEIGHTS)


def pdfs(x):
    return norm.pdf(x[0], CENTRES)


def by_hand(x):
    top = jax.lax.stop_gradient(logs(x).max())
    return top + jnp.log(jnp.exp(logs(x) - top).sum())


def pairs(x):
    each = norm.logpdf(x[:, None], CENTRES)
    return jnp.array([a + b for a, b in itertools.product(*each)])


def density_of(logdensity, *args):
    return arguments.as_target(logdensity, None, None, 2, args, None, jaxrs.ERS()).code


# Each is a density and the logs of its terms.
SUMS = {
    "logsumexp": (lambda x: logsumexp(logs(x)), logs),
    "with weights": (lambda x: logsumexp(norm.logpdf(x[0], CENTRES), b=WEIGHTS), logs),
    "logaddexp": (lambda x: jnp.logaddexp(jnp.logaddexp(*logs(x)[:2]), logs(x)[2]), logs),
    "by hand": (by_hand, logs),
    "sum": (lambda x: jnp.log((WEIGHTS * pdfs(x)).sum()), logs),
    "dot": (lambda x: jnp.log(WEIGHTS @ pdfs(x)), logs),
    "Python's sum": (lambda x: jnp.log(sum(WEIGHTS * pdfs(x))), logs),
    "stacked": (lambda x: jnp.log(jnp.stack([*(3 * WEIGHTS * pdfs(x))]).mean()), logs),
    "floored": (lambda x: jnp.log(jnp.clip(WEIGHTS @ pdfs(x), 1e-30)), logs),
    "walled": (lambda x: jnp.where(x[1] < 0, logsumexp(logs(x)), -jnp.inf), logs),
    "compiled": (jax.jit(lambda x: jax.checkpoint(logsumexp)(logs(x))), logs),
    "maximum": (lambda x: logs(x).max(), logs),
    "least energy": (lambda x: -(-logs(x)).min(), logs),
    "tempered": (lambda x: (x[1] - logsumexp(logs(x))) / -4, lambda x: (logs(x) - x[1]) / 4),
    "on a floor": (
        lambda x: jnp.log1p(WEIGHTS @ pdfs(x)),
        lambda x: jnp.append(logs(x), 0),
    ),
    "on each axis": (lambda x: logsumexp(norm.logpdf(x[:, None], CENTRES), 1).sum(), pairs),
    "as a product": (lambda x: jnp.log(norm.pdf(x[:, None], CENTRES).sum(1).prod()), pairs),
    "times the likelihood of many rows": (
        lambda x: logsumexp(logs(x)) + jnp.logaddexp(x[1], np.zeros(50)).sum(),
        lambda x: logs(x) + 50 * softplus(x[1]),
    ),
    "NumPyro": (
        lambda x: dist.MixtureSameFamily(dist.Categorical(WEIGHTS), dist.Normal(CENTRES)).log_prob(
            x[0]
        ),
        logs,
    ),
}


@pytest.mark.parametrize("name", SUMS)
def test_terms_and_their_gradients(name):
    logdensity, terms = SUMS[name]
    density, expected = density_of(logdensity), np.c_[terms(POINT), jax.jacobian(terms)(POINT)]
    assert density.num_terms == len(expected)
    points = np.float32([[*POINT, term] for term in range(len(expected))])
    found = np.asarray(jax.jit(jax.vmap(density.term_gradient))(points))
    found, expected = (rows[np.argsort(rows[:, 0])] for rows in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


def with_a_reference(x):
    held = jax.new_ref(logs(x))
    held[...] += 1
    return logsumexp(held[...])


@pytest.mark.parametrize(
    "logdensity",
    [
        lambda x: (x - jnp.exp(x)).sum(),
        lambda x: (3 * log_sigmoid(x) + log_sigmoid(-x)).sum(),
        lambda x: norm.logpdf(1.0, x[0], softplus(x[1])),
        lambda x: jax.nn.log_softmax(x)[0] - (x**2).sum(),
        lambda x: jnp.maximum(-(x**2).sum(), -1e6) + logsumexp(WEIGHTS),
        lambda x: logsumexp(norm.logpdf(x[0], np.arange(300.0))),
        lambda x: jnp.logaddexp(norm.logpdf(x[0], np.arange(20.0)), -5).sum(),
        with_a_reference,
        unread(by_hand),
    ],
    ids="exp beta softplus softmax constant data rows reference loop".split(),
)
def test_what_is_one_term(logdensity):
    assert density_of(logdensity).num_terms == 1


def test_a_long_program_needs_no_deep_stack():
    def logdensity(x):
        for _ in range(1500):
            x = jax.lax.neg(x)
        return logsumexp(logs(x))

    density = density_of(logdensity)
    np.testing.assert_allclose(density.program.terms.logs(*density.inputs(POINT)), logs(POINT))
