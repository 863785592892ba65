import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxrs.core.bits import random_words
from jaxrs.proposals.truncated_normal import TruncatedNormal
from tests.checks import assert_follows


@jax.jit
def draw(lower, upper):
    normal = TruncatedNormal.on(lower, upper)
    return normal.draw(random_words(np.uint32([3, 4]), 0, (20_000,))), normal.log_mass


@pytest.mark.parametrize(
    ("lower", "upper"),
    [(-1e4, 1e4), (-1, 2), (0, 0.05), (6, 7), (5, 1e4), (-1e4, -12), (39, 40), (40, 1e4)],
)
def test_right_far_into_the_tails_in_float32(lower, upper):
    x, log_mass = draw(np.float32(lower), np.float32(upper))
    assert_follows(x, stats.truncnorm(lower, upper).cdf)
    near, far = (-lower, -upper) if lower > 0 else (upper, lower)
    truth = special.log_ndtr(near) + np.log1p(
        -np.exp(special.log_ndtr(far) - special.log_ndtr(near))
    )
    assert log_mass == pytest.approx(truth, rel=1e-6, abs=1e-5)
