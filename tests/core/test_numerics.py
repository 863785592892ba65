import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxrs.core.arrays import locate
from jaxrs.core.bits import block_words, random_words, threefry, uniform
from jaxrs.core.evidence import Evidence
from jaxrs.core.flags import Flags
from jaxrs.drawing.fill import thin
from tests.checks import assert_uniform

SEED = np.array([1, 2], np.uint32)
RNG = np.random.default_rng(0)


def test_threefry_is_the_one_that_jax_uses():
    counters = RNG.integers(2**32, size=(2, 100), dtype=np.uint32)
    ours = jax.jit(threefry)(SEED, *counters)
    np.testing.assert_array_equal(np.ravel(ours), threefry_2x32(SEED, counters.ravel()))


def test_streams_are_uniform_and_independent():
    words = np.stack([random_words(SEED, index, (50_000,)) for index in range(3)], 1)
    assert_uniform(uniform(words, np.float32))


def test_neighbours_that_share_a_hash_are_independent():
    words = block_words(SEED, jnp.int32(0), (2, 100_000))
    assert_uniform(uniform(np.concatenate([words[:, ::2], words[:, 1::2]]).T, np.float32))


@pytest.mark.parametrize(("first", "lanes"), [(0, 1), (3, 7), (6, 7), (6, 8), (6, 64), (7, 65)])
def test_a_proposal_has_the_same_words_in_any_block(first, lanes):
    whole = block_words(SEED, jnp.int32(0), (3, 128))
    part = block_words(SEED, jnp.int32(first), (3, lanes))
    np.testing.assert_array_equal(part, whole[:, first : first + lanes])


def test_uniforms_are_fine_near_zero_and_never_zero():
    np.testing.assert_array_equal(uniform(np.uint32([0, 1]), np.float32), [2.0**-33, 3 * 2.0**-33])


@pytest.mark.parametrize("share", [0, 0.01, 0.6, 1])
@pytest.mark.parametrize("size", [5, 32, 1000])
def test_flags_are_ranked_and_found(size, share):
    marks = np.random.default_rng(size).random(size) < share
    flags, lanes = jax.jit(Flags.of)(marks), np.flatnonzero(marks)
    assert flags.total == len(lanes)
    ranks = jax.jit(Flags.ranks)(flags, -1)
    np.testing.assert_array_equal(ranks, np.where(marks, marks.cumsum() - 1, -1))
    found = jax.jit(Flags.find)(flags, jnp.arange(size + 3))
    np.testing.assert_array_equal(found, np.pad(lanes, (0, size + 3 - len(lanes))))


def test_locate():
    found = locate(jnp.array([0, 2, 2, 5, 9]), jnp.array([-1, 0, 2, 4, 5, 99]))
    np.testing.assert_array_equal(found, [0, 0, 2, 2, 3, 4])


def test_evidence_pools_blocks_in_different_units():
    first, second = np.random.default_rng(1).random((2, 500), np.float32)
    pooled = Evidence.of(jnp.asarray(first), 30.0).merge(Evidence.of(jnp.asarray(second), 31.0))
    weights = np.r_[first, second * np.e]
    log_evidence, error = pooled.estimate()
    assert log_evidence == pytest.approx(30 + np.log(weights.mean()), abs=1e-5)
    assert error == pytest.approx(stats.sem(weights) / weights.mean(), rel=0.01)


def test_thinning_keeps_the_right_share_on_average():
    kept = thin(jnp.int32(7), jnp.float32(0.6), random_words(SEED, 0, (100_000,)))
    assert kept.mean() == pytest.approx(4.2, abs=0.01)


def test_this_jax_compiles_a_batched_matrix_vector_product_rightly(x64):
    """JAX 0.10.2 does not (jax#39103), which is why the requirements leave it out."""
    rng = np.random.default_rng(2)
    for dim in (2, 3, 8):
        matrix, rows = jnp.asarray(rng.normal(size=(dim, dim))), rng.normal(size=(32_769, dim))
        found = jax.jit(jax.vmap(lambda v, m=matrix: jnp.sum((m @ v) ** 2)))(rows)
        np.testing.assert_allclose(found, ((rows @ np.asarray(matrix).T) ** 2).sum(1), rtol=1e-9)
