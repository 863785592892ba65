"""The first proposal of the paper's ERS (its Algorithm 2).

A bounded domain gets one Gaussian at its centre. Otherwise the Gaussians go on modes found by
FISTA, an accelerated projected gradient method.
"""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.arrays import LOG_ZERO
from jaxrs.core.pytree import loop
from jaxrs.core.target import Target
from jaxrs.runtime.density import Density
from jaxrs.runtime.phases import when

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # jaxopt announces on import that it is no longer maintained
    import jaxopt

_MAX_ITERATIONS = 30  # in each run of FISTA
_MAX_HALVINGS = 10  # of the step size, in each line search
_MAX_TRIES = 1000  # random points tried in the search for one of positive density
_SAME_MODE = 0.1  # points within this distance are on the same mode; the paper's epsilon
_SPREAD_DEPTH = 5.0  # the spread is measured this many nats below the mode

Start = tuple[Array, Array, Array, Array]


def first_components(seed: Array, target: Target) -> Start:
    """Choose the components of the first mixture.

    Returns their means, `(dim + 4, dim)`, their shared standard deviations, `(dim,)`, the number of
    them that are in use, and the number of evaluations spent.
    """
    dim, (least, greatest) = target.dim, target.interior()
    means = jnp.broadcast_to(least / 2 + greatest / 2, (dim + 4, dim))
    box_rule = means, (greatest - least) / 3, jnp.ones((), jnp.int32), jnp.zeros((), jnp.int32)
    compact = jnp.isfinite(target.upper - target.lower).all()
    return when(~compact, _from_modes, box_rule, seed, target)


def _from_modes(box_rule: Start, seed: Array, target: Target) -> Start:
    """Put the components on the modes that FISTA reaches from `dim + 4` nearby starts.

    With one mode, the variance comes from points `_SPREAD_DEPTH` nats below it. With several, it is
    the largest distance between them divided by their number.
    """
    dim, (least, greatest) = target.dim, target.interior()
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")

    def around(centre: Array, stream: Array | int, count: int) -> Array:
        """Add standard normal noise to `centre`, flipping its sign where it leaves the box."""
        noise = jax.random.normal(jax.random.fold_in(key, stream), (count, dim), target.dtype)
        fits = (centre + noise >= least) & (centre + noise <= greatest)
        return jnp.clip(jnp.where(fits, centre + noise, centre - noise), least, greatest)

    def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x = jnp.where(carry[2] == 0, origin, around(origin, carry[2] + 2, 1)[0])
        return x, _log_f(target, x[None])[0] > LOG_ZERO, carry[2] + 1

    given = jnp.nan_to_num(target.starts[:, 0]) if target.starts.size else 0.0
    origin = jnp.clip(given, least, greatest)
    start = (origin, jnp.asarray(False), jnp.zeros((), jnp.int32))
    x, _, tries = loop(lambda c: ~c[1] & (c[2] < _MAX_TRIES), retry, start)

    modes = jnp.concatenate([around(x, 0, dim + 3), x[None]])
    modes, searches = _minimise(lambda log_f: -log_f.sum(), modes, target)
    means, count, diameter = _farthest_points(modes)

    def spread() -> tuple[Array, Array]:
        level = _log_f(target, means[:1]) - _SPREAD_DEPTH
        points = around(means[0], 1, 2 * dim + 10)
        points, cost = _minimise(lambda log_f: ((log_f - level) ** 2).sum(), points, target)
        # Take the second moment about the mode. Next to a bound all the points lie on one side of
        # it, so their own variance would be near zero.
        return ((points - means[0]) ** 2).mean(0), cost + 1

    def shared() -> tuple[Array, Array]:
        return jnp.full(dim, diameter / count.astype(target.dtype)), jnp.zeros_like(count)

    variance, cost = lax.cond(count == 1, spread, shared)
    return means, jnp.sqrt(variance), count, tries + searches + cost


def _log_f(target: Target, points: Array) -> Array:
    return jnp.nan_to_num(target.log_density(points.T), neginf=LOG_ZERO)


def _minimise(loss: Callable[[Array], Array], points: Array, target: Target) -> tuple[Array, Array]:
    """Minimise a loss of the points' log densities by FISTA, within the box.

    `points` has shape `(count, dim)`. Returns the final points and the number of evaluations.
    """
    least, greatest = target.interior()

    def project(points: Array, _: None = None) -> Array:
        return jnp.fmin(jnp.fmax(points, least), greatest)

    # Momentum can carry points outside the box, where the density must not be evaluated.
    def value(points: Array) -> Array:
        return loss(_log_f(target, project(points)))

    def value_and_grad(points: Array) -> tuple[Array, Array]:
        inside = project(points)
        total, by_log_f = jax.value_and_grad(loss)(_log_f(target, inside))
        gradient = by_log_f[:, None] * target.raw(inside.T, quantity=Density.gradient)[1:].T
        return total, jnp.where(jnp.isfinite(gradient) & (inside == points), gradient, 0.0)

    solver = jaxopt.ProjectedGradient(
        value, project, value_and_grad=value_and_grad, maxls=_MAX_HALVINGS
    )

    def iterate(carry: tuple) -> tuple:
        points, state, calls = carry
        # jaxopt does not count evaluations, so infer them from the line search. It returns twice
        # the last step size that it tried, as long as the step stays above the size at which jaxopt
        # would reset it.
        step = jnp.clip(state.stepsize, 2.0**-9, 2.0**9)
        points, state = solver.update(points, state._replace(stepsize=step), None)
        halvings = jnp.round(jnp.log2(2 * step / state.stepsize)).astype(jnp.int32)
        return points, state, calls + halvings + 3

    def moving(carry: tuple) -> Array:
        return (carry[1].iter_num < _MAX_ITERATIONS) & (carry[1].error > 0)

    state = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, leaf.dtype), solver.init_state(points, None)
    )
    points, _, calls = loop(moving, iterate, (points, state, jnp.zeros((), jnp.int32)))
    return points, calls * len(points)


def _farthest_points(points: Array) -> tuple[Array, Array, Array]:
    """Return the points in farthest-first order, how many are distinct, and their diameter."""
    apart = jnp.linalg.norm(points[:, None] - points[None], axis=-1)

    def pick(gap: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        index = gap.argmax()
        return jnp.minimum(gap, apart[index]), (index, gap[index])

    first = apart.max(1).argmax()
    _, (order, gaps) = lax.scan(pick, apart[first], length=len(points) - 1)
    count = 1 + (gaps > _SAME_MODE).sum(dtype=jnp.int32)
    return jnp.concatenate([points[first][None], points[order]]), count, apart.max()
