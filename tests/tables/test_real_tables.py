"""Four public tables, against what pandas reads when it is told their formats."""

import pandas as pd
import pytest

from acssm_jax.tables import summarize

AIR_FORMAT = {"sep": ";", "decimal": ",", "na_values": [-200]}
TABLES = {
    "pbcseq": ({"id": "id", "time": "day"}, {}, 312),
    "Theoph": ({"id": "Subject", "time": "Time"}, {}, 12),
    "storms": ({"id": "name,year", "time": "year,month,day,hour"}, {}, None),
    "AirQualityUCI": ({"time": "Date,Time", "missing": "-200"}, AIR_FORMAT, 1),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_real_table_has_the_counts_and_means_that_pandas_finds(data_dir, read, name):
    choices, dialect, series = TABLES[name]
    path = data_dir / "tables" / f"{name}.csv"
    frame = pd.read_csv(path, **dialect).dropna(how="all").dropna(how="all", axis=1)
    keys = f"{choices.get('id')},{choices['time']},rownames".split(",")
    numbers = frame.drop(columns=keys, errors="ignore").select_dtypes("number")
    summary = summarize(read(path, **choices))
    assert summary["rows"] == len(frame)
    assert summary["series"] == (series or frame.groupby(["name", "year"]).ngroups)
    assert summary["variables"] == {
        variable: {"count": column.count(), "mean": pytest.approx(column.mean())}
        for variable, column in numbers.items()
    }


def test_the_air_quality_table_is_hourly_and_its_missing_code_is_noticed(data_dir, read):
    table = read(data_dir / "tables" / "AirQualityUCI.csv", time="Date,Time")
    assert summarize(table)["time_min"] == "2004-03-10T18:00:00"
    assert set(table.time[1:] - table.time[:-1]) == {3600}
    assert any("--missing -200" in warning for warning in table.report.warnings)
