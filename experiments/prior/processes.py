"""The random processes that simulated series are built from. Each gives a row for each series."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import signal

Paths = Float[np.ndarray, "series step"]
BySeries = Float[np.ndarray, "series 1"]


class Processes:
    """Draws paths for the series of one table.

    Series of a table are more or less alike: each takes the table's value of a parameter with the
    chance `likeness`, and otherwise one of its own.
    """

    def __init__(self, rng: np.random.Generator, series: int, steps: int) -> None:
        self.rng, self.shape, self.time = rng, (series, steps), np.arange(steps, dtype=float)
        self.likeness = rng.uniform(0.2, 1)

    def uniform(self, low: float = 0.0, high: float = 1.0) -> BySeries:
        """A parameter between two bounds."""
        own, alike = self.rng.random((2, self.shape[0], 1))
        near_common = (self.rng.random() + 0.3 * (own - 0.5)).clip(0, 1)
        return low + (high - low) * np.where(alike < self.likeness, near_common, own)

    def size(self, low: float, high: float) -> BySeries:
        """A parameter whose logarithm is uniform."""
        return np.exp(self.uniform(np.log(low), np.log(high)))

    def chance(self, share: float) -> Bool[np.ndarray, "series 1"]:
        """Which series have some trait."""
        own, alike = self.rng.random((2, self.shape[0], 1))
        return np.where(alike < self.likeness, self.rng.random(), own) < share

    def noise(self, unrest: float = 1.0) -> Paths:
        """Independent errors, with tails from Gaussian to, at full `unrest`, very heavy."""
        return self.rng.standard_t(self.size(3 / unrest**0.5, 100), self.shape)

    def fading(self, pulses: Paths, time_scale: BySeries) -> Paths:
        """The sum of the pulses so far, each of which fades."""
        kept = np.exp(-1 / time_scale[:, 0])
        return np.array(
            [signal.lfilter([1], [1, -k], row) for k, row in zip(kept, pulses, strict=True)]
        )

    def reverting(self, time_scale: BySeries, errors: Paths | None = None) -> Paths:
        """A stationary Ornstein-Uhlenbeck process of unit variance."""
        errors = self.rng.normal(size=self.shape) if errors is None else errors
        pulses = errors * np.sqrt(-np.expm1(-2 / time_scale))
        pulses[:, 0] = errors[:, 0]
        return self.fading(pulses, time_scale)

    def smoothed(self, paths: Paths, time_scale: BySeries) -> Paths:
        """Through a first-order lag, which gives changes momentum."""
        start = paths[:, :1]
        return start + self.fading((paths - start) * -np.expm1(-1 / time_scale), time_scale)

    def events(self, rate: BySeries | Paths) -> Bool[np.ndarray, "series step"]:
        """The steps at which something happens."""
        return self.rng.random(self.shape) < rate

    def held(self, values: Paths, renewed: Bool[np.ndarray, "series step"]) -> Paths:
        """Each value stays until it is renewed."""
        source = np.maximum.accumulate(renewed * np.arange(self.shape[1]), axis=1)
        return np.take_along_axis(values, source, axis=1)

    def spells(self, rate: BySeries | Paths, length: BySeries) -> Paths:
        """Zero, but for spells of random length, in each of which it is one number in (0, 1]."""
        starts = self.events(rate)
        ends = self.held(self.time + length * self.rng.lognormal(0, 0.7, self.shape), starts)
        strength = self.held(starts * (1 - self.rng.random(self.shape)), starts)
        return strength * (self.time <= ends)

    def season(self, period: float) -> Paths:
        """A repeating shape of unit variance: smooth, ragged, open and closed, or a few peaks."""
        series, phases = self.shape[0], max(round(period), 2)
        phase = np.arange(phases) / phases
        order = np.arange(phases // 2 + 1)
        spectrum = self.rng.normal(size=(series, len(order), 2)) @ [1, 1j]
        waves = np.fft.irfft(spectrum * order.clip(1) ** -self.uniform(0.2, 2.5), phases)
        waves = _standardised(waves)
        since_opening = (phase - self.rng.random((series, 1))) % 1
        is_open = since_opening < self.uniform(0.3, 0.85)
        peaks = np.zeros((series, phases))
        for height in (1, *self.rng.normal(0.2, 0.4, 2)):
            until_peak = np.round(self.rng.integers(phases, size=(series, 1)) - phases * phase)
            peaks += height * np.exp(-(until_peak % phases) / self.size(0.2, 2.5))
        shape = waves * np.where(self.chance(0.5), 1, self.uniform(0.1, 1))
        shape += self.chance(0.3) * _standardised(is_open.astype(float))
        shape += self.chance(0.3) * _standardised(peaks) * np.where(self.chance(0.8), 1, -1)
        place = np.round(self.time / period * phases).astype(int) % phases
        return _standardised(shape)[:, place]

    def waves(self, period: float, regular: Bool[np.ndarray, "series 1"]) -> Paths:
        """Epidemics, which grow, turn and die away, about once a period or at any time."""
        count = int(self.shape[1] / period) + 3
        each = (self.shape[0], count)
        jitter = np.where(regular, self.uniform(0.02, 0.1), 0.5) * self.rng.normal(size=each)
        peaks = period * (np.arange(-1, count - 1) + self.uniform() + jitter)
        heights = self.rng.lognormal(0, self.uniform(0.3, 1.2), each)
        heights *= self.rng.random(each) < np.where(regular, 0.93, 0.6)
        pace = period * self.size(0.015, 0.07) * self.rng.lognormal(0, 0.3, each)
        since = ((self.time - peaks[..., None]) / pace[..., None]).clip(-50, 50)
        slower = self.uniform(1, 2)[..., None]
        return (2 * heights[..., None] / (np.exp(-since) + np.exp(since / slower))).sum(axis=1)


def _standardised(rows: np.ndarray) -> np.ndarray:
    return (rows - rows.mean(axis=1, keepdims=True)) / (rows.std(axis=1, keepdims=True) + 1e-9)
