"""The exact model: the paper's Feynman-Kac model, solved by `condition` instead of learned."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from acssm_jax.core.moments import Moments
from acssm_jax.errors import InputError
from acssm_jax.nn import likelihoods
from acssm_jax.nn.batch import Answers, Context, Prediction, Queries
from acssm_jax.nn.encoders import ConvEncoder
from acssm_jax.nn.exact_layers import ExactLayer, VariableLayer
from acssm_jax.nn.quantiles import QuantileDecoder, Readout, soften, unsoften
from acssm_jax.nn.tracks import Track, real_parts

# The filtered moments of every track at the last row: all that a live stream keeps.
State = list[Moments]


class ExactModel(nn.Module):
    """Each variable's own coordinates, then stacked `ExactLayer`s, then a decoder.

    Inputs are standardised. If `echo`, the first outputs are the input variables. See
    docs/models.md for the other fields.
    """

    outputs: int
    classes: int = 0
    echo: bool = True
    scheme: str = "history"
    # Under the full scheme: make potentials from filtered moments, so that new rows keep old ones.
    streaming: bool = False
    time_scales: tuple[float, float] = (1.0, 100.0)
    cycles: tuple[float, ...] = ()
    width: int = 64
    coordinates: int = 32
    layers: int = 1
    rotate: bool = False
    decoder_width: int = 128
    decoder_depth: int = 2
    dropout: float = 0.0
    # Inputs are cut off this many standard units from the centre. Zero sets no limit.
    clip: float = 0.0
    # How much the squared error of each output's mean counts, beside its quantile loss.
    error_weights: tuple[float, ...] = (0.5,)
    dtype: str = "float32"

    def setup(self) -> None:
        if self.scheme not in ("history", "full"):
            raise InputError(f"scheme is {self.scheme!r}; use 'history' or 'full'")
        self.inner_scheme = "history" if self.streaming else self.scheme
        self.variable_layer = VariableLayer(self.time_scales, self.cycles)
        self.image_encoder = ConvEncoder(self.width, dtype=self.dtype)
        self.row_encoder = nn.Sequential(
            [
                nn.Dense(self.width, dtype=self.dtype),
                nn.silu,
                nn.Dense(self.width, dtype=self.dtype),
            ]
        )
        settings = (self.time_scales, self.inner_scheme, self.rotate, self.dropout, self.dtype)
        self.stack = [
            ExactLayer(self.coordinates, *settings, read=layer < self.layers - 1)
            for layer in range(self.layers)
        ]
        self.decoder = QuantileDecoder(
            self.outputs,
            self.classes,
            self.decoder_width,
            self.decoder_depth,
            self.dropout,
            self.dtype,
        )

    def __call__(self, context: Context, queries: Queries) -> Prediction:
        """The predictive distribution at each query."""
        return self._predict(self.tracks(context), queries)

    def loss(
        self, context: Context, queries: Queries, answers: Answers
    ) -> dict[str, Float[Array, " batch"]]:
        """Each series' `loss`, and its terms."""
        readout = self._read(self.tracks(context), queries)
        truth = likelihoods.known_values(answers)
        quantile = likelihoods.quantile_loss(readout.quantiles, soften(truth))
        # Squared, but linear from ten standard units on, so that no wild value steers the mean.
        error = jnp.abs(unsoften(readout.mean) - truth)
        error = jnp.minimum(error, 10) * (2 * error - jnp.minimum(error, 10))
        error *= np.array(self.error_weights, np.float32)[None, None]
        terms = {
            "quantile": (quantile * answers.weights).sum(axis=(1, 2)),
            "error": (error * answers.weights).sum(axis=(1, 2)),
            "label": likelihoods.categorical_loss(readout.logits[None], answers),
        }
        return {"loss": terms["quantile"] + terms["error"] + terms["label"], **terms}

    def advance(self, context: Context, state: State | None = None) -> State:
        """Carry the filter over more rows. With a `state`, the first `dt` counts from its row."""
        if self.inner_scheme != "history":
            raise InputError(
                "this model smooths every layer; set streaming=True to carry its state"
            )
        # Padding has a dt and a precision of zero, so it repeats the last real row's moments.
        tracks = self.tracks(context, state)
        return [jax.tree.map(lambda x: x[:, -1], track.posterior.filtered) for track in tracks]

    def resume(self, context: Context, queries: Queries, state: State) -> Prediction:
        """Predict from a state and the rows that came after it, of which there may be none."""
        return self._predict(self.tracks(context, state), queries)

    def tracks(self, context: Context, state: State | None = None) -> list[Track]:
        """Condition every layer's coordinates on the context, lowest layer first."""
        present = context.present
        dt = jnp.where(present, context.dt, 0)
        starts: list[Moments | None] = list(state) if state else [None] * (2 + self.layers)
        if context.values.ndim == 4:
            tracks, inputs = [], [self.image_encoder(context.values, context.observed)]
        else:
            values = jnp.where(context.observed, context.values, 0)
            values = soften(jnp.clip(values, -self.clip, self.clip) if self.clip else values)
            tracks = self.variable_layer(dt, values, context.observed, starts)
            inputs = [values, context.observed.astype(values.dtype)]
            for track in tracks:
                smooth = self.inner_scheme == "full"
                moments = track.posterior.smoothed if smooth else track.posterior.filtered
                inputs += real_parts(moments.mean)
        if self.layers:
            inputs.append(jnp.where(present[..., None], context.covariates, 0))
            rows = self.row_encoder(jnp.concatenate(inputs, axis=-1))
        for layer in self.stack:
            rows, track = layer(dt, rows, present, starts[len(tracks)])
            tracks.append(track)
        return tracks

    def _read(self, tracks: list[Track], queries: Queries) -> Readout:
        own = len(tracks) - self.layers
        # Of the stack only the top is read: the residual rows bring it all that lies below.
        read = tracks[:own] + tracks[own:][-1:]
        moments = [track.at(queries, smooth=self.scheme == "full") for track in read]
        means = [part for each in moments for part in real_parts(each.mean)]
        features = [*means, queries.covariates]
        if self.layers:
            features.append(jnp.sqrt(moments[-1].var + 1e-4))
        if not own:
            return self.decoder(jnp.concatenate(features, axis=-1))

        count = moments[0].mean.shape[-1] // 4
        # The holding coordinate's variance is a clock: the time to the variable's nearest value.
        staleness = 0.3 * jnp.log(moments[0].var[..., :count] + 1e-7) + 2
        features += [staleness, jnp.sqrt(moments[0].var[..., -count:] + 1e-4)]
        if not self.echo:
            return self.decoder(jnp.concatenate(features, axis=-1))
        parts = [part for each in moments[:own] for part in real_parts(each.mean)]
        estimates = [x for part in parts for x in jnp.split(part, part.shape[-1] // count, axis=-1)]
        return self.decoder(jnp.concatenate(features, axis=-1), estimates, staleness)

    def _predict(self, tracks: list[Track], queries: Queries) -> Prediction:
        readout = self._read(tracks, queries)
        mean = unsoften(readout.mean)
        quantiles = unsoften(jnp.stack(readout.quantiles, axis=-1))
        probabilities = nn.softmax(readout.logits) if self.classes else readout.logits
        return Prediction(mean, quantiles, jnp.zeros_like(mean), probabilities)
