"""One Pallas kernel that loops over time, and how its arrays are cut into blocks.

All series and coordinates are laid side by side, in lanes, so that vectors are full however narrow
the state. A program takes one tile of lanes, and one block of rows.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from acssm_jax.core.meshes import TIME_AXIS
from acssm_jax.core.native.kernel import Arrays

# From what is carried and one row of each array: what to carry on, and a row of each output.
Body = Callable[[Arrays, Arrays], tuple[Arrays, Arrays]]
Lanes = Float[Array, "time sublane lane"]

# A TPU's register holds 8 sublanes of 128 lanes. On a GPU, 128 lanes are four warps.
LANES, SUBLANES, WARPS = 128, 8, 4
# Two buffers of this many rows, for each of 30 arrays, take 8 MB of a TPU's 16 MB of vector memory.
ROWS = 32


class Block(NamedTuple):
    """How much of each array one program sees."""

    rows: int
    sublanes: int


def block_for(platform: str, length: int, lanes: int) -> Block:
    """Return the block for a platform. A CPU interprets the TPU's."""
    if platform == "cuda":
        # A GPU's programs run in no order, so each must see the whole of time.
        return Block(length, 1)
    return Block(min(length, ROWS), min(-(-lanes // LANES), SUBLANES))


def sweep(
    body: Body, start: Arrays, rows: Arrays, outputs: tuple[str, ...], reverse: bool, platform: str
) -> Arrays:
    """Run `body` over the rows. Return what it carries at the end, as one row, and `outputs`."""
    from jax.experimental import pallas as pl  # Only now, since importing it is slow.

    shape = jnp.broadcast_shapes(*(x.shape for x in (*start.values(), *rows.values())))
    *batch, length, dim = shape
    block = block_for(platform, length, math.prod(batch) * dim)
    blocks = -(-length // block.rows)
    start, rows = jax.tree.map(
        functools.partial(_to_lanes, shape=shape, block=block), (start, rows)
    )

    def position(count: Array, total: Array | int) -> Array:
        return total - 1 - count if reverse else count

    def kernel(start: Arrays, rows: Arrays, end: Any, written: Any) -> None:
        count = pl.program_id(1)
        size = jnp.minimum(block.rows, length - position(count, blocks) * block.rows)

        def step(done: Array, carried: Arrays) -> Arrays:
            index = position(done, size)
            row = {x: ref[index if ref.shape[0] > 1 else 0] for x, ref in rows.items()}
            carried, found = body(carried, row)
            for name, ref in written.items():
                ref[index] = found[name]
            return carried

        # A TPU runs a tile's blocks in order, and `end` stays in its memory from each to the next.
        carried = {x: jnp.where(count == 0, start[x][0], end[x][0]) for x in start}
        for name, value in jax.lax.fori_loop(jnp.int32(0), size, step, carried).items():
            end[name][0] = value

    def spec(array: Any) -> Any:
        zero = jnp.int32
        if array.shape[0] == 1:
            return pl.BlockSpec((1, block.sublanes, LANES), lambda i, _: (zero(0), i, zero(0)))
        return pl.BlockSpec((*block, LANES), lambda i, k: (position(k, blocks), i, zero(0)))

    one_row = next(iter(start.values()))

    def result(length: int) -> jax.ShapeDtypeStruct:
        varying = jax.typeof(one_row).manual_axis_type
        shape = (length, *one_row.shape[1:])
        return jax.ShapeDtypeStruct(shape, one_row.dtype, manual_axis_type=varying)

    results = dict.fromkeys(start, result(1)), dict.fromkeys(outputs, result(length))
    end, written = pl.pallas_call(
        kernel,
        results,
        grid=(one_row.shape[1] // block.sublanes, blocks),
        in_specs=jax.tree.map(spec, (start, rows)),
        out_specs=jax.tree.map(spec, results),
        name=f"acssm_{body.__name__}",
        **_options(platform),
    )(start, rows)
    return {name: _from_lanes(array, shape) for name, array in (end | written).items()}


def _options(platform: str) -> dict[str, Any]:
    if platform == "tpu":
        from jax.experimental.pallas import tpu

        return {
            "compiler_params": tpu.CompilerParams(dimension_semantics=("parallel", "arbitrary"))
        }
    if platform == "cuda":
        from jax.experimental.pallas import triton

        return {"compiler_params": triton.CompilerParams(num_warps=WARPS)}
    return {"interpret": True}


def _to_lanes(array: Array, shape: tuple[int, ...], block: Block) -> Lanes:
    """Put time first, and pad the rest to whole tiles. An array of one row stays one row."""
    length = array.shape[TIME_AXIS]
    array = jnp.broadcast_to(array, (*shape[:TIME_AXIS], length, shape[-1]))
    flat = jnp.moveaxis(array, TIME_AXIS, 0).reshape(length, -1)
    padding = -flat.shape[1] % (block.sublanes * LANES)
    return jnp.pad(flat, ((0, 0), (0, padding))).reshape(length, -1, LANES)


def _from_lanes(array: Lanes, shape: tuple[int, ...]) -> Array:
    *batch, _, dim = shape
    flat = array.reshape(len(array), -1)[:, : math.prod(batch) * dim]
    return jnp.moveaxis(flat.reshape(-1, *batch, dim), 0, TIME_AXIS)
