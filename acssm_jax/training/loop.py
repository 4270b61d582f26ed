"""The training loop. An epoch depends only on the seed and its number, so resuming is exact."""

import contextlib
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from acssm_jax.errors import InputError, Terminated
from acssm_jax.files import replacing
from acssm_jax.series.batching import choose_shapes, plan_batches
from acssm_jax.series.masking import Episode
from acssm_jax.training import checkpoints
from acssm_jax.training.compiling import Compiled
from acssm_jax.training.models import Model
from acssm_jax.training.optimizers import Settings, learning_rate, make_optimizer
from acssm_jax.training.preemption import Preemption, on_any_process
from acssm_jax.training.progress import Progress
from acssm_jax.training.step import (
    Weights,
    first_weights,
    local_batch,
    packed,
    pmapped_packed_step,
    replicate,
    spread,
    unpacked,
    unreplicate,
)

# Epochs shorter than this share a checkpoint.
CHECKPOINT_SECONDS = 5.0

Draw = Callable[[np.random.Generator], Episode]
Record = dict[str, float]


class Trained(NamedTuple):
    """The chosen parameters, the epoch that they come from, and one record for each epoch."""

    params: PyTree
    epoch: int
    history: list[Record]


class Epochs:
    """Runs epochs of one model on episodes from `draw`."""

    def __init__(self, model: Model, draw: Draw, settings: Settings) -> None:
        self._draw, self._settings = draw, settings
        first = draw(np.random.default_rng([settings.seed, 0]))
        self.steps = math.ceil(len(first.series) / settings.batch_size)
        self._shapes = choose_shapes(first.sizes, settings.buckets)
        optimizer = make_optimizer(settings)
        self.start = first_weights(model, optimizer, first, settings.seed)
        step = pmapped_packed_step(model, optimizer, self.start)
        self._step = Compiled(step, settings.quick_compile)

    def run(
        self, weights: Weights, epoch: int, on_step: Callable[[], None] = lambda: None
    ) -> tuple[Weights, Record]:
        """Run one epoch, counted from 1, from and to host weights. Its time omits compiling."""
        settings, began = self._settings, time.perf_counter() - self._step.compile_seconds
        rng = np.random.default_rng([settings.seed, epoch])
        episode = self._draw(rng)
        plan = plan_batches(episode.sizes, self._shapes, settings.batch_size, rng)
        flat = replicate(packed(weights))
        # `on_step` may talk to other processes, for which the devices must be idle.
        queued = 1 if jax.process_count() == 1 else 0
        sums: list[dict[str, jax.Array]] = []
        for step, (members, shape) in enumerate(plan, start=(epoch - 1) * self.steps):
            places = spread(members, settings.batch_size, settings.micro_batch)
            seed = np.array([settings.seed, step], np.int32)
            rate = np.float32(learning_rate(settings, step, self.steps))
            inputs = (local_batch(episode, places, shape), *replicate((seed, rate)))
            # Steps run while the next batch is made. A longer queue would only fill memory.
            if len(sums) > queued:
                jax.block_until_ready(sums[-1 - queued])
            on_step()
            flat, terms = self._step(flat, *inputs)
            sums.append(terms)
        flat, sums = unreplicate((flat, sums))
        weights = unpacked(flat, weights)
        totals = {name: sum(float(terms[name]) for terms in sums) for name in sums[0]}
        series = totals.pop("series")
        record = {"epoch": epoch, "series": int(series), "learning_rate": float(rate)}
        record |= {name: total / series for name, total in totals.items()}
        return weights, record | {
            "seconds": time.perf_counter() - self._step.compile_seconds - began
        }


def _best_epoch(history: list[Record]) -> int:
    scored = [record for record in history if "valid" in record]
    return int(min(scored, key=lambda record: record["valid"])["epoch"]) if scored else len(history)


def _stalled(history: list[Record], patience: int) -> bool:
    return bool(patience) and len(history) - _best_epoch(history) >= patience


def _write_log(workdir: Path, history: list[Record]) -> None:
    if jax.process_index() == 0:
        with replacing(workdir / "log.jsonl") as scratch:
            scratch.write_text("".join(json.dumps(record) + "\n" for record in history))


class _TrainingState:
    """A run after its last finished epoch, and the checkpoint that follows it."""

    def __init__(self, start: Weights, workdir: Path, fingerprint: str | None) -> None:
        self.weights, self.best = start, start.params
        self.history: list[Record] = []
        self._workdir, self._fingerprint = workdir, fingerprint
        self._saved_epochs, self._saved_at = 0, -math.inf

    def _arrays(self) -> PyTree:
        return {"weights": self.weights, "best": self.best}

    def resume(self) -> None:
        """Take up the work folder's checkpoint, if it has one."""
        progress = checkpoints.read_progress(self._workdir)
        if progress is None:
            return
        if progress.get("fingerprint") not in (None, self._fingerprint):
            raise InputError(
                f"the data has changed since the run in {self._workdir} began. Put the earlier "
                "data back to resume it, or use another work folder to train on this data."
            )
        arrays = checkpoints.read_arrays(self._workdir, like=self._arrays())
        self.weights, self.best = arrays["weights"], arrays["best"]
        self.history = progress["history"]
        self._saved_epochs = len(self.history)

    def add_epoch(self, weights: Weights, record: Record) -> None:
        """Accept an epoch, unless it diverged, and save if the last checkpoint is old enough."""
        if not all(np.isfinite(x).all() for x in [*record.values(), *jax.tree.leaves(weights)]):
            self.save()
            done = len(self.history)
            kept = f"The checkpoint of epoch {done} is kept" if done else "Nothing was saved"
            raise InputError(
                f"the loss is not finite in epoch {done + 1}. {kept} in {self._workdir}. "
                "Try a lower learning_rate, or a clip_norm, in another work folder."
            )
        self.weights = weights
        self.history.append(record)
        if _best_epoch(self.history) == len(self.history):
            self.best = weights.params
        # Clocks differ, and all processes must save together.
        if on_any_process(time.monotonic() - self._saved_at > CHECKPOINT_SECONDS):
            self.save()
        _write_log(self._workdir, self.history)

    def save(self) -> None:
        """Write a checkpoint, if an epoch has finished since the last."""
        if len(self.history) > self._saved_epochs:
            progress = {"history": list(self.history), "fingerprint": self._fingerprint}
            checkpoints.save(self._workdir, len(self.history), self._arrays(), progress)
            self._saved_epochs, self._saved_at = len(self.history), time.monotonic()


def train(
    model: Model,
    draw: Draw,
    settings: Settings,
    workdir: Path,
    validate: Callable[[PyTree], float] | None = None,
    *,
    keep_last: bool = False,
    quiet: bool = False,
    fingerprint: str | None = None,
    initial: PyTree | None = None,
) -> Trained:
    """Train, or resume from the work folder's checkpoint.

    Args:
        model: What to train.
        draw: Makes an epoch's episode from a random generator.
        settings: How to train.
        workdir: Where the checkpoint and the log go.
        validate: Scores parameters; lower is better.
        keep_last: Return the last parameters, even if earlier ones scored better.
        quiet: Show no progress.
        fingerprint: A hash of the data. A checkpoint that has another is refused.
        initial: Parameters to start from, with a fresh optimiser. By default they are drawn.

    Returns:
        The parameters with the lowest `validate` score, or without one the last, and the history.

    Raises:
        InputError: If the checkpoint does not fit this run, or the loss is not finite.
        OSError: If a checkpoint cannot be written. The one before it stays.
        Terminated: On every process, after SIGTERM to any. The finished epochs are saved.
    """
    epochs = Epochs(model, draw, settings)
    start = epochs.start if initial is None else epochs.start._replace(params=initial)
    with contextlib.ExitStack() as stack:
        preemption = stack.enter_context(Preemption())
        run = _TrainingState(start, workdir, fingerprint)
        run.resume()
        history = run.history
        if len(history) > settings.epochs:
            raise InputError(
                f"{workdir} has already trained for {len(history)} epochs. Set epochs to at least "
                "that, or use another work folder."
            )
        progress = Progress(len(history), settings.epochs, epochs.steps, quiet=quiet)
        stack.callback(progress.close)
        if history:
            progress.say(f"Resuming after epoch {len(history)}.")

        def on_step() -> None:
            progress.step()
            preemption.step()

        try:
            while len(history) < settings.epochs and not _stalled(history, settings.patience):
                epoch = len(history) + 1
                weights, record = epochs.run(run.weights, epoch, on_step)
                if validate and (epoch % settings.validate_every == 0 or epoch == settings.epochs):
                    record["valid"] = validate(weights.params)
                run.add_epoch(weights, record)
                progress.epoch(record)
                preemption.check()
        except Terminated:
            run.save()
            raise
        run.save()
    _write_log(workdir, history)
    return _chosen(run.weights.params, run.best, history, keep_last)


def read_trained(workdir: Path, *, keep_last: bool = False) -> Trained:
    """What `train` would return if it stopped at the work folder's checkpoint."""
    progress = checkpoints.read_progress(workdir)
    if progress is None:
        raise InputError(f"{workdir} holds no checkpoint yet. Let its run finish an epoch.")
    arrays = checkpoints.read_arrays(workdir)
    return _chosen(arrays["weights"]["params"], arrays["best"], progress["history"], keep_last)


def _chosen(last: PyTree, best: PyTree, history: list[Record], keep_last: bool) -> Trained:
    if keep_last:
        return Trained(last, len(history), history)
    return Trained(best, _best_epoch(history), history)
