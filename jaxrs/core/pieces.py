"""Compiled pieces of a run, and the evaluations that the host makes between their stages."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.compiler import jaxprs
from jaxrs.compiler.cache import CodeCache
from jaxrs.compiler.jaxprs import shape_of
from jaxrs.compiler.kernels import Effort
from jaxrs.compiler.marks import deferring
from jaxrs.compiler.stages import Stages
from jaxrs.core.pytree import is_traced
from jaxrs.core.target import Density, Target, Topic

MAX_STARTS = 1024
SLAB = 2**13  # a density is compiled for this many points, of which any number may be used
_WORK_PER_CALL = 10**8  # a few tenths of a second, after which Ctrl-C gets through
_ARRAYS = (jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct)

# Kept apart, so that a run of new densities cannot push out the code that they all share.
shared_code, density_code = CodeCache(60_000), CodeCache(40_000)


class _Code(NamedTuple):
    run: Any
    results: Any  # their shapes
    traced_size: int

    @property
    def size(self) -> int:
        return self.run.size if isinstance(self.run, Stages) else self.traced_size


class Piece:
    """A function, compiled much as by `jax.jit`. Leaves that are not arrays are static.

    Under a transformation it is one program. Called on values, it is cut into stages: around the
    density with `apart`, which then compiles once for all densities, and around any callback.

    Args:
        hot: always optimise it, as is done for whatever holds a density.
        whole: never cut it.
        donate: let it overwrite its first argument. This needs `whole`.
    """

    def __init__(
        self, function: Callable, hot: bool = False, whole: bool = False, donate: bool = False
    ) -> None:
        self._function, self._hot, self._whole, self._donate = function, hot, whole, donate

    def __call__(self, *args: Any, apart: bool = False) -> Any:
        density: Any = None
        if apart and not is_traced(args):
            args, density = _set_apart(args)
        code, arrays, _ = self._find(args)
        if not isinstance(code.run, Stages):
            return code.run(*arrays)
        outputs = code.run(functools.partial(_answer, density), *jax.tree.leaves(arrays))
        # A stage hands constants through as NumPy arrays, which must not reach the user.
        outputs = [x if isinstance(x, jax.Array) else jax.device_put(np.array(x)) for x in outputs]
        results = jax.tree.unflatten(jax.tree.structure(code.results), outputs)
        return results if density is None else _with_density(results, density)

    def prepare(self, *args: Any, apart: bool = False) -> Any:
        """Begin to compile for arguments like these. Returns the result's shapes, if it is new."""
        args, density = _set_apart(args) if apart else (args, None)
        code, _, new = self._find(args)
        code.run.prepare()
        if not new:
            return None
        return code.results if density is None else _with_density(code.results, density)

    def _find(self, args: tuple) -> tuple[_Code, list[Any], bool]:
        flat = [jax.tree.flatten(arg) for arg in args]
        arrays = [[x for x in leaves if isinstance(x, _ARRAYS)] for leaves, _ in flat]
        forms = tuple(
            (tree, tuple(_typeof(x) if isinstance(x, _ARRAYS) else x for x in leaves))
            for leaves, tree in flat
        )
        traced = is_traced(arrays)
        key = self, forms, traced, jnp.result_type(float), jax.sharding.get_abstract_mesh()
        if code := shared_code.get(key) or density_code.get(key):
            return code, arrays, False

        def function(*arrays: list[Any]) -> Any:
            return self._function(*map(_rebuild, forms, arrays))

        function.__name__ = name = self._function.__name__.lstrip("_")
        nodes = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, Density))
        programs = [node.program for node in nodes if isinstance(node, Density)]
        run: Any = jax.jit(function, donate_argnums=(0,) if self._donate else ())
        with deferring(not (traced or self._whole or (programs and self._hot))):
            program = run.trace(
                *(arrays if traced or self._whole else jax.tree.map(shape_of, arrays))
            )
        if not (traced or self._whole):
            on_host = any(program.on_host for program in programs)
            effort = Effort.USUAL if programs else Effort(self._hot)
            run = Stages(program.jaxpr, name, effort, share=on_host)
        code = _Code(run, jax.tree.map(shape_of, program.out_info), jaxprs.size(program.jaxpr))
        (density_code if programs or self._whole else shared_code).put(key, code)
        return code, arrays, True


def _typeof(array: Any) -> Any:
    if isinstance(array, jax.core.Tracer):
        return jax.typeof(array)
    return jax.core.ShapedArray(array.shape, array.dtype)


def _rebuild(form: tuple[Any, tuple], arrays: list[Any]) -> Any:
    (tree, leaves), rest = form, iter(arrays)
    return tree.unflatten(next(rest) if isinstance(x, jax.core.ShapedArray) else x for x in leaves)


def _map_targets(change: Callable[[Target], Target], tree: Any) -> Any:
    def is_target(node: Any) -> bool:
        return isinstance(node, Target)

    return jax.tree.map(lambda x: change(x) if is_target(x) else x, tree, is_leaf=is_target)


def _set_apart(args: tuple) -> tuple[tuple, Density]:
    """The arguments without what differs in shape from one problem to the next."""
    found = []

    def stand_in(target: Target) -> Target:
        found.append(target.code)
        if target.max_evals is None:
            return target.replace(density=None)
        padding = (0, 0), (0, MAX_STARTS - target.starts.shape[1])
        starts = np.pad(np.asarray(target.starts), padding, constant_values=np.nan)
        term_count = np.int32(target.num_terms)
        return target.replace(density=None, starts=starts, term_count=term_count)

    return _map_targets(stand_in, args), found[0]


def _with_density(tree: Any, density: Density) -> Any:
    return _map_targets(lambda target: target.replace(density=density), tree)


_over, _up_to, _with_slopes = Piece(Density.over), Piece(Density.up_to), Piece(Density.with_slopes)


def prepare_density(target: Target) -> None:
    """Begin to compile the evaluations that `Piece(..., apart=True)` will ask for."""
    if not target.code.program.on_host:
        points = np.zeros((target.dim, SLAB), target.dtype)
        _up_to.prepare(target.code, Density.at, points, np.int32(0))


def _answer(density: Density, topic: Topic, *inputs: Any) -> Any:
    if topic is Density.with_slopes:
        return _with_slopes(density, *inputs)
    return _evaluate(density, topic, *inputs)


def _evaluate(density: Density, topic: Topic, points: Any, count: Any) -> Any:
    """Evaluate the first `count` points, in calls that Ctrl-C can come between."""
    (dim, size), count, program = points.shape, int(count), density.program
    stride = min(max(_WORK_PER_CALL // max(program.work, 1), 1), SLAB)
    values, first = np.full(size, -np.inf, points.dtype), 0
    if size == SLAB == stride and not program.on_host:  # a block never leaves the device
        return _up_to(density, topic, points, np.int32(count))
    points, slab = np.asarray(points), np.zeros((dim, SLAB), points.dtype)
    while first < count:
        if program.on_host:  # few shapes, and no point that is not wanted
            last = first + min(density.chunk, 2 ** ((count - first).bit_length() - 1))
            values[first:last] = _over(density, topic, points[:, first:last])
        else:
            last = min(first + 2 ** (stride.bit_length() - 1), count)
            slab[:, : last - first] = points[:, first:last]
            found = _up_to(density, topic, slab, np.int32(last - first))
            values[first:last] = np.asarray(found)[: last - first]
        first = last
    return values
