"""The exact model: the paper's Feynman-Kac model, solved by `condition` instead of learned."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from acssm_jax.core.moments import Moments
from acssm_jax.errors import InputError
from acssm_jax.nn import likelihoods
from acssm_jax.nn.batch import Answers, Context, Prediction, Queries, cut_at_origin
from acssm_jax.nn.cells import CellDecoder, Cells, sample_cells
from acssm_jax.nn.encoders import ConvEncoder
from acssm_jax.nn.exact_layers import SMOOTHER, ExactLayer, VariableLayer
from acssm_jax.nn.features import as_inputs, by_kind, compressed, spread_of, staleness_of
from acssm_jax.nn.layers import Dense
from acssm_jax.nn.quantiles import Estimates, QuantileDecoder, Readout, soften, unsoften
from acssm_jax.nn.tracks import Track, real_parts

# The filtered moments of every track at the last row: all that a live stream keeps.
State = list[Moments]


class ExactModel(nn.Module):
    """Each variable's own coordinates, then a stack of `ExactLayer`, then a decoder.

    Inputs are standardised. docs/explanations/neural-models.md describes the design.

    Attributes:
        outputs: how many numbers to predict at each query.
        classes: how many classes to predict; 0 for none.
        echo: whether the first outputs are the input variables.
        scheme: "history" reads only the rows up to a query, and "full" all of them.
        streaming: under "full", make potentials from filtered moments, so that a state suffices.
        time_scales: the shortest and longest memory to start from, in the unit of time.
        cycles: the periods that each variable rotates at.
        width: of the rows in that stack.
        coordinates: how many each `ExactLayer` has.
        layers: how many the stack has.
        rotate: whether their coordinates oscillate, with learned frequencies.
        decoder_width: of the network that reads a query's features.
        decoder_depth: its number of hidden layers.
        dropout: the share of hidden units to drop when a "dropout" key is given.
        clip: cuts inputs off this many standard units from the centre; 0 for no limit.
        error_weights: how much each output's squared error counts, beside its quantile loss.
        dtype: "float32", or "bfloat16" for the networks. The scans stay in float32.
        output_weights: how much each output counts in the loss, both terms alike.
        learn_filters: whether the variables' own coordinates learn. If not, a step is cheaper.
        contrast: networks read each average as its distance from the held value, times this;
            0 has them read the averages themselves.
        cell_width: the width of one decoder that all variables share; 0 for none.
        training_cells: with that decoder, the known cells that a loss samples from each series;
            0 for all.
        squared_up_to: the mean's error is squared up to this many standard units, and linear
            beyond, so that no wild value steers it. A small one moves it towards the median.
        past_reach: how far past its origin a forecast may read each of the last covariates.

    Example:
        >>> from acssm_jax.nn import from_grid
        >>> time, values = jnp.array([[0.5, 1.0, 4.0]]), jnp.array([[[0.2], [0.4], [jnp.nan]]])
        >>> context, queries = from_grid(time, values, ~jnp.isnan(values))
        >>> model = ExactModel(outputs=1, width=8, coordinates=4, decoder_width=8)
        >>> key = jax.random.key(0, impl="rbg")
        >>> prediction, params = jax.jit(model.init_with_output)(key, context, queries)
        >>> prediction.quantiles.shape
        (1, 3, 1, 7)
    """

    outputs: int
    classes: int = 0
    echo: bool = True
    scheme: str = "history"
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
    clip: float = 0.0
    error_weights: tuple[float, ...] = (0.5,)
    dtype: str = "float32"
    output_weights: tuple[float, ...] = (1.0,)
    learn_filters: bool = True
    contrast: float = 0.0
    cell_width: int = 0
    training_cells: int = 0
    squared_up_to: float = 10.0
    past_reach: tuple[float, ...] = ()

    def setup(self) -> None:
        if self.scheme not in ("history", "full"):
            raise InputError(f"scheme is {self.scheme!r}; use 'history' or 'full'")
        if self.training_cells and not self.cell_width:
            raise InputError("training_cells needs a cell_width. Set one, or set it to 0.")
        self.inner_scheme = "history" if self.streaming else self.scheme
        self.variable_layer = VariableLayer(self.time_scales, self.cycles)
        self.image_encoder = ConvEncoder(self.width, dtype=self.dtype)
        self.row_encoder = nn.Sequential(
            [
                Dense(self.width, dtype=self.dtype),
                nn.silu,
                Dense(self.width, dtype=self.dtype),
            ]
        )
        settings = (self.time_scales, self.inner_scheme, self.rotate, self.dropout, self.dtype)
        self.stack = [
            ExactLayer(self.coordinates, *settings, read=layer < self.layers - 1)
            for layer in range(self.layers)
        ]
        size, options = (self.decoder_width, self.decoder_depth), (self.dropout, self.dtype)
        self.decoder = QuantileDecoder(self.outputs, self.classes, *size, *options)
        self.cell_decoder = CellDecoder(self.classes, *size, self.cell_width, *options)

    def __call__(self, context: Context, queries: Queries) -> Prediction:
        """Predict.

        Args:
            context: what was observed.
            queries: the times to predict at.

        Returns:
            The predictive distribution at each query.

        Raises:
            InputError: if the model's fields do not suit each other, or the data.
        """
        return self._predict(self.tracks(context), queries)

    def latents(self, context: Context, queries: Queries) -> Moments:
        """Give the posterior of the latent state: filtered under "history", smoothed under "full".

        Args:
            context: what was observed.
            queries: the times to look at.

        Returns:
            The mean and the variance, each of shape `(batch, query, coordinate)`. The coordinates
            are in the order of `tracks`; a track that rotates gives its real parts, then its
            imaginary ones.
        """
        tracks = [x.at(queries, smooth=self.scheme == "full") for x in self.tracks(context)]
        parts = [Moments(mean, track.var) for track in tracks for mean in real_parts(track.mean)]
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays, axis=-1), *parts)

    def loss(
        self, context: Context, queries: Queries, answers: Answers
    ) -> dict[str, Float[Array, " batch"]]:
        """Score the predictions. A "dropout" key turns dropout on, and varies the sampled cells.

        Args:
            context: what was observed.
            queries: the times to predict at.
            answers: the truth there.

        Returns:
            Each series' `loss`, and the `quantile`, `error` and `label` terms that it sums.
        """
        truth = likelihoods.known_values(answers)
        weights = answers.weights * np.array(self.output_weights, np.float32)[None, None]
        error_weights = jnp.broadcast_to(np.array(self.error_weights, np.float32), truth.shape)
        cells = None
        if self.training_cells:
            start = jax.random.uniform(self.make_rng("dropout")) if self.has_rng("dropout") else 0.5
            cells, each = sample_cells(weights, self.training_cells, start)
            weights = each[:, None] * (cells.of(weights) > 0)
            truth, error_weights = cells.of(truth), cells.of(error_weights)
            truth, weights, error_weights = (x[..., None] for x in (truth, weights, error_weights))
        readout = self._read(self.tracks(context), queries, cells)
        quantile = likelihoods.quantile_loss(readout.quantiles, soften(truth))
        error = jnp.abs(unsoften(readout.mean) - truth)
        capped = jnp.minimum(error, self.squared_up_to)
        terms = {
            "quantile": (quantile * weights).sum(axis=(1, 2)),
            "error": (capped * (2 * error - capped) * error_weights * weights).sum(axis=(1, 2)),
            "label": likelihoods.categorical_loss(readout.logits[None], answers),
        }
        return {"loss": terms["quantile"] + terms["error"] + terms["label"], **terms}

    def advance(self, context: Context, state: State | None = None) -> State:
        """Carry the filter over more rows.

        Args:
            context: the new rows. With a `state`, the first `dt` counts from that state's row.
            state: what an earlier call returned, or none at the start of the series.

        Returns:
            The state at each series' last row. Its size does not depend on the series' length.

        Raises:
            InputError: under the full scheme, unless `streaming` is set.
        """
        if self.inner_scheme != "history":
            raise InputError(
                "this model smooths every layer; set streaming=True to carry its state"
            )
        # Padding has a dt and a precision of zero, so it repeats the last real row's moments.
        tracks = self.tracks(context, state)
        return [jax.tree.map(lambda x: x[:, -1], track.posterior.filtered) for track in tracks]

    def resume(self, context: Context, queries: Queries, state: State) -> Prediction:
        """Predict from a state instead of the whole history.

        Args:
            context: the rows that came after the state, of which there may be none.
            queries: the times to predict at, placed among those rows.
            state: what `advance` returned.

        Returns:
            The predictive distribution at each query.
        """
        return self._predict(self.tracks(context, state), queries)

    def tracks(self, context: Context, state: State | None = None) -> list[Track]:
        """Condition every layer's coordinates on the context, lowest layer first.

        Args:
            context: what was observed.
            state: what `advance` returned for the rows before, if there were any.

        Returns:
            The posterior of the variables' own coordinates, then that of each `ExactLayer`.
        """
        present = context.present
        dt = jnp.where(present, context.dt, 0)
        starts: list[Moments | None] = list(state) if state else [None] * (2 + self.layers)
        if context.values.ndim == 4:
            tracks, inputs = [], [self.image_encoder(context.values, context.observed)]
        else:
            values = jnp.where(context.observed, context.values, 0)
            values = soften(jnp.clip(values, -self.clip, self.clip) if self.clip else values)
            tracks = self.variable_layer(dt, values, context.observed, starts)
            if not self.learn_filters:
                tracks = jax.lax.stop_gradient(tracks)
            inputs = [values, context.observed.astype(values.dtype)]
            smooth = self.inner_scheme == "full"
            moments = [x.posterior.smoothed if smooth else x.posterior.filtered for x in tracks]
            inputs += as_inputs(moments, self.contrast)
        if self.layers:
            inputs.append(jnp.where(present[..., None], context.covariates, 0))
            rows = self.row_encoder(jnp.concatenate(inputs, axis=-1))
        for layer in self.stack:
            rows, track = layer(dt, rows, present, starts[len(tracks)])
            tracks.append(track)
        return tracks

    def _read(self, tracks: list[Track], queries: Queries, cells: Cells | None = None) -> Readout:
        smooth, own_tracks = self.scheme == "full", tracks[: len(tracks) - self.layers]
        own = [track.at(queries, smooth=smooth) for track in own_tracks]
        covariates = cut_at_origin(queries, self.past_reach)
        features = [*as_inputs(own, self.contrast), covariates]
        if self.layers:
            # Of the stack only the top is read: the residual rows bring it all that lies below.
            top = tracks[-1].at(queries, smooth=smooth)
            features[-1:] = [*real_parts(top.mean), covariates, spread_of(top.var)]
        count = own[0].mean.shape[-1] // len(SMOOTHER) if own else 0
        if self.cell_width and not (self.echo and count == self.outputs):
            raise InputError("cell_width needs outputs that are the input variables. Set it to 0.")
        if not own:
            return self.decoder(jnp.concatenate(features, axis=-1))

        staleness = staleness_of(own[0].var[..., :count])
        certainty = [staleness, spread_of(own[0].var[..., -count:])]
        joined = jnp.concatenate(features + certainty, axis=-1)
        if not self.echo:
            return self.decoder(joined)
        means = by_kind([part for moments in own for part in real_parts(moments.mean)], count)
        estimates = Estimates(means, self.variable_layer.first_weights, staleness)
        if not self.cell_width:
            return self.decoder(joined, estimates)

        of_cell = by_kind(as_inputs(own, self.contrast), count) + certainty
        if smooth:
            # The past alone tells the value before a gap from the one after it.
            past = own_tracks[0].at(queries, smooth=False)
            last, recent, *_ = by_kind([past.mean], count)
            of_cell += [compressed((self.contrast or 1) * (x - means[0])) for x in (last, recent)]
            of_cell.append(staleness_of(past.var[..., :count]))
            estimates = Estimates([*means, last], (*estimates.first_weights, 0.0), staleness)
        return self.cell_decoder(joined, jnp.stack(of_cell, axis=-1), estimates, cells)

    def _predict(self, tracks: list[Track], queries: Queries) -> Prediction:
        readout = self._read(tracks, queries)
        mean = unsoften(readout.mean)
        quantiles = unsoften(jnp.stack(readout.quantiles, axis=-1))
        probabilities = nn.softmax(readout.logits) if self.classes else readout.logits
        return Prediction(mean, quantiles, jnp.zeros_like(mean), probabilities)
