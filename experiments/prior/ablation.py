"""What each network is worth: fev-bench tasks, with and without the prior and the table's own."""

import argparse
import itertools
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from acssm_jax import FittedModel, TableWarning
from acssm_jax.errors import InputError, without_traceback
from acssm_jax.forecasting.distributed.dispatch import read_to_fit
from acssm_jax.forecasting.queries import length_of
from acssm_jax.forecasting.structural.fitting import fit_structural
from acssm_jax.tables import Columns
from experiments.fev_bench import scores
from experiments.fev_bench.tasks import Task, from_folder
from experiments.tables.pages import markdown, our_origin, rewrite_page
from experiments.tables.splits import KEY

# Whether each variant has the prior, and whether it may train a network of the table's own.
VARIANTS = {
    "Filters alone": (False, False),
    "With the prior": (True, False),
    "With the table's network": (False, True),
    "With both": (True, True),
}


def variant_loss(task: Task, *, pretrained: bool, own_network: bool) -> float:
    """SQL on the windows that a task's first fit serves."""
    windows = list(itertools.islice(task.windows(), scores.WINDOWS_PER_FIT))
    roles = {"id": "id", "time": "time", "values": list(task.targets), **task.covariates}
    table = read_to_fit(windows[0].history, Columns(**roles), quiet=True)  # type: ignore[arg-type]
    predictor = fit_structural(
        table,
        horizon=length_of(task.horizon, table),
        epochs=None if own_network else 0,
        seed=0,
        workdir=None,
        quiet=True,
        pretrained=pretrained,
    )

    def deciles(history: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
        queries = truth[[*KEY, *task.covariates["known"]]].ffill().bfill()
        levels = list(scores.DECILES.values())
        return FittedModel(predictor).predict(history, at=queries, quantiles=levels)

    answers = [deciles(*window) for window in windows]
    cells = scores.scored_cells(task._replace(windows=lambda: iter(windows)), answers)
    return scores.scores(cells)["SQL"]


def main(words: Sequence[str] | None = None) -> None:
    """Print each variant's SQL over that of the filters alone."""
    parser = argparse.ArgumentParser("python -m experiments.prior.ablation", description=__doc__)
    parser.add_argument("folder", type=Path, help="of tasks, as experiments.fev_bench takes it")
    parser.add_argument("tasks", nargs="*", help="the names of the tasks to run (default: all)")
    parser.add_argument("--page", type=Path, help="rewrite this page's table")
    options = parser.parse_args(words)
    with without_traceback("Nothing was written."), threadpool_limits(1, user_api="blas"):
        tasks, ratios = from_folder(options.folder), {}
        if unknown := [name for name in options.tasks if name not in tasks]:
            raise InputError(f"no task is called {unknown[0]}. Use {', '.join(tasks)}.")
        for name in options.tasks or tasks:
            with warnings.catch_warnings(action="ignore", category=TableWarning):
                losses = [
                    variant_loss(tasks[name](), pretrained=prior, own_network=own)
                    for prior, own in VARIANTS.values()
                ]
            ratios[name] = np.divide(losses, losses[0])
        ratios["Geometric mean"] = np.exp(np.log(list(ratios.values())).mean(axis=0))
        rows = [[name, *(f"{x:.3f}" for x in each)] for name, each in ratios.items()]
        text = f"{markdown(['Task', *VARIANTS], rows)}\n\n- acssm: {our_origin()}."
        print(text)
        if options.page:
            rewrite_page(options.page, {"ablation": text})


if __name__ == "__main__":
    main()
