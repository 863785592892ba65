"""Derivatives where an edge or a jump moves: right in one dimension, and right or NaN in more."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import stop_gradient

import jaxrs
from jaxrs.api import arguments
from jaxrs.derivatives import probes, results
from jaxrs.derivatives.law import Law
from jaxrs.derivatives.motion import may_move
from jaxrs.derivatives.rule import attach
from jaxrs.domains.space import Space
from tests.checks import assert_within
from tests.derivatives.moving import CASES, gamma

KEY, LEVELS = jax.random.key(0), np.array([0.05, 0.23, 0.61, 0.97])


def any_case(x, t, which):
    cases = *CASES.values(), gamma(0.1)
    return jax.lax.switch(which, [case.logdensity for case in cases], x, t)


def space_of(logdensity, *args, lower=None, upper=None):
    return Space.of(arguments.as_target(logdensity, lower, upper, None, args, None, None))


@jax.jit
def slopes(t, which, lower, upper, x):
    """Of the log evidence, and of the CDF and the draws at x, from one frame."""

    def rules(law, moving, table):
        frame = law._frame(moving, table)
        return jnp.r_[frame.log_total(), frame.cdf(x), frame.quantiles(x)]

    def figures(t):
        law = Law(space=space_of(any_case, t, which, lower=lower, upper=upper), starts=x[:0])
        return attach(jnp.zeros(1 + 2 * len(x)), rules, law, law.tabulate())

    return jax.jvp(figures, (t,), (1.0,))[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_one_dimension(name):
    case = CASES[name]
    x = case.ppf(LEVELS)
    found = slopes(case.at, list(CASES).index(name), float(case.lower), float(case.upper), x)
    truth = np.r_[case.evidence_slope(), case.cdf_slope(x), case.draw_slope(x)]
    np.testing.assert_allclose(found, truth, rtol=1e-3, atol=5e-4)


@pytest.mark.parametrize(
    ("inside", "expected"),
    [
        (lambda x, t: stop_gradient(x) < stop_gradient(t), 1 / np.expm1(1.0)),
        (lambda x, t: stop_gradient(x) < t, 1 / np.expm1(1.0)),
        (lambda x, t: x < stop_gradient(t), 0.0),
    ],
    ids=["mask", "stopped x", "stopped parameter"],
)
@pytest.mark.slow
def test_stop_gradient_holds_an_edge_still_only_if_it_leaves_x_alone(inside, expected):
    def log_normaliser(t):
        law = jaxrs.Distribution(lambda x: jnp.where(inside(x, t), -x, -np.inf), lower=0, upper=5)
        return -law.log_prob(0.5)

    np.testing.assert_allclose(jax.grad(log_normaliser)(1.0), expected, atol=1e-3)


@pytest.mark.slow
def test_a_pole_too_steep_for_float32_is_nan():
    assert np.isnan(slopes(0.0, len(CASES), -np.inf, np.inf, LEVELS)).all()


@pytest.mark.slow
def test_a_run_by_the_place_of_its_edge():
    case = CASES["where"]

    def figures(t):
        box = {"lower": 0, "upper": 3, "method": jaxrs.SRS()}
        result = jaxrs.sample(KEY, case.logdensity, 200, args=t, **box)
        return result.log_evidence, result.expect(lambda x: x > 0.5), result.samples

    (*_, x), (evidence, tail, draws) = jax.jvp(figures, (case.at,), (1.0,))
    assert evidence == pytest.approx(case.evidence_slope(), rel=1e-4)
    assert tail == pytest.approx(-case.cdf_slope(0.5), rel=5e-3)
    np.testing.assert_allclose(draws, case.draw_slope(np.float64(x)), atol=1e-4)


@pytest.mark.parametrize(
    ("logdensity", "expected"),
    [
        (lambda x, t: -abs(x - t) - jnp.clip(x, 0, t) - jax.nn.relu(t * x), False),
        (lambda x, t: jnp.where(x < 1, t, jnp.logaddexp(x, t)), False),
        (lambda x, t: jnp.where(x < t, x, 0), True),
        (lambda x, t: jax.lax.while_loop(lambda s: s < x, lambda s: s + t, 0.0), True),
        (
            lambda x, t: jax.lax.scan(lambda s, y: (s + (x < y * t), None), 0.0, jnp.ones(3))[0],
            True,
        ),
    ],
)
def test_only_code_that_may_jump_is_searched(logdensity, expected):
    space = space_of(logdensity, 1.0)
    moving = jax.tree.map(lambda _: False, space)
    assert (
        may_move(space, moving.replace(density=moving.density.replace(arguments=[True])))
        == expected
    )


PLANE = {  # whether the derivative by t, which is 1, needs more than weights
    "half plane": (lambda x, t: jnp.where(x.sum() < t, 0, -jnp.inf), True),
    "small step": (lambda x, t: 0.05 * (x[0] > t * x[1]), True),
    "nan edge": (lambda x, t: 0.2 * jnp.log(x[1] + t), True),
    "stairs": (lambda x, t: -jnp.floor(x @ x / t), True),
    "thin hole": (lambda x, t: jnp.where((x[0] - x[1]) ** 2 < 1e-8 * t, -jnp.inf, 0), True),
    "kink": (lambda x, t: jnp.where(x[0] < t, x[0] - t, 0), False),
    "still jump": (lambda x, t: jnp.where(x[0] / t > 0, t, 0), False),
    "far edge": (lambda x, t: jnp.where(x[0] < 9 * t, 0, -jnp.inf), False),
}


@jax.jit
def flagged(which):
    def logdensity(x, t):
        return jax.lax.switch(which, [fn for fn, _ in PLANE.values()], x, t) - x @ x / 2

    def zero(t):
        target = arguments.as_target(logdensity, None, None, 2, t, None, None)
        run = target.replace(density=None), jax.random.normal(KEY, (1024, 2))
        return attach(0.0, probes.of_density, Space.of(target), run)

    return jnp.isnan(jax.grad(zero)(1.0))


@pytest.mark.parametrize("name", PLANE)
def test_a_jump_that_moves_in_two_dimensions_is_seen(name):
    assert flagged(list(PLANE).index(name)) == PLANE[name][1]


@pytest.mark.slow
def test_it_spoils_only_the_derivative_by_what_moves_it():
    def log_evidence(edge, tilt):
        def logdensity(x):
            return jnp.where(x[0] < edge, tilt * x[1], -jnp.inf)

        box = {"lower": 0, "upper": 1, "dim": 2, "method": jaxrs.SRS()}
        return jaxrs.sample(KEY, logdensity, 200, **box).log_evidence

    by_edge, by_tilt = jax.grad(log_evidence, (0, 1))(0.6, 0.0)
    assert np.isnan(by_edge)
    assert_within(by_tilt, 0.5, (1 / 12 / 200) ** 0.5)


@pytest.mark.slow
def test_a_jump_of_fn_that_moves_is_nan():
    x = np.random.default_rng(0).normal(size=200).astype(np.float32)
    mean = jax.jit(jax.grad(lambda a: results.mean(lambda x: a[0] * (x > a[1]), None, x)))
    np.testing.assert_allclose(mean(jnp.array([2.0, 0.5])), [(x > 0.5).mean(), np.nan], rtol=1e-5)


def test_a_scan_over_no_data_has_no_jumps():
    def logdensity(x, centre, data):
        def count(total, row):
            return total + jnp.where(x > centre + row, 1.0, 0.0), None

        return -((x - centre) ** 2) / 2 + jax.lax.scan(count, 0.0, data)[0]

    def log_prob(centre):
        return jaxrs.Distribution(logdensity, args=(centre, jnp.zeros(0))).log_prob(1.0)

    assert jax.eval_shape(jax.grad(log_prob), 0.5).shape == ()
