"""Scans on a mesh of devices.

Every series and every coordinate is a scan of its own, so a device can run any block of them with
no word from the others. It needs only the whole of their time axis.

The two kinds of mesh differ in when the split is known. On an explicit mesh it is in the arrays'
types, and `on_blocks` maps a function over the blocks. On an automatic mesh the compiler chooses
it. The compiler divides plain operations itself, and `partitioned` tells it how to divide a kernel
or a loop.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.custom_partitioning import custom_partitioning
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import AbstractMesh, ManualAxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

TIME_AXIS = -2

Shape = tuple[int, ...]
# For each axis of an array, the names of the mesh's axes that it is split over.
Split = list[tuple[str, ...]]


def on_blocks(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call `function`, on an explicit mesh once for each device's block of whole series.

    The arguments' arrays have one rank, and broadcast to `(..., T, d)`. Each result has that shape,
    or one row in place of `T`, and comes back split as the arguments are.
    """
    arrays = jax.tree.leaves(arguments)
    if (mesh := explicit_mesh(arrays)) is None:
        return function(*arguments)
    shape, given = _common_split(mesh, [jax.typeof(array) for array in arrays])
    if not any(given):
        return function(*arguments)
    blocks = _whole_series(mesh, shape, given)

    def placed(tree: PyTree, split: Split) -> PyTree:
        return jax.tree.map(lambda x: jax.reshard(x, _sharding(mesh, split, x.shape)), tree)

    with jax.sharding.use_abstract_mesh(mesh):
        mapped = jax.shard_map(
            lambda *block: function(*varying_alike(block)),
            in_specs=jax.tree.map(lambda x: _sharding(mesh, blocks, x.shape).spec, arguments),
            out_specs=_sharding(mesh, blocks, shape).spec,
            # With no names, it takes all the axes that no enclosing `vmap` has taken.
            axis_names=set() if mesh.are_all_axes_explicit else set(mesh.explicit_axes),
        )
        return placed(mapped(*placed(arguments, blocks)), given)


def split_alike(arrays: Sequence[Array]) -> list[Array]:
    """Return arrays of one rank with one split, so that on an explicit mesh they can be added."""
    if (mesh := explicit_mesh(arrays)) is None:
        return list(arrays)
    _, split = _common_split(mesh, [jax.typeof(array) for array in arrays])
    return [jax.reshard(array, _sharding(mesh, split, array.shape)) for array in arrays]


def explicit_mesh(arrays: Sequence[Array]) -> AbstractMesh | None:
    """Return the mesh that is in use or that any of `arrays` is on, if it has explicit axes."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    return mesh if mesh is not None and mesh.explicit_axes else None


def varying_alike(tree: PyTree) -> PyTree:
    """Under `shard_map`, mark every array as varying over all the axes that any of them does."""

    def varying(array: Array) -> frozenset:
        return jax.typeof(array).manual_axis_type.varying

    axes = frozenset().union(*map(varying, jax.tree.leaves(tree)))
    if not axes:
        return tree
    return jax.tree.map(lambda x: jax.lax.pcast(x, tuple(axes - varying(x)), to="varying"), tree)


def stacked(operands: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    """For a rule of `vmap`: return every operand with the mapped axis first, as one more batch."""
    pairs = list(zip(operands, axes, strict=True))
    mapped, at = next((jax.typeof(operand), axis) for operand, axis in pairs if axis is not None)
    size, split = mapped.shape[at], mapped.sharding.spec[at]
    return varying_alike([batching.bdim_at_front(x, axis, size, split) for x, axis in pairs])


def lower(context: Any, function: Callable[..., Sequence[Array]], operands: Sequence) -> Any:
    """Lower a primitive as `function`, which need not keep track of how its arrays are split."""
    types = [x.update(manual_axis_type=ManualAxisType()) for x in context.avals_in]
    mesh = next((x.sharding.mesh for x in types if x.sharding.mesh.explicit_axes), None)

    def run(*arrays: Array) -> list[Array]:
        return list(function(*arrays))

    lowered: Callable = run
    if mesh is not None:
        # `on_blocks` saw no split. There may still be one, along an axis that `vmap` has added.
        splits = [NamedSharding(mesh, x.sharding.spec) for x in context.avals_out]
        lowered = jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=splits)
    return mlir.lower_fun(lowered)(context.replace(avals_in=types), *operands)


def is_on_one_device(context: Any) -> bool:
    """Whether the code being lowered is one device's, which the compiler will not divide."""
    axes = context.module_context.axis_context
    if hasattr(axes, "manual_axes") and hasattr(axes, "mesh"):
        return all(size == 1 or x in axes.manual_axes for x, size in axes.mesh.shape.items())
    return getattr(axes, "num_devices", 1) == 1


def can_partition(context: Any) -> bool:
    """Whether the code being lowered can use `partitioned`, which calls back into Python."""
    module = context.module_context
    known = (getattr(module.axis_context, x, None) for x in ("device_assignment", "abstract_mesh"))
    return all(x is not None for x in known) and not module.lowering_parameters.for_export


def lower_with_devices(primitive: Primitive) -> None:
    """Have JAX say which devices `primitive` is lowered for, as `partitioned` needs."""
    # There is no public way. In a JAX without this one, `can_partition` is false.
    with contextlib.suppress(ImportError):
        from jax._src.dispatch import prim_requires_devices_during_lowering

        prim_requires_devices_during_lowering.add(primitive)


def partitioned(function: Callable[..., Sequence[Array]]) -> Callable[..., Sequence[Array]]:
    """Have the compiler run `function` on blocks of whole series. Arrays are as in `on_blocks`."""

    def rule(_: Mesh, operands: Sequence, results: Sequence) -> str:
        # In the notation of einsum. An axis of size 1 is broadcast, and so has a name of its own.
        names = [
            " ".join(f"one{k}_{i}" if size == 1 else f"axis{i}" for i, size in enumerate(x.shape))
            for k, x in enumerate([*operands, *results])
        ]
        return f"{', '.join(names[: len(operands)])} -> {', '.join(names[len(operands) :])}"

    def partition(mesh: Mesh, operands: Sequence, results: Sequence) -> tuple:
        blocks = _whole_series(mesh, *_common_split(mesh, [*results, *operands]))
        shardings = jax.tree.map(lambda x: _sharding(mesh, blocks, x.shape), (results, operands))
        return mesh, on_arrays, *shardings

    def on_arrays(*arrays: Array) -> tuple[Array, ...]:
        return tuple(function(*arrays))

    call = custom_partitioning(on_arrays)
    call.def_partition(partition, sharding_rule=rule)
    return call


def _common_split(mesh: Mesh | AbstractMesh, types: Sequence) -> tuple[Shape, Split]:
    """Return the shape that `types` broadcast to, and its split. Larger arrays have first say."""
    shape = jnp.broadcast_shapes(*(x.shape for x in types))
    split: Split = [() for _ in shape]
    for array in sorted(types, key=lambda x: sum(size == 1 for size in x.shape)):
        for axis, entry in enumerate(getattr(array.sharding, "spec", ())):
            names = (entry,) if isinstance(entry, str) else tuple(entry or ())
            is_free = not split[axis] and not set(names) & set().union(*split)
            if is_free and _divides(mesh, names, shape[axis]):
                split[axis] = names
    return shape, split


def _whole_series(mesh: Mesh | AbstractMesh, shape: Shape, split: Split) -> Split:
    """Return `split` with time whole. Its devices share the series or coordinates, if they can."""
    blocks, time = list(split), len(shape) + TIME_AXIS
    blocks[time] = ()
    for name in split[time]:
        for axis, size in enumerate(shape):
            if axis != time and _divides(mesh, (*blocks[axis], name), size):
                blocks[axis] += (name,)
                break
    return blocks


def _divides(mesh: Mesh | AbstractMesh, names: tuple[str, ...], size: int) -> bool:
    return size % math.prod(mesh.shape[name] for name in names) == 0


def _sharding(mesh: Mesh | AbstractMesh, split: Split, shape: Shape) -> NamedSharding:
    """Return `split` for an array of `shape`, whose axes of size 1 are on every device."""
    names = (None if size == 1 else x or None for x, size in zip(split, shape, strict=True))
    return NamedSharding(mesh, PartitionSpec(*names))
