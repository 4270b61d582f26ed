"""Stationary coordinates conditioned on a context, and their exact law at any other time."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from acssm_jax.core.moments import Moments
from acssm_jax.core.native import parts
from acssm_jax.core.native.kernel import Kernel, Shapes
from acssm_jax.core.native.primitives import run_all
from acssm_jax.core.posterior import Posterior, Potentials, condition
from acssm_jax.nn.batch import Queries, prepend, take_rows

Pair = tuple[Array, Array]


class Track(NamedTuple):
    """The posterior of coordinates whose prior has mean 0 and variance 1 at all times."""

    decay: Inexact[Array, " dim"]
    initial: Moments
    posterior: Posterior

    def at(self, queries: Queries, *, smooth: bool) -> Moments:
        """Each query's moments: a step on from the filter, then one back from the smoother."""
        filtered = self.posterior.filtered
        batch, length, dim = filtered.mean.shape
        arrays: parts.Named = {
            "filtered": filtered,
            **({"smoothed": self.posterior.smoothed} if smooth else {}),
            "initial": tuple(
                jnp.broadcast_to(first, (batch, dim)).astype(rows.dtype)[:, None]
                for first, rows in zip(self.initial, filtered, strict=True)
            ),
            "decay": self.decay.astype(filtered.mean.dtype)[None, None],
            "seen": jnp.asarray(queries.seen, jnp.int32)[..., None],
            "since": jnp.asarray(queries.since)[..., None],
            "until": jnp.asarray(queries.until)[..., None],
        }
        found = parts.join(run_all(_AT, parts.split(arrays))) if length else plain_at(**arrays)
        return Moments(*found["output"])


def plain_at(
    filtered: Pair,
    initial: Pair,
    decay: Inexact[Array, "1 1 dim"],
    seen: Int[Array, "batch query 1"],
    since: Float[Array, "batch query 1"],
    until: Float[Array, "batch query 1"],
    smoothed: Pair | None = None,
) -> parts.Named:
    """`Track.at` in plain JAX: its kernel's reference implementation."""
    rows = (prepend(first[:, 0], rest) for first, rest in zip(initial, filtered, strict=True))
    mean, var = (take_rows(x, seen[..., 0]) for x in rows)
    gain, noise = _stationary_step(decay, since)
    mean, var = gain * mean, (1 - noise) * var + noise
    if smoothed is None:
        return {"output": (mean, var)}

    # One step of the Rauch-Tung-Striebel smoother.
    next_mean, next_var = (take_rows(x, seen[..., 0]) for x in smoothed)
    has_next = until > 0
    gain, noise = _stationary_step(decay, jnp.where(has_next, until, 1))
    share = var / ((1 - noise) * var + noise)
    smoothed_mean = mean + share * gain.conj() * (next_mean - gain * mean)
    smoothed_var = share * noise + share**2 * (1 - noise) * next_var
    mean, var = jnp.where(has_next, smoothed_mean, mean), jnp.where(has_next, smoothed_var, var)
    return {"output": (mean, var)}


def _stationary_step(decay: Array, dt: Array) -> Pair:
    """What a step multiplies the mean by, and the variance that it adds."""
    lost = -jnp.expm1(-decay.real * dt)
    gain = 1 - lost
    if jnp.iscomplexobj(decay):
        gain = jax.lax.complex(gain * jnp.cos(decay.imag * dt), -gain * jnp.sin(decay.imag * dt))
    return gain, lost * (2 - lost)


def _at_shapes(inputs: Shapes) -> Shapes:
    *batch, _, dim = inputs["filtered.second"]
    shape, rotates = (*batch, inputs["seen"][-2], dim), "decay.imag" in inputs
    by_series = dict.fromkeys(("d_decay", "d_decay.imag"), (*batch, 1, dim))
    return {**parts.pair_shapes("output", shape, rotates), **by_series}


_AT = Kernel(
    "track_at",
    parts.on_parts(plain_at),
    _at_shapes,
    companions=lambda result, other: parts.whole_name(result) == parts.whole_name(other),
    has_gradient=lambda name: name not in ("since", "until"),
)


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
