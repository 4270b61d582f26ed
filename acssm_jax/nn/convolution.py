"""The image encoder's two layers of convolution and 2 x 2 max pooling, and their native kernel.

In JAX, images lie on the last axis. XLA's CPU convolutions are slow with so few channels, while one
matrix product over stacked windows, each a contiguous run of images, is not.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from acssm_jax.core.native import kernel as native
from acssm_jax.core.native.primitives import run

Images = Float[Array, "channel height width image"]
Kernel = Float[Array, "size size channel feature"]
Pooled = Float[Array, "feature pooled_height pooled_width image"]
Layer = tuple[Kernel, Float[Array, " feature"]]

# As in core/native/src/convolution.h.
STRIDES, IMAGE_RUN = (1, 2), 16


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


def _features_by(conv_pool: Callable[..., Pooled], inputs: native.Arrays) -> native.Arrays:
    maps = jnp.moveaxis(inputs["images"], 0, -1)[None]
    for layer, stride in enumerate(STRIDES):
        # Bias and ReLU commute with the maximum, so they go after it, on fewer cells.
        pooled = conv_pool(maps, inputs[f"weights{layer}"], stride)
        maps = jax.nn.relu(pooled + inputs[f"bias{layer}"].reshape(-1, 1, 1, 1))
    return {"output": maps.reshape(-1, maps.shape[-1]).T}


def _reference(inputs: native.Arrays) -> native.Arrays:
    return jax.lax.platform_dependent(
        inputs,
        cpu=functools.partial(_features_by, windowed_conv_pool),
        default=functools.partial(_features_by, plain_conv_pool),
    )


def _shapes(given: native.Shapes) -> native.Shapes:
    *leading, count, height, width = given["images"]
    hidden = given["bias0"][-1] * (height // 2) * (width // 2)
    outputs = given["bias1"][-1] * (height // 8) * (width // 8)
    room = -(-count // IMAGE_RUN) * IMAGE_RUN
    return {
        "output": (*leading, count, outputs),
        "hidden": (*leading, room, hidden),
        "winners": (*leading, room, hidden + outputs),
    }


_KERNEL = native.Kernel(
    "image_features",
    _reference,
    _shapes,
    saved=lambda output, other: other != "output",
    has_gradient=lambda name: name != "images",
)


def image_features(
    images: Float[Array, "image height width"], layers: Sequence[Layer]
) -> Float[Array, "image output"]:
    """Twice convolve, pool and apply a ReLU, and flatten each image's maps: natively on a CPU."""
    parameters: dict[str, Array] = {}
    for layer, (weights, bias) in enumerate(layers):
        parameters |= {f"weights{layer}": weights, f"bias{layer}": bias[None]}
    return run(_KERNEL, images=images, **parameters)
