"""`moments_scan` inside your own Flax model: a tank whose level follows its valve.

The network maps each valve setting to a drain rate and an inflow. The scan turns those into the
level's mean and variance at uneven times, and the loss is the likelihood of the readings.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from acssm_jax import Moments, moments_scan


class Tank(nn.Module):
    @nn.compact
    def __call__(
        self, dt: Float[Array, "batch time"], valve: Float[Array, "batch time 1"]
    ) -> Moments:
        decay, control = nn.softplus(nn.Dense(1)(valve)), nn.Dense(1)(valve)
        diffusion = jnp.exp(self.param("log_diffusion", nn.initializers.zeros, (1,)))
        empty = Moments(mean=jnp.zeros(1), var=jnp.zeros(1))
        return moments_scan(dt, decay, control, empty, diffusion=diffusion)


def main() -> float:
    """Return the fitted level's root mean squared error."""
    rng = np.random.default_rng(0)
    dt, valve = rng.uniform(0.1, 1, (32, 20)), rng.uniform(0, 1, (32, 20, 1))
    level = np.zeros((32, 21, 1))
    for row in range(20):  # The true tank drains at rate 0.5, and fills at 3 times the valve.
        rest = 3 * valve[:, row] / 0.5
        level[:, row + 1] = rest + (level[:, row] - rest) * np.exp(-0.5 * dt[:, row, None])
    readings = level[:, 1:] + rng.normal(0, 0.1, valve.shape)

    def loss(params: PyTree) -> Array:
        mean, var = Tank().apply(params, dt, valve)
        return (jnp.log(var + 0.01) + (readings - mean) ** 2 / (var + 0.01)).mean()

    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 500))

    @jax.jit
    def step(params: PyTree, state: PyTree) -> tuple[PyTree, PyTree]:
        updates, state = optimizer.update(jax.grad(loss)(params), state)
        return optax.apply_updates(params, updates), state

    params = Tank().init(jax.random.key(0), dt, valve)
    state = optimizer.init(params)
    for _ in range(500):
        params, state = step(params, state)
    return float(jnp.sqrt(((Tank().apply(params, dt, valve).mean - level[:, 1:]) ** 2).mean()))


if __name__ == "__main__":
    print(f"The fitted level is off by {main():.3f}; the readings are off by 0.1.")
