"""From a table to a fitted model, with every setting taken from the data."""

import contextlib
import dataclasses
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import PyTree

from acssm_jax.core.levels import LEVELS
from acssm_jax.errors import InputError
from acssm_jax.forecasting import score_text, storage
from acssm_jax.forecasting.fitted import FittedModel
from acssm_jax.forecasting.neural import calibration, scoring
from acssm_jax.forecasting.neural.copula import Dependence
from acssm_jax.forecasting.neural.episodes import (
    EvaluationSet,
    WindowSampler,
    hold_out,
    informative,
    make_evaluation_set,
)
from acssm_jax.forecasting.neural.predictor import NeuralPredictor, check_count
from acssm_jax.forecasting.neural.preprocessing import Preprocessing, as_series
from acssm_jax.forecasting.notes import tell
from acssm_jax.nn.batch import Prediction
from acssm_jax.tables import Columns, Table, read_table
from acssm_jax.tables.report import plural
from acssm_jax.tables.sources import Source
from acssm_jax.training import checkpoints
from acssm_jax.training.loop import train
from acssm_jax.training.models import MODELS, build_model
from acssm_jax.training.optimizers import Settings
from acssm_jax.training.step import predict

MOST_VARIABLES = 500
# The cells that a fit trains on, if 6 to 30 epochs allow it: about a minute on two cores.
WORK = 6e7


def fit(
    table: Source,
    *,
    time: str | Sequence[str],
    model: str = "exact",
    epochs: int | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    quiet: bool = False,
    **columns: Any,
) -> FittedModel:
    """Fit a model that forecasts and fills gaps, and print its scores on held-out data.

    Args:
        table: a DataFrame, or the path of a CSV, TSV, Parquet or Excel file.
        time: the time column, or the columns that make up a date.
        model: "exact" or "amortized".
        epochs: the most epochs to train for. By default the table's size decides.
        seed: sets the held-out series, the first weights and what training hides.
        out: a folder to save the model in. With one, a fit that was killed resumes.
        quiet: whether to keep from printing progress and scores.
        **columns: `id`, `values` (or `variable` and `value`), `target`, `missing`, and the other
            column and reading flags of `acssm fit`.
    """
    known = [field.name for field in dataclasses.fields(Columns)]
    if unknown := sorted(columns.keys() - set(known)):
        raise TypeError(f"fit() has no keyword {unknown[0]!r}; columns are set by {known}")
    folder = None if out is None else Path(out)
    check_choices(model, epochs, seed, folder)
    read = read_table(table, Columns(time=time, **columns))
    tell(read.report.notes())
    fitted = fit_table(read, model, epochs, seed, folder, quiet=quiet)
    if not quiet:
        print(score_text.describe_scores(fitted.scores))
    return fitted


def check_choices(kind: str, epochs: int | None, seed: int, out: Path | None) -> None:
    """Refuse what would spoil a fit, before the table is read."""
    if kind not in MODELS:
        raise InputError(f"There is no model {kind!r}. Choose exact or amortized.")
    check_count("epochs", 1 if epochs is None else epochs, 1)
    check_count("seed", seed, 0)
    if out:
        storage.check_folder(out)


def _settings(sampler: WindowSampler, variables: int, epochs: int | None, seed: int) -> Settings:
    """A budget of work, not of time, so that a fit gives the same model on any machine."""
    length = sampler.rows / sampler.windows
    batch_size = 2 * int(np.clip(min(sampler.windows / 32, 3000 / length), 2, 32))
    # A row costs about as much as ten more variables do.
    epochs = epochs or int(np.clip(WORK / (sampler.rows * (variables + 10)), 6, 30))
    return Settings(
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


def _held_out_loss(evaluation_set: EvaluationSet, found: Prediction) -> float:
    """The pinball loss of each output in standard units, averaged, and the labels' log loss."""
    episode, scored = evaluation_set.episode, evaluation_set.episode.scored
    truth = episode.series.targets[episode.asked]
    error = np.arcsinh(truth)[..., None] - np.arcsinh(found.quantiles)
    pinball = np.where(scored, np.maximum(LEVELS * error, (LEVELS - 1) * error).mean(axis=-1), 0)
    loss = (pinball.sum(axis=0) / (scored.sum(axis=0) + 10)).mean()
    labels = episode.series.labels[episode.asked]
    if len(rows := np.flatnonzero(labels >= 0)):
        loss -= 0.1 * np.log(found.probabilities[rows, labels[rows]] + 1e-6).mean()
    return float(loss)


@contextlib.contextmanager
def _work_folder(out: Path | None, identity: object) -> Iterator[Path]:
    """A folder for checkpoints, inside `out` and hidden, that only this same fit resumes from."""
    if out is None:
        with tempfile.TemporaryDirectory() as scratch:
            yield Path(scratch)
        return
    unfinished = out / ".unfinished"
    with checkpoints.locked(unfinished):
        yield unfinished / hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
        shutil.rmtree(unfinished)


def fit_table(
    table: Table, kind: str, epochs: int | None, seed: int, out: Path | None, *, quiet: bool
) -> FittedModel:
    """Hold data out, train on the rest, calibrate, score, and save if there is an `out`."""
    schema, whole = table.schema, informative(as_series(table))
    if len(schema.variables) > MOST_VARIABLES:
        raise InputError(
            f"The table has {len(schema.variables):,} variables, past a model's limit of "
            f"{MOST_VARIABLES}. Choose some with --values, or make each one a series with --id."
        )
    split = hold_out(whole, np.random.default_rng(seed))
    training, held_out = whole.stretches(*split.training), whole.select(split.held_out)
    if training.lengths.max(initial=0) < 2 or not len(held_out):
        raise InputError(
            "No series has three times with a value, so there is nothing to learn from. "
            "Check that --id tells series apart, and not rows."
        )
    preprocessing = Preprocessing.from_data(training, whole, dates=schema.time.kind == "date")
    # Encoded whole, so that a stretch's age and phase are those of its series.
    encoded = preprocessing.encode(whole)
    sampler = WindowSampler(
        encoded.stretches(*split.training), preprocessing.window, causal=kind == "exact"
    )
    evaluation_set = make_evaluation_set(
        encoded.select(split.held_out), split.first, preprocessing.window
    )
    fields = preprocessing.network(kind, training.lengths, int(training.observed.sum()))
    sizes = {"outputs": whole.targets.shape[1], "classes": len(schema.classes or ())}
    network = build_model(kind, fields | sizes)
    settings = _settings(sampler, len(schema.variables), epochs, seed)
    if not quiet:
        what = "the last fifth of each series"
        what = what if split.first.any() else f"{len(held_out):,} of {len(whole):,} series"
        print(
            f"Fitting {plural(len(schema.variables), 'variable')} on "
            f"{plural(len(training.time), 'time point')}, with {what} held out.",
            file=sys.stderr,
        )

    def validate(params: PyTree) -> float:
        return _held_out_loss(evaluation_set, predict(network, params, evaluation_set.episode))

    data = (whole.offsets, whole.time, whole.targets, whole.labels)
    digests = [hashlib.sha256(np.ascontiguousarray(array).data).hexdigest() for array in data]
    with _work_folder(out, (digests, preprocessing, kind, fields, settings)) as workdir:
        params = train(network, sampler, settings, workdir, validate, quiet=quiet).params
        raw = predict(network, params, evaluation_set.episode)
        truth = held_out.targets[evaluation_set.source[evaluation_set.episode.asked]]
        found = calibration.cross_calibrated(preprocessing, raw, evaluation_set, truth)
        majority = int(np.bincount(training.labels[training.labels >= 0], minlength=1).argmax())
        predictor = NeuralPredictor(
            schema,
            preprocessing,
            kind,
            network,
            params,
            calibration.fit_band_factors(
                preprocessing, raw, evaluation_set, truth, np.ones(len(truth), bool)
            ),
            Dependence.from_errors(evaluation_set, np.asarray(found.quantiles), truth),
            majority,
            scoring.score(schema, preprocessing, held_out, evaluation_set, found, majority),
        )
        fitted = FittedModel(predictor)
        if out:
            fitted.save(out)
    return fitted
