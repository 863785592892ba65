"""The walker, and the interpreters on it, under primitives and flags that they do not know."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

import jaxrs
from jaxrs import intervals
from jaxrs.api import arguments
from jaxrs.compiler import jaxprs
from jaxrs.compiler.batching import run_batched
from jaxrs.compiler.walker import apply, walk

X = np.float32([0.3, -1.2])
UPGRADES = "jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3"

triple_p = Primitive("triple")
triple_p.def_impl(lambda x: 3 * x)
triple_p.def_abstract_eval(lambda x: x)
mlir.register_lowering(triple_p, mlir.lower_fun(lambda x: 3 * x, multiple_results=False))
batching.primitive_batchers[triple_p] = lambda xs, axes: (triple_p.bind(*xs), axes[0])
ad.defjvp(triple_p, lambda dx, _: 3 * dx)


@pytest.fixture(params=[False, True], ids=["as released", "upgraded"])
def flags(request):
    """With those of JAX's upgrade flags that this version has."""
    before = {name: jax.config.values[name] for name in UPGRADES if name in jax.config.values}
    for name in before:
        jax.config.update(name, request.param or before[name])
    yield
    for name, value in before.items():
        jax.config.update(name, value)


def nested():
    """A new function each time, so that JAX does not reuse a trace made under other flags."""
    return lambda x: jax.jit(jax.checkpoint(lambda y: jnp.logaddexp(y[0] * X[1], -(y[1] ** 2))))(x)


def density_of(logdensity):
    return arguments.as_target(logdensity, None, None, 2, (), None, jaxrs.ERS()).code


def test_a_walk_enters_every_call_unless_told_not_to(flags):
    def names(**options):
        def step(eqn, operands):
            seen.append(eqn.primitive.name)
            return apply(eqn, *operands)

        seen = []
        (value,) = walk(jax.make_jaxpr(nested())(X), [X], step, **options)
        np.testing.assert_allclose(value, np.logaddexp(X[0] * X[1], -(X[1] ** 2)), rtol=1e-6)
        return seen

    assert "log1p" in names()
    assert names(enters=lambda eqn, operands: False) == ["jit"]


def test_terms_and_bounds_are_read_through_calls(flags):
    assert density_of(nested()).num_terms == 2
    found = intervals.bound(nested(), X[None], X[None] + 1e-3)
    assert found.lower <= nested()(X) <= found.upper < found.lower + 0.01


def with_unknown(x):
    return jnp.logaddexp(*triple_p.bind(x))


def test_an_unknown_primitive_is_run_as_jax_would_run_it():
    jaxpr, _ = jaxprs.opened(jax.make_jaxpr(with_unknown)(X))
    points = np.float32([[0, 1, 2], [1, 0, -1]])
    np.testing.assert_allclose(run_batched(jaxpr, 3, points)[0], np.logaddexp(*3 * points), 1e-6)
    density = density_of(with_unknown)
    np.testing.assert_allclose(sorted(density.program.terms.logs(*density.inputs(X))), 3 * X[::-1])


def test_an_unknown_primitive_has_no_bounds():
    with pytest.raises(TypeError, match="triple"):
        intervals.bound(with_unknown, X[None], X[None] + 1)
