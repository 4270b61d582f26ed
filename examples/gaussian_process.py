"""A Gaussian process fitted by `condition`, in time linear in the number of points.

The kernel `scale**2 * exp(-abs(t - s) / length)` is that of an Ornstein-Uhlenbeck process, so the
evidence that `condition` returns is the process's marginal likelihood.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize

from acssm_jax import Moments, Posterior, Potentials, condition


def posterior(
    log_params: Float[Array, " 3"], time: Float[Array, " time"], values: Float[Array, " time"]
) -> Posterior:
    """Condition on `values`. Put NaN at each time that you want a prediction for."""
    scale, length, noise = jnp.exp(log_params)
    potentials = Potentials(values[:, None], jnp.where(jnp.isnan(values), 0, noise**-2)[:, None])
    stationary = Moments(jnp.zeros(1), jnp.full(1, scale**2))
    dt, diffusion = jnp.diff(time, prepend=time[0]), scale * jnp.sqrt(2 / length)
    return condition(dt, 1 / length, 0.0, stationary, potentials, diffusion=diffusion)


def main() -> Float[np.ndarray, " 3"]:
    """Return the fitted scale, length and noise, of which the truth is 2, 5 and 0.3."""
    rng = np.random.default_rng(0)
    time, path = np.cumsum(rng.exponential(0.5, 5000)), [0.0]
    for kept in np.exp(-np.diff(time) / 5):
        path.append(kept * path[-1] + 2 * np.sqrt(1 - kept**2) * rng.normal())
    values = path + rng.normal(0, 0.3, len(time))

    loss = jax.jit(jax.value_and_grad(lambda x: -posterior(x, time, values).log_evidence))
    return np.exp(optimize.minimize(loss, np.zeros(3), jac=True, bounds=[(-3, 3)] * 3).x)


if __name__ == "__main__":
    print("scale {:.2f}, length {:.2f}, noise {:.2f}".format(*main()))
