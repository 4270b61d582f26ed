"""What both models read and return.

A batch keeps what was observed (`Context`) apart from what is asked (`Queries`). The scans run
over the context alone, and each query is answered from the context rows on either side of it. So
no query can change the answer to another, and a hidden value has no way into the input.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

# Batches are made, and predictions read, on the host. A type checker cannot follow which is which.
if TYPE_CHECKING:
    AnyArray = Any
else:
    AnyArray = Array | np.ndarray


class Context(NamedTuple):
    """The rows that hold an observation, in time order, with any padding after them."""

    time: Float[AnyArray, "batch row"]
    # Kept beside `time`, whose float32 differences are too coarse late in a long series.
    dt: Float[AnyArray, "batch row"]
    values: Shaped[AnyArray, "batch row *value"]
    # One flag for each variable, or a single one for a whole image. False throughout padding.
    observed: Bool[AnyArray, "batch row flag"]
    covariates: Float[AnyArray, "batch row covariate"]

    @property
    def present(self) -> Bool[AnyArray, "batch row"]:
        """Which rows are not padding."""
        return self.observed.any(axis=-1)


class Queries(NamedTuple):
    """The times to predict at, each placed among the context rows."""

    # How many context rows lie at or before the query. A smaller count forecasts from earlier.
    seen: Int[AnyArray, "batch query"]
    # Time since the last of those rows, or since the origin if there is none.
    since: Float[AnyArray, "batch query"]
    # Time until the next context row. Zero says that there is none, or that it may not be read.
    until: Float[AnyArray, "batch query"]
    covariates: Float[AnyArray, "batch query covariate"]


class Answers(NamedTuple):
    """The truth at each query. A weight of zero leaves an entry out, whatever it holds."""

    values: Float[AnyArray, "batch query output"]
    weights: Float[AnyArray, "batch query output"]
    labels: Int[AnyArray, "batch query"]
    label_weights: Float[AnyArray, "batch query"]


class Prediction(NamedTuple):
    """The predictive distribution at each query. A model may have no outputs or no classes."""

    mean: Float[AnyArray, "*query output"]
    # At `likelihoods.LEVELS`; between and beyond them, linear in the normal score.
    quantiles: Float[AnyArray, "*query output level"]
    # The variance of the decoded latent samples; zero for a model that draws none.
    sample_var: Float[AnyArray, "*query output"]
    probabilities: Float[AnyArray, "*query label"]


def take_rows(
    rows: Shaped[Array, "batch row *rest"], index: Int[Array, "batch query"]
) -> Shaped[Array, "batch query *rest"]:
    """Pick rows from each series. An index past the end gives the last row."""
    return jax.vmap(lambda series, at: jnp.take(series, at, axis=0, mode="clip"))(rows, index)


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

    Times count from an origin of zero, and rise strictly outside padding. Whatever lies in
    padding or behind a false `observed`, NaN included, is ignored.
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
    dt = jnp.where(take_rows(present, order), jnp.diff(from_origin), 0)
    context = Context(stamps, dt, *(take_rows(x, order) for x in (values, observed, covariates)))

    seen = jnp.cumsum(present, axis=1)
    since = jnp.where(padding, 0, time - take_rows(from_origin, seen))
    until = jnp.where((seen < seen[:, -1:]) & ~padding, take_rows(stamps, seen) - time, 0)
    return context, Queries(seen, since, until, covariates)
