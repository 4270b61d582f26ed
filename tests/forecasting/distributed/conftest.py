import numpy as np
import pandas as pd
import pytest

import acssm_jax


def make_sales(shops=12, days=70, seed=0):
    """Daily sales with a weekly pattern, a promotion, gaps and an outcome, in order of day."""
    rng = np.random.default_rng(seed)
    shop, day = np.tile(np.arange(shops), days), np.repeat(np.arange(days), shops)
    promo = rng.random(len(day)) < 0.2
    level = 20 + 3 * shop + 6 * np.sin(2 * np.pi * day / 7) + 15 * promo
    sold = np.where(rng.random(len(day)) < 0.05, np.nan, level + rng.normal(size=len(day)))
    dates = pd.Timestamp("2025-01-01") + pd.to_timedelta(day, unit="D")
    columns = {"shop": shop, "day": dates, "sold": sold.round(2), "promo": promo}
    return pd.DataFrame(columns | {"size": np.where(shop < shops / 2, "small", "large")})


@pytest.fixture(scope="session")
def sales():
    return make_sales()


@pytest.fixture(scope="session")
def plain(sales):
    """The sales alone."""
    return sales[["shop", "day", "sold"]]


@pytest.fixture(scope="session")
def plain_model(plain):
    return acssm_jax.fit(plain, id="shop", time="day", horizon="14d", epochs=1, quiet=True)


@pytest.fixture(scope="module")
def client():
    """Two worker processes. Only tests that ask for this run on them, and the rest on threads."""
    from acssm_jax.forecasting.distributed.cluster import local_cluster

    with local_cluster(2) as client:
        yield client


@pytest.fixture(scope="session")
def by_month():
    """Writes a frame as a folder with a file for each month, so that no file has a whole series."""

    def write(frame, folder, suffix=".parquet", **options):
        folder.mkdir()
        for month, rows in frame.groupby(pd.to_datetime(frame["day"]).dt.strftime("%Y-%m")):
            save = rows.to_parquet if suffix == ".parquet" else rows.to_csv
            save(folder / f"{month}{suffix}", index=False, **options)
        return folder

    return write


@pytest.fixture(scope="session")
def assert_same():
    """Compares a result from partitions, lazy or not, with that of one process."""

    def check(found, expected, rtol=1e-5):
        if not isinstance(found, pd.DataFrame):
            promised, found = found.dtypes, found.compute()
            assert list(map(str, promised)) == list(map(str, found.dtypes))
        assert len(expected)
        # Ids come first. Within a series the order must be the same.
        found, expected = (
            each.sort_values(each.columns[0], kind="stable", key=lambda ids: ids.astype(str))
            for each in (found, expected)
        )
        pd.testing.assert_frame_equal(
            found.reset_index(drop=True),
            expected.reset_index(drop=True),
            rtol=rtol,
            atol=rtol,
            check_dtype=False,
            check_categorical=False,
        )
        assert [x.kind for x in found.dtypes] == [x.kind for x in expected.dtypes]

    return check
