"""From an episode to padded batches of a few shapes, each series in exactly one batch."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from acssm_jax.nn.batch import Answers, Context, Queries
from acssm_jax.series.masking import Episode

# The context rows and the queries that a batch has room for.
Shape = tuple[int, int]
# Marks a place in a batch that no series fills.
EMPTY = -1


class Batch(NamedTuple):
    """What a training step reads."""

    context: Context
    queries: Queries
    answers: Answers
    filled: Bool[np.ndarray, " batch"]


def _covering(sizes: Int[np.ndarray, "series 2"]) -> Shape:
    rows, queries = np.maximum(sizes.max(axis=0, initial=0), 1)
    return int(rows), int(queries)


def choose_shapes(sizes: Int[np.ndarray, "series 2"], most: int) -> list[Shape]:
    """Choose up to `most` nested shapes that waste little padding. Each costs a compilation."""
    shapes = [_covering(sizes)]
    levels = [*np.linspace(0.2, 0.95, 16), 0.99, 0.999]
    candidates = [_covering(row[None]) for row in np.quantile(sizes, levels, axis=0).astype(int)]

    def cost(ladder: list[Shape]) -> int:
        return int(np.sum(ladder, axis=1)[_smallest_fit(sizes, ladder)].sum())

    while len(shapes) < most:
        best = min((sorted({*shapes, candidate}) for candidate in candidates), key=cost)
        if cost(best) > 0.93 * cost(shapes):
            break
        shapes = best
    return shapes


def _smallest_fit(sizes: Int[np.ndarray, "series 2"], shapes: list[Shape]) -> np.ndarray:
    fits = np.asarray((sizes[:, None] <= np.array(shapes)[None]).all(axis=-1))
    return np.where(fits.any(axis=1), fits.argmax(axis=1), len(shapes) - 1)


def rounded_up(size: int) -> int:
    """The next of a few sizes, so that calls on similar data reuse one compilation."""
    step = 2 ** max((size - 1).bit_length() - (1 if size <= 32 else 3), 0)
    return -(-size // step) * step


def group_by_shape(
    sizes: Int[np.ndarray, "series 2"], most: int
) -> list[tuple[Int[np.ndarray, " member"], Shape]]:
    """The series that each of up to `most` rounded shapes holds."""
    shapes = [(rounded_up(rows), rounded_up(asked)) for rows, asked in choose_shapes(sizes, most)]
    bucket = _smallest_fit(sizes, shapes)
    return [(np.flatnonzero(bucket == index), shapes[index]) for index in np.unique(bucket)]


def plan_batches(
    sizes: Int[np.ndarray, "series 2"],
    shapes: list[Shape],
    batch_size: int,
    rng: np.random.Generator,
) -> list[tuple[Int[np.ndarray, " member"], Shape]]:
    """Group the series by shape. What a shape leaves over moves up, so only one batch is short."""
    order = rng.permutation(len(sizes))
    bucket = _smallest_fit(sizes, shapes)
    order = order[np.argsort(bucket[order], kind="stable")]
    plan = []
    for start in range(0, len(order), batch_size):
        members = order[start : start + batch_size]
        shape = np.array(shapes[bucket[members].max()])
        # Random hiding can outgrow the largest shape. Growing by a quarter keeps that rare.
        while (outgrown := sizes[members].max(axis=0) > shape).any():
            shape += outgrown * (shape // 4 + 1)
        plan.append((members, (int(shape[0]), int(shape[1]))))
    return [plan[index] for index in rng.permutation(len(plan))]


def slots(
    offsets: Int[np.ndarray, " series+1"], members: Int[np.ndarray, " batch"], room: int
) -> tuple[Int[np.ndarray, "batch room"], Bool[np.ndarray, "batch room"]]:
    """The flat index behind each padded slot, and whether the slot is real."""
    index = offsets[members, None] + np.arange(room)
    real = (index < offsets[members + 1, None]) & (members != EMPTY)[:, None]
    return index, real


def _padded(
    flat: np.ndarray, index: np.ndarray, real: Bool[np.ndarray, "batch room"]
) -> np.ndarray:
    padded = np.zeros((*real.shape, *flat.shape[1:]), flat.dtype)
    padded[real] = flat.take(index, axis=0)
    return padded


def assemble(episode: Episode, members: Int[np.ndarray, " batch"], shape: Shape) -> Batch:
    """Pad the series at `members` to `shape`. Differences of time are taken in float64."""
    series = episode.series
    index, real = slots(episode.context_offsets, members, shape[0])
    rows = episode.context[index[real]]
    time, observed, values, covariates = (
        _padded(flat, rows, real)
        for flat in (series.time, episode.shown, series.values, series.covariates)
    )
    if values.ndim == observed.ndim:
        values = np.where(observed, values, np.float32(0))
    # With the origin before the rows and a spare place after them, `seen` indexes both neighbours.
    stamps = np.pad(time, ((0, 0), (1, 1)))
    dt = np.where(real, np.maximum(time - stamps[:, :-2], 0), 0)
    context = Context(time.astype(np.float32), dt.astype(np.float32), values, observed, covariates)

    count = real.sum(axis=1, keepdims=True)
    index, real = slots(episode.query_offsets, members, shape[1])
    picked = index[real]
    rows = episode.asked[picked]
    reach = rows + 1 if episode.horizon is None else np.minimum(rows + 1, episode.horizon[picked])
    seen = np.zeros(real.shape, np.int32)
    seen[real] = (
        np.searchsorted(episode.context, reach) - episode.context_offsets[series.owner[rows]]
    )
    has_next = real & (seen < count)
    if episode.horizon is not None:
        has_next[real] &= episode.horizon[picked] >= series.offsets[series.owner[rows] + 1]
    time = _padded(series.time, rows, real)
    # Only a stationary model may be asked before the origin, and there the gap does not matter.
    since = np.maximum(time - np.take_along_axis(stamps, seen, axis=1), 0) * real
    until = (np.take_along_axis(stamps, seen + 1, axis=1) - time) * has_next
    covariates = _padded(series.covariates, rows, real)
    queries = Queries(seen, since.astype(np.float32), until.astype(np.float32), covariates)

    targets, labels = _padded(series.targets, rows, real), _padded(series.labels, rows, real)
    weight = _padded(episode.weight, picked, real).astype(np.float32)
    known = ~np.isnan(targets)
    if episode.counted is not None:
        known &= _padded(episode.counted, picked, real)
    answers = Answers(targets, known * weight[..., None], labels, (labels >= 0) * weight)
    return Batch(context, queries, answers, members != EMPTY)
