"""Densities written in NumPy or SciPy."""

import collections
import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrs
from tests.checks import assert_follows

KEY = jax.random.key(0)
# Each family with the ranges from which its shapes are drawn, evenly in their logs.
FAMILIES = {
    "anglit arcsine cauchy cosine expon gibrat gumbel_l gumbel_r halfcauchy halflogistic": (),
    "halfnorm hypsecant laplace levy logistic maxwell moyal norm rayleigh semicircular": (),
    "uniform wald": (),
    "bradford chi chi2 dweibull exponnorm fatiguelife fisk foldnorm gamma": ((0.5, 12),),
    "genlogistic gennorm gompertz invgamma invgauss invweibull loggamma": ((0.5, 12),),
    "loglaplace lomax nakagami pareto powerlaw rice skewnorm t truncexpon": ((0.5, 12),),
    "weibull_max weibull_min": ((0.5, 12),),
    "beta betaprime burr12 exponweib f johnsonsu": ((0.6, 9), (0.6, 9)),
    "genextreme genpareto lognorm triang": ((0.1, 0.9),),
}


def scipy_cases():
    rng = np.random.default_rng(0)
    for names, ranges in FAMILIES.items():
        for name in names.split() * (2 if ranges else 1):
            shapes = [round(np.exp(rng.uniform(*np.log(ends))), 2) for ends in ranges]
            yield getattr(stats, name)(*shapes, scale=round(10 ** rng.uniform(-2, 2), 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_scipy_distributions_are_right_or_refused():
    cases = list(scipy_cases())
    # It reads the loop's variable, so that all the cases share compiled code. New `args` would not.
    logdensity = jaxrs.from_numpy(lambda x: case.logpdf(x))
    wrong, refused = [], []
    for case in cases:
        lower, upper = case.support()
        try:
            result = jaxrs.sample(KEY, logdensity, 20_000, lower=lower, upper=upper)
            assert_follows(result.samples, case.cdf)
        except jaxrs.SamplingError as error:
            refused.append((case.dist.name, case.args, error.result.status.name))
        except AssertionError as error:
            wrong.append((case.dist.name, case.args, case.kwds, str(error)))
    print(f"{len(cases)} distributions; refused: {refused}")
    assert not wrong
    assert len(refused) <= 0.05 * len(cases)


@pytest.mark.parametrize("vectorized", [True, False])
def test_every_point_is_counted(vectorized):
    seen = []

    def logpdf(x, power):
        assert x.dtype == np.float64 and x.ndim == 1 + vectorized
        seen.append(x.size // 2)
        return power * np.log(x).sum(-1)

    logdensity = jaxrs.from_numpy(logpdf, vectorized=vectorized)
    box = {"lower": 0, "upper": 1, "dim": 2}
    result = jaxrs.sample(KEY, logdensity, 3000, **box, args=(1.0,), method=jaxrs.SRS())
    assert_follows(result.samples, np.square)
    assert result.num_evals == sum(seen)


class Rising(collections.namedtuple("Rising", "power")):
    def __call__(self, x):
        return self.power * np.log(x)


class Falling(Rising):
    def __call__(self, x):
        return self.power * np.log1p(-x)


@dataclasses.dataclass
class Powers:
    powers: np.ndarray

    def __call__(self, x):
        return self.powers.sum() * np.log(x)


def test_each_callable_is_its_own_density_whatever_it_compares_equal_to():
    assert Rising(1) == Falling(1)
    cases = [
        (Rising(1), 2, 1),
        (Falling(1), 1, 2),
        (Powers(np.ones(2)), 3, 1),
        (Powers(np.zeros(2)), 1, 1),
    ]
    box = {"lower": 0, "upper": 1, "method": jaxrs.SRS()}
    # All are kept, so that a later one could find the code of an earlier.
    results = [jaxrs.sample(KEY, jaxrs.from_numpy(fn), 3000, **box) for fn, *_ in cases]
    for result, (_, a, b) in zip(results, cases, strict=True):
        assert_follows(result.samples, stats.beta(a, b).cdf)


def test_an_exception_arrives_as_itself():
    def broken(x):
        raise ZeroDivisionError("mine")

    inner = jaxrs.from_numpy(broken)
    for logdensity in (inner, lambda x: inner(x) - x):
        with pytest.raises(ZeroDivisionError, match="mine"):
            jaxrs.sample(KEY, logdensity, 10, lower=0, upper=1, method=jaxrs.SRS())


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_float64_args_are_not_rounded(transform):
    inner = jaxrs.from_numpy(lambda x, times: (times[1] - times[0]) * np.log(x))
    problem = {"lower": 0, "upper": 1, "args": (np.array([2e9, 2e9 + 1]),), "method": jaxrs.SRS()}

    def run(key):
        return jaxrs.sample(key, lambda x, t: inner(x, t) + jax.numpy.log(x), 5000, **problem)

    assert_follows(transform(run)(KEY).samples, lambda x: x**3)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it needs sched_setaffinity")
def test_much_data_on_one_core_and_on_a_mesh():
    program = """
import os; os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, jaxrs, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
density = jaxrs.from_numpy(lambda x, data: -(x - data.mean()) ** 2)
problem = dict(lower=-5, upper=7, args=(np.ones(30_000),), method=jaxrs.SRS())
run = lambda key, **more: jaxrs.sample(key, density, 10**5, **problem, **more).samples
key, mesh = jax.random.key(0), jax.make_mesh((2,), ("draws",))
found = run(key), jax.jit(run)(key), run(key, mesh=mesh)
assert all(abs(np.asarray(x).mean() - 1) < 0.02 for x in found)
assert len(found[2].sharding.device_set) == 2
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=200)


def test_vmap_over_args():
    logdensity = jaxrs.from_numpy(lambda x, power: power * np.log(x))

    def run(power):
        return jaxrs.sample(
            KEY, logdensity, 5000, lower=0, upper=1, args=(power,), method=jaxrs.SRS()
        )

    samples = jax.vmap(run)(np.float32([1, 3])).check().samples
    assert_follows(samples[0], lambda x: x**2)
    assert_follows(samples[1], lambda x: x**4)


@pytest.mark.parametrize("method", [jaxrs.ARS(), jaxrs.ERS.paper()], ids=repr)
def test_a_method_that_needs_gradients_says_so(method):
    with pytest.raises(TypeError, match="default method"):
        jaxrs.sample(KEY, jaxrs.from_numpy(stats.norm.logpdf), 10, method=method)


def test_a_function_of_one_point_is_told_what_to_do():
    logdensity = jaxrs.from_numpy(lambda x: -np.sum(x**2))
    with pytest.raises(ValueError, match="vectorized=False"):
        jaxrs.sample(KEY, logdensity, 10, lower=0, upper=1, method=jaxrs.SRS())
