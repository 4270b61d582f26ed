"""A bank of continuous-time Kalman filters for one variable, on the host. It loads no JAX.

Each filter is a structural time series model (Harvey, 1989, chapter 9). An observation is

    y(t) = level(t) + memory(t) + design(t) . coefficients(t) + noise,

    d level  = slope dt + dW,             d slope        = -slope_rate slope dt + dW,
    d memory = -memory_rate memory dt + dW,   d coefficients = dW,

with independent Brownian motions. Sines and cosines in the design make seasons whose shape drifts.
Variances are relative to an unknown scale, so the gains do not depend on the unit of `y`. The level
starts diffuse, and an error far larger than those before it is down-weighted (Huber, 1964).

`filter_bank.cc` does the same work as `run_in_numpy`, and is used where it has been built.
"""

import ctypes
import functools
import math
from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.core import native

# The coordinates of a state. These constants are also those of `filter_bank.cc`.
LEVEL: Final = 0
SLOPE: Final = 1
MEMORY: Final = 2
FIRST_COEFFICIENT: Final = 3
# Errors are down-weighted only once this many have shown what size is usual.
FEWEST_ERRORS: Final = 4.0
# Below this product of rate and time, a series takes the place of a formula that would cancel.
SMALL_DECAY: Final = 1e-3

ByFilter = Float[np.ndarray, " filter"]


class Bank(NamedTuple):
    """Each filter's dynamics. A rate is positive; `*_diffusion` is variance per unit of time."""

    level_diffusion: ByFilter
    slope_diffusion: ByFilter
    slope_rate: ByFilter
    memory_variance: ByFilter
    memory_rate: ByFilter
    noise_variance: ByFilter
    # An error of more than this many mean errors counts as if it were noisier.
    outlier_threshold: ByFilter
    # What is left of the past errors' weight after each observation.
    discount: ByFilter
    coefficient_diffusion: Float[np.ndarray, "coefficient filter"]


class Record(NamedTuple):
    """Discounted sums over a filter's one-step errors, from which its evidence follows."""

    count: Float[np.ndarray, "*query filter"]  # type: ignore[assignment]
    # Of the absolute error over its predicted standard deviation.
    error: Float[np.ndarray, "*query filter"]
    # Of the log of that deviation, plus the observation's `log_unit`.
    log_width: Float[np.ndarray, "*query filter"]


class BankState(NamedTuple):
    """What the filters know. Until `started`, the level is diffuse and its entries are zero."""

    mean: Float[np.ndarray, "coordinate filter"]
    covariance: Float[np.ndarray, "coordinate coordinate filter"]
    record: Record
    started: bool

    def packed(self) -> Float[np.ndarray, "number filter"]:
        """A new array with one row for each number of a filter's state."""
        covariance = self.covariance.reshape(-1, self.mean.shape[1])
        return np.ascontiguousarray(np.vstack([self.mean, covariance, *self.record]), np.float64)

    @classmethod
    def unpacked(cls, numbers: Float[np.ndarray, "number filter"], *, started: bool) -> Self:
        """The inverse of `packed`."""
        sums = len(Record._fields)
        size = math.isqrt(len(numbers) - sums)
        covariance = numbers[size:-sums].reshape(size, size, -1)
        return cls(numbers[:size], covariance, Record(*numbers[-sums:]), started)


class Measurements(NamedTuple):
    """Series `s` owns `offsets[s]:offsets[s + 1]`. Each `dt` counts from the one before."""

    offsets: Int[np.ndarray, " series+1"]
    dt: Float[np.ndarray, " observation"]
    value: Float[np.ndarray, " observation"]
    # The log of the user's units in one of `value`'s, which makes transformed values comparable.
    log_unit: Float[np.ndarray, " observation"]
    design: Float[np.ndarray, "observation coefficient"]


class Requests(NamedTuple):
    """Forecasts to make, `lead` after the last of the observations before the flat index `stop`.

    Series `s` owns `offsets[s]:offsets[s + 1]`, in order of `stop`.
    """

    offsets: Int[np.ndarray, " series+1"]
    stop: Int[np.ndarray, " query"]
    lead: Float[np.ndarray, " query"]
    design: Float[np.ndarray, "query coefficient"]


class Forecasts(NamedTuple):
    """Each filter's predictive mean and relative variance, and its record at the origin."""

    mean: Float[np.ndarray, "query filter"]
    variance: Float[np.ndarray, "query filter"]
    record: Record


def run(
    bank: Bank, initial: BankState, observations: Measurements, queries: Requests
) -> tuple[Forecasts, BankState]:
    """Filter each series from `initial`. Return the forecasts, and the last series' final state.

    Raises:
        ValueError: if the shapes or the indices do not agree.
    """
    _check(bank, initial, observations, queries)
    return (run_natively if _library() else run_in_numpy)(bank, initial, observations, queries)


def run_each(
    bank: Bank, states: list[BankState], observations: Measurements, queries: Requests
) -> tuple[Forecasts, list[BankState]]:
    """Filter each series from a state of its own. Return the forecasts, and the final states."""
    results, finals = np.empty((5, len(queries.stop), len(bank.discount))), []
    for series, state in enumerate(states):
        rows = slice(*observations.offsets[series : series + 2])
        asked = slice(*queries.offsets[series : series + 2])
        stop, lead, design = (field[asked] for field in queries[1:])
        own = Measurements(
            np.array([0, rows.stop - rows.start]), *(field[rows] for field in observations[1:])
        )
        own_queries = Requests(np.array([0, len(stop)]), stop - rows.start, lead, design)
        found, final = run(bank, state, own, own_queries)
        results[:, asked] = found.mean, found.variance, *found.record
        finals.append(final)
    return Forecasts(results[0], results[1], Record(*results[2:])), finals


def _check(bank: Bank, initial: BankState, observations: Measurements, queries: Requests) -> None:
    coefficients, filters = bank.coefficient_diffusion.shape
    size, count, asked = FIRST_COEFFICIENT + coefficients, len(observations.dt), len(queries.stop)
    shapes = [
        *((array, (filters,)) for array in (*bank[:-1], *initial.record)),
        (initial.mean, (size, filters)),
        (initial.covariance, (size, size, filters)),
        *((array, (count,)) for array in observations[1:4]),
        (observations.design, (count, coefficients)),
        (queries.offsets, (len(observations.offsets),)),
        (queries.lead, (asked,)),
        (queries.design, (asked, coefficients)),
    ]
    for array, shape in shapes:
        if array.shape != shape:
            raise ValueError(f"The filters expected the shape {shape}, and got {array.shape}.")
    for offsets, end in ((observations.offsets, count), (queries.offsets, asked)):
        if offsets[0] != 0 or offsets[-1] != end or (np.diff(offsets) < 0).any():
            raise ValueError(f"offsets must rise from 0 to {end}.")
    owner = np.repeat(np.arange(len(queries.offsets) - 1), np.diff(queries.offsets))
    inside = (observations.offsets[owner] <= queries.stop) & (
        queries.stop <= observations.offsets[owner + 1]
    )
    if not inside.all() or (np.diff(queries.stop) < 0).any():
        raise ValueError("Each query's stop must lie in its own series, and in order.")


def _advanced(bank: Bank, state: BankState, dt: float) -> BankState:
    """The prediction step, by the exact transition over `dt`."""
    decay = bank.slope_rate * dt
    lost, lost_twice = -np.expm1(-decay), -np.expm1(-2 * decay)
    reach = lost / bank.slope_rate
    wander = np.where(
        decay < SMALL_DECAY,
        dt**3 * (1 / 3 - decay / 4),
        (decay - 2 * lost + lost_twice / 2) / bank.slope_rate**3,
    )
    kept = np.exp(-bank.memory_rate * dt)
    mean, covariance = state.mean.copy(), state.covariance.copy()
    for rows in (mean, covariance, covariance.swapaxes(0, 1)):
        rows[LEVEL] += reach * rows[SLOPE]
        rows[SLOPE] *= 1 - lost
        rows[MEMORY] *= kept
    covariance[LEVEL, LEVEL] += bank.level_diffusion * dt + bank.slope_diffusion * wander
    covariance[[LEVEL, SLOPE], [SLOPE, LEVEL]] += bank.slope_diffusion * reach**2 / 2
    covariance[SLOPE, SLOPE] += bank.slope_diffusion * lost_twice / (2 * bank.slope_rate)
    covariance[MEMORY, MEMORY] += bank.memory_variance * (1 - kept**2)
    coefficients = np.arange(FIRST_COEFFICIENT, len(mean))
    covariance[coefficients, coefficients] += bank.coefficient_diffusion * dt
    return state._replace(mean=mean, covariance=covariance)


def _read_out(bank: Bank, state: BankState, design: np.ndarray) -> tuple[np.ndarray, ...]:
    """An observation's mean and variance, and its covariance with the state."""
    readout = np.concatenate([[1.0, 0.0, 1.0], design])
    cross = np.tensordot(readout, state.covariance, 1)
    return readout @ state.mean, readout @ cross + bank.noise_variance, cross


def _updated(
    bank: Bank, state: BankState, value: float, log_unit: float, design: np.ndarray
) -> BankState:
    """The update step."""
    expected, variance, cross = _read_out(bank, state, design)
    if not state.started:
        mean, covariance = state.mean.copy(), state.covariance.copy()
        mean[LEVEL] = value - expected
        covariance[LEVEL], covariance[:, LEVEL] = -cross, -cross
        covariance[LEVEL, LEVEL] = variance
        return BankState(mean, covariance, state.record, True)
    count, errors, log_width = state.record
    error = abs(value - expected) / np.sqrt(variance)
    usual = bank.outlier_threshold * errors
    outlying = (count >= FEWEST_ERRORS) & (usual > 0) & (error * count > usual)
    inflation = np.divide(error * count, usual, out=np.ones_like(error), where=outlying)
    gain = cross / (variance * inflation)
    record = Record(
        bank.discount * count + 1,
        bank.discount * errors + error,
        bank.discount * log_width + np.log(variance) / 2 + log_unit,
    )
    mean = state.mean + gain * (value - expected)
    return BankState(mean, state.covariance - gain[:, None] * cross, record, True)


def run_in_numpy(
    bank: Bank, initial: BankState, observations: Measurements, queries: Requests
) -> tuple[Forecasts, BankState]:
    """The reference implementation of the native kernel."""
    results, state = np.empty((5, len(queries.stop), len(bank.discount))), initial
    for series in range(len(observations.offsets) - 1):
        state, query = initial, queries.offsets[series]
        start, end = observations.offsets[series : series + 2]
        for row in range(start, end + 1):
            while query < queries.offsets[series + 1] and queries.stop[query] == row:
                ahead = _advanced(bank, state, queries.lead[query]) if state.started else state
                mean, variance, _ = _read_out(bank, ahead, queries.design[query])
                results[:, query] = mean, variance, *state.record
                query += 1
            if row < end:
                state = _advanced(bank, state, observations.dt[row]) if state.started else state
                value, log_unit = observations.value[row], observations.log_unit[row]
                state = _updated(bank, state, value, log_unit, observations.design[row])
    return Forecasts(results[0], results[1], Record(*results[2:])), state


@functools.cache
def _library() -> ctypes.CDLL | None:
    """The compiled kernel, or None if the package was installed without it."""
    loaded = native.load(f"{__package__}._filter_bank")
    return None if isinstance(loaded, str) else loaded


def is_native() -> bool:
    """Whether `run` uses the compiled kernel."""
    return _library() is not None


def run_natively(
    bank: Bank, initial: BankState, observations: Measurements, queries: Requests
) -> tuple[Forecasts, BankState]:
    """Call the compiled kernel, on arguments that `run` has checked."""
    library, (size, filters) = _library(), initial.mean.shape
    assert library is not None
    # The kernel overwrites this with the final state.
    state = initial.packed()
    results = np.empty((5, len(queries.stop), filters))
    counts = (filters, size, len(observations.offsets) - 1, len(queries.stop), initial.started)
    indices = (observations.offsets, queries.offsets, queries.stop)
    numbers = (np.vstack(bank), *observations[1:], queries.lead, queries.design)
    arrays = [
        *(np.ascontiguousarray(array, np.int64) for array in indices),
        *(np.ascontiguousarray(array, np.float64) for array in numbers),
        state,
        results,
    ]
    pointers = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
    if library.acssm_run_filter_bank(*(ctypes.c_int64(int(n)) for n in counts), *pointers):
        raise MemoryError("There is no memory for the filters' covariances.")
    started = initial.started or bool(np.diff(observations.offsets)[-1:].any())
    final = BankState.unpacked(state, started=started)
    return Forecasts(results[0], results[1], Record(*results[2:])), final
