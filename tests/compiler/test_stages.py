"""A program that is cut into stages gives what it gives whole, and the marks keep their rules."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxrs.compiler.kernels import Effort
from jaxrs.compiler.marks import ask, deferring, likely, on_need, routine, seldom
from jaxrs.compiler.stages import Stages

X = np.float32([0.5, 2.0, -1.0])


def asked(x):
    return ask("cos", jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def staged(function, *inputs):
    with deferring(True):
        stages = Stages(jax.make_jaxpr(function)(*inputs), "staged", Effort.LEAST)
    return lambda *inputs: stages(lambda topic, x: getattr(np, topic)(np.asarray(x)), *inputs)


@pytest.fixture
def count_compiles(caplog):
    def count(job):
        caplog.clear()
        with jax.log_compiles():
            job()
        return len(re.findall(r"Compiling jit\(staged\)", caplog.text))

    return count


def until_small(cos, x):
    def halve(carry):
        return carry[0] + 1, carry[1] * cos(x) / 2

    return lax.while_loop(lambda carry: cos(carry[1]).min() < 0.999, halve, (0, x))


PROGRAMS = {
    "no question": lambda cos, x: x * X,
    "in a row": lambda cos, x: (cos(cos(2 * x) + x), x.sum()),
    "constants and inputs as results": lambda cos, x: (cos(x), x, jnp.full(4, 2.0), X),
    "loop": until_small,
    "branch": lambda cos, x: lax.switch(x.argmax(), [cos, lambda y: cos(y) * x, jnp.abs], x),
    "call": lambda cos, x: jax.jit(lambda y: cos(y * X) + 1)(x),
    "scan between questions": lambda cos, x: cos(lax.scan(lambda c, a: (c + a, c), 0.0, cos(x))[1]),
    "callback": lambda cos, x: cos(jax.pure_callback(np.exp, x, cos(x))),
    "routine": lambda cos, x: routine(jnp.sort)(cos(x)),
    "seldom": lambda cos, x: seldom(x[0] > 0, cos, x, 3 * x),
    "on_need": lambda cos, x: on_need(x[0] > 0, lambda a, b: {"a": cos(a["a"]) + b}, {"a": x}, x),
    "likely": lambda cos, x: likely(x[0] > 0, lambda a, b: cos(a) + b, x, 2 * x),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_stages_give_what_one_program_gives(name):
    run = staged(functools.partial(PROGRAMS[name], asked), X)
    whole = jax.jit(functools.partial(PROGRAMS[name], jnp.cos))
    for x in (X, -X, X[::-1].copy()):
        for found, expected in zip(run(x), jax.tree.leaves(whole(x)), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_the_host_gets_each_question_in_turn():
    seen = []

    def count_down(x):
        return lax.while_loop(lambda x: x > 0, lambda x: x - asked(x), x)

    stages = Stages(jax.make_jaxpr(count_down)(3.0), "staged", Effort.LEAST)
    assert stages(lambda _, x: seen.append(float(x)) or np.float32(1), np.float32(3)) == [0]
    assert seen == [3, 2, 1]


def test_rare_work_is_traced_and_compiled_once_and_only_when_needed(count_compiles):
    traces = []
    run = staged(lambda x: seldom(x[0] < 0, lambda y: traces.append(y) or jnp.tanh(y), x, x), X)
    assert (count_compiles(lambda: run(X)), len(traces)) == (1, 0)
    assert (count_compiles(lambda: run(-X)), len(traces)) == (1, 1)
    assert (count_compiles(lambda: run(-2 * X)), len(traces)) == (0, 1)


def test_likely_work_is_compiled_ahead(count_compiles):
    run = staged(lambda x: likely(x[0] < 0, lambda y: 2 * asked(y), x), X)
    run(X)
    assert count_compiles(lambda: run(-X)) == 0


def test_programs_share_a_routine(count_compiles):
    ranks = routine(lambda x: jnp.argsort(x) * 7)
    first, second = staged(ranks, X), staged(lambda x: ranks(asked(x)), X)
    assert count_compiles(lambda: first(X)) == 1
    assert count_compiles(lambda: second(X)) == 0


@pytest.mark.parametrize("cut", [True, False])
@pytest.mark.parametrize("mark", [seldom, on_need, likely])
@pytest.mark.parametrize(
    "holding",
    [lambda x: lambda *_: x, lambda x: functools.partial(lambda held, *_: held["x"], {"x": x})],
    ids=["closure", "partial"],
)
def test_a_branch_may_not_hold_a_traced_value(cut, mark, holding):
    with deferring(cut), pytest.raises(TypeError, match="closes over a traced value"):
        jax.make_jaxpr(lambda x: mark(x[0] > 0, holding(x), x))(X)


def test_a_branch_that_was_put_off_must_keep_its_shapes():
    run = staged(lambda x: on_need(x[0] < 0, lambda y: y[:2], x), X)
    with pytest.raises(TypeError, match=r"gave \w+\[2\] in place of \w+\[3\]"):
        run(-X)


@pytest.mark.parametrize(
    ("program", "place"),
    [
        (jax.vmap(asked), "under `vmap`"),
        (jax.vmap(lambda x: on_need(x > 0, jnp.sin, x)), "under `vmap`"),
        (lambda x: lax.map(asked, x), "a `scan`"),
        (routine(asked), "a routine"),
    ],
)
def test_a_question_out_of_the_hosts_reach_is_an_error(program, place):
    with pytest.raises(TypeError, match=place):
        staged(program, X)
