"""A made-up table to try the commands on: weather stations that report when they please."""

import numpy as np
import pandas as pd

STATIONS = ("airport", "bridge", "harbour", "hilltop", "meadow", "orchard")
DAYS = 45


def _weather(rng: np.random.Generator, hours: np.ndarray, memory: float) -> np.ndarray:
    """Smooth noise of unit variance that lasts for about `memory` hours."""
    frequency, phase = rng.normal(0, 1 / memory, 50), rng.uniform(0, 2 * np.pi, 50)
    return np.cos(hours[:, None] * frequency + phase).sum(axis=1) / 5


def example_table(seed: int = 0) -> pd.DataFrame:
    """Temperature and humidity at uneven times, with missing values and a few outages."""
    rng, frames = np.random.default_rng(seed), []
    for station in STATIONS:
        gaps = rng.gamma(2, 45, DAYS * 16).round() + 1 + 600 * (rng.random(DAYS * 16) < 0.005)
        minutes = np.cumsum(gaps)
        hours = minutes[minutes < DAYS * 1440] / 60
        day = np.cos(2 * np.pi * (hours - 15) / 24)
        warmth = rng.uniform(3, 5) * day + 2 * _weather(rng, hours, 50)
        temperature = rng.uniform(12, 18) + warmth + rng.normal(0, 0.4, len(hours))
        humidity = 65 - 2.5 * warmth + 5 * _weather(rng, hours, 20) + rng.normal(0, 2, len(hours))
        values = np.column_stack([temperature.round(1), humidity.clip(5, 100).round()])
        values[rng.random(values.shape) < 0.08] = np.nan
        time = pd.Timestamp("2025-05-01") + pd.to_timedelta((hours * 60).round(), unit="min")
        columns = {"station": station, "time": time}
        frames.append(
            pd.DataFrame(columns | {"temperature": values[:, 0], "humidity": values[:, 1]})
        )
    return pd.concat(frames, ignore_index=True)
