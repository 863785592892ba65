"""Compiled pieces of a run, and the evaluations that the host makes between their stages."""

import contextlib
import functools
import gc
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxrs.compiler import jaxprs, platform
from jaxrs.compiler.cache import CodeCache
from jaxrs.compiler.jaxprs import shape_of
from jaxrs.compiler.kernels import Effort
from jaxrs.compiler.marks import deferring
from jaxrs.compiler.stages import Stages
from jaxrs.core.placement import on_one_mesh, uploaded
from jaxrs.core.pytree import is_traced
from jaxrs.core.target import Density, Target, Topic

MAX_STARTS = 1024
_WORTH_A_TRIP = 2**23  # less work, some milliseconds of a CPU's, is not sent to an accelerator
_ARRAYS = (jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct)

# Kept apart, so that a run of new densities cannot push out the code that they all share.
shared_code, density_code = CodeCache(60_000), CodeCache(40_000)
_on_host: weakref.WeakKeyDictionary[Density, Density] = weakref.WeakKeyDictionary()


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
        stepwise: it takes many small steps, so with `apart` it runs on the host's CPU, and asks
            an accelerator only for evaluations that are worth the trip.
    """

    def __init__(
        self,
        function: Callable,
        hot: bool = False,
        whole: bool = False,
        donate: bool = False,
        stepwise: bool = False,
    ) -> None:
        self._function, self._hot, self._whole, self._donate = function, hot, whole, donate
        self._stepwise = stepwise

    def __call__(self, *args: Any, apart: bool = False) -> Any:
        target: Any = None
        if apart and not is_traced(args):
            args, target = _set_apart(args)
        answer = functools.partial(_answer, target, platform.device())
        remote = platform.current().remote
        with self._where(target):
            code, arrays, _ = self._find(args)
            if not isinstance(code.run, Stages):
                return code.run(*arrays)
            outputs = code.run(answer, *jax.tree.leaves(uploaded(arrays) if remote else arrays))
            # A stage hands constants through as NumPy arrays, which must not reach the user.
            outputs = [
                x if isinstance(x, jax.Array) else jax.device_put(np.array(x)) for x in outputs
            ]
        results = jax.tree.unflatten(jax.tree.structure(code.results), outputs)
        return results if target is None else _put_back(results, target)

    def prepare(self, *args: Any, apart: bool = False) -> Any:
        """Begin to compile for arguments like these. Returns the result's shapes, if it is new."""
        args, target = _set_apart(args) if apart else (args, None)
        with self._where(target):
            code, _, new = self._find(args)
            code.run.prepare()
        if not new:
            return None
        return code.results if target is None else _put_back(code.results, target)

    def shapes(self, *args: Any, apart: bool = False) -> Any:
        """Those of the result. Nothing is compiled."""
        args, target = _set_apart(args) if apart and not is_traced(args) else (args, None)
        with self._where(target):
            results = self._find(args)[0].results
        return results if target is None else _put_back(results, target)

    def _where(self, set_apart: Target | None) -> Any:
        on_host = self._stepwise and set_apart is not None
        return platform.working_on(platform.host() if on_host else platform.device())

    def _find(self, args: tuple) -> tuple[_Code, list[Any], bool]:
        flat = [jax.tree.flatten(arg) for arg in args]
        arrays = [[x for x in leaves if isinstance(x, _ARRAYS)] for leaves, _ in flat]
        forms = tuple(
            (tree, tuple(_typeof(x) if isinstance(x, _ARRAYS) else x for x in leaves))
            for leaves, tree in flat
        )
        traced = is_traced(arrays)
        settings = jnp.result_type(float), jax.sharding.get_abstract_mesh(), platform.current()
        key = self, forms, traced, settings, platform.device()
        if code := shared_code.get(key) or density_code.get(key):
            return code, arrays, False

        def function(*arrays: list[Any]) -> Any:
            return self._function(*map(_rebuild, forms, arrays))

        name = self._function.__name__.lstrip("_")
        nodes = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, Density))
        programs = [node.program for node in nodes if isinstance(node, Density)]
        explicit = any(isinstance(arg, Mesh) for arg in args) or any(p.names_mesh for p in programs)
        placed = on_one_mesh(function, explicit)
        placed.__name__ = name
        run: Any = jax.jit(placed, donate_argnums=(0,) if self._donate else ())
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


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Tracing makes many objects that live on. Sweeping them takes a tenth of a first call."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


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


def _set_apart(args: tuple) -> tuple[tuple, Target]:
    """The arguments without what differs in shape from one problem to the next."""
    found = []

    def stand_in(target: Target) -> Target:
        found.append(target)
        if target.max_evals is None:
            return target.replace(density=None, starts=np.zeros((target.dim, 0), target.dtype))
        padding = (0, 0), (0, MAX_STARTS - target.starts.shape[1])
        starts = np.pad(np.asarray(target.starts), padding, constant_values=np.nan)
        term_count = np.int32(target.num_terms)
        return target.replace(density=None, starts=starts, term_count=term_count)

    return _map_targets(stand_in, args), found[0]


def _put_back(tree: Any, own: Target) -> Any:
    return _map_targets(lambda target: target.replace(density=own.density, starts=own.starts), tree)


_over, _up_to, _with_slopes = Piece(Density.over), Piece(Density.up_to), Piece(Density.with_slopes)


def prepare_density(target: Target) -> None:
    """Begin to compile the evaluations that `Piece(..., apart=True)` will ask for."""
    program = target.code.program
    devices = [platform.host()] * (program.work < _WORTH_A_TRIP) + [platform.device()]
    for device in () if program.on_host else dict.fromkeys(devices):
        with platform.working_on(device):
            points = np.zeros((target.dim, platform.current().slab), target.dtype)
            _up_to.prepare(target.code, Density.at, points, np.int32(0))


def _answer(target: Target, home: Any, topic: Topic, points: Any, *rest: Any) -> Any:
    """Evaluate the density, whose data are on the device `home`, for a stage that may not be."""
    density, slopes = target.code, topic is Density.with_slopes
    evaluate = _with_slopes if slopes else functools.partial(_evaluate, topic)
    if platform.device() == home:
        return evaluate(density, points, *rest)
    if (points.shape[1] if slopes else int(*rest)) * density.program.work < _WORTH_A_TRIP:
        if density not in _on_host:
            _on_host[density] = uploaded(density)
        return evaluate(_on_host[density], points, *rest)
    with platform.working_on(home):
        return np.asarray(evaluate(density, points, *rest))


@jax.jit
def _shifted(points: Any, first: Any) -> Any:
    return jnp.roll(points, -first, 1)


@jax.jit
def _placed(values: Any, more: Any, first: Any) -> Any:
    return jnp.where(jnp.arange(len(values)) < first, values, jnp.roll(more, first))


def _evaluate(topic: Topic, density: Density, points: Any, count: Any) -> Any:
    """Evaluate the first `count` points, in calls that Ctrl-C can come between."""
    (dim, size), program, device = points.shape, density.program, platform.current()
    stride = min(max(device.work_per_turn // (2 * max(program.work, 1)), 1), device.slab)
    stride = 2 ** (stride.bit_length() - 1)
    if size == device.slab and not program.on_host:  # a block never leaves the device
        found = _up_to(density, topic, points, count if stride == size else np.int32(0))
        for first in () if stride == size else range(0, int(count), stride):
            part = np.int32(first), np.int32(min(stride, int(count) - first))
            rest = _up_to(density, topic, _shifted(points, part[0]), part[1])
            found = jax.block_until_ready(_placed(found, rest, part[0]))
        return found
    values, first, count = np.full(size, -np.inf, points.dtype), 0, int(count)
    points, slab = np.asarray(points), np.zeros((dim, device.slab), points.dtype)
    while first < count:
        if program.on_host:  # few shapes, and no point that is not wanted
            last = first + min(density.chunk, 2 ** ((count - first).bit_length() - 1))
            values[first:last] = _over(density, topic, points[:, first:last])
        else:
            last = min(first + stride, count)
            slab[:, : last - first] = points[:, first:last]
            found = _up_to(density, topic, slab, np.int32(last - first))
            values[first:last] = np.asarray(found)[: last - first]
        first = last
    return values
