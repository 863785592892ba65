import jax
import numpy as np
import pytest

from jaxrs.core.bits import random_words
from jaxrs.proposals.cells import TOTAL_COUNT, AliasTable, Cells, apportion
from tests.checks import assert_follows

SIZE = 1000
RNG = np.random.default_rng(0)
LOG_WEIGHTS = {
    "equal": np.zeros(SIZE),
    "mild": RNG.normal(size=SIZE),
    "wild": 100 * RNG.normal(size=SIZE) + 3000,
    "sparse": np.where(RNG.random(SIZE) < 0.9, -np.inf, RNG.normal(size=SIZE)),
    "single": np.where(np.arange(SIZE) == 7, 0.0, -np.inf),
}
build = jax.jit(AliasTable.of)


def counts_in(table):
    """The count that the table gives to each index."""
    slots = np.asarray(table.slots, np.int64)
    kept, donor = np.divmod(slots, len(slots))
    return kept + np.bincount(donor, TOTAL_COUNT // len(slots) - kept, len(slots)).astype(np.int64)


@pytest.mark.parametrize("name", LOG_WEIGHTS)
def test_every_weight_is_covered_and_the_table_is_exact(name):
    log_weights = LOG_WEIGHTS[name].astype(np.float32)
    unsigned, log_unit = jax.jit(apportion)(log_weights)
    counts = np.asarray(unsigned, np.int64)
    assert counts.sum() == TOTAL_COUNT
    np.testing.assert_array_equal(counts > 0, log_weights > -np.inf)
    owed = np.exp(log_weights.astype(float) - float(log_unit))
    rounding = 1e-7 * (50 + log_weights.max())
    assert (counts >= owed * (1 - rounding)).all()
    assert owed.sum() >= TOTAL_COUNT * (1 - 1e-5 - rounding)
    np.testing.assert_array_equal(counts_in(build(unsigned))[:SIZE], counts)


def test_slots_that_are_exactly_full_are_left_alone():
    counts = np.array([2, 1, 0, 1, 1, 3, 0, 0], np.uint32) * np.uint32(TOTAL_COUNT // 8)
    np.testing.assert_array_equal(counts_in(build(counts)), counts)


def test_proposals_follow_the_heights():
    edges, heights = np.array([0, 1, 1.5, 4, 5], np.float32), np.array([1, 6, 0.4, 5], np.float32)
    cells, log_bound = jax.jit(Cells.under)(edges[None, :-1], edges[None, 1:], np.log(heights))
    words = random_words(np.array([1, 2], np.uint32), 0, (cells.num_words, 50_000))
    (x,), log_g = jax.jit(Cells.propose)(cells, words)
    assert_follows(x, lambda x: np.interp(x, edges, [0, 0.1, 0.4, 0.5, 1]))
    expected = heights[np.searchsorted(edges, x) - 1]
    np.testing.assert_allclose(np.exp(log_g + log_bound), expected, rtol=1e-4)
