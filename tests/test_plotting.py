import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import jaxrs


def run(dim):
    box = {"lower": 0, "upper": 1, "dim": dim}
    return jaxrs.sample(
        jax.random.key(0), lambda x: jnp.log(x).sum(), 20_000, **box, method=jaxrs.SRS()
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_one_dimension_and_adaptation():
    result = run(None)
    (x, target), (_, envelope) = (line.get_data() for line in jaxrs.plot(result).axes[0].lines)
    np.testing.assert_allclose(target, np.where((x > 0) & (x < 1), 2 * x, 0), rtol=0.03)
    np.testing.assert_allclose(envelope, 2, rtol=0.03)
    accepted = jaxrs.plot_adaptation(result).axes[1].lines[0].get_ydata()
    assert accepted[-1] == pytest.approx(50, abs=1.5)


@pytest.mark.parametrize(("dim", "panels"), [(2, 1), (3, 6)])
@pytest.mark.slow
def test_more_dimensions(dim, panels, tmp_path):
    figure = jaxrs.plot(run(dim))
    figure.savefig(tmp_path / "picture.png")
    assert sum(axes.get_visible() for axes in figure.axes) == panels
    assert {"x[0]", "x[1]"} <= {
        name for a in figure.axes for name in (a.get_xlabel(), a.get_ylabel())
    }


@pytest.mark.slow
def test_a_crowded_corner_plot_shows_every_parameter_and_says_what_it_left_out():
    rng = np.random.default_rng(0)
    samples = {"effects": rng.normal(size=(20_000, 29)), "scale": rng.exponential(size=20_000)}
    figure = jaxrs.plot(run(3).replace(samples=samples))
    names = [axes.get_xlabel() for axes in figure.axes[-12:]]
    assert names == [*(f"effects[{i}]" for i in range(11)), "scale"]
    assert figure.get_suptitle().endswith("12 of 30 coordinates")
    heights = [bar.get_height() for bar in figure.axes[-1].patches]
    assert np.argmax(heights) == 0


def test_only_a_result_can_be_plotted():
    with pytest.raises(TypeError, match="sample"):
        jaxrs.plot(np.zeros(3))
