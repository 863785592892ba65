"""An algorithm that is made of phases runs alike eagerly and under transformations."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrs
from jaxrs.api import arguments
from jaxrs.runtime.jit import rehearse
from jaxrs.runtime.phases import Request, iterate, one_program_if_traced, phase, when


@phase
def halved(interval, values, target):
    """A step of bisection for a zero of the density, on each of several intervals."""
    middle = interval.mean(0)
    interval = jnp.where((values < 0) == np.array([[True], [False]]), middle, interval)
    return interval, Request(target.confine(interval.mean(0)[None]), jnp.ptp(interval, 0) > 1e-3)


@one_program_if_traced
def zeros(target, interval, max_evals):
    start = interval, Request(interval.mean(0)[None], np.ones(2, bool))
    return iterate(target, halved, start, target, max_evals=max_evals)


def as_target(logdensity, *args):
    return arguments.as_target(logdensity, None, None, None, args, None, jaxrs.ERS())


INTERVALS = np.float32([[0, 1], [4, 2]])


def test_eager_jitted_and_batched_runs_agree():
    def run(square):
        return zeros(as_target(lambda x, square: x**2 - square, square), INTERVALS, 100)

    squares = np.float32([2, 3])
    eager = jax.tree.map(lambda *leaves: np.stack(leaves), *map(run, squares))
    np.testing.assert_allclose(eager[0][:, 0, 0], np.sqrt(squares), atol=1e-3)
    assert eager[1].tolist() == [12 + 10] * 2
    for traced in (jax.vmap(run)(squares), jax.lax.map(run, squares)):
        np.testing.assert_array_equal(traced[0][..., 0], eager[0][..., 0])
        np.testing.assert_array_equal(traced[1], eager[1])


def test_a_loop_stops_once_it_has_passed_its_budget():
    assert zeros(as_target(lambda x: x**2 - 2), INTERVALS, 5)[1] == 6


def test_a_second_density_compiles_only_itself(compiled):
    zeros(as_target(lambda x: x**2 - 2), INTERVALS, 100)
    assert len(compiled(lambda: zeros(as_target(lambda x: x**5 - 2.5), INTERVALS, 100))) == 1


def test_a_branch_is_compiled_when_it_is_first_taken_or_ahead_if_it_is_likely(compiled):
    rare, usual, x = phase(lambda x: jnp.tanh(x)), phase(lambda x: jnp.sin(x)), np.float32(1)

    def run(flag):
        return when(flag, rare, x), when(flag, usual, x, likely=True)

    assert compiled(lambda: run(False)) == []
    assert len(compiled(lambda: rehearse(run, False))) == 1
    assert len(compiled(lambda: run(True))) == 1
    np.testing.assert_allclose(run(True), [np.tanh(1), np.sin(1)], rtol=1e-6)
    np.testing.assert_allclose(jax.vmap(run)(np.array([False, True]))[1], [1, np.sin(1)], rtol=1e-6)
