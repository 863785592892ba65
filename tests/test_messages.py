"""Failures are told in the user's terms, and can be carried to another process."""

import copy
import pickle
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from jaxrs import Status
from jaxrs.compiler import platform
from jaxrs.domains import Real
from jaxrs.result import wording

KEY, BOX = jax.random.key(0), {"lower": 0, "upper": 1, "method": jaxrs.SRS()}


def failure(*args, **options):
    with pytest.raises(jaxrs.SamplingError) as caught:
        jaxrs.sample(KEY, *args, **options)
    return caught.value


def shifted(x, y):
    return -((x - y) ** 2).sum()


@pytest.fixture(scope="module")
def error():
    return failure(shifted, 100, args=(np.array([1.0, np.nan]),), **BOX)


@pytest.fixture(scope="module")
def result():
    return jaxrs.sample(KEY, shifted, 100, args=(np.array([1.0, 0.0]),), **BOX)


def test_nan_in_the_data_is_told_first(error):
    assert str(error).startswith("args[0] holds NaN. NO_MASS: Remove the NaN")


def test_a_function_with_the_wrong_arguments_is_told_how_it_is_called():
    with pytest.raises(TypeError, match=r"logdensity_fn\(x, \*args\).*sample_numpyro"):
        jaxrs.sample(KEY, shifted, 100, args=(1.0, 2.0))


@pytest.mark.parametrize("problem", ["domain", "model"])
def test_advice_names_no_argument_that_cannot_be_given(problem):
    texts = [status.message for status in Status]
    texts += [jaxrs.OSStar().hint(status) for status in Status]
    assert "`lower`" in " ".join(texts)
    assert not re.search("`lower`|`upper`|`dim`", wording.reworded(" ".join(texts), problem))


def test_every_phrase_that_is_reworded_is_still_in_use():
    paths = set(Path(jaxrs.__file__).parent.rglob("*.py")) - {Path(wording.__file__)}
    source = re.sub(r'"\s+f?"', "", "".join(path.read_text() for path in paths))
    assert [
        phrase for phrase in wording._REWORDED if phrase not in source and "[" not in phrase
    ] == []


def test_a_domain_names_its_parameters():
    def logdensity(p):
        return jnp.where(p["rate"] > 10.5, np.inf, 0.0)

    error = failure(logdensity, 100, domain={"rate": Real(10, 11)}, method=jaxrs.SRS())
    assert re.search(r"bound the domain.*seen at rate = 1[01]", str(error))
    with pytest.raises(
        ValueError, match=r"is 401, past .*domain\['b'\] has 400, domain\['a'\] has 1"
    ):
        jaxrs.sample(KEY, logdensity, 100, domain={"a": Real(), "b": Real(shape=(400,))})


def test_a_budget_that_is_refused_names_the_least_and_one_that_ran_out_the_way_on():
    problem = {"args": (np.array([1.0, 0.0]),), **BOX}
    error = failure(shifted, 100, max_evals=10, **problem)
    assert f"at least {int(error.result.sampler.least_evals):,}." in str(error)
    assert "draw on error.result.sampler" in str(failure(shifted, 10**4, max_evals=9000, **problem))


def test_a_device_that_rounds_badly_is_told_to_use_the_cpu(result, monkeypatch):
    coarse = result.replace(status=Status.LOW_PRECISION)
    assert "default_device" not in coarse.explain()
    monkeypatch.setattr(platform, "describe", lambda device: platform.TPU_V5E)
    assert 'jax.default_device(jax.devices("cpu")[0])' in coarse.explain()


def test_an_error_survives_pickling(error):
    again = pickle.loads(pickle.dumps(error))
    assert str(again) == str(error) == again.result.explain()
    assert again.result.status is Status.NO_MASS
    with pytest.raises(jaxrs.SamplingError, match="NO_MASS"):
        again.result.check()


def test_a_pickled_result_has_all_but_its_sampler(result):
    again = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(result))))
    np.testing.assert_array_equal(again.samples, result.samples)
    assert repr(again) == repr(result) and again.expect(abs) == result.expect(abs)
    for sampler in (again.sampler, pickle.loads(pickle.dumps(result.sampler))):
        with pytest.raises(ValueError, match=r"jaxrs\.save"):
            jaxrs.draw(KEY, sampler, 100)


def test_a_deep_copy_keeps_its_sampler(result, error):
    samplers = result.sampler, copy.deepcopy(result).sampler, copy.deepcopy(result.sampler)
    first, *others = (jaxrs.draw(KEY, sampler, 100).samples for sampler in samplers)
    np.testing.assert_array_equal(others, [first, first])
    assert copy.deepcopy(error).result.sampler.status == Status.NO_MASS
