"""A probability distribution, made from the unnormalised log density of one number."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxrs.api import arguments
from jaxrs.core.pytree import is_traced, without_gradient
from jaxrs.core.status import SamplingError, Status, for_precision
from jaxrs.core.travel import copied
from jaxrs.derivatives import counts, integrals
from jaxrs.derivatives.law import Law
from jaxrs.derivatives.rule import attach
from jaxrs.domains.base import as_real, as_size
from jaxrs.domains.integer import Integer
from jaxrs.domains.real import Real
from jaxrs.domains.space import Space
from jaxrs.quadrature.table import Table
from jaxrs.runtime.closure import Closure
from jaxrs.runtime.settings import usual_settings

_ONE_NUMBER = "A Distribution describes one real or integer number. For more, use jaxrs.sample."
_BATCH = (
    " For one distribution for each entry of an array in `args`, make a batch: "
    "jax.vmap(lambda a: jaxrs.Distribution(logdensity_fn, args=(a,)))(array)."
)
_MESSAGES = {
    Status.MAX_EVALS: (
        "The density has more peaks, jumps or noise than the quadrature has room for. Narrow the "
        "bounds, or draw from it with jaxrs.sample."
    ),
    Status.LOW_PRECISION: (
        f"{Status.LOW_PRECISION.message} If it has a pole inside the bounds, list that in `starts`."
    ),
}


@jax.tree_util.register_pytree_node_class
class Distribution:
    """The distribution of one real or integer number, from its unnormalised log density.

    Adaptive quadrature finds the normaliser, so it takes no key and is smooth in `args`. The
    methods broadcast, and work under `jit`, `vmap` and `grad`. If they cannot compute a result
    accurately, as with an improper density, they raise `SamplingError`. Under a transformation
    they return NaN instead, or the least integer if the result is an integer.

    It is a pytree, so `vmap` can return a batch of distributions. The batch's axes broadcast with
    the last axes of `x`.

    Args:
        logdensity_fn: `logdensity_fn(x, *args)`, up to a constant. NaN counts as zero density.
        lower: the least value. The density may have a pole there.
        upper: the greatest value. The density may have a pole there too.
        args: further arguments of `logdensity_fn`, which are arrays or pytrees of them.
        starts: places that the quadrature must not miss: narrow peaks, or poles between the bounds.
        domain: in place of the bounds, a `Real` or an `Integer` from `jaxrs.domains`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxrs
        >>> law = jaxrs.Distribution(lambda x, a: (a - 1) * jnp.log(x) - x, lower=0, args=(3.0,))
        >>> print(f"{law.log_prob(2.0):.4f}")
        -1.3069
    """

    @usual_settings()
    def __init__(
        self,
        logdensity_fn: Callable[..., Any],
        *,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        args: Any = (),
        starts: Any = None,
        domain: Real | Integer | None = None,
    ) -> None:
        if not isinstance(domain, Real | Integer | None):
            raise TypeError(f"domain must be a Real or an Integer, not {domain!r}. {_ONE_NUMBER}")
        ends: Any = (lower, upper) if domain is None else (domain.lower, domain.upper)
        if any(map(np.ndim, ends)) or (domain is not None and domain.shape):
            raise ValueError(f"The bounds must be scalars. {_ONE_NUMBER} For a batch, use vmap.")
        try:
            target = arguments.as_target(
                logdensity_fn, lower, upper, None, args, starts, arguments.as_method(None), domain
            )
        except (IndexError, TypeError, ValueError) as error:
            if "`dim`" in " ".join([str(error), *getattr(error, "__notes__", ())]):
                advice = f"logdensity_fn must take a scalar and return one. {_ONE_NUMBER}"
                if any(map(np.ndim, jax.tree.leaves(args))):
                    advice += _BATCH
                raise ValueError(advice) from error
            raise
        # Record which bounds are finite now, because they become tracers when the distribution is
        # passed through a transformation.
        self._closed = tuple(
            is_traced(end) or (end is not None and math.isfinite(end)) for end in ends
        )
        self._law = Law(space=Space.of(target), starts=target.starts[0])
        self._table: Table | None = None if self._is_summed else self._law.tabulate()

    @property
    def _is_summed(self) -> bool:
        """Whether `log_prob` tries a direct sum, so that a table is built only on demand."""
        return self._law.line.is_integer and is_traced(self._law)

    def log_prob(self, x: ArrayLike) -> Array:
        """The normalised log density, or an integer's log probability; -inf outside the support."""
        if self._is_summed:
            return self._each(counts.log_prob, self._as_values(x), tabulated=False)
        return self._each(Law.log_prob, self._as_values(x))

    def cdf(self, x: ArrayLike) -> Array:
        """The probability of a value that is at most `x`."""
        return self._each(Law.tails, self._as_values(x))[0]

    def sf(self, x: ArrayLike) -> Array:
        """The probability of a value above `x`. Unlike `1 - cdf(x)`, it is accurate in the tail."""
        return jnp.exp(self.log_sf(x))

    def log_cdf(self, x: ArrayLike) -> Array:
        """The log of `cdf`, accurate however far out `x` lies."""
        return self._each(lambda *given: integrals.log_tail(*given, False), self._as_values(x))

    def log_sf(self, x: ArrayLike) -> Array:
        """The log of `sf`, accurate however far out `x` lies."""
        return self._each(lambda *given: integrals.log_tail(*given, True), self._as_values(x))

    @property
    def mean(self) -> Array:
        """The mean, as computed by `expect`. It is infinite or NaN if the tails are too heavy."""
        return self.expect(lambda x: x)

    @property
    def variance(self) -> Array:
        """The variance. It is infinite if the tails are too heavy, and NaN if there is no mean."""

        def variance(law: Law, table: Table) -> Array:
            # The mean minimises the expected squared deviation, so treating it as a constant does
            # not change the first derivative.
            mean = without_gradient(_expected(law, table, lambda x: x))
            return _expected(law, table, lambda x: (x - mean) ** 2)

        return self._overall(variance)

    def expect(self, fn: Callable[[Array], Any]) -> Any:
        """The mean of `fn(x)`, by quadrature. `fn` maps one value to an array or a pytree of them.

        `fn` need not be smooth. A mean that diverges is infinite. It is NaN if it diverges in both
        directions, or if the quadrature does not converge. A batch's axes come first in the result.
        """
        if not callable(fn):
            raise TypeError(f"fn must be a function of one value, not {type(fn).__name__}.")
        return self._overall(lambda law, table: _expected(law, table, fn))

    def icdf(self, q: ArrayLike) -> Array:
        """The quantile function: the least value whose `cdf` is at least `q`.

        For `q` outside [0, 1] the result is NaN, or the least integer on an integer domain.
        """
        return self._each(Law.icdf, as_real("q", q))

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws, made by inverting the CDF, with shape `shape` and then the batch's.

        Under `grad`, each real draw moves so as to keep its quantile.
        """
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        shape = *(as_size("Each size in shape", size, 0) for size in sizes), *self._law.batch_shape
        draws = self._each(Law.draws, jax.random.bits(arguments.as_key(key), shape, jnp.uint32))
        return attach(draws, _refuse, self._law) if self._law.line.is_integer else draws

    def _as_values(self, x: Any) -> Any:
        whole = self._law.line.is_integer and jnp.issubdtype(jnp.asarray(x).dtype, jnp.integer)
        return arguments.as_argument(x) if whole else as_real("x", x)

    def _checked_table(self) -> Table:
        """Return the table, building it if needed. Unless it is traced, raise on any failure."""
        table = self._table or _batched(Law.tabulate, self._law)
        if not is_traced((self._law, table)):
            self._table = table
            _check(self._law, table)
        return table

    @usual_settings()
    def _overall(self, function: Callable[[Law, Table], Any]) -> Any:
        """Call `function(law, table)` for each distribution in the batch."""
        return _batched(function, self._law, self._checked_table())

    @usual_settings()
    def _each(self, method: Callable[[Law, Any, Any], Any], x: Any, tabulated: bool = True) -> Any:
        """Call `method(law, table, x)` for each distribution, broadcasting `x` with the batch.

        If not `tabulated`, the method gets None for the table.
        """
        law, batch = self._law, self._law.batch_shape
        table = self._checked_table() if tabulated else None

        def stretched(leaf: Array) -> Array:
            return jnp.broadcast_to(leaf, x.shape[-len(batch) :] + leaf.shape[len(batch) :])

        if batch:
            x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, batch))
            if x.shape[-len(batch) :] != batch:  # a batch axis of size 1 must be broadcast too
                law, table = jax.tree.map(stretched, (law, table))
        # The batch axes come first in the law and its table, but last in `x` and the result.
        for axis in reversed(range(-len(batch), 0)):
            method = jax.vmap(method, (0, 0, axis), axis)
        return method(law, table, x)

    def __copy__(self) -> Self:
        return jax.tree.map(lambda leaf: leaf, self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copied(self, memo)

    def __getstate__(self) -> None:
        raise TypeError(
            "A Distribution holds traced code, so it cannot be pickled. Pickle its function and "
            "`args`, and make it again."
        )

    def tree_flatten(self) -> tuple[tuple[Law], tuple[bool, ...]]:
        # The table is left out, because it would be stale if the leaves were changed.
        return (self._law,), self._closed

    @classmethod
    def tree_unflatten(cls, closed: tuple[bool, ...], children: tuple[Law]) -> Self:
        self = object.__new__(cls)
        self._law, self._closed, self._table = children[0], closed, None
        return self


def _expected(law: Law, table: Table, fn: Callable[[Array], Any]) -> Any:
    """Compute the mean of `fn` under one distribution, in the structure of `fn`'s result."""
    like = law.space.chart.like
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape), jax.eval_shape(fn, like))
    flat, unflatten = ravel_pytree(zeros)
    args = law.space, Closure.of(fn, like), np.int32(0)
    weighted = arguments.as_density(integrals.log_weighted, like, args, arguments.as_method(None))
    return unflatten(integrals.means(law, table, weighted, len(flat)))


def _refuse(*_: Any) -> None:
    raise TypeError(
        "Integer draws have no derivative. Differentiate log_prob or cdf, or treat the draws as "
        "constants with jax.lax.stop_gradient(distribution).sample(key)."
    )


def _batched(function: Callable[..., Any], law: Law, *more: Any) -> Any:
    """Call `function(law, *more)` for each distribution, with the batch axes first throughout."""
    for _ in law.batch_shape:
        function = jax.vmap(function)
    return function(law, *more)


def _check(law: Law, table: Table) -> None:
    """Raise `SamplingError` for the first distribution in the batch whose quadrature failed."""
    failures = np.argwhere(np.asarray(table.status))
    if not len(failures):
        return
    index = tuple(failures[0])
    law, table = jax.tree.map(lambda leaf: np.asarray(leaf)[index], (law, table))
    status = Status(int(table.status))
    parts = [f"{status.name}: {_MESSAGES.get(status, status.message)}"]
    data = jax.tree.leaves(law.space.density)
    if any(jnp.issubdtype(x.dtype, jnp.floating) and np.isnan(x).any() for x in data):
        parts.insert(0, "`args`, or an array that the density closes over, holds NaN.")
    if status not in (Status.NO_MASS, Status.BAD_DOMAIN):
        parts.append(f"This was seen at x = {law.line.value(jnp.asarray(table.point)):.7g}.")
    if index:
        parts.append(f"It is at index {', '.join(map(str, index))} of the batch.")
    raise SamplingError(for_precision(" ".join(parts), table.log_total.dtype))
