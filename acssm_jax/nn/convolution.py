"""A convolution followed by 2 x 2 max pooling, plainly and as tuned for a CPU.

Images lie on the last axis. XLA's CPU convolutions are slow with so few channels, while one
matrix product over stacked windows, each a contiguous run of images, is not.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from acssm_jax.core.native import kernel as native
from acssm_jax.core.native.primitives import run

Images = Float[Array, "channel height width image"]
Kernel = Float[Array, "size size channel feature"]
Pooled = Float[Array, "feature pooled_height pooled_width image"]


def plain_conv_pool(images: Images, kernel: Kernel, stride: int) -> Pooled:
    """Convolve with zero padding of half the kernel, then take the maximum of 2 x 2 cells."""
    margin = kernel.shape[0] // 2
    maps = jax.lax.conv_general_dilated(
        images,
        kernel,
        (stride, stride),
        [(margin, margin)] * 2,
        dimension_numbers=("CHWN", "HWIO", "CHWN"),
    )
    features, height, width, count = maps.shape
    return maps.reshape(features, height // 2, 2, width // 2, 2, count).max(axis=(2, 4))


def windowed_conv_pool(images: Images, kernel: Kernel, stride: int) -> Pooled:
    """`plain_conv_pool` as one product: each pooled cell reads one window, in four shifts."""
    size, _, channels, features = kernel.shape
    _, height, width, count = images.shape
    span, hop, margin = size + stride, 2 * stride, size // 2
    rows, columns = height // hop, width // hop
    border = (margin, (span - 1) // hop * hop - margin)
    padded = jnp.pad(images, ((0, 0), border, border, (0, 0)))

    def windows(x: Array, axis: int, cells: int) -> Array:
        # Unstrided slices of whole hops, since the gradient of a strided slice is slow.
        pieces = []
        for start in range(0, span, hop):
            run = jax.lax.slice_in_dim(x, start, start + cells * hop, axis=axis)
            run = run.reshape(*x.shape[:axis], cells, hop, *x.shape[axis + 1 :])
            run = jax.lax.slice_in_dim(run, 0, min(hop, span - start), axis=axis + 1)
            pieces.append(jnp.moveaxis(run, axis + 1, 0))
        return jnp.concatenate(pieces)

    patches = windows(windows(padded, 2, columns), 2, rows).reshape(span * span * channels, -1)
    shifts = [(0, stride), (stride, 0)]
    shifted = [
        jnp.pad(kernel, (down, right, (0, 0), (0, 0))) for down in shifts for right in shifts
    ]
    weights = jnp.stack(shifted).reshape(4, -1, features).swapaxes(1, 2).reshape(4 * features, -1)
    first, second, third, fourth = jnp.split(weights @ patches, 4)
    pooled = jnp.maximum(jnp.maximum(first, second), jnp.maximum(third, fourth))
    return pooled.reshape(features, rows, columns, count)


@functools.cache
def _native(stride: int) -> native.Kernel:
    def reference(inputs: native.Arrays) -> native.Arrays:
        pooled = jax.lax.platform_dependent(
            inputs["images"],
            inputs["weights"],
            cpu=functools.partial(windowed_conv_pool, stride=stride),
            default=functools.partial(plain_conv_pool, stride=stride),
        )
        return {"output": pooled}

    def shapes(given: native.Shapes) -> native.Shapes:
        *leading, _, height, width, count = given["images"]
        sides = height // (2 * stride), width // (2 * stride)
        return dict.fromkeys(("output", "winner"), (*leading, given["weights"][-1], *sides, count))

    return native.Kernel(
        "conv_pool",
        reference,
        shapes,
        companions=lambda result, other: other != "d_images",
        saved=lambda output, other: other == "winner",
    )


def conv_pool(images: Images, kernel: Kernel, stride: int) -> Pooled:
    """Convolve and pool by the method that suits the platform: natively on a CPU."""
    return run(_native(stride), images=images, weights=kernel)
