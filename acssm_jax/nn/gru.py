"""A GRU whose loop holds only what must be sequential."""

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


tuned_gru = jax.custom_jvp(plain_gru)


@tuned_gru.defjvp
def _tuned_gru_jvp(primals: tuple[Drives, Array], tangents: tuple[Drives, Array]) -> tuple:
    """Take every local derivative, and the kernel's effect, for all rows at once."""
    (drives, kernel), (drives_dot, kernel_dot) = primals, tangents
    states, echoes = _run(drives, kernel)
    previous = jnp.concatenate([jnp.zeros_like(states[:1]), states[:-1]])
    reset, keep, new = _gates(drives, echoes)
    by_new = (1 - keep) * (1 - new**2)
    by_reset = by_new * echoes[..., 2 * len(kernel) :] * reset * (1 - reset)
    by_keep = (previous - new) * keep * (1 - keep)
    by_drive, by_echo = (by_reset, by_keep, by_new), (by_reset, by_keep, by_new * reset)

    def through(slopes: tuple[Array, ...], change: Array) -> Array:
        first, second, third = map(jnp.multiply, slopes, jnp.split(change, 3, axis=-1))
        return first + second + third

    def step(state_dot: Array, row: tuple) -> tuple[Array, Array]:
        push, slopes, kept = row
        state_dot = push + kept * state_dot + through(slopes, state_dot @ kernel)
        return state_dot, state_dot

    pushes = through(by_drive, drives_dot) + through(by_echo, previous @ kernel_dot)
    return states, jax.lax.scan(step, jnp.zeros_like(states[0]), (pushes, by_echo, keep))[1]


def _reference(inputs: Arrays) -> Arrays:
    return {"output": tuned_gru(inputs["drives"].swapaxes(0, 1), inputs["weights"]).swapaxes(0, 1)}


def _shapes(shapes: Shapes) -> Shapes:
    rows, width = shapes["drives"][:-1], shapes["weights"][-2]
    return {"output": (*rows, width), "gates": (*rows, 4 * width)}


_KERNEL = Kernel(
    "gru",
    _reference,
    _shapes,
    companions=lambda result, other: other != "gates",
    saved=lambda output, other: True,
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
