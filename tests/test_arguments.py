"""Arguments as people type them, and quick errors for those that cannot work."""

import dataclasses
import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from jaxrs.extras import require

KEY = jax.random.key(0)
SRS = jaxrs.SRS()


def bowl(x, mean=0.0):
    return -jnp.sum((x - mean) ** 2)


@dataclasses.dataclass
class Unhashable:
    mean: float

    def __call__(self, x):
        return bowl(x, self.mean)

    def log_prob(self, x):
        return bowl(x, self.mean)


def call(**changes):
    usual = {"key": KEY, "logdensity_fn": bowl, "n": 1000, "lower": -4, "upper": 4, "method": SRS}
    return jaxrs.sample(**usual | changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"lower": [-4, -4], "upper": (4, 4.0)},
        {"lower": np.array([-4, -4]), "upper": jnp.array(4)},
        {"dim": np.int64(2), "n": 1e3},
        {"dim": 2, "key": jax.random.PRNGKey(0)},
    ],
)
def test_spellings_of_one_problem_give_the_same_draws(changes):
    np.testing.assert_array_equal(call(**changes).samples, call(dim=2).samples)


@pytest.mark.parametrize(
    "logdensity_fn",
    [
        lambda x: bowl(x, 1.0)[None],
        functools.partial(bowl, mean=1.0),
        Unhashable(1.0),
        Unhashable(1.0).log_prob,
    ],
)
def test_any_callable_will_do(logdensity_fn):
    np.testing.assert_allclose(call(logdensity_fn=logdensity_fn).samples, call(args=(1.0,)).samples)


def test_a_density_whose_data_changed_is_traced_again():
    density = Unhashable(np.array([-1.0]))
    assert call(logdensity_fn=density).samples.mean() < -0.8
    density.mean[0] = 1.0
    assert call(logdensity_fn=density).samples.mean() > 0.8


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"lower": 5}, ValueError, "swapped"),
        ({"upper": np.nan}, ValueError, "NaN"),
        ({"lower": "0"}, TypeError, "number"),
        ({"lower": [0, 0], "upper": [1, 1, 1]}, ValueError, "disagree"),
        ({"lower": [0, 0], "dim": 3}, ValueError, "disagree"),
        ({"lower": np.zeros((2, 2))}, ValueError, "scalar or a vector"),
        ({"dim": 2, "logdensity_fn": jnp.sin}, ValueError, "Sum the terms"),
        ({"logdensity_fn": lambda x: x > 0}, TypeError, "jnp.where"),
        ({"logdensity_fn": lambda x: np.log(x)}, TypeError, "from_numpy"),
        ({"logdensity_fn": 3}, TypeError, "callable"),
        ({"key": 0}, TypeError, r"jax\.random\.key"),
        ({"key": jax.random.split(KEY)}, ValueError, "vmap"),
        ({"dim": 129}, ValueError, "limit of 128"),
        ({"n": 1e10}, ValueError, "limit"),
        ({"n": -1}, ValueError, "at least 0"),
        ({"n": 2.5}, ValueError, "whole number"),
        ({"max_evals": 0}, ValueError, "at least 1"),
        ({"starts": [9.0]}, ValueError, "within the bounds"),
        ({"starts": [[0, 0, 0]], "dim": 2}, ValueError, "shape"),
        ({"args": ("a",)}, TypeError, "partial"),
        ({"method": jaxrs.ERS}, TypeError, "instance"),
        ({"mesh": 4}, TypeError, "Mesh"),
        ({"upper": np.inf}, ValueError, "SRS needs a bounded"),
        ({"upper": np.inf, "method": jaxrs.PRS()}, ValueError, "PRS needs a bounded"),
        ({"upper": np.inf, "method": jaxrs.NNARS()}, ValueError, "NNARS needs a bounded"),
        ({"dim": 2, "method": jaxrs.ARS()}, ValueError, "one dimension"),
        ({"dim": 2, "method": jaxrs.InverseCDF()}, ValueError, "one dimension"),
    ],
)
def test_bad_arguments_fail_before_any_sampler_is_compiled(changes, error, words, caplog):
    with jax.log_compiles(), pytest.raises(error, match=words):
        call(**changes)
    assert "jit(start)" not in caplog.text


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        (jaxrs.ERS, "max_components", 0),
        (jaxrs.SRS, "proposal_sample_fn", jax.random.normal),
        (jaxrs.ARS, "knots", (np.nan,)),
        (jaxrs.PRS, "smoothness", 3),
        (jaxrs.EPRS, "log_bound", 1.0),
        (jaxrs.NNARS, "holder_constant", -1),
        (jaxrs.InverseCDF, "u_error", 0),
        (jaxrs.OSStar, "max_boxes", 1),
    ],
)
def test_a_bad_constant_is_named(method, name, value):
    with pytest.raises(ValueError, match=name):
        method(**{name: value})


def test_draw_wants_a_sampler():
    with pytest.raises(TypeError, match=r"result\.sampler"):
        jaxrs.draw(KEY, call(), 10)


def test_progress_shows_a_bar(capsys):
    call(progress=True)
    assert "100%" in capsys.readouterr().err


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(ImportError, match="pip install numpyro"):
        require("numpyro", "sample_numpyro")


@pytest.mark.slow
def test_importing_starts_no_backend_and_loads_no_extra():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxrs, jaxrs.interop, jaxrs.densities, jaxrs.diagnostics
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"arviz", "blackjax", "jaxopt", "matplotlib", "numpyro", "tqdm"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
assert len(jax.devices("cpu")) == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
