"""Fit the mixture of Gaussians: EM to match the bulk, then refinement to lower the largest ratio.

Refinement is Algorithm 3 of the paper. With a = log f - log g at the cached points and a sharpness
b, it minimises softmax(b a) . a by AdaBelief. The gradient is a weighted sum of the same moments
that EM uses, so one loop serves both and no reverse-mode pass is compiled.

The "worst" points are those of highest ratio.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrs.core.arrays import diagonal, fold_rows, spacing, take, unfused
from jaxrs.core.pytree import branch
from jaxrs.methods.ers.adabelief import optimise
from jaxrs.methods.ers.em import maximise
from jaxrs.methods.ers.moments import moments, split_moments, times
from jaxrs.methods.ers.points import Points, worst_of_groups
from jaxrs.proposals.chunks import with_chunk
from jaxrs.proposals.mixture import Components, Gaussians, Mixture, standard_box

_MAX_OUTSIDE = 30.0  # how many widths outside the box a mean may go


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """The settings of one refinement.

    Attributes:
        steps: the number of AdaBelief steps.
        sharpness: the first and last values of b, which is interpolated geometrically.
        learning_rate: the first and last learning rates, interpolated in the same way.
        min_tail_share: the minimum weight of the defensive component. With 0 it can stay off.
        group: the loss uses only the worst point of each group of this many.
        memory: AdaBelief's decay rate for the second moment.
        review: the number of steps between searches of the whole cache for those points.
    """

    steps: int | Array
    sharpness: tuple[float, float]
    learning_rate: tuple[float, float]
    min_tail_share: float
    group: int
    memory: float
    review: int = 1


def fit(
    gaussians: Gaussians,
    lower: Array,
    upper: Array,
    cache: Points,
    em_weights: Array,
    em_steps: ArrayLike,
    schedule: Schedule,
) -> tuple[Gaussians, Array]:
    """Take `em_steps` steps of EM with the point weights `em_weights`, and then refine.

    Returns the iterate whose log bound over the cache is lowest, and that log bound. Only the
    iterates at which the whole cache is searched are compared.
    """
    capacity, dim = gaussians.mean.shape
    dtype, groups = cache.log_f.dtype, len(cache.log_f) // schedule.group

    def evaluate(step: Array, carry: tuple) -> tuple[Array, Callable[[Array], tuple]]:
        gaussians, worst, best, best_bound = carry
        gaussians = keep_in_range(gaussians.weighted(gaussians.weights), lower, upper)
        mixture, refining = Mixture.of(gaussians, lower, upper), step >= em_steps

        def find_worst() -> tuple[Array, Array]:
            worst, log_ratio = worst_of_groups(cache.log_f - mixture.log_density(cache.y), groups)
            return worst, log_ratio.max()

        # The worst points change slowly, and finding them is most of the work.
        due = refining & ((step - em_steps) % schedule.review == 0)
        worst, bound = lax.cond(due, find_worst, lambda: (worst, jnp.asarray(jnp.inf, dtype)))
        improved = (step == em_steps) | (bound < best_bound)
        best, best_bound = branch(improved, (gaussians, bound), (best, best_bound))
        progress = jnp.maximum(step - em_steps, 0).astype(dtype) / schedule.steps

        def add_part(part: Array, sums: Array) -> Array:
            """Add the moments of the worst points or, in EM, of one slice of the cache."""
            index = jnp.where(refining, worst, part * groups + jnp.arange(groups, dtype=jnp.int32))
            y = jnp.stack([take(row, index) for row in cache.y])
            log_g = mixture.log_density(y)
            log_ratio = take(cache.log_f, index) - log_g
            gradient = _loss_gradient(
                log_ratio - log_ratio.max(), _geometric(schedule.sharpness, progress)
            )
            weights = jnp.where(refining, gradient, take(em_weights, index))
            return sums + moments(mixture, y, log_g, weights)

        parts = jnp.where(refining, 1, schedule.group).astype(jnp.int32)
        zeros = jnp.zeros((capacity, dim + 2, dim + 2), dtype)
        sums, support = split_moments(lax.fori_loop(np.int32(0), parts, add_part, zeros))

        def advance(move: Array) -> tuple:
            move *= _geometric(schedule.learning_rate, progress)
            new = lax.cond(
                refining,
                lambda: _apply_update(gaussians, move, schedule.min_tail_share),
                lambda: maximise(mixture, sums, support, shear=True),
            )
            return new, worst, best, best_bound

        return _ascent(mixture, sums), advance

    start = gaussians, jnp.zeros(groups, jnp.int32), gaussians, jnp.asarray(jnp.inf, dtype)
    steps = jnp.asarray(em_steps + schedule.steps, jnp.int32)
    return optimise(
        evaluate, start, _zero_update(gaussians), steps, schedule.memory, idle=em_steps
    )[2:]


def refine_diagonal(
    gaussians: Gaussians, lower: Array, upper: Array, sample: Points, steps: int, rate: float
) -> Gaussians:
    """Refine as the paper does, and return the iterate with the lowest bound over `sample`.

    Covariances are diagonal, the sharpness and the learning rate are constant, and the loss uses
    every point.
    """

    def evaluate(_: Array, carry: tuple) -> tuple[Array, Callable[[Array], tuple]]:
        gaussians, best, best_bound = carry
        gaussians = keep_in_range(gaussians.weighted(gaussians.weights), lower, upper)
        mixture = Mixture.of(gaussians, lower, upper)
        log_g = mixture.log_density(sample.y)
        log_ratio = sample.log_f - log_g
        bound = log_ratio.max()
        best, best_bound = branch(bound < best_bound, (gaussians, bound), (best, best_bound))
        sums = _diagonal_moments(mixture, sample.y, log_g, _loss_gradient(log_ratio - bound, 1.0))
        return _ascent(mixture, sums), lambda move: (
            _apply_update(gaussians, rate * move, 0.0),
            best,
            best_bound,
        )

    start = gaussians, gaussians, jnp.asarray(jnp.inf, sample.log_f.dtype)
    return optimise(evaluate, start, _zero_update(gaussians), np.int32(steps), memory=0.999)[1]


def _zero_update(gaussians: Gaussians) -> Array:
    """Return a zero update: a matrix for each Gaussian, and one for the defensive component."""
    capacity, dim = gaussians.mean.shape
    return jnp.zeros((capacity + 1, dim + 1, dim + 1), gaussians.mean.dtype)


def _diagonal_moments(mixture: Mixture, y: Array, log_g: Array, weights: Array) -> Array:
    """Compute only the first column and the diagonal of the moments, for diagonal covariances.

    This costs about a sixth as much as `moments`. The result has shape
    `(capacity, dim + 1, dim + 1)`, with zeros elsewhere.
    """
    capacity, dim = mixture.gaussians.mean.shape

    def add(first: Array, chunk: Components, sums: Array) -> Array:
        z = (y - chunk.mean[..., None]) * diagonal(chunk.whiten)[..., None]
        z = jnp.clip(z, -1e4, 1e4)  # so that its square cannot overflow
        square = fold_rows(jnp.add, [z[:, axis] ** 2 for axis in range(dim)])
        share = unfused(jnp.exp(chunk.log_height[:, None] - square / 2 - log_g))[:, None]
        # On CPU a matrix times a vector is far quicker than a sum or a stack of products.
        parts = [
            jnp.dot(part.reshape(-1, len(weights)), weights, precision=lax.Precision.HIGHEST)
            for part in (share, share * z, share * z * z)
        ]
        block = jnp.concatenate([part.reshape(len(z), -1) for part in parts], 1)
        return with_chunk(sums, first, block)

    sums = mixture.fold_chunks(add, jnp.zeros((capacity, 2 * dim + 1), y.dtype))
    column, squares = sums[:, : dim + 1, None], sums[:, dim:, None]
    return jnp.where(np.arange(dim + 1) == 0, column, squares * np.eye(dim + 1, dtype=y.dtype))


def keep_in_range(gaussians: Gaussians, lower: Array, upper: Array) -> Gaussians:
    """Clip the widths and means to the range in which a truncated normal is accurate."""
    widths = gaussians.widths
    allowed = jnp.minimum(jnp.maximum(widths, 4 * spacing(gaussians.mean)), 8 * (upper - lower))
    reach = _MAX_OUTSIDE * allowed
    return gaussians.replace(
        mean=jnp.clip(gaussians.mean, lower - reach, upper + reach),
        factor=gaussians.factor * (allowed / widths)[..., None],
    )


def _geometric(ends: tuple[float, float], progress: Array) -> Array:
    """Interpolate geometrically between `ends`, as `progress` goes from 0 to 1."""
    return ends[0] * jnp.exp(progress * float(np.log(ends[1] / ends[0])))


def _loss_gradient(log_ratio: Array, sharpness: Array | float) -> Array:
    """Return the gradient of softmax(b a) . a with respect to a, whose maximum must be 0."""
    scaled = jnp.maximum(sharpness * log_ratio, -40.0)
    weight = jnp.where(scaled > -40, jnp.exp(scaled), 0.0)
    total = weight.sum()
    return weight / total * (1 + scaled - (weight * scaled).sum() / total)


def _ascent(mixture: Mixture, sums: Array) -> Array:
    """Return minus the gradient of the loss, in each component's standardised coordinates.

    `sums` are the moments weighted by `_loss_gradient`. The result has shape
    `(capacity + 1, dim + 1, dim + 1)`. In each matrix, entry (0, 0) is for the log weight, the rest
    of column 0 for the mean, the rest of the diagonal for the log widths, and the entries between
    them for the off-diagonal part of the factor. The last matrix is for the defensive component,
    and uses only entry (0, 0).
    """
    gaussians = mixture.gaussians
    size, dtype = sums.shape[1], sums.dtype
    mass = sums[:, 0, 0]
    mean, square = mixture.normals.moments(*standard_box(gaussians, mixture.lower, mixture.upper))

    def with_corner(corner: Array, rest: Array) -> Array:
        return jnp.concatenate([corner[:, None], rest], 1)[..., None]

    row, column = np.indices((size, size))
    expected_first = with_corner(gaussians.weights * mass.sum(), mass[:, None] * mean)
    expected_square = with_corner(mass, mass[:, None] * square)
    expected = jnp.where(column == 0, expected_first, jnp.where(row == column, expected_square, 0))
    sheared = with_corner(gaussians.live, gaussians.sheared)
    free = (column == 0) | (row == column) | ((column < row) & sheared)
    ascent = jnp.where(free & gaussians.live[:, None, None], sums - expected, 0.0)
    # The points' weights sum to 1, so the defensive component has what the Gaussians do not.
    tail = (1 - mass.sum() - gaussians.tail_share) * (row + column == 0).astype(dtype)
    return jnp.concatenate([ascent, tail[None]])


def _apply_update(gaussians: Gaussians, move: Array, min_tail_share: float) -> Gaussians:
    """Apply an update that is laid out like the result of `_ascent`."""
    tail_move, move = move[-1, 0, 0], move[:-1]
    inner = move[:, 1:, 1:]
    inner = jnp.where(np.eye(inner.shape[1], dtype=bool), jnp.exp(inner), inner)
    tail_share = jnp.clip(gaussians.tail_share * jnp.exp(2 * tail_move), min_tail_share, 0.98)
    return gaussians.replace(
        mean=gaussians.mean + times(gaussians.factor, move[:, 1:, :1])[..., 0],
        factor=times(gaussians.factor, inner),
        weights=gaussians.weights * jnp.exp(2 * move[:, 0, 0]),
        tail_share=tail_share,
    )
