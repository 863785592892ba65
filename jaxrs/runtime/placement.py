"""Move arrays between the host, the current device and a mesh.

An array that is moved to the current device is left uncommitted, so that JAX can later move it to
the host or to a mesh.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrs.compiler import platform

Tree = TypeVar("Tree")


@contextlib.contextmanager
def on_device_of(tree: Any, mesh: Mesh | None = None, on_host: bool = False) -> Iterator[None]:
    """Make current the device on which JAX would compute with the arrays in `tree`.

    That is the mesh's first local device, or else the device of a committed array, or else the
    default device. With `on_host`, the host's CPU is used in its place.
    """
    held = (x.sharding for x in jax.tree.leaves(tree) if _is_placed(x) and x.committed)
    devices = mesh.local_devices if mesh else next((s.addressable_devices for s in held), None)
    home = min(devices, key=lambda device: device.id) if devices else platform.device()
    with platform.working_on(home), platform.working_on(platform.host() if on_host else home):
        yield


def no_ambient_mesh() -> Any:
    """Return a context that unsets the mesh of `jax.set_mesh`, since only `mesh=` shards a run."""
    if not jax.sharding.get_abstract_mesh().empty:
        with contextlib.suppress(ValueError):  # under a transformation, it cannot be changed
            return jax.set_mesh(None)
    return contextlib.nullcontext()


def gathered(tree: Tree, mesh: Mesh | None = None) -> Tree:
    """Fetch to the host each committed array that is not where the work will run.

    An array stays if it is on the current device alone or, given a mesh, is replicated over it. The
    placement of a traced array cannot be inspected, so with a mesh it is always replicated.
    """
    wanted = set(mesh.devices.flat) if mesh else {platform.device()}

    def gather(leaf: Any) -> Any:
        if mesh and isinstance(leaf, jax.core.Tracer):
            return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec()))
        if not (_is_placed(leaf) and leaf.committed):
            return leaf
        layout = leaf.sharding
        if isinstance(layout, NamedSharding):
            usable = layout.mesh == mesh and layout.is_fully_replicated
        else:
            usable = layout.device_set == wanted
        return leaf if usable else _fetched(leaf)

    return jax.tree.map(gather, tree)


def uploaded(tree: Tree) -> Tree:
    """Put each array on the current device, so that later calls need no transfer."""
    here = {platform.device()}

    def upload(leaf: Any) -> Any:
        if _is_placed(leaf) and leaf.sharding.device_set != here:
            return jax.device_put(_fetched(leaf))
        return jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf

    return jax.tree.map(upload, tree)


def on_one_mesh(function: Callable[..., Tree], explicit: bool) -> Callable[..., Tree]:
    """Wrap a function so that all its arguments are on the same mesh, and so can be combined.

    The mesh is the first one with explicit axes in an argument's type, or else the ambient one. If
    there is none, the function is called as it is.

    `vmap` hides a sharded axis, and JAX cannot infer explicit shardings for the library's gathers
    along that axis. So partitioning is left to the compiler, unless an argument's type shows a
    sharding or the function needs `explicit` axes.
    """

    def placed(*arrays: Any) -> Tree:
        layouts = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(arrays)]
        meshes = *(layout.mesh for layout in layouts), jax.sharding.get_abstract_mesh()
        if (mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None)) is None:
            return function(*arrays)
        with jax.sharding.use_abstract_mesh(mesh):
            arrays = jax.tree.map(
                lambda x: jax.sharding.reshard(x, jax.typeof(x).sharding.spec), arrays
            )
            if explicit or any(any(layout.spec) for layout in layouts):
                return function(*arrays)
            return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*arrays)

    return placed


def copies(tree: Tree) -> Tree:
    """Replicate on every device each traced array whose type is sharded."""

    def copy(leaf: Any) -> Any:
        if not (isinstance(leaf, jax.core.Tracer) and any(jax.typeof(leaf).sharding.spec)):
            return leaf
        return jax.sharding.reshard(leaf, PartitionSpec())

    return jax.tree.map(copy, tree)


def laid_out_as(model: Tree, tree: Tree) -> Tree:
    """Shard each leaf of `tree` like the corresponding leaf of `model`, if that is sharded."""

    def lay_out(model: Any, leaf: Any) -> Any:
        layout = jax.typeof(model).sharding
        return jax.sharding.reshard(leaf, layout) if any(layout.spec) else leaf

    return jax.tree.map(lay_out, model, tree)


def _is_placed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)


def _fetched(array: Any) -> Any:
    """Copy an array to the host, first replicating it if other hosts hold some of its shards."""
    if not (array.is_fully_addressable or array.is_fully_replicated):
        array = jax.device_put(array, NamedSharding(array.sharding.mesh, PartitionSpec()))
    return jax.device_get(array)


def spread(mesh: Mesh, tree: Any, sharded: bool = True) -> Any:
    """Put arrays on a mesh, either sharded along their first axis or replicated.

    Every host must hold the whole of each array.
    """
    layout = NamedSharding(mesh, _spec(mesh, sharded))

    def put(leaf: Any) -> jax.Array:
        array = np.asarray(leaf)
        return jax.make_array_from_callback(array.shape, layout, array.__getitem__)

    return jax.tree.map(put, tree)


def on_each_device(
    mesh: Mesh, function: Callable[..., Any], sharded_inputs: tuple, sharded_outputs: Any
) -> Callable[..., Any]:
    """Wrap a function in a `shard_map`.

    The last two arguments are pytree prefixes of its inputs and outputs. A flag in them says that
    those arrays are sharded along their first axis. The others are the same on every device.
    """
    flags = sharded_inputs, sharded_outputs
    inputs, outputs = jax.tree.map(lambda sharded: _spec(mesh, sharded), flags)
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def _spec(mesh: Mesh, sharded: bool) -> PartitionSpec:
    return PartitionSpec(mesh.axis_names) if sharded else PartitionSpec()
