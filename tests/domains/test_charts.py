"""The maps from flat coordinates onto each kind of domain, and what is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from jaxrs.domains import Integer, Ordered, Real, Simplex, overflow

KEY = jax.random.key(0)


@pytest.mark.parametrize("finite_box", [False, True])
@pytest.mark.parametrize(
    "domain",
    [
        Real(-1, 2, (2, 2)),
        Simplex(2),
        Simplex(5),
        Ordered(3),
        Ordered(4, -1, 2),
        Ordered(2, upper=3),
    ],
    ids=repr,
)
def test_the_jacobian_is_that_of_autodiff_and_the_map_inverts(domain, finite_box):
    part = domain.checked(finite_box and getattr(domain, "upper", 0) < np.inf)
    y = np.random.default_rng(0).uniform(0.1, 0.9, part.dim).astype(np.float32)
    value, log_jacobian = jax.jit(part.from_flat)(y)
    matrix = jax.jit(jax.jacfwd(lambda y: part.from_flat(y)[0].ravel()[: part.dim]))(y)
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(matrix)[1], atol=1e-5)
    np.testing.assert_allclose(part.to_flat(np.asarray(value)), y, atol=1e-5)


def test_values_stay_in_the_domain_at_the_ends_of_the_box():
    weights, _ = Simplex(3).checked(False).from_flat(jnp.array([-1e30, 200.0]))
    assert (weights > 0).all() and weights.sum() == 1
    assert (np.diff(Ordered(3).checked(False).from_flat(jnp.array([1e6, -70, -1e30]))[0]) > 0).all()
    part = Integer([-5, 10**9], [5, np.inf]).checked(False)
    assert part.from_flat(jnp.array([6.0, 0.0]))[0].tolist() == [5, 10**9]
    value, log_jacobian = part.from_flat(jnp.array([-5.0, 1e30]))
    assert value.tolist() == [-5, 2**31 - 1] and log_jacobian == -np.inf


@pytest.mark.parametrize(
    "fn",
    [
        lambda k: -((k - 3) ** 2) / 8,
        lambda k: 0.5 * (k * (k + 1) // 2),
        lambda k: 1.0 * (k * k < 100),
        lambda k: 1.0 * abs(k * k * k) + k % 7,
        lambda k: 1.0 * (k * np.arange(3) @ (k * np.arange(3))),
    ],
)
def test_integer_arithmetic_does_not_wrap_around(fn):
    ks = [0, 7, -9, 46_341, -65_536, 2**31 - 1]
    jaxpr = jax.make_jaxpr(fn)(np.int32(0))
    opened, constants = overflow.jaxprs.opened(jaxpr)
    found = jax.jit(jax.vmap(lambda k: overflow.run(opened, [*map(jnp.asarray, constants), k], [])))
    np.testing.assert_allclose(found(np.int32(ks)), [fn(np.float64(k)) for k in ks], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"domain": {"a": [Real(), Real(1, 0)]}}, r"domain\['a'\]\[1\]: lower must be below"),
        ({"domain": {"a": Real}}, r"domain\['a'\] must be a Real"),
        ({"domain": {"a": Real(), "b": None}}, r"domain\['b'\] must be a Real"),
        ({"domain": (0, 1)}, r"domain\[0\] must be a Real"),
        ({"domain": {}}, "no parameter"),
        ({"domain": Real(np.nan)}, "NaN"),
        ({"domain": Real([0, 0], shape=3)}, "shapes disagree"),
        ({"domain": Real(shape=(0,))}, "at least 1"),
        ({"domain": Real(shape=(12, 12))}, "limit of 128"),
        ({"domain": Integer(0.5)}, "whole number"),
        ({"domain": Integer(np.inf)}, "whole number"),
        ({"domain": Integer(3, 2)}, "swapped"),
        ({"domain": Integer(0, 10**12)}, "x64"),
        ({"domain": Simplex(1)}, "at least 2"),
        ({"domain": Simplex(2.5)}, "Python integer"),
        ({"domain": Ordered(2, [0, 1])}, "scalars"),
        ({"domain": Real(), "lower": 0}, "`lower`, not both"),
        ({"domain": Real(), "upper": 1.0}, "`upper`, not both"),
        ({"domain": Real(), "dim": 1}, "`dim`, not both"),
        ({"domain": {"k": Integer(0)}, "method": jaxrs.SRS()}, r"domain\['k'\] is unbounded"),
        ({"domain": Real(), "method": jaxrs.OSStar(bound_fn=max)}, "bound_fn works on points"),
        ({"domain": Integer(0), "method": jaxrs.ARS()}, "staircase"),
        ({"domain": {"a": Real()}, "starts": [1.0]}, "structure"),
        ({"domain": {"a": Simplex(2)}, "starts": {"a": [[0.5, 0.9]]}}, r"starts\['a'\] must lie"),
        ({"domain": Ordered(2), "starts": [2.0, 1.0]}, "must lie"),
        ({"domain": Integer(0, 3), "starts": [4]}, "must lie"),
        ({"domain": Integer(0, 3), "starts": [1.5]}, "must lie"),
        ({"domain": [Real(), Real()], "starts": [[1, 2], [1, 2, 3]]}, "same number"),
    ],
)
def test_a_bad_domain_is_refused_at_once(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxrs.sample(KEY, lambda x: 0.0, 10, **options)
