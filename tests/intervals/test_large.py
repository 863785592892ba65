"""Bounds hold where rounding is at its worst: at large arguments and in long sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

from jaxrs.intervals import bound
from tests.compiling import users_jit

DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])


def check(fn, centres, *args, points=24, one_by_one=False):
    """Bound `fn` on narrow boxes, where the padding is all there is. Returns their widths."""
    rng, dtype = np.random.default_rng(0), jnp.result_type(float)
    reach = np.finfo(dtype).eps * 10 ** rng.uniform(0, 3, centres.shape)
    lower, upper = np.sort([centres, centres * (1 + reach)], axis=0).astype(dtype)
    inside = (lower + (upper - lower) * rng.random((points, *centres.shape))).astype(dtype)
    found = users_jit(lambda *box: bound(fn, *box))(lower, upper, *args)

    def evaluate(x, *args):
        # A batch may be summed in another order than a single point.
        row = lambda x: jax.vmap(lambda x: fn(x, *args))(x)  # noqa: E731
        return lax.map((lambda x: lax.map(lambda x: fn(x, *args), x)) if one_by_one else row, x)

    values = np.asarray(users_jit(evaluate)(inside.clip(lower, upper), *args))
    held = np.where(
        np.isnan(values), found.may_be_nan, (found.lower <= values) & (values <= found.upper)
    )
    assert held.all(), f"{(~held).sum()} values escape, as near {centres[~held.all(0)][0]}"
    with np.errstate(invalid="ignore"):
        return np.asarray(found.upper) - np.asarray(found.lower)


def shapes_and_offsets(count=600):
    rng = np.random.default_rng(1)
    return 10 ** rng.uniform(-8, 6.3, (2, count)), rng.normal(0, 4, count) * rng.random(count)


@DTYPES
@pytest.mark.parametrize("fn", [special.gammainc, special.gammaincc])
@pytest.mark.slow
def test_incomplete_gamma(fn, dtype):
    (a, _), offset = shapes_and_offsets()
    with jax.enable_x64(dtype == "float64"):
        widths = check(lambda x: fn(*x), np.c_[a, abs(a + offset * (a + 1) ** 0.5)])
    assert (widths[a < 5000] < 0.2).all()


@DTYPES
def test_incomplete_beta(dtype):
    (a, b), offset = shapes_and_offsets(1500)
    mean = a / (a + b)
    x = np.clip(mean + offset * np.sqrt(mean * (1 - mean) / (a + b + 1)), 1e-9, 0.999)
    with jax.enable_x64(dtype == "float64"):
        widths = check(lambda x: special.betainc(*x), np.c_[a, b, x])
    assert (widths[a + b < 2000] < 0.2).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_other_special_functions(dtype):
    a, b = shapes_and_offsets()[0] ** 2
    # The formulas for betaln meet at 8.
    pairs = np.r_[np.c_[a, b], np.c_[a[:300] ** 0.05, np.full(300, 8 - 8 * np.finfo(dtype).eps)]]
    functions = [
        lambda x: special.betaln(*x),
        lambda x: special.gammaln(x[0]) + special.digamma(x[1]),
        lambda x: special.polygamma(6, x[0]),
        lambda x: special.log_ndtr(-x[0]),
        lambda x: jnp.sin(x[0]) * special.i0e(x[1]) + jnp.tan(x[1]) * special.i1e(x[0]),
        lambda x: stats.t.logpdf(x[0], x[1]),
    ]
    with jax.enable_x64(dtype == "float64"):
        for fn in functions:
            assert np.isfinite(check(fn, pairs)).mean() > 0.5


# Equal terms round the same way at every step.
SUMS = {
    "sum": jnp.sum,
    "sum over three axes": lambda terms: terms.reshape(32, 32, 32).sum(),
    "sum of columns": lambda terms: terms.reshape(-1, 2).sum(0)[0],
    "cumsum": lambda terms: terms.cumsum()[-1],
    "dot": lambda terms: terms @ terms,
    "matrix product": lambda terms: (terms[:16_384] @ terms.reshape(-1, 2))[0],
    "segment_sum": lambda terms: jax.ops.segment_sum(terms, np.zeros(len(terms), "i"), 1)[0],
    "onto a large base": lambda terms: jnp.full(1, 3e7).at[np.zeros(len(terms), "i")].add(terms)[0],
    "logsumexp": jax.nn.logsumexp,
}


@DTYPES
@pytest.mark.parametrize("name", SUMS)
@pytest.mark.slow
def test_long_sums(name, dtype):
    def fn(x, ones):
        return SUMS[name](x * ones)

    centres = np.random.default_rng(2).uniform(0.5, 1, 24)
    with jax.enable_x64(dtype == "float64"):
        ones = jnp.ones(2**15)
        for one_by_one in (False, True):
            widths = check(fn, centres, ones, points=4, one_by_one=one_by_one)
        assert (widths < 0.03 * fn(1.0, ones)).all()


@pytest.mark.slow
def test_short_segments_of_a_long_sum_stay_tight():
    def fn(x):
        return jax.ops.segment_sum(x * jnp.ones(2**15), np.arange(2**15) // 4, 2**13)[0]

    assert np.ptp(jax.tree.leaves(bound(fn, np.ones(1), np.ones(1)))[:2]) < 1e-4


@pytest.mark.parametrize("first", [0.1, 10.0])
@pytest.mark.parametrize("product", [jnp.prod, lambda factors: factors.cumprod()[-1]])
@pytest.mark.slow
def test_a_product_that_leaves_the_floats_in_one_order_only(product, first):
    factors = np.ones((8, 32), np.float32)
    factors[:2], factors[2:4] = first, 1 / first
    factors[0, :2] = 1
    for order in (factors, factors.T, factors[[0, 2, 4, 5, 1, 3, 6, 7]]):
        check(lambda x, a: product(x * a), np.ones(2), order.ravel())
    check(
        lambda x, a: product(x * a),
        np.ones(2),
        np.r_[np.ones(8), np.repeat([first, 1 / first], 44)],
    )
