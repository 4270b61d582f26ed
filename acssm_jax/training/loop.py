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
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from acssm_jax.errors import InputError
from acssm_jax.files import replacing
from acssm_jax.series.batching import choose_shapes, plan_batches
from acssm_jax.series.hiding import Episode
from acssm_jax.training.checkpoints import Checkpoints
from acssm_jax.training.compiling import Compiled
from acssm_jax.training.models import Model
from acssm_jax.training.optimizers import Settings, learning_rate, make_optimizer
from acssm_jax.training.progress import Progress
from acssm_jax.training.step import (
    Weights,
    first_weights,
    local_batch,
    pmapped_step,
    replicate,
    spread,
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
        self._step = Compiled(pmapped_step(model, optimizer), settings.quick_compile)

    def run(
        self, weights: Weights, epoch: int, on_step: Callable[[], None] = lambda: None
    ) -> tuple[Weights, Record]:
        """Run one epoch, counted from 1, from and to host weights. Its time omits compiling."""
        settings, began = self._settings, time.perf_counter() - self._step.compile_seconds
        rng = np.random.default_rng([settings.seed, epoch])
        episode = self._draw(rng)
        plan = plan_batches(episode.sizes, self._shapes, settings.batch_size, rng)
        weights = replicate(weights)
        sums: list[dict[str, jax.Array]] = []
        for step, (members, shape) in enumerate(plan, start=(epoch - 1) * self.steps):
            places = spread(members, settings.batch_size, settings.micro_batch)
            seed = np.array([settings.seed, step], np.int32)
            rate = np.float32(learning_rate(settings, step, self.steps))
            inputs = (local_batch(episode, places, shape), *replicate((seed, rate)))
            # One step may run while the next batch is made; more would only fill memory.
            jax.block_until_ready(sums[-1:])
            weights, terms = self._step(weights, *inputs)
            sums.append(terms)
            on_step()
        weights, sums = unreplicate((weights, sums))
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


def _agreed(choice: bool) -> bool:
    """The first process's choice, since clocks differ and all must save together."""
    return bool(multihost_utils.broadcast_one_to_all(choice)) if jax.process_count() > 1 else choice


def _write_log(workdir: Path, history: list[Record]) -> None:
    if jax.process_index() == 0:
        with replacing(workdir / "log.jsonl") as scratch:
            scratch.write_text("".join(json.dumps(record) + "\n" for record in history))


def train(
    model: Model,
    draw: Draw,
    settings: Settings,
    workdir: Path,
    validate: Callable[[PyTree], float] | None = None,
    *,
    keep_last: bool = False,
    quiet: bool = False,
) -> Trained:
    """Train, or resume from the work folder's checkpoint.

    The parameters with the lowest `validate` score are returned; without one, or if `keep_last`,
    the last ones.
    """
    epochs = Epochs(model, draw, settings)
    weights, best = epochs.start, epochs.start.params
    history: list[Record] = []
    with contextlib.ExitStack() as stack:
        checkpoints = stack.enter_context(contextlib.closing(Checkpoints(workdir)))
        if restored := checkpoints.restore({"weights": weights, "best": best}):
            weights, best, history = (
                restored[0]["weights"],
                restored[0]["best"],
                restored[1]["history"],
            )
        if len(history) > settings.epochs:
            raise InputError(
                f"{workdir} has already trained for {len(history)} epochs. Set epochs to at least "
                "that, or use another work folder."
            )
        progress = Progress(len(history), settings.epochs, epochs.steps, quiet=quiet)
        stack.callback(progress.close)
        if history:
            progress.say(f"Resuming after epoch {len(history)}.")
        saved, saved_at = len(history), -math.inf

        def save() -> None:
            nonlocal saved, saved_at
            if len(history) > saved:
                arrays = {"weights": weights, "best": best}
                checkpoints.save(len(history), arrays, {"history": list(history)})
                saved, saved_at = len(history), time.monotonic()

        while len(history) < settings.epochs and not _stalled(history, settings.patience):
            epoch = len(history) + 1
            updated, record = epochs.run(weights, epoch, progress.step)
            if validate and (epoch % settings.validate_every == 0 or epoch == settings.epochs):
                record["valid"] = validate(updated.params)
            if not all(np.isfinite(x).all() for x in [*record.values(), *jax.tree.leaves(updated)]):
                save()
                kept = f"The checkpoint of epoch {saved} is kept" if saved else "Nothing was saved"
                raise InputError(
                    f"the loss is not finite in epoch {epoch}. {kept} in {workdir}. "
                    "Try a lower learning_rate, or a clip_norm, in another work folder."
                )
            weights = updated
            history.append(record)
            if _best_epoch(history) == epoch:
                best = weights.params
            if _agreed(time.monotonic() - saved_at > CHECKPOINT_SECONDS):
                save()
            _write_log(workdir, history)
            progress.epoch(record)
        save()
    _write_log(workdir, history)
    if keep_last:
        return Trained(weights.params, len(history), history)
    return Trained(best, _best_epoch(history), history)
