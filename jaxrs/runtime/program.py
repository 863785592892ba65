"""Trace a user's log density into a program and its data.

The density is traced on every call, so the program reflects any change in the Python state that it
reads. Programs of equal structure are the same object, and so share compiled code, even if they
come from different functions.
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
    args_structure: Any  # the tree structure of `args`
    work: int  # about how many array elements one evaluation processes
    footprint: int  # the number of elements in its largest intermediate array
    on_host: bool  # whether a Python callback computes its value
    names_mesh: bool  # whether it can be traced only under the mesh of `jax.set_mesh`
    exact_args: Any  # `args` before conversion to JAX's dtypes if a callback reads them, or None

    @functools.cached_property
    def hides_sums(self) -> bool:
        """Whether it may add up terms inside a loop or a branch, where `terms` cannot find them."""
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
    """Return the user's original array for a traced leaf of `args`, or else `value` itself.

    The original keeps the precision that conversion to JAX's dtypes may have lost.
    """
    return _unrounded.get(lambda value: value)(value)


def as_slow(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function as slow, so that methods evaluate it at as few points as they can."""
    return jaxprs.named(function, "_slow")


def note_calls(made: int, repeats: int) -> None:
    """Report how many points a callback has evaluated, and how many repeats it did not need to."""
    for listener in _listeners:
        listener(made, repeats)


@contextlib.contextmanager
def listening(listener: Callable[[int, int], Any]) -> Iterator[None]:
    """Send the reports of `note_calls` to `listener`.

    The list of listeners is global, because a callback may run in any thread.
    """
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def note_error(error: BaseException) -> None:
    """Record an exception that a callback raised, because JAX would pass on only its text."""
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
    """Return a context with the highest matmul precision, unless the user has set another.

    By default a GPU keeps 10 bits in a float32 matmul, and a TPU keeps 7.
    """
    asked = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(asked or "highest")


def trace(
    logdensity_fn: Callable[..., Any],
    point: Any,
    args: tuple[Any, ...],
    given: tuple[Any, ...],
    differentiated: bool,
) -> tuple[Program, list[Any]]:
    """Trace a log density, and return its program and the arrays that it closes over.

    Args:
        point: a pytree with the shapes and dtypes of x.
        args: the density's other arguments, converted to JAX's dtypes.
        given: the same arguments as the user gave them.
        differentiated: whether the program will be differentiated. If so, programs that differ only
            in their custom derivative rules are kept distinct.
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

    shapes = [point, *map(shape_of, leaves)]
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
        if "positional argument" in str(error):
            error.add_note(
                "jaxrs calls logdensity_fn(x, *args), where x is one point. For a NumPyro model, "
                "use jaxrs.interop.sample_numpyro."
            )
        elif getattr(point, "shape", None) == ():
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
    program = _programs.setdefault(
        (key, differentiated and _custom_gradient_structure(jaxpr)), program
    )
    # Copy NumPy constants, so that the user cannot change them later, and so that they do not keep
    # JAX's cached conversions of the originals alive.
    return program, [np.array(c) if isinstance(c, np.ndarray) else c for c in constants]


def _traced(function: Callable[..., Any], shapes: list[Any]) -> tuple[Any, bool]:
    """Return a function's jaxpr, and whether tracing it needed the ambient mesh.

    It is traced without the mesh if possible. A jaxpr that was traced under a mesh runs only under
    the same one, and so cannot run on a single shard.
    """
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    if has_mesh:
        no_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
        with contextlib.suppress(ValueError), no_mesh:
            return jax.make_jaxpr(function)(*shapes), False
    return jax.make_jaxpr(function)(*shapes), has_mesh


def _computes_on_host(jaxpr: Any) -> bool:
    """Whether a callback returns a value, other than in an error check.

    A check, such as `equinox.error_if`, is recognised as a conditional with a branch that returns
    its operands unchanged.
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
    """Replace the references that a jaxpr closes over by their current values.

    Returns a jaxpr that creates its own references from those values, and its new constants.
    """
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


def _custom_gradient_structure(jaxpr: Jaxpr) -> Any:
    """Return the structure of the gradient's jaxpr if there are custom derivatives; else None."""
    if not any(map(jaxprs.has_own_derivative, jaxprs.equations(jaxpr.eqns))):
        return None
    shapes = [shape_of(var.aval) for var in jaxpr.invars]
    real = [i for i, shape in enumerate(shapes) if jnp.issubdtype(shape.dtype, jnp.floating)]
    for derivative, by in ((jax.grad, real), (jax.jacfwd, 0), (jax.grad, 0)):
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            gradient = derivative(lambda *inputs: jaxprs.run(jaxpr, *inputs)[0], by)
            return jaxprs.structure(jax.make_jaxpr(gradient)(*shapes))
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
