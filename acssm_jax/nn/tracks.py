"""Stationary coordinates conditioned on a context, and their exact law at any other time."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from acssm_jax.core.moments import Moments
from acssm_jax.core.posterior import Posterior, Potentials, condition
from acssm_jax.nn.batch import Queries, prepend, take_rows


class Track(NamedTuple):
    """The posterior of coordinates whose prior has mean 0 and variance 1 at all times."""

    decay: Inexact[Array, " dim"]
    initial: Moments
    posterior: Posterior

    def at(self, queries: Queries, *, smooth: bool) -> Moments:
        """Each query's moments: a step on from the filter, then one back from the smoother."""
        filtered = jax.tree.map(prepend, self.initial, self.posterior.filtered)
        mean, var = (take_rows(x, queries.seen) for x in filtered)
        gain, noise = self._step(queries.since)
        mean, var = gain * mean, (1 - noise) * var + noise
        if not smooth:
            return Moments(mean, var)

        next_mean, next_var = (take_rows(x, queries.seen) for x in self.posterior.smoothed)
        has_next = queries.until > 0
        gain, noise = self._step(jnp.where(has_next, queries.until, 1))
        share = var / ((1 - noise) * var + noise)
        smoothed_mean = mean + share * gain.conj() * (next_mean - gain * mean)
        smoothed_var = share * noise + share**2 * (1 - noise) * next_var
        has_next = has_next[..., None]
        return Moments(
            jnp.where(has_next, smoothed_mean, mean), jnp.where(has_next, smoothed_var, var)
        )

    def _step(self, dt: Float[Array, "batch query"]) -> tuple[Array, Array]:
        """What a step multiplies the mean by, and the variance that it adds."""
        decay, dt = self.decay[None, None], dt[..., None]
        lost = -jnp.expm1(-decay.real * dt)
        gain = 1 - lost
        if jnp.iscomplexobj(decay):
            gain = jax.lax.complex(
                gain * jnp.cos(decay.imag * dt), -gain * jnp.sin(decay.imag * dt)
            )
        return gain, lost * (2 - lost)


class Coordinates(nn.Module):
    """Ornstein-Uhlenbeck coordinates with learned rates. With `periods`, each one rotates."""

    time_scales: tuple[float, ...]
    periods: tuple[float, ...] = ()

    @nn.compact
    def __call__(
        self, dt: Float[Array, "batch row"], potentials: Potentials, initial: Moments | None = None
    ) -> Track:
        """Condition on the potentials, from `initial` or else from the stationary law."""
        shape, zeros = (len(self.time_scales),), nn.initializers.zeros
        rate = jnp.exp(self.param("log_rate", zeros, shape)) / np.array(
            self.time_scales, np.float32
        )
        decay = rate
        if self.periods:
            # Over many turns a small change of frequency is a large one of phase, so the learned
            # change is measured in turns per time scale where that is the finer unit.
            periods = np.array(self.periods, np.float32)
            unit = 1 / np.maximum(periods, np.array(self.time_scales, np.float32))
            frequency = 1 / periods + unit * self.param("detuning", zeros, shape)
            decay = jax.lax.complex(rate, -2 * jnp.pi * frequency)
        if initial is None:
            initial = Moments(jnp.zeros_like(decay), jnp.ones_like(rate))
        posterior = condition(dt, decay, 0.0, initial, potentials, diffusion=jnp.sqrt(2 * rate))
        return Track(decay, initial, posterior)


def real_parts(mean: Inexact[Array, "*shape dim"]) -> list[Float[Array, "*shape dim"]]:
    """A real mean as it is, and a complex one as its two parts."""
    return [mean.real, mean.imag] if jnp.iscomplexobj(mean) else [mean]
