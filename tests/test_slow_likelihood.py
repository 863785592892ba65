"""Slow likelihoods: a pool of workers, a checkpoint, and few calls."""

import concurrent.futures
import contextlib
import multiprocessing
import sqlite3

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxrs
from jaxrs.callback.calls import CachingCaller
from jaxrs.callback.checkpoint import Checkpoint
from tests.checks import assert_evidence, assert_follows

KEY, N = jax.random.key(0), 2000
CENTRE, SCALES = np.array([3.0, -1, 0.2, 40]), np.array([0.1, 1, 0.01, 5])
POINTS = {"a": np.array([[1.0, 2], [3, 4], [1, 2], [-1, 0]]), "k": np.array([5, 6, 5, 7])}


def normal(x):
    return stats.norm.logpdf(x, CENTRE, SCALES).sum()


def simple(x, shift=0.0):
    return np.log(x["a"].sum()) + x["k"] + shift


class Recorded:
    """A function that keeps its points, and fails at a given call."""

    def __init__(self, fn, fails_at=None):
        self.fn, self.fails_at, self.points = fn, fails_at, []

    def __call__(self, x, *args):
        if len(self.points) == self.fails_at:
            raise KeyboardInterrupt
        self.points.append(x)
        return self.fn(x, *args)


def call(fn, path, points=POINTS, args=()):
    return CachingCaller(fn, False, None, Checkpoint(path))(points, args)


def test_a_checkpoint_keeps_each_value_once_for_each_args(tmp_path):
    path, expected = tmp_path / "calls", [np.log(3) + 5, np.log(7) + 6, np.log(3) + 5, np.nan]
    np.testing.assert_array_equal(call(first := Recorded(simple), path), expected)
    np.testing.assert_array_equal(call(simple, path), expected)
    np.testing.assert_array_equal(call(simple, path, args=(1.0,)), np.add(expected, 1))
    assert len(first.points) == 3 and first.points[0]["k"].dtype == np.int64


def test_a_file_that_is_not_this_functions_checkpoint_is_refused_and_kept(tmp_path):
    ours, newer, text, other = (tmp_path / name for name in "abcd")
    call(simple, ours), call(simple, newer), text.write_text("results")
    for path, statement in ((newer, "PRAGMA user_version = 99"), (other, "CREATE TABLE t (x)")):
        with contextlib.closing(sqlite3.connect(path)) as file:
            file.execute(statement)
    cases = [
        (ours, lambda x: simple(x) + 0.01, POINTS, "another function"),
        (ours, np.sum, POINTS["a"], "another size"),
        (newer, simple, POINTS, "Upgrade"),
        (text, simple, POINTS, "not a jaxrs checkpoint"),
        (other, simple, POINTS, "not a jaxrs checkpoint"),
    ]
    for path, fn, points, words in cases:
        before = path.read_bytes()
        with pytest.raises(ValueError, match=words):
            call(fn, path, points)
        assert path.read_bytes() == before


def test_bad_pools_are_refused_at_once():
    with pytest.raises(TypeError, match="`map`"):
        jaxrs.from_numpy(normal, vectorized=False, pool=4)
    with pytest.raises(ValueError, match="vectorized=False"):
        jaxrs.from_numpy(normal, pool=concurrent.futures.ThreadPoolExecutor())


@pytest.mark.slow
def test_an_interrupted_run_goes_on_to_the_same_draws_with_few_calls(tmp_path, capsys):
    sizes = []

    class Pool:
        def map(self, fn, points):
            sizes.append(len(points))
            return map(fn, points)

    def run(fn, **options):
        density = jaxrs.from_numpy(fn, vectorized=False, **options)
        return jaxrs.sample(KEY, density, N, dim=4, progress=True)

    whole = run(fn := Recorded(normal), pool=Pool())
    assert_evidence(whole, 0)
    assert_follows((whole.samples - CENTRE) / SCALES, special.ndtr)
    assert len(np.unique(fn.points, axis=0)) == len(fn.points) == whole.num_evals < 15_000
    assert sum(-(-size // 32) for size in sizes) < 700
    assert "searching, 1 calls" in capsys.readouterr().err

    with pytest.raises(KeyboardInterrupt):
        run(Recorded(normal, fails_at=5000), checkpoint=tmp_path / "calls")
    resumed = run(rest := Recorded(normal), checkpoint=tmp_path / "calls")
    np.testing.assert_array_equal(resumed.samples, whole.samples)
    assert len(rest.points) <= len(fn.points) - 5000 + 8


@pytest.mark.slow
def test_a_pool_of_processes_gives_values_and_its_own_exceptions():
    box = {"lower": 0, "upper": 1, "method": jaxrs.SRS()}
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        density = jaxrs.from_numpy(np.log, vectorized=False, pool=pool)
        assert_follows(jaxrs.sample(KEY, density, N, **box).samples, np.square)
        with pytest.raises(np.linalg.LinAlgError):
            jaxrs.sample(
                KEY, jaxrs.from_numpy(np.linalg.inv, vectorized=False, pool=pool), N, **box
            )
