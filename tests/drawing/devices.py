"""Sharded draws, checked. `test_devices.py` runs this in processes of its own."""

import sys

import jax
import numpy as np
from jax.experimental import multihost_utils
from scipy import stats

import jaxrs
from jaxrs.domains import Integer, Real
from tests.checks import assert_evidence, assert_follows, assert_uniform, assert_within, jittered

N = 80_000


def gather(x):
    return np.asarray(multihost_utils.process_allgather(x, tiled=True))


def verify(result, cdf):
    assert len(result.samples.sharding.device_set) == 4
    assert result.samples.addressable_shards[0].data.shape == (N // 4,)
    x = gather(result.samples).astype(float)
    assert_follows(x, cdf)
    # A repeated stream would make two shards dependent, or share their values in another order.
    assert_uniform(cdf(x).reshape(4, -1).T)
    assert len(np.unique(x)) > 0.98 * N


def main():
    key, cdf = jax.random.key(0), stats.beta(2, 1).cdf
    mesh = jax.make_mesh((4,), ("draws",))
    problem = {"lower": 0, "upper": 1, "method": jaxrs.SRS()}
    result = jaxrs.sample(key, jax.numpy.log, N, **problem, mesh=mesh)
    verify(result, cdf)
    assert_evidence(result, np.log(0.5))
    assert 2 * N < result.num_evals < 2.1 * N

    sampler = jaxrs.fit(key, jax.numpy.log, **problem)
    spoiled = sampler.replace(log_bound=sampler.log_bound - 1)
    result = jaxrs.draw(key, spoiled, N, mesh=mesh)
    verify(result, cdf)
    assert result.num_violations > 0 and result.sampler.log_bound > -1e-3

    assert_follows(jaxrs.draw(key, result.sampler, N).samples, cdf)
    verify(jax.jit(lambda key, s: jaxrs.draw(key, s, N, mesh=mesh))(key, spoiled).check(), cdf)
    if jax.process_count() == 1:
        try:
            jaxrs.draw(key, sampler, N, max_evals=N, mesh=mesh)
        except jaxrs.SamplingError as error:
            partial = error.result
        assert_follows(partial.to_arviz().posterior["x"].values[0], cdf)
    blocks = jaxrs.stream(key, sampler, N, mesh=mesh)
    assert_uniform(cdf(np.c_[gather(next(blocks)), gather(next(blocks))]))

    rates = np.arange(1.0, 21)
    options = {"lower": 0, "args": rates, "mesh": mesh}
    many = jaxrs.sample_many(key, lambda x, rate: -rate * x, N // 20, **options)
    assert many.samples.addressable_shards[0].data.shape == (5, N // 20)
    u = stats.expon.cdf(gather(many.samples) * rates[:, None])
    assert_uniform(u.reshape(4, -1).T)
    assert_within(many.log_evidence, -np.log(rates), many.log_evidence_se)

    if "--every-kind" in sys.argv:
        domain = {"k": Integer(0, 2**30 - 1), "x": Real(0, 1)}
        result = jaxrs.sample(key, lambda p: 0.0, N, domain=domain, method=jaxrs.SRS(), mesh=mesh)
        assert len(result.samples["k"].sharding.device_set) == 4
        low_bits = jittered(gather(result.samples["k"]) % 64, stats.randint(0, 64).cdf)
        assert_uniform(low_bits.reshape(4, -1).T)
        assert abs(result.expect(lambda p: p["x"]) - gather(result.samples["x"]).mean()) < 1e-5
        for method in (jaxrs.ERS(), jaxrs.ARS(), jaxrs.OSStar(), jaxrs.AStar()):
            result = jaxrs.sample(key, lambda x: -x, N, lower=0, method=method, mesh=mesh)
            verify(result, stats.expon.cdf)
    print("verified")


if __name__ == "__main__":
    if "--process" in sys.argv:
        index, address = sys.argv[-2:]
        jax.config.update("jax_num_cpu_devices", 2)
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(index),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    else:
        jax.config.update("jax_num_cpu_devices", 4)
    main()
