import json

import pandas as pd
import pytest

from experiments import scale


def test_the_benchmark_forecasts_every_series_on_the_cluster_as_in_one_process(tmp_path, capsys):
    scale.main(["--series", "6", "--workers", "1", "--compare", "--folder", str(tmp_path)])
    record = json.loads(capsys.readouterr().out)
    sales = pd.read_parquet(tmp_path / "6-series/sales")
    assert (sales.groupby("shop")["day"].nunique() == [120] * 6).all()
    on_cluster, alone = record["cluster"]["result"], record["one_process"]["result"]
    assert on_cluster["rows"] == alone["rows"] == 6 * 14
    assert on_cluster["mean_q50"] == pytest.approx(alone["mean_q50"], rel=1e-5)
    assert on_cluster["mean_q50"] == pytest.approx(sales["sold"].mean(), rel=0.2)
    assert 0.05 < record["cluster"]["peak_gb"]["worker"] < 4
