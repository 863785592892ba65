"""The two climbers, the fit of curvature, and the table of modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from jaxrs import arguments
from jaxrs.search import bfgs
from jaxrs.search.climb import Climbers, axis_steps
from jaxrs.search.curvature import whitened
from jaxrs.search.modes import Modes, climbed

MEAN, ROOT = np.float32([[40], [-0.3]]), np.float32([[2, 0], [-0.01, 0.001]])
STARTS = MEAN + ROOT @ np.random.default_rng(0).normal(0, 20, (2, 4)).astype(np.float32)
USED = np.array([True, True, False, True])


def slanted(x):
    return -((jnp.asarray(np.linalg.inv(ROOT)) @ (x - MEAN)) ** 2).sum(0) / 2


def test_a_climb_finds_a_slanted_peak_and_measures_it():
    counts = []

    def objective(points, count):
        jax.debug.callback(counts.append, count)
        return slanted(points)

    @jax.jit
    def run(points):
        start = Climbers(points=points, values=slanted(points), steps=axis_steps(1 + 0 * points))
        return climbed(objective, start, jnp.full(2, -1e3), jnp.full(2, 1e3), USED)

    found, num_evals = run(STARTS)
    np.testing.assert_array_equal(found.live, USED)
    assert found.log_f[USED].min() > -0.05
    np.testing.assert_allclose(found.factors[USED], [ROOT] * 3, rtol=0.3)
    jax.effects_barrier()
    assert num_evals == sum(counts)


def test_an_ascent_brings_the_wanted_points_near_the_peak():
    def skewed(x):
        z = jnp.stack([x[0] - 3, 5 * (x[0] + x[1])])
        return (z - jnp.exp(z)).sum()

    target = arguments.as_target(skewed, None, None, 2, (), None, jaxrs.ERS())
    starts = np.float32([[0, -9, 1, 5], [0, 2, 1, -20]])
    ends = jax.jit(bfgs.ascend)(target, starts, USED, None)
    np.testing.assert_array_equal(ends.converged, USED)
    np.testing.assert_allclose(ends.points[:, USED].T, [[3, -3]] * 3, atol=0.1)


def test_whitened_steps_span_the_covariance_unless_a_wall_is_in_the_way():
    covariance = np.float32([[1, 0.9], [0.9, 1]])

    def evaluate(x):
        values = -jnp.einsum("ilc,ij,jlc->lc", x, np.linalg.inv(covariance), x) / 2
        return values.at[1, 0].set(-jnp.inf)

    steps = axis_steps(jnp.full((2, 2), 0.4))
    found, turned = jax.jit(whitened, static_argnums=0)(evaluate, 0 * steps[0], jnp.zeros(2), steps)
    np.testing.assert_allclose(found[..., 0].T @ found[..., 0], covariance, rtol=1e-3)
    np.testing.assert_array_equal(found[..., 1], steps[..., 1])
    assert turned.tolist() == [True, False]


@jax.jit
def merge(known, found):
    def modes(rows):
        place, width, log_f = jnp.asarray(rows).T
        return Modes.of(place[:, None], log_f, width[:, None, None])

    return modes(known).merged(modes(found))


NONE = 0.0, 1.0, -np.inf


@pytest.mark.parametrize(
    ("found", "places", "new", "spilt"),
    [
        ([(1.0, 1.0, -1.0), NONE], [0], [False, False], 0),
        ([(1.0, 1.0, 1.0), NONE], [1], [False, False], 0),
        ([(1.0, 0.1, 1.0), NONE], [0, 1], [True, False], 0),
        ([(9.0, 1.0, 1.0), (9.0, 1.0, 1.0)], [9, 0], [True, False], 0),
        ([(9.0, 1.0, -2.0), (5.0, 1.0, -1.0)], [0, 5], [False, True], np.exp(-2)),
    ],
    ids=["lighter repeat", "heavier repeat", "spike on its side", "found twice", "no room"],
)
def test_merging_peaks(found, places, new, spilt):
    table, is_new, no_room = merge([(0.0, 1.0, 0.0), NONE], found)
    assert table.peaks[table.live, 0].tolist() == places and is_new.tolist() == new
    np.testing.assert_allclose(
        np.exp(no_room.log_mass).sum(), spilt * np.sqrt(2 * np.pi), rtol=1e-5
    )
