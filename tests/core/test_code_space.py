import sys

import jax
import jax.numpy as jnp
import pytest

import jaxrs
from jaxrs.core import code_space


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on mappings is Linux's")
def test_compiled_code_is_dropped_when_mappings_run_short(monkeypatch):
    def share_after_a_new_density():
        key, method = jax.random.key(0), jaxrs.SRS()
        jaxrs.sample(key, lambda x: jnp.log(x), 100, lower=0, upper=1, method=method)
        return code_space._share_in_use()

    first, second = share_after_a_new_density(), share_after_a_new_density()
    monkeypatch.setattr(code_space, "_MAX_SHARE", 0.0)
    assert share_after_a_new_density() < (first + second) / 2 < second
