"""Losses of predictions, each summed over a series' own queries and outputs."""

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from acssm_jax.core.levels import LEVELS
from acssm_jax.nn.batch import Answers


def known_values(answers: Answers) -> Float[Array, "batch query output"]:
    """The true values with zero wherever the weight is, so that no NaN reaches a gradient."""
    return jnp.where(answers.weights > 0, answers.values, 0)


def gaussian_loss(
    mean: Float[Array, "sample batch query output"],
    log_std: Float[Array, "#sample #batch #query output"],
    answers: Answers,
) -> Float[Array, " batch"]:
    """The negative Gaussian log-likelihood, averaged over samples."""
    error = (known_values(answers)[None] - mean) * jnp.exp(-log_std)
    loss = 0.5 * error**2 + log_std + 0.5 * jnp.log(2 * jnp.pi)
    return (loss.mean(axis=0) * answers.weights).sum(axis=(1, 2))


def categorical_loss(
    logits: Float[Array, "sample batch query label"], answers: Answers
) -> Float[Array, " batch"]:
    """The negative categorical log-likelihood, averaged over samples."""
    if not logits.shape[-1]:
        return jnp.zeros(logits.shape[1])
    labels = jnp.where(answers.label_weights > 0, answers.labels, 0)
    labels = jnp.broadcast_to(labels, logits.shape[:-1])
    loss = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
    return (loss.mean(axis=0) * answers.label_weights).sum(axis=1)


def quantile_loss(
    quantiles: list[Float[Array, "batch query output"]], truth: Float[Array, "batch query output"]
) -> Float[Array, "batch query output"]:
    """The pinball loss summed over `LEVELS`, which the true quantiles minimise."""
    loss = jnp.zeros_like(truth)
    for level, quantile in zip(LEVELS, quantiles, strict=True):
        error = truth - quantile
        loss += error * jnp.where(error > 0, level, level - 1)
    return loss
