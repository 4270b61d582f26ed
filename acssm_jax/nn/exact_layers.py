"""Layers that turn rows into potentials and condition on them exactly."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from acssm_jax.core.moments import Moments
from acssm_jax.core.posterior import Potentials
from acssm_jax.nn.layers import Dense, LayerNorm, for_each_row
from acssm_jax.nn.tracks import Coordinates, Track, real_parts

# Bounds a learned log precision, so that float32 holds the products of precisions.
LOG_PRECISION_LIMIT = 12.0
# The weights that make a smoother of a variable's real coordinates, from the holding one on.
SMOOTHER = (0.1, 0.2, 0.3, 0.4)


class ExactLayer(nn.Module):
    """A residual layer that mixes a sequence over irregular times, at linear cost.

    Each row gives every coordinate a potential, `condition` gives the posterior, and a network
    adds what it reads there to the row. A row that is not `observed` has precision 0.

    Attributes:
        coordinates: how many latent coordinates there are.
        time_scales: the shortest and longest memory to start from, in the unit of `dt`.
        scheme: "history" reads the filtered posterior and "full" the smoothed one.
        rotate: whether the coordinates oscillate, with learned frequencies.
        dropout: the share of hidden units to drop when a "dropout" key is given.
        dtype: that of the networks. The scans stay in float32.
        read: whether to add to the rows. A last layer, of which only the track is used, need not.

    Example:
        >>> import jax
        >>> layer = ExactLayer(coordinates=8, time_scales=(1.0, 100.0), scheme="full")
        >>> dt, rows = jnp.array([[0.5, 3.0, 0.1]]), jnp.ones((1, 3, 16))
        >>> observed = jnp.array([[True, False, True]])
        >>> key = jax.random.key(0, impl="rbg")
        >>> (rows, track), params = jax.jit(layer.init_with_output)(key, dt, rows, observed)
        >>> rows.shape, track.posterior.smoothed.mean.shape
        ((1, 3, 16), (1, 3, 8))
    """

    coordinates: int
    time_scales: tuple[float, float]
    scheme: str = "history"
    rotate: bool = False
    dropout: float = 0.0
    dtype: DTypeLike = jnp.float32
    read: bool = True

    @nn.compact
    def __call__(
        self,
        dt: Float[Array, "batch row"],
        rows: Float[Array, "batch row width"],
        observed: Bool[Array, "batch row"],
        initial: Moments | None = None,
    ) -> tuple[Float[Array, "batch row width"], Track]:
        """Mix the rows over time.

        Args:
            dt: the time since the row before, or for the first row since `initial`.
            rows: a vector for each row.
            observed: which rows count. What the others hold is ignored.
            initial: the coordinates' law before the first row; by default the stationary one.

        Returns:
            The new rows, and the posterior. Its last filtered row is the next `initial`.

        Raises:
            ValueError: if `scheme` is neither "history" nor "full".
        """
        if self.scheme not in ("history", "full"):
            raise ValueError(f"scheme is {self.scheme!r}; use 'history' or 'full'")
        width, observed = rows.shape[-1], observed[..., None]
        rows = jnp.where(observed, rows, 0)
        normed = LayerNorm(dtype=self.dtype)(rows)
        proposed = Dense(2 * self.coordinates, dtype=self.dtype)(normed).astype(jnp.float32)
        mean, log_precision = jnp.split(proposed, 2, axis=-1)

        scales = np.geomspace(*self.time_scales, self.coordinates)
        # A precise potential would overwrite a slow coordinate at every row, leaving no memory.
        start = np.log(2 * scales[0] / scales).astype(np.float32)[None, None]
        precision = jnp.exp(jnp.minimum(log_precision + start, LOG_PRECISION_LIMIT))
        potentials = Potentials(mean, jnp.where(observed, precision, 0))
        periods = tuple(4 * scales) if self.rotate else ()
        track = Coordinates(tuple(scales), periods)(dt, potentials, initial)
        if not self.read:
            return rows, track

        moments = track.posterior.smoothed if self.scheme == "full" else track.posterior.filtered
        features = jnp.concatenate([normed, *real_parts(moments.mean)], axis=-1)
        hidden = nn.silu(Dense(width, dtype=self.dtype)(features))
        # One mask for all series keeps an update the same on any number of devices.
        drop = nn.Dropout(
            self.dropout, broadcast_dims=(0,), deterministic=not self.has_rng("dropout")
        )
        return rows + Dense(width, dtype=self.dtype)(drop(hidden)), track


class VariableLayer(nn.Module):
    """Gives each numeric variable coordinates of its own, fed the value itself.

    The first holds the last value, or joins values by straight lines when smoothed. Three more
    average over short, middle and long times, and one rotates at each period in `cycles`. The
    coordinates of one kind lie side by side, in the order of the variables.
    """

    time_scales: tuple[float, float]
    cycles: tuple[float, ...] = ()

    @property
    def first_weights(self) -> tuple[float, ...]:
        """A smoother's weight for each kind of coordinate, in the order of `real_parts`."""
        # A rotating pair returns half of the cosine that it is fed.
        return SMOOTHER + (1.0,) * len(self.cycles) + (0.0,) * len(self.cycles)

    @nn.compact
    def __call__(
        self,
        dt: Float[Array, "batch row"],
        values: Float[Array, "batch row variable"],
        observed: Bool[Array, "batch row variable"],
        initial: list[Moments | None] | None = None,
    ) -> list[Track]:
        """Return the real coordinates' posterior, then the rotating ones' if there are any."""
        count = values.shape[-1]
        short, long = self.time_scales

        def track(index: int, scales: list, precisions: list, periods: tuple = ()) -> Track:
            start = np.float32(np.log(np.repeat(precisions, count)))
            learned = self.param(f"log_precision_{index}", nn.initializers.zeros, start.shape)
            seen = jnp.tile(observed, len(scales))
            precision = jnp.where(seen, for_each_row(jnp.exp(start + 3 * learned), dt.shape), 0)
            coordinates = Coordinates(
                tuple(np.repeat(scales, count)), tuple(np.repeat(periods, count))
            )
            potentials = Potentials(jnp.tile(values, len(scales)), precision)
            return coordinates(dt, potentials, initial[index] if initial else None)

        # The holding coordinate forgets so slowly that any value must outweigh its whole past.
        hold_scale = 100 * long
        scales = [hold_scale, 2 * short, np.sqrt(short * long) * 2, 10 * long]
        tracks = [track(0, scales, [hold_scale / short * 1e3, 8.0, 2.0, 0.5])]
        if self.cycles:
            memories = [max(10 * period, 2 * long) for period in self.cycles]
            tracks.append(track(1, memories, [0.3] * len(memories), self.cycles))
        return tracks
