"""Showing how training goes: a bar on a terminal, and one plain line an epoch elsewhere."""

import sys

import jax
from tqdm import tqdm


class Progress:
    """Progress on standard error. Only the first process shows any."""

    def __init__(self, done: int, epochs: int, steps_per_epoch: int, *, quiet: bool) -> None:
        self._epochs = epochs
        self._quiet = quiet or jax.process_index() != 0
        self._bar = tqdm(
            initial=done * steps_per_epoch,
            total=epochs * steps_per_epoch,
            unit="step",
            disable=self._quiet or not sys.stderr.isatty(),
        )

    def say(self, message: str) -> None:
        """Print one line."""
        if not self._quiet:
            self._bar.write(message, file=sys.stderr)

    def step(self) -> None:
        """Count one training step."""
        self._bar.update()

    def epoch(self, record: dict[str, float]) -> None:
        """Show an epoch's loss, and its validation score if it has one."""
        epoch = int(record["epoch"])
        scores = ", ".join(
            f"{name} {record[name]:.5g}" for name in ("loss", "valid") if name in record
        )
        if self._bar.disable:
            left = record["seconds"] * (self._epochs - epoch)
            self.say(f"epoch {epoch}/{self._epochs}: {scores}, {tqdm.format_interval(left)} left")
        else:
            self._bar.set_postfix_str(f"epoch {epoch}, {scores}")

    def close(self) -> None:
        """Leave the bar as it stands."""
        self._bar.close()
