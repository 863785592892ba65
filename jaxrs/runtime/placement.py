"""Bring arrays to the device that the work is on.

What is brought is left uncommitted, so that it can go on to the host or to a mesh.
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
def beside(tree: Any, mesh: Mesh | None = None, on_host: bool = False) -> Iterator[None]:
    """Work where JAX would: on the mesh, or where any array is committed, or by default."""
    held = (x.sharding for x in jax.tree.leaves(tree) if _is_placed(x) and x.committed)
    devices = mesh.local_devices if mesh else next((s.addressable_devices for s in held), None)
    home = min(devices, key=lambda device: device.id) if devices else platform.device()
    with platform.working_on(home), platform.working_on(platform.host() if on_host else home):
        yield


def no_ambient_mesh() -> Any:
    """A context without the mesh of `jax.set_mesh`: only `mesh=` shards a run."""
    if not jax.sharding.get_abstract_mesh().empty:
        with contextlib.suppress(ValueError):  # under a transformation, it cannot be changed
            return jax.set_mesh(None)
    return contextlib.nullcontext()


def gathered(tree: Tree, mesh: Mesh | None = None) -> Tree:
    """Take to the host whatever is committed to other devices than this one, or than the mesh.

    Where a traced array lies cannot be seen, so it is copied across the mesh.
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
    """Put each array on this device, once, so that no later call has to."""
    here = {platform.device()}

    def upload(leaf: Any) -> Any:
        if _is_placed(leaf) and leaf.sharding.device_set != here:
            return jax.device_put(_fetched(leaf))
        return jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf

    return jax.tree.map(upload, tree)


def on_one_mesh(function: Callable[..., Tree], explicit: bool) -> Callable[..., Tree]:
    """The function, with all its arrays on the mesh that is in any one's type, so that they mix.

    `vmap` hides an axis that is sharded, and JAX cannot infer explicit shardings for the library's
    gathers along it. So if no sharding shows, and the function has no need of `explicit` axes,
    partitioning is left to the compiler.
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
    """With each traced array whose type is sharded copied whole to every device."""

    def copy(leaf: Any) -> Any:
        if not (isinstance(leaf, jax.core.Tracer) and any(jax.typeof(leaf).sharding.spec)):
            return leaf
        return jax.sharding.reshard(leaf, PartitionSpec())

    return jax.tree.map(copy, tree)


def laid_out_as(model: Tree, tree: Tree) -> Tree:
    """Shard each leaf as the model's type says."""

    def lay_out(model: Any, leaf: Any) -> Any:
        layout = jax.typeof(model).sharding
        return jax.sharding.reshard(leaf, layout) if any(layout.spec) else leaf

    return jax.tree.map(lay_out, model, tree)


def _is_placed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)


def _fetched(array: Any) -> Any:
    if not (array.is_fully_addressable or array.is_fully_replicated):
        array = jax.device_put(array, NamedSharding(array.sharding.mesh, PartitionSpec()))
    return jax.device_get(array)


def spread(mesh: Mesh, tree: Any, sharded: bool = True) -> Any:
    """Arrays that every host has whole, on the mesh: sharded on their first axis, or copied."""
    layout = NamedSharding(mesh, PartitionSpec(mesh.axis_names) if sharded else PartitionSpec())

    def put(leaf: Any) -> jax.Array:
        array = np.asarray(leaf)
        return jax.make_array_from_callback(array.shape, layout, array.__getitem__)

    return jax.tree.map(put, tree)
