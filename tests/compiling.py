"""What the tests spend on compiling. `conftest.py` makes the least effort XLA's default."""

import functools

import jax
import pytest

# Each option with its value in the tests, which compiles in a third of the time, and for users.
OPTIONS = {
    "xla_backend_optimization_level": (0, 3),
    "xla_cpu_parallel_codegen_split_count": (1, 32),
}
if jax.__version_info__ < (0, 11):
    OPTIONS["xla_cpu_use_fusion_emitters"] = False, True
QUICK_FLAGS = " ".join(f"--{name}={str(quick).lower()}" for name, (quick, _) in OPTIONS.items())

# For a program whose rounding is under test.
users_jit = functools.partial(jax.jit, compiler_options={k: v for k, (_, v) in OPTIONS.items()})
# For one that would run for longer than it compiles.
optimised_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})


def slow_but(quick, cases):
    """The cases as parameters, of which `make test` runs only the quick ones."""
    assert set(quick) <= set(cases)
    return [pytest.param(case, marks=() if case in quick else pytest.mark.slow) for case in cases]
