"""Trace a user's log density into a program and its data.

The density is traced on every call, so it is always what it computes now. Programs of one
structure are one object, and so share compiled code whatever function they came from.
"""

import contextlib
import contextvars
import dataclasses
import functools
import numbers
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from jaxrs.compiler import jaxprs
from jaxrs.compiler.jaxprs import shape_of
from jaxrs.compiler.terms import Terms, may_hide_sums
from jaxrs.core.pytree import is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A traced log density."""

    jaxpr: Jaxpr  # (*leaves of x, *constants, *leaves of args) -> scalar
    args_structure: Any
    work: int  # about how many numbers one evaluation touches
    footprint: int  # and the most that it holds in one array
    on_host: bool  # a Python callback computes its value
    names_mesh: bool  # it can be traced only under the mesh of `jax.set_mesh`
    exact_args: Any  # `args` before JAX rounded them, if the host reads them; else None

    @functools.cached_property
    def hides_sums(self) -> bool:
        """Whether it may add up terms inside a loop, where they cannot be read."""
        return may_hide_sums(self.jaxpr)

    @functools.cached_property
    def is_slow(self) -> bool:
        """Whether it calls a function that was marked `as_slow`."""
        return self.on_host and jaxprs.calls(self.jaxpr, "_slow")

    @functools.cached_property
    def has_while_loop(self) -> bool:
        return any(eqn.primitive.name == "while" for eqn in jaxprs.equations(self.jaxpr.eqns))

    @functools.cached_property
    def terms(self) -> Terms:
        return Terms(self.jaxpr)


_programs: weakref.WeakValueDictionary[Any, Program] = weakref.WeakValueDictionary()
_errors: list[BaseException] = []
_listeners: list[Callable[[int, int], Any]] = []
_unrounded: contextvars.ContextVar[Callable[[Any], Any]] = contextvars.ContextVar("unrounded")


def unrounded(value: Any) -> Any:
    """For a leaf of `args` that is being traced, the array that the user gave, if it is known."""
    return _unrounded.get(lambda value: value)(value)


def as_slow(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, marked so that a method will evaluate it at as few points as it can."""
    return jaxprs.named(function, "_slow")


def note_calls(made: int, repeats: int) -> None:
    """Say at how many points a callback has run its function, and how many it knew already."""
    for listener in _listeners:
        listener(made, repeats)


@contextlib.contextmanager
def listening(listener: Callable[[int, int], Any]) -> Iterator[None]:
    """Pass on what `note_calls` says. It is global, since a callback may run in any thread."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def note_error(error: BaseException) -> None:
    """Keep what a callback raised. JAX would hand on only its text."""
    _errors[:] = [error]


@contextlib.contextmanager
def reraising() -> Iterator[None]:
    """If compiled code fails because a callback raised, raise that same exception."""
    _errors.clear()
    try:
        yield
    except Exception:
        if _errors:
            raise _errors.pop() from None
        raise


def full_precision() -> contextlib.AbstractContextManager:
    """Unless the user has asked otherwise. A GPU would keep 10 bits in a matmul, and a TPU 7."""
    asked = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(asked or "highest")


def trace(
    logdensity_fn: Callable[..., Any],
    point: Any,
    args: tuple[Any, ...],
    given: tuple[Any, ...],
    differentiated: bool,
) -> tuple[Program, list[Any]]:
    """The density's program, and the arrays it closes over. `args` are `given`, rounded.

    `point` is a pytree of the shapes of x.
    """
    leaves, structure = jax.tree.flatten(args)
    read_by_host = []

    def scalar_density(x: Any, *leaves: jax.Array) -> jax.Array:
        originals = dict(zip(map(id, leaves), jax.tree.leaves(given), strict=True))

        def original(leaf: Any) -> Any:
            read_by_host.append(id(leaf) in originals)
            return leaf if is_traced(found := originals.get(id(leaf), leaf)) else found

        token = _unrounded.set(original)
        try:
            return _as_scalar(logdensity_fn(x, *jax.tree.unflatten(structure, leaves)), point)
        finally:
            _unrounded.reset(token)

    shapes = [point, *(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)]
    try:
        with full_precision():
            closed, names_mesh = _traced(scalar_density, shapes)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "logdensity_fn cannot be traced by JAX. Write it with jax.numpy in place of NumPy, "
            "SciPy and math, and with jnp.where in place of `if`; or wrap it in jaxrs.from_numpy. "
            "`args` are traced too: close over any value that must stay a Python number."
        ) from error
    except (IndexError, TypeError) as error:
        if getattr(point, "shape", None) == ():
            error.add_note("x is a scalar here. Pass `dim` or vector bounds if it is a vector.")
        raise

    jaxpr, constants = jaxprs.opened(closed)
    if any(map(is_ref, constants)):
        jaxpr, constants = _with_refs_read(jaxpr, constants)
    first, last = len(constants), len(jaxpr.invars) - len(leaves)
    inputs = [*jaxpr.invars[first:last], *jaxpr.invars[:first], *jaxpr.invars[last:]]
    jaxpr = jaxprs.part(jaxpr, jaxpr.eqns, inputs, jaxpr.outvars)
    exact = jax.tree.map(np.array, given) if any(read_by_host) and not is_traced(given) else None
    key = structure, names_mesh, jaxprs.structure(jaxpr), jaxprs.frozen(jax.tree.leaves(exact))
    program = Program(
        jaxpr=jaxpr,
        args_structure=structure,
        work=jaxprs.work(jaxpr.eqns),
        footprint=jaxprs.footprint(jaxpr.eqns),
        on_host=_computes_on_host(jaxpr),
        names_mesh=names_mesh,
        exact_args=exact,
    )
    differentiated |= is_traced((constants, leaves))
    program = _programs.setdefault((key, differentiated and _custom_slopes(jaxpr)), program)
    # Copies, which the user cannot change and which do not keep JAX's own conversions alive.
    return program, [np.array(c) if isinstance(c, np.ndarray) else c for c in constants]


def _traced(function: Callable[..., Any], shapes: list[Any]) -> tuple[Any, bool]:
    """A function's jaxpr, and whether it needs the ambient mesh.

    A jaxpr that was traced under a mesh runs only under the same one, and so not on a shard.
    """
    if not jax.sharding.get_abstract_mesh().empty:
        no_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
        with contextlib.suppress(ValueError), no_mesh:
            return jax.make_jaxpr(function)(*shapes), False
    return jax.make_jaxpr(function)(*shapes), not jax.sharding.get_abstract_mesh().empty


def _computes_on_host(jaxpr: Any) -> bool:
    """Whether a callback returns a value, other than in an error check.

    A check, such as `equinox.error_if`, is a conditional that usually hands its operands through.
    """
    for eqn in jaxpr.eqns:
        bodies = [jaxprs.opened(body)[0] for body in jaxprs.bodies(eqn)]
        if eqn.primitive.name == "cond" and any(
            set(body.invars).issuperset(jaxprs.variables(body.outvars) or [None]) for body in bodies
        ):
            continue
        if ("callback" in eqn.primitive.name and eqn.outvars) or any(
            map(_computes_on_host, bodies)
        ):
            return True
    return False


def is_ref(value: Any) -> bool:
    return isinstance(getattr(value, "aval", None), jax.ref.AbstractRef)


def _with_refs_read(jaxpr: Jaxpr, constants: list[Any]) -> tuple[Jaxpr, list[Any]]:
    """The program on private copies of its references, whose present values become its data."""
    if any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in jaxpr.effects):
        raise TypeError(
            "logdensity_fn writes to a jax.Ref from outside it. It may read one, but it is "
            "evaluated at many points at once, so it must change nothing. To count evaluations, "
            "read `result.num_evals`."
        )
    refs = list(map(is_ref, constants))

    def on_copies(*inputs: Any) -> list[Any]:
        copies = [jax.new_ref(x) if ref else x for x, ref in zip(inputs, refs, strict=False)]
        return jaxprs.run(jaxpr, *copies, *inputs[len(refs) :])

    values = [x[...] if ref else x for x, ref in zip(constants, refs, strict=True)]
    copied = jax.make_jaxpr(on_copies)(*(shape_of(var.aval) for var in jaxpr.invars))
    jaxpr, more = jaxprs.opened(copied)
    return jaxpr, [*more, *values]


def _custom_slopes(jaxpr: Jaxpr) -> Any:
    """The structure of the gradient, where rules of the user's own may decide it."""
    if not any(map(jaxprs.has_own_derivative, jaxprs.equations(jaxpr.eqns))):
        return None
    shapes = [shape_of(var.aval) for var in jaxpr.invars]
    real = [i for i, shape in enumerate(shapes) if jnp.issubdtype(shape.dtype, jnp.floating)]
    for derivative, by in ((jax.grad, real), (jax.jacfwd, 0), (jax.grad, 0)):
        try:
            slope = derivative(lambda *inputs: jaxprs.run(jaxpr, *inputs)[0], by)
            return jaxprs.structure(jax.make_jaxpr(slope)(*shapes))
        except (TypeError, ValueError, NotImplementedError):
            continue
    return None


def _as_scalar(value: Any, point: Any) -> jax.Array:
    if not isinstance(value, jax.Array | np.ndarray | np.number | numbers.Real):
        raise TypeError(
            f"logdensity_fn must return one number, but returned {type(value).__name__}."
        )
    value = jnp.asarray(value)
    if value.size != 1:
        shape = jax.tree.map(lambda leaf: leaf.shape, point)
        raise ValueError(
            f"logdensity_fn must return a scalar for one point of shape {shape}, but "
            f"returned shape {value.shape}. Sum the terms, or check `dim` and the bounds."
        )
    if value.dtype == bool or jnp.iscomplexobj(value):
        raise TypeError(
            f"logdensity_fn must return a real log density, but returned {value.dtype}. For a "
            "region, write jnp.where(inside, 0.0, -jnp.inf)."
        )
    return value.reshape(()).astype(jnp.result_type(float))
