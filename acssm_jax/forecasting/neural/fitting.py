"""From a table to a trained network, with every setting taken from the data."""

import contextlib
import dataclasses
import math
import sys
import tempfile
from pathlib import Path

import numpy as np
from jaxtyping import PyTree

from acssm_jax.core.levels import LEVELS
from acssm_jax.errors import InputError
from acssm_jax.forecasting.constraints import Constraints
from acssm_jax.forecasting.neural import scoring
from acssm_jax.forecasting.neural.calibration import calibrate
from acssm_jax.forecasting.neural.covariates import NetworkCovariates
from acssm_jax.forecasting.neural.episodes import (
    STEPS_AHEAD,
    EvaluationSet,
    WindowSampler,
    hold_out,
    informative,
    make_evaluation_set,
)
from acssm_jax.forecasting.neural.postprocessing import Postprocessing
from acssm_jax.forecasting.neural.predictor import NeuralPredictor
from acssm_jax.forecasting.neural.preprocessing import Preprocessing, as_series
from acssm_jax.nn.batch import Prediction
from acssm_jax.stats.metrics import pinball_loss
from acssm_jax.tables import Table
from acssm_jax.tables.report import plural
from acssm_jax.training.loop import train
from acssm_jax.training.models import build_model
from acssm_jax.training.optimizers import Settings, back_end_defaults
from acssm_jax.training.step import predict

# The cells that a fit trains on, if 6 to 30 epochs allow it: about a minute on two cores.
WORK = 6e7


def _settings(sampler: WindowSampler, variables: int, epochs: int | None, seed: int) -> Settings:
    """A budget of work, not of time, so that a fit gives the same model on any machine."""
    length = sampler.rows / sampler.windows
    batch_size = 2 * int(np.clip(min(sampler.windows / 32, 3000 / length), 2, 32))
    # A row costs about as much as ten more variables do.
    epochs = epochs or int(np.clip(WORK / (sampler.rows * (variables + 10)), 6, 30))
    on_cpu = Settings(
        epochs,
        batch_size,
        seed,
        optimizer="muon",
        learning_rate=5e-3,
        weight_decay=0.1,
        micro_batch=max(int(1000 // length), 1),
        buckets=2 if sampler.rows > 100_000 else 1,
        validate_every=max(epochs // 20, 1),
        patience=max(epochs // 2, 5),
    )
    return dataclasses.replace(on_cpu, **back_end_defaults())


def _held_out_loss(evaluation_set: EvaluationSet, found: Prediction) -> float:
    """The pinball loss of each output in standard units, averaged, and the labels' log loss."""
    episode, scored = evaluation_set.episode, evaluation_set.episode.scored
    truth = episode.series.targets[episode.asked]
    error = np.arcsinh(truth)[..., None] - np.arcsinh(found.quantiles)
    pinball = np.where(scored, pinball_loss(error, LEVELS).mean(axis=-1), 0)
    loss = (pinball.sum(axis=0) / (scored.sum(axis=0) + 10)).mean()
    labels = episode.series.labels[episode.asked]
    if len(rows := np.flatnonzero(labels >= 0)):
        loss -= 0.1 * np.log(found.probabilities[rows, labels[rows]] + 1e-6).mean()
    return float(loss)


def fit_neural(
    table: Table,
    kind: str,
    *,
    horizon: float | None,
    epochs: int | None,
    seed: int,
    workdir: Path | None,
    quiet: bool,
) -> NeuralPredictor:
    """Hold data out, train on the rest, calibrate and score. Checkpoints go into `workdir`."""
    schema, whole = table.schema, informative(as_series(table))
    dates = schema.time.kind == "date"
    split = hold_out(whole, np.random.default_rng(seed), dates=dates, horizon=horizon or 0)
    training, held_out = whole.windows(*split.training), whole.select(split.held_out)
    if training.lengths.max(initial=0) < 2 or not len(held_out):
        raise InputError(
            "No series has three times with a value, so there is nothing to learn from. "
            "Check that --id tells series apart, and not rows."
        )
    preprocessing = Preprocessing.from_data(training, whole, dates=dates)
    covariates = NetworkCovariates.of(table, preprocessing.step, preprocessing.seasons)
    whole = informative(covariates.given_to(as_series(table), table))
    # Encoded whole, so that a stretch's age and phase are those of its series.
    encoded = preprocessing.encode(whole)
    sampler = WindowSampler(
        encoded.windows(*split.training), preprocessing.window, causal=kind == "exact"
    )
    ahead = math.ceil(horizon / preprocessing.step) if horizon else STEPS_AHEAD
    evaluation_set = make_evaluation_set(
        encoded.select(split.held_out), split.first, preprocessing.window, ahead
    )
    fields = preprocessing.network(kind, training.lengths, int(training.observed.sum()))
    if whole.covariates.size:
        fields["past_reach"] = covariates.past_reach
        fields |= {"controlled": True} if kind == "amortized" else {}
    outputs = whole.targets.shape[1]
    network = build_model(kind, fields | {"outputs": outputs, "classes": len(schema.classes or ())})
    settings = _settings(sampler, len(schema.variables), epochs, seed)
    if not quiet:
        what = "the latest rows"
        what = what if split.first.any() else f"{len(held_out):,} of {len(whole):,} series"
        print(
            f"Fitting {plural(len(schema.variables), 'variable')} on "
            f"{plural(len(training.time), 'time point')}, with {what} held out.",
            file=sys.stderr,
        )

    def validate(params: PyTree) -> float:
        return _held_out_loss(evaluation_set, predict(network, params, evaluation_set.episode))

    with contextlib.ExitStack() as stack:
        workdir = workdir or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        params = train(network, sampler, settings, workdir, validate, quiet=quiet).params
    constraints = Constraints.of(whole.targets, whole.owner)
    # A network's answers are neither rounded nor held to a running total, and a target may change.
    none, is_variable = np.zeros_like(constraints.fixed), np.arange(outputs) < len(schema.variables)
    constraints = constraints._replace(
        integer=none, running_total=none, fixed=constraints.fixed & is_variable
    )
    lead = float(evaluation_set.lead[evaluation_set.is_forecast].max(initial=1))
    postprocessing = Postprocessing(
        schema,
        preprocessing,
        constraints,
        lead * preprocessing.step,
        is_study=not split.first.any(),
    )

    raw = predict(network, params, evaluation_set.episode)
    truth = held_out.targets[evaluation_set.source[evaluation_set.episode.asked]]
    factors, crossed, copula = calibrate(postprocessing, raw, evaluation_set, truth)
    majority = int(np.bincount(training.labels[training.labels >= 0], minlength=1).argmax())
    scores = scoring.score(postprocessing, held_out, evaluation_set, raw, crossed, majority)
    return NeuralPredictor(
        kind, covariates, network, params, postprocessing, factors, copula, majority, scores
    )
