"""Two worker processes give the answers of one process. The tests share one cluster."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest

import acssm_jax
from acssm_jax import TableWarning
from acssm_jax.cli.main import main
from acssm_jax.forecasting.distributed import sampling

ROLES = {"id": "shop", "time": "day"}


def listening(processes):
    connections = (each for process in processes for each in process.net_connections())
    return [each.laddr.ip for each in connections if each.status == psutil.CONN_LISTEN]


@pytest.fixture
def run(client, tmp_path, monkeypatch, capsys):
    """Runs a command on the shared cluster, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        assert main([*line.split(), "--scheduler", client.scheduler.address]) == status
        return capsys.readouterr()

    return command


def test_a_local_cluster_listens_on_the_loopback_alone(client):
    pids = [os.getpid(), *client.run(os.getpid).values()]
    addresses = listening(map(psutil.Process, pids))
    assert len(addresses) >= 5 and set(addresses) == {"127.0.0.1"}


@pytest.mark.parametrize("kind", ["structural", "exact", "amortized"])
def test_series_spread_over_files_are_forecast_as_in_one_process(
    client, plain, by_month, assert_same, tmp_path, kind
):
    # The series are of one length, so that a network is compiled for one shape of partition.
    table = plain[plain["shop"] < 4].fillna(30)
    sales = dd.read_parquet(by_month(table, tmp_path / "sales"))
    model = acssm_jax.fit(sales, **ROLES, model=kind, horizon="5d", epochs=1, quiet=True)
    model.forecast(sales, "5d").to_parquet(tmp_path / "ahead")
    assert_same(pd.read_parquet(tmp_path / "ahead"), model.forecast(table, "5d"), rtol=1e-4)


def test_empty_partitions_and_one_huge_series_change_nothing(
    client, plain, plain_model, assert_same, monkeypatch
):
    monkeypatch.setattr(sampling, "SAMPLE_VALUES", 500)
    days = pd.date_range(end="2025-03-11", periods=30_000, unit="us")
    huge = pd.DataFrame({"shop": 99, "day": days, "sold": 50 + np.sin(np.arange(len(days)))})
    table = pd.concat([huge[::2], plain, plain[:20].assign(day=pd.NaT), huge[1::2]])
    parts = [table[:0], table[:15_100], table[:0], table[15_100:], table[:0]]
    lazy = dd.concat([dd.from_pandas(part, npartitions=1, sort=False) for part in parts])
    with pytest.warns(TableWarning) as told:
        found = plain_model.forecast(lazy, "7d").compute()
    assert [str(each.message) for each in told] == ["Left out 20 rows with no time."]
    assert_same(found, plain_model.forecast(table.dropna(subset="day"), "7d"))


def test_a_command_forecasts_a_folder_of_csv_files_and_warns_once(run, plain, assert_same):
    # No single file tells days from months, and only the last id is not a number.
    table = plain.assign(shop=plain["shop"].astype(str).replace("11", "x"), note="n")
    table = pd.concat([table, table[:5]])
    written = table.assign(day=table["day"].dt.strftime("%d/%m/%Y"))
    Path("sales").mkdir()
    for day, rows in written.groupby(table["day"].dt.day.clip(upper=13) // 4):
        text = rows.to_csv(index=False, sep=";", decimal=",")
        Path(f"sales/{day}.csv").write_text(f"Daily sales\n{text}")
    Path("sales/none.csv").write_text("shop;day;sold;note\n")

    flags = "--id shop --time day --horizon 7d --epochs 1"
    printed = run(f"forecast sales {flags} --out ahead --save model --plot a.png").err
    notes = [line for line in printed.splitlines() if line.startswith(("Left", "Av", "Warn"))]
    assert len(notes) == 3 and "skipped 4 lines above the header" in printed
    assert "Predicting: 100%" in printed and "Wrote 84 rows" in printed
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    table = table.drop(columns="note").drop_duplicates()
    assert_same(pd.read_parquet("ahead"), acssm_jax.load("model").forecast(table, "7d"))

    run("predict model sales --impute --wide --out filled.csv")
    filled = pd.concat(map(pd.read_csv, Path("filled.csv").glob("*.csv")))
    assert len(filled) == len(plain) and filled["sold"].notna().all()
    scores = json.loads(run("evaluate model sales --json").out)
    assert scores == acssm_jax.load("model").evaluate(table)
    assert json.loads(run("inspect sales --id shop --time day --json").out)["series"] == 12


def test_results_replace_only_earlier_results_and_only_when_whole(
    run, plain, plain_model, by_month
):
    plain_model.save("model")
    by_month(plain, Path("sales"))
    run("predict model sales --horizon 1d --out ahead")
    run("predict model sales --horizon 2d --out ahead")
    assert len(pd.read_parquet("ahead")) == 24

    faulty = plain.assign(sold=plain["sold"].mask(plain.index == 375, np.inf))
    by_month(faulty, Path("faulty"))
    error = run("predict model faulty --horizon 3d --out ahead", status=2).err
    assert 'faulty, 2025-02.parquet, row 4 (series "3"): "inf"' in error
    assert len(pd.read_parquet("ahead")) == 24

    for out, problem in [("faulty", "not earlier results"), ("sales/ahead", "overlap")]:
        assert problem in run(f"predict model sales --horizon 1d --out {out}", status=2).err
    assert sorted(map(str, Path().iterdir())) == ["ahead", "faulty", "model", "sales"]


def test_a_killed_worker_costs_only_time(client, plain, plain_model, assert_same, tmp_path):
    def die_once(rows):
        if not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return rows

    before = set(client.run(os.getpid).values())
    sales = dd.from_pandas(pd.concat([plain, plain.dropna()[:7]], ignore_index=True), npartitions=6)
    with pytest.warns(TableWarning, match="Averaged 7 values") as told:
        ahead = plain_model.forecast(sales, "7d")
        # It dies with shuffled rows of its own, and results that no other worker has.
        found = ahead.map_partitions(die_once, meta=ahead).compute()
    assert len(told) == 1 and not before <= set(client.run(os.getpid).values())
    assert_same(found, plain_model.forecast(plain, "7d"))


def test_a_killed_command_leaves_the_earlier_folder_and_no_worker(
    run, plain, plain_model, by_month
):
    plain_model.save("model")
    by_month(plain, Path("sales"))
    run("predict model sales --horizon 1d --out ahead")
    earlier = pd.read_parquet("ahead")

    line = "predict model sales --horizon 100d --out ahead --workers 1"
    command = psutil.Popen(
        [sys.executable, "-m", "acssm_jax", *line.split()], stderr=subprocess.DEVNULL
    )
    while not list(Path().glob(".partial-ahead/*/")):
        assert command.poll() is None
        time.sleep(0.01)
    workers = command.children(recursive=True)
    command.kill()
    command.wait()
    pd.testing.assert_frame_equal(pd.read_parquet("ahead"), earlier)
    _, alive = psutil.wait_procs(workers, timeout=10)
    assert workers and all(each.status() == psutil.STATUS_ZOMBIE for each in alive)

    run("predict model sales --horizon 2d --out ahead")
    assert len(pd.read_parquet("ahead")) == 24
    assert sorted(map(str, Path().iterdir())) == ["ahead", "model", "sales"]
