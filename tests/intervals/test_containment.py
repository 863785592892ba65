"""Values at points in a box, edges and special points included, lie within its bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from jax.scipy import special, stats

from jaxrs import densities
from jaxrs.intervals import bound, functions, interpreter
from tests.compiling import users_jit

BOXES, POINTS = 600, 24
SPECIAL = [0.0, -0.0, 1, -1, 0.5, 2, -2, np.pi / 2, np.pi, -np.pi, 1.4616321, 1e-30, 88.7, -104]
MATRIX = np.array([[2.0, 0.5], [0.5, 1.0]], np.float32)
TABLE = np.array([3.0, -1.0, 4.0, 1.0, -5.0], np.float32)
IMAGE = np.random.default_rng(0).normal(size=(37, 21)).astype(np.float32)


@jax.custom_jvp
def with_custom_jvp(x):
    return x * jnp.sin(x)


with_custom_jvp.defjvp(lambda x, dx: (with_custom_jvp(*x), dx[0]))


def each(module, names):
    return {name: getattr(module, name) for name in names.split()}


def on_pairs(found):
    return {name: lambda x, f=f: f(x[0], x[1]) for name, f in found.items()}


def guarded_shift(terms):
    return terms - jnp.where(jnp.isfinite(terms.max()), terms.max(), 0.0)


def weighted_by_hand(terms, weights):
    return jnp.log((weights * jnp.exp(terms - terms.max())).sum()) + terms.max()


def as_integers(x):
    return jnp.clip(jnp.nan_to_num(x), -1e5, 1e5).astype(jnp.int32)


# Each function maps a point of shape (2,) to an array.
GROUPS = {
    "elementary": each(
        jnp,
        "abs ceil floor round sign negative square sqrt cbrt exp exp2 expm1 log log2 log10 log1p "
        "reciprocal",
    )
    | {"rsqrt": lax.rsqrt, "cube": lambda x: x**3, "inverse square": lambda x: x**-2},
    "trigonometric": each(
        jnp, "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh sinc"
    ),
    "special": each(
        special, "erf erfc erfinv gammaln digamma gamma expit logit ndtr ndtri log_ndtr i0e i1e"
    )
    | each(jax.nn, "softplus relu log_sigmoid"),
    "binary": on_pairs(
        each(jnp, "add subtract multiply divide maximum minimum power fmod mod arctan2 hypot")
        | each(jnp, "logaddexp")
        | each(special, "xlogy xlog1py")
    )
    | {"root": lambda x: x**0.3, "clamp": lambda x: lax.clamp(-1.0, x, 2.0)},
    "incomplete": on_pairs(each(special, "betaln"))
    | {
        "gammainc": lambda x: special.gammainc(2.5, jnp.clip(x, 0, 1e4)),
        "gammaincc": lambda x: special.gammaincc(2.5, jnp.clip(x, 0, 1e4)),
        "betainc": lambda x: special.betainc(2.0, 3.5, x),
        "polygamma": lambda x: special.polygamma(1, x),
    },
    "logic": on_pairs(each(jnp, "less less_equal greater greater_equal equal not_equal"))
    | each(jnp, "isfinite isnan signbit nan_to_num")
    | {
        "where": lambda x: jnp.where(x[0] > x[1], jnp.log(x[0]), x[1]),
        "connectives": lambda x: ((x > 0) & (x < 2)) | ~(x > -1) ^ (x[::-1] > 1),
        "any and all": lambda x: jnp.stack([(x > 0).any(), (x > 0).all()]),
        "large integers": lambda x: (as_integers(x) * 20_011 + 7) % 127 - as_integers(x) ** 2,
        "integers": lambda x: (as_integers(x) * 3 - 2) // 4 + as_integers(x) % 3,
        "narrowing": lambda x: x.astype(jnp.float32),
    },
    "arrays": each(jnp, "sum prod max min mean var cumsum cumprod sort argmax argmin flip")
    | {
        "running extremes": lambda x: lax.cummax(x) + lax.cummin(x),
        "logsumexp": jax.nn.logsumexp,
        "norm": jnp.linalg.norm,
        "dot": lambda x: x @ MATRIX @ x,
        "solve": lambda x: jnp.linalg.solve(MATRIX.astype(x.dtype), x),
        "moves": lambda x: jnp.pad(jnp.tile(x, (2, 1)).T.ravel(), 1)[1:4],
        "update": lambda x: x.at[0].set(1.0).at[jnp.array([1, 1])].add(x),
        "look up": lambda x: jnp.asarray(TABLE)[jnp.clip(as_integers(x), 0, 4)],
        "interp": lambda x: jnp.interp(x, np.arange(5.0), TABLE),
    },
    "idioms": {
        "guarded maximum": lambda x: guarded_shift(jnp.stack([jnp.log(x[0]), x[1] + 10])),
        "fraction": lambda x: x - jnp.floor(x),
        "weighted logsumexp": lambda x: jax.nn.logsumexp(40 * x, b=jnp.array([0.0, 2.0])),
        "weights of constant terms": lambda x: weighted_by_hand(jnp.array([1.0, -2.0]), x),
        "product of exps": lambda x: jnp.exp(-60 * x[0]) * jnp.exp(60 * x[1]),
        "image": lambda x: jnp.asarray(IMAGE)[tuple(as_integers(abs(x) * 9))],
        "rows": lambda x: lax.dynamic_slice_in_dim(IMAGE, as_integers(x[0] * 9), 2)[:, ::9],
    },
    "control": {
        "jit": jax.jit(lambda x: jnp.exp(-(x**2))),
        "custom_jvp": with_custom_jvp,
        "remat": jax.checkpoint(jnp.tanh),
        "cond": lambda x: lax.cond(x[0] > 0, jnp.sqrt, jnp.cos, x),
        "switch": lambda x: lax.switch(as_integers(x[0]), [jnp.sin, jnp.abs, jnp.exp], x[1]),
        "scan": lambda x: lax.scan(lambda c, a: (c * x[0] + a, c), x[1], TABLE)[1],
        "while": lambda x: lax.while_loop(
            lambda c: c[0] < 3, lambda c: (c[0] + 1, jnp.sin(c[1]) + x), (0, x)
        )[1],
        "gradient": jax.grad(lambda x: jnp.tanh(x[0] * x[1]) + x[0] ** 2),
        "platform": lambda x: lax.platform_dependent(x, cpu=lambda x: x + 5, default=lambda x: x),
        "diagonal": lambda x: jnp.diag(jnp.outer(x, x + 1)),
        "clutter": densities.clutter,
        "banana": densities.banana,
    },
    "stats": {
        name: getattr(stats, name).logpdf
        for name in ("norm", "cauchy", "expon", "laplace", "logistic", "uniform", "gumbel_r")
    }
    | {
        name: lambda x, name=name: getattr(stats, name).logpdf(x[0], x[1])
        for name in ("gamma", "chi2", "t", "pareto", "gennorm", "vonmises", "wrapcauchy")
    }
    | {
        "beta": lambda x: stats.beta.logpdf(x[0], x[1], 2.5),
        "truncnorm": lambda x: stats.truncnorm.logpdf(x, -1.0, 2.0),
        "poisson": lambda x: stats.poisson.logpmf(3, x),
        "bernoulli": lambda x: stats.bernoulli.logpmf(1, x),
        "binom": lambda x: stats.binom.logpmf(2, 7, x),
        "dirichlet": lambda x: stats.dirichlet.logpdf(x, jnp.array([2.0, 3.0, 0.5])),
        "normal": lambda x: stats.multivariate_normal.logpdf(x, jnp.ones(2), MATRIX),
    },
}


def random_composition(rng, depth=3):
    if depth == 0:
        index, constant = rng.integers(2), float(np.round(rng.normal(0, 2), 1))
        return [lambda x: x[index], lambda x: constant * x[index] + 1][rng.integers(2)]
    first = random_composition(rng, depth - 1)
    if rng.random() < 0.4:
        one = [jnp.sin, jnp.exp, jnp.log, jnp.abs, jnp.square, jnp.tanh, jnp.sqrt][rng.integers(7)]
        return lambda x: one(first(x))
    choices = [jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.maximum, jnp.logaddexp]
    two, second = choices[rng.integers(6)], random_composition(rng, depth - 1)
    return lambda x: two(first(x), second(x))


if hasattr(lax, "polynomial"):  # from JAX 0.12
    GROUPS["binary"]["cubic"] = lambda x: lax.polynomial(x[0], [1.0, x[1], 0.0, -0.5])
    GROUPS["binary"]["long polynomial"] = lambda x: lax.polynomial(x, [*TABLE, *TABLE])

GROUPS["compositions"] = {
    str(seed): random_composition(np.random.default_rng(seed)) for seed in range(16)
}


QUICK = {(group, "float64") for group in ("elementary", "logic")}


def boxes_and_points(dtype):
    rng, shape = np.random.default_rng(0), (BOXES, 2)
    size = np.where(rng.random(shape) < 0.8, 1, 10 ** rng.uniform(-25, 25, shape))
    start = np.where(
        rng.random(shape) < 0.2, rng.choice(SPECIAL, shape), rng.normal(0, 2, shape) * size
    )
    width = (
        size
        * 10 ** rng.uniform(-7, 1.5, shape)
        * rng.choice([-1, 0, 1], shape, p=[0.45, 0.1, 0.45])
    )
    lower, upper = np.sort([start, np.where(width == 0, start, start + width)], axis=0).astype(
        dtype
    )
    low, high, shape = lower[:, None], upper[:, None], (BOXES, POINTS, 2)
    candidates = [low + (high - low) * rng.random(shape), low, high, rng.choice(SPECIAL, shape)]
    points = np.choose(rng.choice(4, shape, p=[0.4, 0.15, 0.15, 0.3]), candidates).astype(dtype)
    # A point on an edge takes the edge's own bits, and so the sign of its zero.
    return lower, upper, np.where(points <= low, low, np.where(points >= high, high, points))


def escapes(fn, dtype, may_be_regrouped=False, may_be_loose=False):
    """What is wrong with the bounds, if anything: too loose, or a value outside them."""
    lower, upper, points = boxes_and_points(dtype)
    jit = users_jit if dtype == "float32" else jax.jit
    found = jit(lambda lower, upper: bound(fn, lower, upper))(lower, upper)
    batched = jax.vmap(jax.vmap(fn))
    values = np.asarray(jit(batched)(points), float)
    if may_be_regrouped:
        # XLA turns (a / b) / (c / d) into (a d) / (b c), which overflows where the original does
        # not. The bounds are those of the program as it is written.
        written = np.asarray(batched(points), float)
        alike = (np.isfinite(written) == np.isfinite(values)) & ((written == 0) == (values == 0))
        values = np.where(alike, values, written)
    values = values.reshape(BOXES, POINTS, -1)
    low, high, nan = (
        np.asarray(part, float).reshape(BOXES, 1, -1)
        for part in (found.lower, found.upper, found.may_be_nan)
    )
    assert np.isfinite(low + high).any(), "the bounds say nothing"
    # On small boxes most bounds must be close, though not below 0, among the gamma family's poles.
    small = ((upper - lower < 1e-4) & (lower > 0.01) & (upper < 10)).all(1)[:, None]
    looseness = ((high - low) / (1 + abs(values))).max(1)[small & np.isfinite(values).all(1)]
    if not may_be_loose and (looseness < 0.02).sum() < 0.75 * len(looseness):
        return f"the bounds are close on only {(looseness < 0.02).sum()} of {len(looseness)} boxes"
    outside = np.argwhere(
        np.where(np.isnan(values), nan == 0, ~((low <= values) & (values <= high)))
    )
    for box, point, i in outside[:1]:
        return (
            f"{values[box, point, i]} at {points[box, point]} is outside [{low[box, 0, i]}, "
            f"{high[box, 0, i]}] on {lower[box]} to {upper[box]}; {len(outside)} in all"
        )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("group", "dtype"),
    [
        pytest.param(group, dtype, marks=() if (group, dtype) in QUICK else pytest.mark.slow)
        for group in GROUPS
        for dtype in ("float32", "float64")
    ],
)
def test_values_lie_within_the_bounds(group, dtype):
    with jax.enable_x64(dtype == "float64"):
        faults = {
            name: escapes(fn, dtype, group == "compositions") for name, fn in GROUPS[group].items()
        }
    assert not any(faults.values()), "\n".join(f"{k}: {v}" for k, v in faults.items() if v)


UNDERFLOWING = {
    "weightless maximum": lambda x: weighted_by_hand(jnp.clip(100 * x, -1e3, 1e3), jnp.arange(2.0)),
    "log of exp": lambda x: jnp.log(jnp.exp(-30 * x * x)),
    "log of exps": lambda x: jnp.log(jnp.exp(-60 * x[0]) * jnp.exp(x[1]) / jnp.exp(50 * x[1])),
    "log of a power": lambda x: jnp.log(abs(x) ** 60.5),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", UNDERFLOWING)
@pytest.mark.slow
def test_bounds_hold_whether_or_not_a_step_underflows(name):
    assert not escapes(UNDERFLOWING[name], "float32", may_be_loose=True)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_rule_that_forgets_a_turning_point_is_caught(monkeypatch):
    monkeypatch.setitem(interpreter._FLOAT_RULES, "cosh", functions.Curve())
    assert "outside" in escapes(jnp.cosh, "float32")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_rule_that_says_little_is_caught():
    assert "close on only" in escapes(lambda x: jnp.floor(1e9 * x) - jnp.floor(1e9 * x), "float32")


def test_the_mean_value_form_makes_the_excess_quadratic():
    widths = np.float32([0.1, 0.01])
    found = bound(lambda x: jnp.exp(x) - x, -widths, widths)
    assert (found.upper - found.lower < 4 * widths**2).all()


def test_prints_and_references_that_are_only_read_do_no_harm():
    scale = jax.new_ref(jnp.asarray(3.0))

    def fn(x):
        jax.debug.print("{}", x)
        return scale[...] * x

    found = bound(fn, np.ones(1), np.full(1, 2.0))
    np.testing.assert_allclose([found.lower, found.upper], [[3], [6]], rtol=1e-5)


def through_a_ref(x):
    total = jax.new_ref(jnp.zeros(2))
    total[...] += x
    return total[...]


@pytest.mark.parametrize(
    ("fn", "name"),
    [
        (lambda x: jnp.fft.fft(x).real, "complex"),
        (lambda x: jnp.linalg.cholesky(jnp.diag(x)), "cholesky"),
        (through_a_ref, "side effect"),
        (jax.jit(through_a_ref), "side effect"),
        (lambda x: x * lax.map(through_a_ref, jnp.ones((3, 2))), "side effect"),
        (lambda x: x * io_callback(np.random.rand, x[0]), "side effect"),
        (lambda x: x * lax.rng_uniform(0.0, 1.0, ()), "side effect"),
        (lambda x: x.at[0].apply(jnp.cos), "function to apply"),
        (lambda x: x.astype(jnp.bfloat16).astype(x.dtype), "bfloat16"),
        (lambda x: lax.dot(x, x, precision=lax.DotAlgorithmPreset.BF16_BF16_F32), "algorithm"),
        (lambda x: lax.exp(x, accuracy=lax.Tolerance(rtol=0.1)), "accuracy"),
        (lambda x: lax.while_loop(lambda c: c < 9, jnp.exp, x[0]), "while"),
    ],
)
def test_an_operation_with_no_rule_is_named(fn, name):
    with pytest.raises(TypeError, match=name):
        bound(fn, np.ones((1, 2)), np.full((1, 2), 2.0))
