"""A traced log density with its data, and the quantities that can be asked of it at a point."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.compiler import batching, jaxprs, platform
from jaxrs.core.pytree import Pytree, static
from jaxrs.runtime.program import Program

GRADIENT_MEMORY = 16  # times that of a value
# On a CPU, narrow batches waste less on padding. They are used for gradients, and for a density
# that touches more numbers than this.
_EXPENSIVE, _NARROW_BATCH = 4096, 32
_LOOP_NUMBERS = 2**15  # in an array; with this many, a wider batch gains nothing on a CPU
# In coordinates. With one CPU core, JAX 0.10 deadlocks on a callback whose operand has over 100 kB.
_CALLBACK_BATCH = 2**13


class Density(Pytree):
    """A program and its data."""

    program: Program = static()
    constants: list[Any]  # arrays that it closes over
    arguments: list[Any]  # leaves of the user's `args`

    @property
    def args(self) -> tuple[Any, ...]:
        """The user's `args`, as they were given."""
        return jax.tree.unflatten(self.program.args_structure, self.arguments)

    def inputs(self, point: Array) -> list[Any]:
        """Those of the program, for a point of shape `(dim,)`."""
        return [point.reshape(self._point.shape), *self.constants, *self.arguments]

    def at(self, point: Array) -> Array:
        """The log density, just as the user wrote it, at one point of shape `(dim,)`."""
        return jaxprs.run(self.program.jaxpr, *self.inputs(point))[0]

    def gradient(self, point: Array) -> Array:
        """The log density followed by its gradient, `(1 + dim,)`; NaN if JAX can give none."""
        return _value_and_gradient(self.at, point)

    def term_gradient(self, point: Array) -> Array:
        """`gradient` for one term of a sum, whose number is appended to the point."""

        def term(x: Array) -> Array:
            logs = self.program.terms.logs(*self.inputs(x))
            return logs[point[-1].astype(jnp.int32)].astype(x.dtype)

        return _value_and_gradient(term, point[:-1])

    @property
    def num_terms(self) -> int:
        """In the sum that it is written as, if they can be evaluated one by one."""
        return 1 if self.program.on_host else self.program.terms.count

    @property
    def chunk(self) -> int:
        """How many points fit in memory at once: a power of two."""
        fitting = platform.current().chunk_numbers // max(self.program.footprint, 1)
        if self.program.on_host:
            fitting = min(fitting, _CALLBACK_BATCH // self._point.size)
        elif self.program.jaxpr.effects:
            return 1  # `vmap` would unroll a debug callback, and padding would show in its output
        return 2 ** max(fitting.bit_length() - 1, 0)

    def batch_width(self, quantity: "Quantity") -> int:
        """How many points to evaluate at a time, if their number is not known when tracing."""
        device, plain = platform.current(), quantity is Density.at
        wide = device.remote or (plain and self.program.work <= _EXPENSIVE)
        fitting = self.chunk if plain else max(self.chunk // GRADIENT_MEMORY, 1)
        if not wide and self.program.has_while_loop:  # in which a batch waits for its slowest point
            fitting = min(fitting, 2 ** (_LOOP_NUMBERS // self.program.footprint // 2).bit_length())
        return min(device.batch_width if wide else _NARROW_BATCH, fitting)

    def over(self, quantity: "Quantity", points: Array) -> Array:
        """The quantity at each column of `points`, on the last axis of the result."""
        jaxpr, count = self.program.jaxpr, points.shape[1]
        if quantity is Density.at and batching.pays(jaxpr, count):
            x = points.reshape(*self._point.shape, count)
            return batching.run_batched(jaxpr, count, x, *self.constants, *self.arguments)[0]
        return jax.vmap(lambda point: quantity(self, point), 1, -1)(points)

    @property
    def _point(self) -> Any:
        return self.program.jaxpr.invars[0].aval


Quantity = Callable[[Density, Array], Array]  # a number or a vector, such as `Density.at`


def _value_and_gradient(function: Callable[[Array], Array], x: Array) -> Array:
    # A derivative rule of the user's own may raise anything, and the gradient is only a help.
    with contextlib.suppress(Exception):
        return jnp.hstack(jax.value_and_grad(function)(x))
    with contextlib.suppress(Exception):
        return jnp.hstack(jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)[::-1])
    return jnp.full(1 + len(x), jnp.nan, x.dtype)
