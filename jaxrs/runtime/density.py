"""A traced log density with its data, and the quantities that can be computed at a point."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.compiler import batching, jaxprs, platform
from jaxrs.core.arrays import power_of_two
from jaxrs.core.pytree import Pytree, static
from jaxrs.runtime.program import Program

GRADIENT_MEMORY = 16  # the memory allowed for a gradient, as a multiple of that for a value
# The work, in array elements, above which a density is expensive, and the points in a narrow batch.
# A CPU evaluates gradients and expensive densities in narrow batches, which waste less on padding.
_EXPENSIVE, _NARROW_BATCH = 4096, 32
# For a density with a `while` loop: the elements in one array of a batch beyond which a wider batch
# gains nothing on a CPU.
_LOOP_NUMBERS = 2**15
# The most coordinates (points times dimension) in one call of a callback. With one CPU core, JAX
# 0.10 deadlocks on a callback whose operand is over 100 kB.
_CALLBACK_BATCH = 2**13


class Density(Pytree):
    """A traced log density: its program, and the arrays that the program takes besides x."""

    program: Program = static()
    constants: list[Any]  # arrays that it closes over
    arguments: list[Any]  # leaves of the user's `args`

    @property
    def args(self) -> tuple[Any, ...]:
        """The user's `args`, as they were given."""
        return jax.tree.unflatten(self.program.args_structure, self.arguments)

    def inputs(self, point: Array) -> list[Any]:
        """Return the program's inputs for a point of shape `(dim,)`."""
        return [point.reshape(self._point.shape), *self.constants, *self.arguments]

    def at(self, point: Array) -> Array:
        """The log density, just as the user wrote it, at one point of shape `(dim,)`."""
        return jaxprs.run(self.program.jaxpr, *self.inputs(point))[0]

    def gradient(self, point: Array) -> Array:
        """The log density followed by its gradient, `(1 + dim,)`; NaN if JAX can give none."""
        return _value_and_gradient(self.at, point)

    def term_gradient(self, point: Array) -> Array:
        """Compute `gradient` for one term of a sum. `point` is x followed by the term's index."""

        def term(x: Array) -> Array:
            logs = self.program.terms.logs(*self.inputs(x))
            return logs[point[-1].astype(jnp.int32)].astype(x.dtype)

        return _value_and_gradient(term, point[:-1])

    @property
    def num_terms(self) -> int:
        """The number of terms in the density's sum, or 1 if they cannot be evaluated separately."""
        return 1 if self.program.on_host else self.program.terms.count

    @property
    def chunk(self) -> int:
        """The number of points whose evaluation fits in memory at once. It is a power of two."""
        fitting = platform.current().chunk_numbers // max(self.program.footprint, 1)
        if self.program.on_host:
            fitting = min(fitting, _CALLBACK_BATCH // self._point.size)
        elif self.program.jaxpr.effects:
            return 1  # `vmap` would unroll a debug callback, and padding would show in its output
        return power_of_two(fitting)

    def batch_width(self, quantity: "Quantity") -> int:
        """How many points to evaluate at a time, if their number is not known when tracing."""
        device, plain = platform.current(), quantity is Density.at
        wide = device.remote or (plain and self.program.work <= _EXPENSIVE)
        fitting = self.chunk if plain else max(self.chunk // GRADIENT_MEMORY, 1)
        if not wide and self.program.has_while_loop:  # a batch waits for its slowest point
            fitting = min(fitting, 2 ** (_LOOP_NUMBERS // self.program.footprint // 2).bit_length())
        return min(device.batch_width if wide else _NARROW_BATCH, fitting)

    def over(self, quantity: "Quantity", points: Array) -> Array:
        """Compute a quantity at each column of `points`. The points are the result's last axis."""
        jaxpr, count = self.program.jaxpr, points.shape[1]
        if quantity is Density.at and batching.pays(jaxpr, count):
            x = points.reshape(*self._point.shape, count)
            return batching.run_batched(jaxpr, count, x, *self.constants, *self.arguments)[0]
        return jax.vmap(lambda point: quantity(self, point), 1, -1)(points)

    @property
    def _point(self) -> Any:
        return self.program.jaxpr.invars[0].aval


# A function, such as `Density.at`, that gives a scalar or a vector at one point.
Quantity = Callable[[Density, Array], Array]


def _value_and_gradient(function: Callable[[Array], Array], x: Array) -> Array:
    """Return the value and gradient, `(1 + dim,)`, by reverse mode or else forward mode, or NaN."""
    # A user's custom derivative rule may raise any exception, and the gradient is optional.
    with contextlib.suppress(Exception):
        return jnp.hstack(jax.value_and_grad(function)(x))
    with contextlib.suppress(Exception):
        return jnp.hstack(jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)[::-1])
    return jnp.full(1 + len(x), jnp.nan, x.dtype)
