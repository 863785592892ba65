"""The density to sample and the box it lives in.

Inside the library a set of points has shape `(dim, count)`: vector units want the points on the
trailing axis.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.compiler import batching, jaxprs, marks, platform
from jaxrs.core.arrays import fold_rows
from jaxrs.core.batches import in_batches
from jaxrs.core.program import Program
from jaxrs.core.pytree import Pytree, static

GRADIENT_MEMORY = 16  # times that of a value
# On a CPU, a density that touches more numbers than this is evaluated in narrow batches, which
# waste less on padding.
_EXPENSIVE, _NARROW_BATCH = 4096, 32


class Density(Pytree):
    """A program and its data."""

    program: Program = static()
    constants: list[Any]  # arrays that it closes over
    arguments: list[Any]  # leaves of the user's `args`

    @property
    def args(self) -> tuple[Any, ...]:
        """The user's `args`, as they were given."""
        return jax.tree.unflatten(self.program.args_structure, self.arguments)

    def at(self, point: Array) -> Array:
        """The log density, just as the user wrote it, at one point of shape `(dim,)`."""
        return jaxprs.run(self.program.jaxpr, *self.inputs(point))[0]

    def inputs(self, point: Array) -> list[Any]:
        """Those of the program."""
        x = point.reshape(self.program.jaxpr.invars[0].aval.shape)  # type: ignore[attr-defined]
        return [x, *self.constants, *self.arguments]

    @property
    def num_terms(self) -> int:
        """In the sum that it is written as, if they can be evaluated one by one."""
        return 1 if self.program.on_host else self.program.terms.count

    @property
    def chunk(self) -> int:
        """How many points fit in memory at once: a power of two."""
        if self.program.jaxpr.effects and not self.program.on_host:
            return 1  # `vmap` would unroll a debug callback, and padding would show in its output
        fitting = platform.current().chunk_numbers // max(self.program.footprint, 1)
        return 2 ** max(fitting.bit_length() - 1, 0)

    def over(self, topic: "Topic", points: Array) -> Array:
        program, count = self.program, points.shape[1]
        if topic is Density.at and batching.pays(program.jaxpr, count):
            x = points.reshape(*program.jaxpr.invars[0].aval.shape, count)  # type: ignore[attr-defined]
            inputs = x, *self.constants, *self.arguments
            return batching.run_batched(program.jaxpr, count, *inputs)[0]
        return jax.vmap(lambda point: topic(self, point), in_axes=1)(points)

    def with_slopes(self, points: Array, terms: Array | None = None) -> Array:
        """Each point's value over its gradient, `(1 + dim, count)`; NaN if JAX can give none.

        With `terms`, each point gets the term that is named for it, in place of the whole.
        """

        def at(point: Array, term: Array | None) -> Array:
            if term is None:
                return self.at(point)
            return self.program.terms.logs(*self.inputs(point))[term].astype(point.dtype)

        def reverse(row: tuple) -> Array:
            value, slope = jax.value_and_grad(at)(*row)
            return jnp.concatenate([value[None], slope])

        def forward(row: tuple) -> Array:
            slope, value = jax.jacfwd(lambda *row: (at(*row),) * 2, has_aux=True)(*row)
            return jnp.concatenate([value[None], slope])

        count, width = points.shape[1], max(self.chunk // GRADIENT_MEMORY, 1)
        for both in () if self.program.on_host else (reverse, forward):
            # A rule of the user's own may raise anything, and the gradient is only a help.
            with contextlib.suppress(Exception):
                return in_batches(jax.vmap(both), (points.T, terms), count, width, 0).T
        return jnp.full((1 + len(points), count), jnp.nan, points.dtype)

    def up_to(self, topic: "Topic", points: Array, count: Any) -> Array:
        """The topic at the first `count` points, and -inf at the rest."""
        program, size = self.program, points.shape[1]
        evaluate = functools.partial(self.over, topic)
        if isinstance(count, int) and count == size <= self.chunk:
            return in_batches(evaluate, points, count, count)
        width = min(platform.current().batch_width, self.chunk)
        if program.work > _EXPENSIVE and not platform.current().remote:
            width = min(width, _NARROW_BATCH)
        if not program.on_host:
            return in_batches(evaluate, points, count, width)
        # The host's function must see no padding, so it gets what is left over one point at a time.
        whole = count // width * width
        rest = in_batches(evaluate, jnp.roll(points, -whole, 1), count - whole, 1)
        values = in_batches(evaluate, points, whole, width)
        return jnp.where(jnp.arange(size) < whole, values, jnp.roll(rest, whole))


Topic = Callable[[Density, Array], Array]  # one number about one point, such as `Density.at`


class Target(Pytree):
    """A log density and its box.

    In an eager call, methods are traced with a target that `asks_host`, so that their compiled
    code serves every density.
    """

    density: Density | None
    point_shape: tuple[int, ...] = static()
    lower: Array  # (dim,)
    upper: Array  # (dim,)
    # Beyond this box, +inf is taken for overflow and counts as zero density. It is the whole
    # domain until a search has found where the mass is.
    core_lower: Array
    core_upper: Array
    starts: Array  # (dim, k); if it asks the host, padded with NaN
    # Only `Method.init` sees these.
    max_evals: Any  # that are left
    eval_cost: Any  # about how many numbers one evaluation touches
    integers: Any = None  # (dim,), which coordinates stand for the integer that is their floor
    hidden_sums: Any = None  # it may add up terms inside a loop, where they cannot be read
    term_count: Any = None  # if it asks the host, the density's `num_terms`

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def dtype(self) -> jnp.dtype:
        return self.lower.dtype

    @property
    def asks_host(self) -> bool:
        """Whether the density is set apart, so that the host evaluates it between two stages."""
        return self.density is None

    @property
    def code(self) -> Density:
        """The density itself, for a method that `reads_code`."""
        assert self.density is not None
        return self.density

    @property
    def num_starts(self) -> Any:
        if not self.asks_host:
            return self.starts.shape[1]
        return (~jnp.isnan(self.starts[0])).sum(dtype=jnp.int32)

    @property
    def num_terms(self) -> Any:
        return self.term_count if self.asks_host else self.code.num_terms

    def after(self, num_evals: Any) -> "Target":
        """The same, with so many evaluations of its budget spent."""
        return self.replace(max_evals=self.max_evals - num_evals)

    def raw(self, points: Array, count: Any = None, topic: Topic = Density.at) -> Array:
        """The log density at each point, NaN and +inf included.

        With `count`, only the first so many are evaluated, and the rest get -inf.
        """
        size = points.shape[1]
        count = size if count is None else count
        if self.asks_host:
            like = jax.ShapeDtypeStruct((size,), self.dtype)
            return marks.ask(topic, like, points, jnp.asarray(count, jnp.int32))
        return self.code.up_to(topic, points, count)

    def with_slopes(self, points: Array, terms: Array | None = None) -> tuple[Array, Array]:
        """The log density and its gradient, which together count as one evaluation.

        Both are NaN throughout, and nothing is evaluated, if there is no gradient. `terms` is as
        in `Density.with_slopes`.
        """
        if self.asks_host:
            like = jax.ShapeDtypeStruct((1 + self.dim, points.shape[1]), self.dtype)
            both = marks.ask(Density.with_slopes, like, *jax.tree.leaves((points, terms)))
        else:
            both = self.code.with_slopes(points, terms)
        return both[0], both[1:]

    def clean(self, points: Array, raw: Array) -> Array:
        """Turn NaN and far-off overflow into zero density."""
        outside = (points < self.core_lower[:, None]) | (points > self.core_upper[:, None])
        overflow = (raw == jnp.inf) & fold_rows(jnp.logical_or, outside)
        return jnp.where(jnp.isnan(raw) | overflow, -jnp.inf, raw)

    def log_density(self, points: Array, count: Any = None) -> Array:
        """The log density at each point: never NaN. The caller counts the evaluations."""
        return self.clean(points, self.raw(points, count))

    def interior(self) -> tuple[Array, Array]:
        """The least and greatest coordinates to evaluate: finite, and off any pole at a bound."""
        info = jnp.finfo(self.dtype)
        reach = info.max / 16  # leaves room to add and subtract points

        def inside(bound: Array, inward: float) -> Array:
            bound = jnp.clip(bound, -reach, reach)
            step = jnp.maximum(jnp.abs(bound) * (0.51 * info.eps), 4 * info.tiny)
            return bound + inward * step

        return inside(self.lower, 1.0), inside(self.upper, -1.0)

    def confine(self, points: Array) -> Array:
        """Move each point, NaN included, to the nearest one that is safe to evaluate."""
        least, greatest = self.interior()
        return jnp.fmin(jnp.fmax(points, least[:, None]), greatest[:, None])

    def to_user(self, points: Array) -> Array:
        """Reshape `(dim, count)` to `(count,) + x.shape`."""
        return points.T.reshape(points.shape[1:] + self.point_shape)
