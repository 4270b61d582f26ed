"""From arrays of your own to a sweep, a report, the better run opened again, and its latent paths.

Sixty ponds have their temperature and oxygen read at irregular times over two days. The paper's
model learns to forecast the second day from the first. This file is a config too, so the same
sweep is a shell loop:

    for rate in 1e-4 1e-2; do
      python -m experiments.run --config=examples/own_data_sweep.py --config.tune \\
        --config.training.learning_rate=$rate
    done
    python -m experiments.report runs/ponds-*
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from ml_collections import ConfigDict

import acssm_datasets
import experiments
from experiments import experiment, report
from experiments.configs.common import base_config

PONDS, READINGS, FIRST_DAY = 60, 24, 24.0

rng = np.random.default_rng(0)
hours = np.sort(rng.uniform(0, 48, (PONDS, READINGS)))
warmth = rng.normal(18, 3, (PONDS, 1)) + 2 * np.sin(2 * np.pi * hours / 24)
readings = np.stack([warmth, 14 - 0.3 * warmth], axis=-1) + rng.normal(0, 0.1, (PONDS, READINGS, 2))


class SweptPonds(acssm_datasets.SeriesBuilder):
    """The arrays above, as a data set named "swept_ponds"."""

    VARIABLES = ("temperature", "oxygen")
    TIME_UNIT = "hours"

    def read(self, files: Sequence[Path]) -> dict[str, list[dict]]:
        ponds = [{"id": f"pond{k}", "time": hours[k], "values": readings[k]} for k in range(PONDS)]
        return acssm_datasets.random_split(ponds)


def get_config(words: str = "strict") -> ConfigDict:
    """A small model, which reads the time of day."""
    config = base_config("ponds", words, tasks=("extrapolation",))
    config.update(epochs=40, batch_size=12)
    config.data.update(builder="swept_ponds", cut_time=FIRST_DAY, periods=(24.0,))
    config.training.validate_every = 10
    if config.model == "amortized":
        config.network.update(width=8, bases=2, blocks=1, encoder_depth=1, decoder_depth=1)
        config.network.time_scale = 0.05
    return config


def main() -> dict[str, float]:
    """Sweep, report, and forecast the test ponds with the better run."""
    data = acssm_datasets.load("swept_ponds")
    folders = []
    for rate in (1e-4, 1e-2):
        config = get_config()
        config.tune, config.training.learning_rate = True, rate  # Tuning scores the valid part.
        folders.append(f"runs/rate={rate}")
        experiment.run(config, data, folders[-1])
    report.main(folders)

    run = experiments.load_run(report.compare(folders)["workdir"][0])
    ponds = data.splits["test"]
    shown = [pond["time"] < FIRST_DAY for pond in ponds]
    histories = [
        {"time": pond["time"][rows], "values": pond["values"][rows]}
        for pond, rows in zip(ponds, shown, strict=True)
    ]
    answers = run.predict(histories, [pond["time"] for pond in ponds])
    misses = [
        (answer.mean - pond["values"])[~rows, 0]
        for answer, pond, rows in zip(answers, ponds, shown, strict=True)
    ]
    rate, error = run.config.training.learning_rate, float(abs(np.concatenate(misses)).mean())
    print(f"\nThe run at a rate of {rate} misses the second day by {error:.2f} degrees on average.")

    grid, ahead = np.linspace(0, 48, 200), np.linspace(FIRST_DAY, 48, 100)
    [answer], [latent] = run.predict(histories[:1], [ahead]), run.latents(histories[:1], [grid])
    figure = Figure(figsize=(8, 5), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    above.plot(ponds[0]["time"], ponds[0]["values"][:, 0], "k.")
    draw(above, ahead, answer.mean[:, 0], answer.std[:, 0])
    for mean, var in zip(latent.mean.T[:3], latent.var.T[:3], strict=True):
        draw(below, grid, mean, np.sqrt(var))
    above.axvline(FIRST_DAY, color="grey", linestyle=":")
    above.set(
        ylabel="temperature", title="Given the first day: the mean and one standard deviation"
    )
    below.set(ylabel="three latent coordinates", xlabel="hours")
    figure.savefig("latent_paths.png")
    return {"rate": rate, "error": error}


def draw(axes: Axes, time: np.ndarray, mean: np.ndarray, std: np.ndarray) -> None:
    """A mean, shaded one standard deviation to each side."""
    axes.plot(time, mean)
    axes.fill_between(time, mean - std, mean + std, alpha=0.2)


if __name__ == "__main__":
    main()
