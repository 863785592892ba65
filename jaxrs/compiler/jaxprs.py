"""Inspect and slice jaxprs: their structure, their size and the work that they do."""

import functools
import hashlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

# Under JAX's upgrade flags, such as `jax_custom_jvp3`, this primitive replaces those for custom
# derivatives and for remat.
_HIGH_LEVEL = "call_hi_primitive"
_CALLS = {_HIGH_LEVEL, *"closed_call custom_jvp_call custom_vjp_call eval_jaxpr jit remat2".split()}
_ASSUMED_ITERATIONS = 8  # the number of iterations assumed for a `while` loop
# Parameters that only differentiation reads, which `structure` ignores. A caller that
# differentiates must also use the structure of the derivative as a key.
_DERIVATIVE_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


def opened(jaxpr: Any) -> tuple[Jaxpr, list[Any]]:
    """Return a jaxpr that takes its constants as leading inputs, and those constants."""
    constants, jaxpr = list(getattr(jaxpr, "consts", ())), getattr(jaxpr, "jaxpr", jaxpr)
    return part(jaxpr, jaxpr.eqns, [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars), constants


def part(jaxpr: Jaxpr, eqns: Sequence[JaxprEqn], inputs: list, outputs: list) -> Jaxpr:
    """Build a jaxpr with no constants from some of the equations of another."""
    return jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=list(eqns))


def run(jaxpr: Jaxpr, *inputs: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, [], *inputs)


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def pruned(jaxpr: Jaxpr, outputs: list) -> Jaxpr:
    """Keep only the equations that `outputs` depend on. Effects such as prints are dropped."""
    live, needed = set(variables(outputs)), []
    for eqn in reversed(jaxpr.eqns):
        if live.intersection(eqn.outvars):
            needed.append(eqn)
            live.update(variables(eqn.invars))
    return part(jaxpr, needed[::-1], jaxpr.invars, outputs)


def dependents(jaxpr: Jaxpr, inputs: list) -> set[Any]:
    """Return `inputs` and all the variables that are computed from them."""
    found = set(inputs)
    for eqn in jaxpr.eqns:
        if not found.isdisjoint(variables(eqn.invars)):
            found.update(eqn.outvars)
    return found


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def is_call(eqn: JaxprEqn) -> bool:
    """Whether an equation is a plain call, which runs one jaxpr once."""
    return eqn.primitive.name in _CALLS


def has_own_derivative(eqn: JaxprEqn) -> bool:
    """Whether an equation may have a custom derivative rule."""
    return eqn.primitive.name.startswith("custom_") or eqn.primitive.name == _HIGH_LEVEL


def called(eqn: JaxprEqn) -> Any:
    """The jaxpr that a call runs."""
    return next(bodies(eqn))


def name_of(jaxpr: Any) -> str:
    """Return the name of the function that a jaxpr was traced from."""
    return jaxpr.debug_info.func_name


def named(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    """Jit a function under the given name, so that `calls` can find it in a jaxpr."""

    def call(*args: Any) -> Any:
        return function(*args)

    call.__name__ = name
    return jax.jit(call)


def calls(jaxpr: Any, name: str) -> bool:
    """Whether a jaxpr calls a jitted function of this name, at any depth."""
    return any(name_of(called(eqn)) == name for eqn in filter(is_call, equations(jaxpr.eqns)))


def bodies(eqn: JaxprEqn) -> Iterator[Any]:
    """The jaxprs that an equation calls."""
    for value in _params(eqn).values():
        yield from filter(is_jaxpr, value if isinstance(value, tuple) else [value])


def _params(eqn: JaxprEqn) -> dict[str, Any]:
    """Return an equation's parameters, with a high-level call expanded to a jaxpr."""
    if eqn.primitive.name != _HIGH_LEVEL:
        return eqn.params
    primitive: Any = eqn.primitive
    expand = functools.partial(primitive.to_lojax, **eqn.params)
    expanded = jax.make_jaxpr(expand)(*(atom.aval for atom in eqn.invars))
    match expanded.eqns:  # unwrap a call that only forwards, to find the function's name
        case [only] if is_call(only) and only.invars == expanded.jaxpr.invars:
            expanded = called(only) if only.outvars == expanded.jaxpr.outvars else expanded
    return {"jaxpr": expanded}


def equations(eqns: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    """Yield these equations and all those that are nested in them."""
    for eqn in eqns:
        yield eqn
        for body in bodies(eqn):
            yield from equations(body.eqns)


def size(jaxpr: Any) -> int:
    """Count a jaxpr's equations, including nested ones."""
    return sum(1 for _ in equations(jaxpr.eqns))


def work(eqns: Sequence[JaxprEqn]) -> int:
    """Estimate the cost of running the equations, as the number of array elements processed."""
    total = 0
    for eqn in eqns:
        name, inner = eqn.primitive.name, [work(body.eqns) for body in bodies(eqn)]
        trips = _ASSUMED_ITERATIONS if name == "while" else eqn.params.get("length", 1)
        touched = eqn.invars if name == "dot_general" else eqn.outvars
        total += trips * sum(inner) if inner else max(map(_numbers, touched), default=0)
    return total


def footprint(eqns: Sequence[JaxprEqn]) -> int:
    """Return the number of elements in the largest array that the equations produce."""
    return max((_numbers(var) for eqn in equations(eqns) for var in eqn.outvars), default=1)


def structure(jaxpr: Any) -> Hashable:
    """Return a hashable key that is equal only for jaxprs that compute the same values."""
    constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    names: dict[Any, int] = {}

    def define(variables: Sequence[Any]) -> tuple:
        for var in variables:
            names.setdefault(var, len(names))
        return tuple(var.aval for var in variables)

    def use(atoms: Sequence[Any]) -> tuple:
        return tuple(
            (atom.aval, frozen(np.asarray(atom.val))) if isinstance(atom, Literal) else names[atom]
            for atom in atoms
        )

    inputs = define([*jaxpr.constvars, *jaxpr.invars])
    steps = tuple(
        (
            eqn.primitive,
            frozen({k: v for k, v in _params(eqn).items() if k not in _DERIVATIVE_RULES}),
            bool(eqn.effects),
            use(eqn.invars),
            define(eqn.outvars),
        )
        for eqn in jaxpr.eqns
    )
    return frozen(tuple(constants)), inputs, steps, use(jaxpr.outvars)


def frozen(value: Any) -> Any:
    """Return a hashable key for any value: by content if that can be read, else by identity."""
    if is_jaxpr(value):
        return structure(value)
    if isinstance(value, dict):
        return frozen(tuple(value.items()))
    if isinstance(value, tuple | list):
        return tuple(map(frozen, value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if isinstance(value, jax.core.Tracer) or not isinstance(value.dtype, np.dtype):
            return Identity(value)
        return value.shape, value.dtype, hashlib.sha256(np.asarray(value).tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return type(value), value


class Identity:
    """A key that compares an object by identity. It keeps the object alive, so ids are unique."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value


def _numbers(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))
