"""Tables with next to nothing in them."""

import numpy as np
import pytest

from acssm_jax.forecasting.imputation import Imputer, fit_imputer, training_set
from acssm_jax.series.ragged import Panel, offsets_of

NAN = np.nan
TABLES = {
    "no rows": ([0], np.zeros((0, 1))),
    "one row": ([1], [[3.0]]),
    "two rows": ([2], [[3.0], [4.0]]),
    "an empty variable": ([4], [[1, NAN], [2, NAN], [NAN, NAN], [4, NAN]]),
    "an empty series": ([3, 0, 1], [[1, 5], [2, NAN], [3, 7], [NAN, 2]]),
    "only zeros": ([20, 20], np.zeros((40, 2))),
    "a constant": ([40], np.full((40, 1), 0.1)),
    "single rows": ([1] * 12, np.arange(12.0)[:, None]),
    "twins": ([40], np.sin(np.arange(40.0))[:, None] * [1, 1, 2]),
    "a wild value": ([40], np.where(np.arange(40) == 9, 1e30, np.sin(np.arange(40)))[:, None]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("held_out", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("name", TABLES)
def test_any_table_gives_ordered_quantiles_for_what_each_series_observed(name, held_out):
    lengths, values = TABLES[name]
    values, count = np.array(values, float), len(lengths)
    time = np.concatenate([np.arange(float(length)) for length in lengths])
    known, static = np.full((len(time), 1), NAN), np.ones((count, 1))
    panel = Panel(offsets_of(lengths), time, time, values, known, static)
    imputer, _ = fit_imputer(panel, (7.0,), 0, np.arange(len(time)) >= (1 - held_out) * len(time))
    imputer = Imputer.from_saved(*imputer.to_saved())

    asked = np.tile([-1e5, -0.5, 0.0, 0.5], count)
    blank = np.full((len(asked), values.shape[1]), NAN)
    queries = Panel(offsets_of([4] * count), asked, asked, blank, blank[:, :1], static)
    quantiles = imputer.quantiles(panel, queries)
    observed = np.array([~np.isnan(values[panel.owner == s]).all(axis=0) for s in range(count)])
    assert (np.isfinite(quantiles).all(axis=-1) == observed[queries.owner]).all()
    assert not (np.diff(quantiles) < 0).any()
    assert np.isfinite(imputer.score(panel, 0).median).all()


@pytest.mark.parametrize(("own_outage", "longest"), [(0, range(30, 60)), (150, range(100, 170))])
def test_outages_are_masked_for_as_long_as_the_table_has_its_own(make_panel, own_outage, longest):
    rng, time = np.random.default_rng(0), np.arange(3000.0)
    panel = make_panel([time], [np.where((time - 100) % 1500 < own_outage, NAN, time)])
    everywhere = np.ones(3000, bool)
    sample = training_set.draw_windows(panel, (200.0,), everywhere, 100_000, rng)
    (rows,) = training_set.mask_windows(sample, (), everywhere, 100_000, rng).rows
    runs = np.diff(np.flatnonzero(np.diff(rows) > 1))
    # Outages now and then overlap, so the very longest runs do not count.
    assert int(np.quantile(runs[runs > 10], 0.95)) in longest
