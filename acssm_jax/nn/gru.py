"""A GRU whose loop holds only what must be sequential."""

import functools
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from acssm_jax.core.native.kernel import Arrays, Kernel, Shapes
from acssm_jax.core.native.primitives import run
from acssm_jax.nn.layers import Dense

Drives = Float[Array, "row batch 3*width"]
States = Float[Array, "row batch width"]


def _gates(drive: Array, echo: Array) -> tuple[Array, Array, Array]:
    (drive_reset, drive_keep, drive_new), (echo_reset, echo_keep, echo_new) = (
        jnp.split(x, 3, axis=-1) for x in (drive, echo)
    )
    reset, keep = nn.sigmoid(drive_reset + echo_reset), nn.sigmoid(drive_keep + echo_keep)
    return reset, keep, jnp.tanh(drive_new + reset * echo_new)


def _run(drives: Drives, kernel: Array) -> tuple[States, Drives]:
    def step(state: Array, drive: Array) -> tuple[Array, tuple[Array, Array]]:
        echo = state @ kernel
        _, keep, new = _gates(drive, echo)
        state = new + keep * (state - new)
        return state, (state, echo)

    return jax.lax.scan(step, jnp.zeros_like(drives[0, :, : len(kernel)]), drives)[1]


def plain_gru(drives: Drives, kernel: Float[Array, "width 3*width"]) -> States:
    """Run a GRU from a zero state, given the inputs' share of its three gates."""
    return _run(drives, kernel)[0]


tuned_gru = jax.custom_vjp(plain_gru)


def _forward(drives: Drives, kernel: Array) -> tuple[States, tuple[Array, ...]]:
    states, echoes = _run(drives, kernel)
    return states, (drives, kernel, states, echoes)


def _backward(saved: tuple[Array, ...], d_states: States) -> tuple[Drives, Array]:
    """Take every local derivative, and the kernel's gradient, for all rows at once."""
    drives, kernel, states, echoes = saved
    width = len(kernel)
    previous = jnp.concatenate([jnp.zeros_like(states[:1]), states[:-1]])
    reset, keep, new = _gates(drives, echoes)
    by_new = (1 - keep) * (1 - new**2)
    by_reset = by_new * echoes[..., 2 * width :] * reset * (1 - reset)
    by_keep = (previous - new) * keep * (1 - keep)
    by_echo = jnp.stack([by_reset, by_keep, by_new * reset], axis=2)
    kernel_t = kernel.T

    def step(carried: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        d_state, slopes, kept = row
        total = carried + d_state
        return total * kept + (slopes * total[:, None]).reshape(len(total), -1) @ kernel_t, total

    rows = (d_states, by_echo, keep)
    totals = jax.lax.scan(step, jnp.zeros_like(states[0]), rows, reverse=True)[1][:, :, None]
    d_drives = (jnp.stack([by_reset, by_keep, by_new], axis=2) * totals).reshape(drives.shape)
    return d_drives, previous.reshape(-1, width).T @ (by_echo * totals).reshape(-1, 3 * width)


tuned_gru.defvjp(_forward, _backward)


def _twin(recur: Callable[[Drives, Array], States], inputs: Arrays) -> Arrays:
    return {"output": recur(inputs["drives"].swapaxes(0, 1), inputs["weights"]).swapaxes(0, 1)}


def _shapes(shapes: Shapes) -> Shapes:
    rows, width = shapes["drives"][:-1], shapes["weights"][-2]
    return {"output": (*rows, width), "gates": (*rows, 4 * width)}


_KERNEL = Kernel(
    "gru",
    functools.partial(_twin, tuned_gru),
    _shapes,
    companions=lambda result, other: other != "gates",
    saved=lambda output, other: True,
    forward_twin=functools.partial(_twin, plain_gru),
)


def gru(
    drives: Float[Array, "batch row 3*width"], kernel: Float[Array, "width 3*width"]
) -> Float[Array, "batch row width"]:
    """`plain_gru` with the batch first, natively on a CPU."""
    return run(_KERNEL, drives=drives, weights=kernel)


class GRU(nn.Module):
    """A GRU over the context rows. Padding comes last, so it needs no mask."""

    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, rows: Float[Array, "batch row width"]) -> Float[Array, "batch row width"]:
        width = rows.shape[-1]
        drives = Dense(3 * width, dtype=self.dtype)(rows)
        kernel = self.param("kernel", nn.initializers.normal(0.5 * width**-0.5), (width, 3 * width))
        return gru(drives, kernel.astype(self.dtype))
