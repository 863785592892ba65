"""Check jaxrs on the default device, and print a summary to paste into a bug report.

python -m jaxrs.selftest
"""

import importlib.metadata
import platform as system
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from jaxrs import intervals
from jaxrs.api.sampling import draw, fit, sample
from jaxrs.compiler import platform
from jaxrs.core.status import SamplingError, Status
from jaxrs.diagnostics import bonferroni
from jaxrs.methods.ars import ARS
from jaxrs.methods.certified import OSStar
from jaxrs.result import Result
from jaxrs.runtime.program import full_precision

__all__: list[str] = []

_DRAWS, _TIMED_DRAWS = 100_000, 2**22  # the numbers of draws to test and to time
# The significance level of each test of the draws. The evidence is allowed five standard errors,
# which gives about the same rate of false alarms.
_FALSE_ALARM = 1e-6
_LEAST_MATMUL_BITS = 20  # the precision required of a matrix product inside a density
# For each name: the JAX function, a float64 reference, and the least and greatest argument to test.
_FUNCTIONS: dict[str, tuple[Callable, Callable, float, float]] = {
    "log": (jnp.log, np.log, 1e-3, 1e3),
    "log1p": (jnp.log1p, np.log1p, 1e-3, 1e3),
    "exp": (jnp.exp, np.exp, 1e-3, 80),
    "expm1": (jnp.expm1, np.expm1, 1e-3, 10),
    "tanh": (jnp.tanh, np.tanh, 1e-3, 8),
    "sqrt": (jnp.sqrt, np.sqrt, 1e-3, 1e3),
    "3 / x": (lambda x: 3 / x, lambda x: 3 / x, 1e-3, 1e3),
    "erf": (jax.scipy.special.erf, special.erf, 1e-3, 4),
    "lgamma": (jax.lax.lgamma, special.gammaln, 3, 1e3),
}


class _Line(NamedTuple):
    """One line of the report."""

    name: str
    finding: str
    passed: bool = True


class _Case(NamedTuple):
    """A sampling problem with a known answer."""

    run: Callable[[jax.Array], Result]  # samples it, given a key
    to_uniform: Callable[[np.ndarray], np.ndarray]  # maps exact draws to uniform variates
    log_evidence: float  # the true value


def _setting() -> Iterator[_Line]:
    """Report the versions, the device, and the platform that jaxrs identifies it as."""
    device = platform.device()
    names = "jaxrs", "jax", "jaxlib", "numpy"
    yield _Line("versions", ", ".join(f"{name} {_version(name)}" for name in names))
    yield _Line("Python", f"{system.python_version()} on {system.system()} {system.machine()}")
    yield _Line("device", f"{device.device_kind}, one of {jax.device_count()}")
    yield _Line("treated as", f"{platform.current().name}, in {jnp.result_type(float)}")


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _rounding() -> Iterator[_Line]:
    """Report the device's largest float32 errors, and check that interval bounds cover them."""
    for name, (function, exact, least, greatest) in _FUNCTIONS.items():
        x = np.geomspace(least, greatest, 2**14, dtype=np.float32)
        with jax.enable_x64(False):
            found, bounds = np.asarray(jax.jit(function)(x)), intervals.bound(function, x, x)
        truth = exact(x.astype(float))
        ulps = np.abs((found - truth) / np.spacing(truth.astype(np.float32))).max()
        held = (np.asarray(bounds.lower) <= truth) & (truth <= np.asarray(bounds.upper))
        yield _Line(name, f"{ulps:,.1f} ulp", bool(held.all()))

    a = np.random.default_rng(0).uniform(1, 2, (256, 256)).astype(np.float32)

    def bits() -> float:
        product = np.asarray(jax.jit(jnp.matmul)(a, np.eye(len(a), dtype=a.dtype) / 3))
        return -np.log2(np.abs(3 * product.astype(float) / a - 1).max())

    plain = bits()
    with full_precision():
        ours = bits()
    finding = f"{ours:.0f} bits in a density, {plain:.0f} elsewhere"
    yield _Line("matmul", finding, ours >= _LEAST_MATMUL_BITS)


def _cases() -> dict[str, _Case]:
    def gamma(method: Any = None) -> _Case:
        def run(key: jax.Array) -> Result:
            return sample(key, lambda x: 2 * jnp.log(x) - x, _DRAWS, lower=0, method=method)

        return _Case(run, stats.gamma(3).cdf, np.log(2))

    def beta(method: Any = None) -> _Case:
        def density(x: Any) -> Any:
            return 7000 * jnp.log(x) + 2000 * jnp.log(1 - x)

        def run(key: jax.Array) -> Result:
            return sample(key, density, _DRAWS, lower=0, upper=1, method=method)

        return _Case(run, stats.beta(7001, 2001).cdf, special.betaln(7001, 2001))

    # With data far from zero, the regression needs the full precision of its matrix product.
    design = np.random.default_rng(0).normal(size=(200, 3)).astype(np.float32)
    y, root = design.sum(1) * 100, np.linalg.cholesky(design.T.astype(float) @ design)
    regression = _Case(
        lambda key: sample(key, lambda w: -((design @ w - y) ** 2).sum() / 2, _DRAWS, dim=3),
        lambda w: stats.norm.cdf((w - 100) @ root),
        1.5 * np.log(2 * np.pi) - np.log(np.diag(root)).sum(),
    )
    traced = gamma(ARS())
    return {
        "ERS, gamma(3)": gamma(),
        "ERS, beta(7001, 2001)": beta(),
        "ERS, 3-D regression": regression,
        "OSStar, gamma(3)": gamma(OSStar()),
        "OSStar, beta(7001, 2001)": beta(OSStar()),
        "ARS under jit, gamma(3)": traced._replace(run=jax.jit(traced.run)),
    }


def _draws() -> Iterator[_Line]:
    """Run each case, and report whether its draws and evidence match the known answer."""
    for name, case in _cases().items():
        began = time.perf_counter()
        try:
            finding, passed = _judged(case.run(jax.random.key(0)).check(), case)
        except SamplingError as error:
            status = Status(int(error.result.status))
            # On a device that is known to round coarsely, refusing the narrow beta density is
            # correct.
            passed = bool(platform.current().ulps) and "beta" in name
            finding = f"refused with {status.name}"
        yield _Line(name, f"{finding}; {time.perf_counter() - began:.1f} s", passed)


def _judged(result: Result, case: _Case) -> tuple[str, bool]:
    """Test a result against its case, and return a summary and whether it passed."""
    u = case.to_uniform(np.asarray(result.samples, float)).reshape(_DRAWS, -1)
    pvalue = bonferroni(stats.kstest(u, "uniform", axis=0).pvalue)
    error = float(result.log_evidence) - case.log_evidence
    spread = float(result.log_evidence_se)
    finding = f"{result.guarantee}; KS p = {pvalue:.2g}; log Z off by {error:+.4f} ± {spread:.4f}"
    rounding = np.spacing(np.float32(abs(case.log_evidence)))
    return finding, bool(pvalue > _FALSE_ALARM and abs(error) < 5 * spread + 2 * rounding)


def _speed() -> Iterator[_Line]:
    """Report the draws per second of a fitted sampler and of `jax.random.normal`."""
    sampler = fit(jax.random.key(0), lambda x: -x * x / 2)
    jobs: dict[str, Callable] = {
        "draw from a fitted normal": lambda key: draw(key, sampler, _TIMED_DRAWS).samples,
        "jax.random.normal": jax.jit(lambda key: jax.random.normal(key, (_TIMED_DRAWS,))),
    }
    for name, job in jobs.items():
        seconds = []
        for key in jax.random.split(jax.random.key(1), 4):
            began = time.perf_counter()
            job(key).block_until_ready()
            seconds.append(time.perf_counter() - began)
        yield _Line(name, f"{_TIMED_DRAWS / np.median(seconds[1:]) / 1e6:,.1f} million a second")


_SECTIONS = {
    "Setting": _setting,
    "Rounding: the largest error in float32": _rounding,
    f"Draws: {_DRAWS:,} against closed forms, timed with compiling": _draws,
    "Speed, once compiled": _speed,
}


def _main() -> int:
    began, failed = time.perf_counter(), []
    for title, section in _SECTIONS.items():
        print(f"\n{title}")
        for line in _guarded(section):
            print(f"  {line.name:<27}{line.finding}{'' if line.passed else '  FAILED'}", flush=True)
            if not line.passed:
                failed.append(line.name)
    verdict = f"FAILED: {'; '.join(failed)}" if failed else "All checks passed"
    print(f"\n{verdict} ({time.perf_counter() - began:.0f} s)")
    return int(bool(failed))


def _guarded(section: Callable[[], Iterator[_Line]]) -> Iterator[_Line]:
    """Yield a section's lines, then any exception or warning, so that the report can continue."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            yield from section()
        except Exception as error:
            yield _Line("crash", f"{type(error).__name__}: {error}", False)
    yield from (_Line("warning", str(warning.message)) for warning in caught)


if __name__ == "__main__":
    sys.exit(_main())
