"""The two local optimisers, and the table of modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from jaxrs.api import arguments
from jaxrs.core.pytree import Pytree
from jaxrs.search import direct, gradient
from jaxrs.search.modes import Modes

MEAN, ROOT = np.float32([[40], [-0.3]]), np.float32([[2, 0], [-0.01, 0.001]])
STARTS = MEAN + ROOT @ np.random.default_rng(0).normal(0, 20, (2, 4)).astype(np.float32)
BOX = np.float32([[-1e3, -1e3], [1e3, 1e3]])
USED = np.array([True, True, False, True])


def slanted(x):
    return -((np.linalg.inv(ROOT) @ (x - MEAN)) ** 2).sum(0) / 2


class Plain(Pytree):
    box: tuple

    def points(self, y):
        return y

    def values(self, y, raw):
        return raw


def as_target(logdensity):
    return arguments.as_target(logdensity, None, None, 2, (), None, jaxrs.ERS())


def test_direct_search_finds_a_slanted_peak_and_measures_it():
    counts = []

    def logdensity(x):
        counts.append(len(x))
        return np.asarray(slanted(x.T))

    start = direct.Starts.along_axes(STARTS, slanted(STARTS), np.ones_like(STARTS))
    target, objective = as_target(jaxrs.from_numpy(logdensity)), Plain(box=tuple(BOX))
    limits = np.float32(0.5), np.int32(24), 10**6
    ends, settled, num_evals = direct.maximise(target, objective, start, USED, *limits, True)
    np.testing.assert_array_equal(settled, USED)
    assert ends.values[USED].min() > -0.05
    np.testing.assert_allclose(ends.factors[USED], [ROOT] * 3, rtol=0.3)
    assert num_evals == sum(counts)


@pytest.mark.parametrize("differences", [False, True])
def test_bfgs_reaches_a_skewed_peak_and_measures_its_curvature(differences):
    def skewed(x):
        z = jnp.stack([x[0] - 3, 5 * (x[0] + x[1])])
        return (z - jnp.exp(z)).sum()

    target, starts = as_target(skewed), np.float32([[0, -9, 1, 5], [0, 2, 1, -20]])
    ends, _ = gradient.ascend(target, starts, USED, 10**6, differences)
    np.testing.assert_array_equal(ends.converged, USED)
    np.testing.assert_allclose(ends.points[:, USED].T, [[3, -3]] * 3, atol=0.1)
    found = ends.points, ends.values, ends.covariances
    laplace, _ = gradient.measure(target, *found, USED, differences)
    assert laplace.smooth[USED].all()
    np.testing.assert_allclose(laplace.factors[USED], [[[1, 0], [-1, 0.2]]] * 3, rtol=0.2)


@jax.jit
def merge(known, found):
    def modes(rows):
        place, width, log_f = jnp.asarray(rows).T
        return Modes.of(place[:, None], log_f, width[:, None, None])

    line = arguments.as_target(jnp.sin, None, None, None, (), None, jaxrs.ERS())
    return modes(known).merged(modes(found), line)


NONE = 0.0, 1.0, -np.inf


@pytest.mark.parametrize(
    ("found", "places", "new", "dropped"),
    [
        ([(1.0, 1.0, -1.0), NONE], [0], [False, False], 0),
        ([(1.0, 1.0, 1.0), NONE], [1], [False, False], 0),
        ([(1.0, 0.1, 1.0), NONE], [0, 1], [True, False], 0),
        ([(9.0, 1.0, 1.0), (9.0, 1.0, 1.0)], [9, 0], [True, False], 0),
        ([(9.0, 1.0, -2.0), (5.0, 1.0, -1.0)], [0, 5], [False, True], np.exp(-2)),
    ],
    ids=["lower repeat", "higher repeat", "spike on its side", "found twice", "no room"],
)
def test_merging_peaks(found, places, new, dropped):
    table, is_new, no_room = merge([(0.0, 1.0, 0.0), NONE], found)
    assert table.peaks[table.live, 0].tolist() == places and is_new.tolist() == new
    np.testing.assert_allclose(
        np.exp(no_room.log_mass).sum(), dropped * np.sqrt(2 * np.pi), rtol=1e-5
    )
