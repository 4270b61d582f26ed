"""What both models read and return.

A batch keeps what was observed (`Context`) apart from what is asked (`Queries`). The scans run
over the context alone, and each query is answered from the context rows on either side of it. So
no query can change the answer to another, and a masked value has no way into the input.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from acssm_jax.core.native.kernel import Kernel
from acssm_jax.core.native.primitives import run

# Batches are made, and predictions read, on the host. A type checker cannot follow which is which.
if TYPE_CHECKING:
    AnyArray = Any
else:
    AnyArray = Array | np.ndarray


class Context(NamedTuple):
    """The rows that hold an observation, in time order, with any padding after them.

    Attributes:
        time: each row's time, from the series' origin.
        dt: the time since the row before. Differences of float32 times would be too coarse.
        values: the variables, or an image.
        observed: one flag for each variable, or one for a whole image. False in padding.
        covariates: inputs that are known at any time, such as the season.

    Example:
        >>> values = jnp.array([[[0.2], [jnp.nan], [0.4]]])
        >>> context, _ = from_grid(jnp.array([[0.5, 1.0, 4.0]]), values, ~jnp.isnan(values))
        >>> context.dt.tolist(), context.present.tolist()
        ([[0.5, 3.5, 0.0]], [[True, True, False]])
    """

    time: Float[AnyArray, "batch row"]
    dt: Float[AnyArray, "batch row"]
    values: Shaped[AnyArray, "batch row *value"]
    observed: Bool[AnyArray, "batch row flag"]
    covariates: Float[AnyArray, "batch row covariate"]

    @property
    def present(self) -> Bool[AnyArray, "batch row"]:
        """Which rows are not padding."""
        return self.observed.any(axis=-1)


class Queries(NamedTuple):
    """The times to predict at, each placed among the context rows.

    Attributes:
        seen: how many context rows lie at or before the query. Fewer forecast from earlier.
        since: the time since the last of those rows, or since the origin if there is none.
        until: the time until the next context row; zero if there is none that may be read.
        covariates: as in `Context`, at the query's time.

    Example:
        A forecast 6 time units after the third row of one series:

        >>> seen, since, until = np.array([[3]]), np.array([[6.0]]), np.array([[0.0]])
        >>> ahead = Queries(seen, since, until, covariates=np.zeros((1, 1, 0)))
        >>> ahead.since.shape
        (1, 1)
    """

    seen: Int[AnyArray, "batch query"]
    since: Float[AnyArray, "batch query"]
    until: Float[AnyArray, "batch query"]
    covariates: Float[AnyArray, "batch query covariate"]


class Answers(NamedTuple):
    """The truth at each query. A weight of zero leaves an entry out, whatever it holds.

    Attributes:
        values: the true outputs.
        weights: how much each of them counts in a loss.
        labels: the true class.
        label_weights: how much that counts.

    Example:
        >>> truth, no_labels = np.array([[[0.3], [np.nan]]]), np.zeros((1, 2), int)
        >>> answers = Answers(truth, 1.0 * ~np.isnan(truth), no_labels, 0.0 * no_labels)
        >>> answers.weights.tolist()
        [[[1.0], [0.0]]]
    """

    values: Float[AnyArray, "batch query output"]
    weights: Float[AnyArray, "batch query output"]
    labels: Int[AnyArray, "batch query"]
    label_weights: Float[AnyArray, "batch query"]


class Prediction(NamedTuple):
    """The predictive distribution at each query. A model may have no outputs or no classes.

    Attributes:
        mean: each output's mean.
        quantiles: its quantiles at `LEVELS`; between and beyond them, linear in the normal score.
        sample_var: the variance of the decoded latent samples; zero for a model that draws none.
        probabilities: of each class.

    Example:
        >>> quantiles = np.array([[[-2.3, -1.6, -0.7, 0.0, 0.7, 1.6, 2.3]]])
        >>> prediction = Prediction(np.zeros((1, 1)), quantiles, np.zeros((1, 1)), np.zeros((1, 0)))
        >>> prediction.quantiles[0, 0, [1, -2]].tolist()  # the 90% interval
        [-1.6, 1.6]
    """

    mean: Float[AnyArray, "*query output"]
    quantiles: Float[AnyArray, "*query output level"]
    sample_var: Float[AnyArray, "*query output"]
    probabilities: Float[AnyArray, "*query label"]


_take = jax.vmap(lambda series, at: jnp.take(series, at, axis=0, mode="clip"))
# The gradient is a scatter, which XLA runs on a CPU as a loop of one small call for each row.
_TAKE_ROWS = Kernel(
    "take_rows",
    lambda inputs: {"output": _take(inputs["rows"], inputs["index"][..., 0])},
    lambda shapes: {"output": (*shapes["index"][:-1], shapes["rows"][-1])},
    has_value=False,
)


def take_rows(
    rows: Shaped[Array, "batch row *rest"], index: Int[Array, "batch query"]
) -> Shaped[Array, "batch query *rest"]:
    """Pick rows from each series. An index past the end gives the last row."""
    if rows.ndim != 3 or not jnp.issubdtype(rows.dtype, jnp.inexact):
        return _take(rows, index)
    if jnp.iscomplexobj(rows):
        return jax.lax.complex(take_rows(rows.real, index), take_rows(rows.imag, index))
    return run(_TAKE_ROWS, rows=rows, index=index[..., None].astype(jnp.int32))


def cut_at_origin(
    queries: Queries, reach: tuple[float, ...]
) -> Float[Array, "batch query covariate_and_flag"]:
    """The queries' covariates, of which a forecast knows the last ones only so far ahead.

    Beyond its `reach` from the last row seen, each of those is zero, and a further flag is one.
    """
    if not reach:
        return queries.covariates
    always, past = jnp.split(queries.covariates, [queries.covariates.shape[-1] - len(reach)], -1)
    ahead = jnp.where(queries.seen > 0, queries.since, jnp.inf)
    lead = jnp.where(queries.until > 0, 0, ahead)[..., None]
    unknown = lead > np.array(reach, np.float32)[None, None]
    return jnp.concatenate([always, jnp.where(unknown, 0, past), unknown], axis=-1)


def prepend(
    first: Shaped[Array, "*#batch dim"], rows: Shaped[Array, "batch row dim"]
) -> Shaped[Array, "batch row+1 dim"]:
    """Put `first` before each series' rows, so that `Queries.seen` indexes the result."""
    first = jnp.broadcast_to(first, (rows.shape[0], rows.shape[2])).astype(rows.dtype)
    return jnp.concatenate([first[:, None], rows], axis=1)


def from_grid(
    time: Float[Array, "batch time"],
    values: Shaped[Array, "batch time *value"],
    observed: Bool[Array, "batch time flag"],
    padding: Bool[Array, "batch time"] | None = None,
    covariates: Float[Array, "batch time covariate"] | None = None,
) -> tuple[Context, Queries]:
    """Turn padded series into a context, and one query at each of their times.

    Whatever lies in padding or behind a false `observed`, NaN included, is ignored.

    Args:
        time: rises strictly outside padding. The latent state starts at zero, or at the series'
            first observation if that is earlier. A query before then gets the initial state.
        values: the variables, or an image, at each time.
        observed: one flag for each variable, or one for a whole image.
        padding: which times are not part of their series; by default none.
        covariates: inputs that are known at every time; by default none.

    Returns:
        The rows that hold an observation, and a query at every time.

    Example:
        >>> values = jnp.array([[[0.2], [jnp.nan], [0.4]]])
        >>> _, queries = from_grid(jnp.array([[0.5, 1.0, 4.0]]), values, ~jnp.isnan(values))
        >>> queries.seen.tolist(), queries.since.tolist(), queries.until.tolist()
        ([[1, 1, 2]], [[0.0, 0.5, 0.0]], [[3.5, 3.0, 0.0]])
    """
    padding = jnp.zeros(time.shape, bool) if padding is None else padding
    covariates = jnp.zeros((*time.shape, 0)) if covariates is None else covariates
    covariates = jnp.where(padding[..., None], 0, covariates)
    time = jnp.where(padding, 0, time)
    observed = observed & ~padding[..., None]
    present = observed.any(axis=-1)

    order = jnp.argsort(~present, axis=1, stable=True)
    stamps = take_rows(time, order)
    from_origin = jnp.pad(stamps, ((0, 0), (1, 0)))
    # A step back from the origin would run the dynamics in reverse, where they explode.
    dt = jnp.diff(from_origin)
    dt = jnp.where(take_rows(present, order) & (dt >= 0), dt, 0)
    context = Context(stamps, dt, *(take_rows(x, order) for x in (values, observed, covariates)))

    seen = jnp.cumsum(present, axis=1)
    since = time - take_rows(from_origin, seen)
    since = jnp.where(padding | (since < 0), 0, since)
    until = jnp.where((seen < seen[:, -1:]) & ~padding, take_rows(stamps, seen) - time, 0)
    return context, Queries(seen, since, until, covariates)
