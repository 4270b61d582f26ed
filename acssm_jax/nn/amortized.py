"""The paper's ACSSM: a network reads the observations and steers a linear SDE."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from acssm_jax.core.levels import NORMAL_SCORES
from acssm_jax.core.moments import Moments, moments_scan, transition
from acssm_jax.core.posterior import Potentials, condition, sample_paths
from acssm_jax.errors import InputError
from acssm_jax.nn import likelihoods
from acssm_jax.nn.attention import AttentionStack, time_encoding
from acssm_jax.nn.batch import (
    Answers,
    Context,
    Prediction,
    Queries,
    cut_at_origin,
    prepend,
    take_rows,
)
from acssm_jax.nn.decoders import MLPDecoder
from acssm_jax.nn.dynamics import Dynamics, Emission, Steering
from acssm_jax.nn.encoders import ConvEncoder, MLPEncoder
from acssm_jax.nn.gru import GRU
from acssm_jax.nn.layers import Dense, affine

# Attention's time grows with the square of this.
LONGEST_SERIES = 32_768


def check_length(rows: int) -> None:
    """Refuse a series that attention would take too long over."""
    if rows > LONGEST_SERIES:
        raise InputError(
            f"a series of {rows:,} observed times is past the amortized model's limit of "
            f"{LONGEST_SERIES:,}. Use the exact model, whose cost is linear in the length."
        )


class SteeredSDE(NamedTuple):
    """The steered SDE. Its `moments` and `steering` have a first row for the origin."""

    encoded: Float[Array, "batch row dim"]
    moments: Moments
    steering: Steering
    emission: Emission


class AmortizedModel(nn.Module):
    """Encoder, attention, GRU, `moments_scan`, sampling, decoder: the paper's ACSSM.

    Attributes:
        outputs: how many numbers to predict at each query.
        classes: how many classes to predict; 0 for none.
        scheme: "history" reads only the rows up to a query, and "full" all of them.
        width: the size of the latent state, and of every hidden layer.
        bases: how many base matrices the drift mixes.
        blocks: how many attention blocks there are.
        encoder_depth: the encoder's hidden layers. Images go through two convolutions instead.
        decoder_depth: the decoder's hidden layers.
        dropout: the share of units that attention drops when a "dropout" key is given.
        time_scale: what time is multiplied by.
        initial_var: the scale of the initial state's variance.
        encoder_std: the standard deviation of the noise on the encoding.
        noise_std: that of the Gaussian likelihood. Zero learns it for each value and time.
        control_weight: the weight of the control cost in the loss; 1 in the ELBO.
        potential_weight: the weight of the potential term; 1 in the ELBO.
        training_samples: the latent samples that a loss averages over.
        evaluation_samples: those that a prediction averages over, in antithetic pairs. With 1 it
            decodes the latent mean.
        dtype: "float32", or "bfloat16" for the networks. The scan stays in float32.
        controlled: whether the context's covariates steer the SDE. The decoder always reads them.
        past_reach: how far past its origin a forecast may read each of the last covariates.

    Example:
        >>> from acssm_jax.nn import from_grid
        >>> time, values = jnp.array([[0.5, 1.0, 4.0]]), jnp.array([[[0.2], [0.4], [jnp.nan]]])
        >>> context, queries = from_grid(time, values, ~jnp.isnan(values))
        >>> model = AmortizedModel(outputs=1, width=4, bases=2, blocks=1)
        >>> key = jax.random.key(0, impl="rbg")
        >>> prediction, params = jax.jit(model.init_with_output)(key, context, queries)
        >>> prediction.mean.shape
        (1, 3, 1)
    """

    outputs: int
    classes: int = 0
    scheme: str = "history"
    width: int = 24
    bases: int = 20
    blocks: int = 4
    encoder_depth: int = 3
    decoder_depth: int = 3
    dropout: float = 0.0
    time_scale: float = 1.0
    initial_var: float = 10.0
    encoder_std: float = 0.0
    noise_std: float = 0.0
    control_weight: float = 1e-6
    potential_weight: float = 1e-8
    training_samples: int = 3
    evaluation_samples: int = 32
    dtype: str = "float32"
    controlled: bool = False
    past_reach: tuple[float, ...] = ()

    def setup(self) -> None:
        if self.scheme not in ("history", "full"):
            raise InputError(f"scheme is {self.scheme!r}; use 'history' or 'full'")
        for name in ("training_samples", "evaluation_samples"):
            if getattr(self, name) < 1:
                raise InputError(f"{name} is {getattr(self, name)}; give 1 or more")
        self.vector_encoder = MLPEncoder(self.width, self.encoder_depth, self.dtype)
        self.image_encoder = ConvEncoder(self.width, dtype=self.dtype)
        causal = self.scheme == "history"
        self.attention = AttentionStack(self.blocks, causal, self.dropout, self.dtype)
        self.covariate_encoder = Dense(self.width, dtype=self.dtype)
        self.gru = GRU(self.dtype)
        self.first_memory = self.param("first_memory", nn.initializers.zeros, (self.width,))
        self.dynamics = Dynamics(self.bases, self.initial_var)
        size = self.outputs * (1 if self.noise_std else 2) + self.classes
        self.decoder = MLPDecoder(size, self.width, self.decoder_depth, self.dtype)

    def __call__(self, context: Context, queries: Queries) -> Prediction:
        """Predict with one fixed set of draws, shared by all series and times.

        Args:
            context: what was observed.
            queries: the times to predict at.

        Returns:
            The predictive distribution at each query.

        Raises:
            InputError: if a field is out of range, or a series is longer than `LONGEST_SERIES`.
        """
        draws = self._fixed_draws()[:, :, None, None]
        means, log_std, logits = self._decode_draws(self._steer(context), queries, draws)
        mean, sample_var = means.mean(axis=0), means.var(axis=0)
        std = jnp.sqrt(sample_var + jnp.exp(2 * log_std).mean(axis=0))
        quantiles = jnp.stack([mean + score * std for score in NORMAL_SCORES], axis=-1)
        probabilities = nn.softmax(logits).mean(axis=0) if self.classes else logits[0]
        return Prediction(mean, quantiles, sample_var, probabilities)

    def latents(self, context: Context, queries: Queries) -> Moments:
        """Give the law of the latent state, in the eigenbasis, where coordinates are independent.

        Args:
            context: what was observed.
            queries: the times to look at.

        Returns:
            The mean and the variance, each of shape `(batch, query, width)`.
        """
        return self._moments_at(self._steer(context), queries)

    def loss(
        self, context: Context, queries: Queries, answers: Answers
    ) -> dict[str, Float[Array, " batch"]]:
        """Compute the weighted negative ELBO. It needs a "noise" key.

        Args:
            context: what was observed.
            queries: the times to predict at.
            answers: the truth there.

        Returns:
            Each series' `loss`, and its `data`, `control` and `potential` terms, unweighted.
        """
        sde = self._steer(context)
        draws = self._noise(queries.seen.shape[1], 2, self.training_samples)
        means, log_std, logits = self._decode_draws(sde, queries, draws)
        data = likelihoods.gaussian_loss(means, log_std, answers)
        data += likelihoods.categorical_loss(logits, answers)
        control = self._control_cost(sde, context, queries)
        potential = self._potential_cost(sde, context)
        loss = data + self.control_weight * control + self.potential_weight * potential
        return {"loss": loss, "data": data, "control": control, "potential": potential}

    def sample(
        self, context: Context, queries: Queries, key: PRNGKeyArray, num_samples: int
    ) -> Float[Array, "sample batch query output"]:
        """Draw joint paths.

        Args:
            context: what was observed.
            queries: the times of a path. They rise, and include the context's times.
            key: the source of randomness.
            num_samples: how many paths to draw for each series.

        Returns:
            The outputs along each path, with the likelihood's noise.
        """
        sde = self._steer(context)
        time = take_rows(jnp.pad(context.time, ((0, 0), (1, 0))), queries.seen) + queries.since
        dt = jnp.maximum(jnp.diff(time, prepend=0), 0) * self.time_scale
        driver = jnp.pad(queries.seen, ((0, 0), (1, 0)))[:, :-1]
        decay, control, _ = (take_rows(x, driver) for x in sde.steering)
        initial = Moments(sde.moments.mean[:, 0], sde.moments.var[:, 0])
        nothing = Potentials(jnp.zeros_like(control), jnp.zeros_like(control))
        path_key, emission_key, noise_key = jax.random.split(key, 3)
        paths = sample_paths(path_key, condition(dt, decay, control, initial, nothing), num_samples)
        draws = jax.random.normal(emission_key, paths.shape)
        means, log_std, _ = self._decode(sde, queries, paths, draws)
        return means + jnp.exp(log_std) * jax.random.normal(noise_key, means.shape)

    def _fixed_draws(self) -> Float[Array, "2 sample dim"]:
        """Evaluation's draws, for the state and for the potential. Their mean is exactly zero."""
        if self.evaluation_samples == 1:
            return jnp.zeros((2, 1, self.width))
        half = jax.random.normal(jax.random.key(0), (2, self.evaluation_samples // 2, self.width))
        return jnp.concatenate([half, -half], axis=1)

    def _noise(self, rows: int, *shape: int) -> Float[Array, "*shape 1 row dim"]:
        """Training draws, which all series share, and whose first rows padding does not change."""
        draws = jax.random.normal(self.make_rng("noise"), (rows, *shape, 1, self.width))
        return jnp.moveaxis(draws, 0, -2)

    def _steer(self, context: Context) -> SteeredSDE:
        check_length(context.time.shape[1])
        present = context.present
        time, dt = (jnp.where(present, x, 0) * self.time_scale for x in (context.time, context.dt))
        encoder = self.image_encoder if context.values.ndim == 4 else self.vector_encoder
        encoded = encoder(context.values, context.observed)
        if self.encoder_std and self.has_rng("noise"):
            encoded += self.encoder_std * self._noise(time.shape[1]).astype(self.dtype)
        rows = encoded + time_encoding(time, self.width).astype(self.dtype)
        if self.controlled:
            rows += self.covariate_encoder(jnp.where(present[..., None], context.covariates, 0))
        rows = self.attention(rows, present)
        memory = prepend(self.first_memory, self.gru(rows).astype(jnp.float32))
        initial, steering, emission = self.dynamics(memory)
        # An interval is driven by the summary at its start, so asking inside it changes nothing.
        moments = moments_scan(dt, steering.decay[:, :-1], steering.control[:, :-1], initial)
        moments = jax.tree.map(prepend, initial, moments)
        return SteeredSDE(encoded.astype(jnp.float32), moments, steering, emission)

    def _moments_at(self, sde: SteeredSDE, queries: Queries) -> Moments:
        decay, control, _ = (take_rows(x, queries.seen) for x in sde.steering)
        start = jax.tree.map(lambda x: take_rows(x, queries.seen), sde.moments)
        return transition(queries.since * self.time_scale, decay, control).apply(start)

    def _decode_draws(
        self, sde: SteeredSDE, queries: Queries, draws: Float[Array, "2 sample 1 #query dim"]
    ) -> tuple[Array, Array, Array]:
        mean, var = self._moments_at(sde, queries)
        states = mean[None] + jnp.sqrt(var[None]) * draws[0]
        return self._decode(sde, queries, states, draws[1])

    def _decode(
        self,
        sde: SteeredSDE,
        queries: Queries,
        states: Float[Array, "sample batch query dim"],
        draws: Float[Array, "sample #batch #query dim"],
    ) -> tuple[Array, Array, Array]:
        """Pass sampled states through the potential and the decoder: means, log stds, logits."""
        offset = take_rows(sde.steering.offset, queries.seen)[None]
        noise = jnp.sqrt(sde.emission.var)[None, None, None] * draws
        covariates = cut_at_origin(queries, self.past_reach)
        decoded = self.decoder(states, sde.emission.matrix, [offset, noise], covariates)
        logits, means, log_std = jnp.split(decoded, [self.classes, self.classes + self.outputs], -1)
        if self.noise_std:
            return means, jnp.full((1, 1, 1, 1), jnp.log(self.noise_std)), logits
        return means, jnp.maximum(log_std, -5), logits

    def _control_cost(
        self, sde: SteeredSDE, context: Context, queries: Queries
    ) -> Float[Array, " batch"]:
        """Half the integral of the squared control, up to the last observation or query."""
        count = context.present.sum(axis=1, keepdims=True)
        tail = jnp.where(queries.seen == count, queries.since, 0).max(axis=1, keepdims=True)
        dt = jnp.pad(jnp.where(context.present, context.dt, 0), ((0, 0), (0, 1)))
        dt = jnp.where(jnp.arange(dt.shape[1])[None] == count, tail, dt) * self.time_scale
        return 0.5 * (dt * (sde.steering.control**2).sum(axis=-1)).sum(axis=1)

    def _potential_cost(self, sde: SteeredSDE, context: Context) -> Float[Array, " batch"]:
        """The expected negative log potential of the encoded rows, in closed form."""
        matrix, var = sde.emission.matrix, sde.emission.var[None, None]
        mean = affine(sde.moments.mean[:, 1:], matrix) + sde.steering.offset[:, 1:]
        error = (jax.lax.stop_gradient(sde.encoded) - mean) ** 2
        spread = sde.moments.var[:, 1:] * (matrix**2 / var).sum(axis=-1, keepdims=True).mT
        cost = 0.5 * (error / var + spread + jnp.log(2 * jnp.pi * var)).sum(axis=-1)
        return jnp.where(context.present, cost, 0).sum(axis=1)
