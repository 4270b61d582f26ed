"""Rebuild the prior's weights from a seed. Training runs on an accelerator if JAX finds one."""

import argparse
import concurrent.futures
import functools
import multiprocessing
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from acssm_jax.errors import one_line
from acssm_jax.files import replacing
from acssm_jax.forecasting.structural import network, prior
from acssm_jax.series import records
from acssm_jax.stats.perceptron import Perceptron, Schedule
from acssm_jax.training.runtime import cores
from experiments.prior.examples import PriorExamples, examples_of
from experiments.prior.simulator import simulate, simulate_aftermath

TABLES, STEPS = 16_000, 50_000
WIDTHS = (256, 192, 192)
BATCH_SIZE, LEARNING_RATE, WEIGHT_DECAY = 512, 2e-3, 0.1
TABLES_AT_ONCE = 200
# Further tables for each of those: ones forecast after an event, and ones to report the loss on.
AFTERMATH_SHARE, HELD_OUT_SHARE = 0.25, 0.02
# Features are standardised by about this many examples.
STANDARDISING = 200_000


def simulated(seed: int, tables: int, workers: int) -> PriorExamples:
    """The examples of so many tables and some aftermaths, whatever the number of workers."""
    parts, draws = [], []
    aftermaths = range(tables, tables + int(AFTERMATH_SHARE * tables))
    for numbers, draw in ((range(tables), simulate), (aftermaths, simulate_aftermath)):
        for part in records.batches(len(numbers), TABLES_AT_ONCE):
            parts.append(numbers[part])
            draws.append(draw)
    work = functools.partial(examples_of, seed)
    if workers == 1:
        return records.concatenate(list(map(work, parts, draws)))
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(workers, context, threadpool_limits, (1,)) as pool:
        return records.concatenate(list(pool.map(work, parts, draws)))


def pretrained(examples: PriorExamples, steps: int, seed: int) -> Perceptron:
    """Train a prior. Its weights are rounded to float16, as they are shipped."""
    from acssm_jax.training.perceptron import train  # Here, so that the workers load no JAX.

    rng, (features, targets) = np.random.default_rng(seed), examples
    some = features[:: len(features) // STANDARDISING + 1].astype(np.float32)
    start = network.untrained(some, targets.choices, WIDTHS, rng)
    schedule = Schedule(steps, BATCH_SIZE, LEARNING_RATE, WEIGHT_DECAY)
    trained = train(start, features, targets, network.loss, schedule, rng)
    return trained._replace(layers=tuple(layer.astype(np.float16) for layer in trained.layers))


def relative_loss(weights: Perceptron, examples: PriorExamples) -> float:
    """The loss with a prior, over the loss of the ensemble alone."""
    outputs = weights(examples.features)
    with_prior, without = (network.loss(x, examples.targets).mean() for x in (outputs, 0 * outputs))
    return float(with_prior / without)


def main(arguments: Sequence[str] | None = None) -> None:
    """Simulate, train, and write the weights."""
    shipped = Path(prior.__file__).with_name(prior.WEIGHTS_FILE)
    parser = argparse.ArgumentParser("python -m experiments.prior", description=__doc__)
    parser.add_argument("--out", type=Path, default=shipped, help="by default, the shipped file")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tables", type=int, default=TABLES, help="how many to simulate")
    parser.add_argument("--steps", type=int, default=STEPS, help="of training")
    parser.add_argument("--workers", type=int, default=cores(), help="processes that simulate")
    args = parser.parse_args(arguments)
    if args.tables < 10 or min(args.steps, args.workers) < 1 or args.seed < 0:
        parser.error("give at least 10 tables, 1 step and 1 worker, and a seed of 0 or more")
    if not args.out.parent.is_dir():
        parser.error(f"the folder {args.out.parent} does not exist: make it, or change --out")

    began = time.monotonic()
    examples = simulated(args.seed, args.tables, args.workers)
    held_out = examples_of(args.seed + 1, range(max(int(HELD_OUT_SHARE * args.tables), 10)))
    print(f"Simulated {len(examples.features):,} examples in {time.monotonic() - began:.0f} s.")
    weights = pretrained(examples, args.steps, args.seed)
    try:
        with replacing(args.out) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, **weights.to_arrays("prior"))
    except OSError as error:
        parser.exit(1, f"{one_line(error)}\n")
    print(
        f"Wrote {args.out} after {time.monotonic() - began:.0f} s. On other simulated tables its "
        f"loss is {relative_loss(weights, held_out):.3f} of the ensemble's."
    )
