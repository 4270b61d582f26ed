"""The fev-bench command, on small tasks in a made-up folder."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import acssm_jax
from experiments.fev_bench import record, scores, tasks
from experiments.fev_bench.command import main
from experiments.tables.worst import worst_forecasts

PAGE = Path(__file__).parents[3] / "docs/reference/accuracy.md"
ENTRY = {"name": "shops/daily", "file": "shops.parquet", "freq": "D", "targets": ["sold"]}
ENTRY |= {"horizon": 7, "num_windows": 2, "window_step": 5, "seasonality": 1}
ENTRY |= {"known": ["price"], "static": ["region"]}


@pytest.fixture(autouse=True)
def shops(tmp_path, monkeypatch):
    """Two shops with a weekly pattern from 1 January 2024, for 60 days and for 50."""
    rng, day = np.random.default_rng(0), np.r_[:60, :50]
    table = pd.DataFrame({"id": ["a"] * 60 + ["b"] * 50})
    table["timestamp"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D")
    table["sold"] = 20 + 3 * (day % 7) + rng.normal(0, 0.3, len(day))
    table["price"], table["visits"] = rng.uniform(1, 2, (2, len(day)))
    table["region"] = table["id"].map({"a": "north", "b": "south"})
    monkeypatch.chdir(tmp_path)
    table.to_parquet("shops.parquet")
    list_tasks(ENTRY)


def list_tasks(*entries):
    Path("tasks.json").write_text(json.dumps(entries))


def load(**changes):
    list_tasks(ENTRY | changes)
    return tasks.from_folder(Path())[ENTRY["name"]]()


def lengths(task):
    return [[part["id"].value_counts().to_dict() for part in window] for window in task.windows()]


def test_windows_count_back_from_each_series_end():
    ahead = {"a": 7, "b": 7}
    assert lengths(load()) == [[{"a": 48, "b": 38}, ahead], [{"a": 53, "b": 43}, ahead]]
    assert lengths(load(min_context_length=40))[0] == [{"a": 48}, {"a": 7}]


def test_windows_from_a_date_leave_out_a_series_that_ends_too_soon():
    first, second = lengths(load(initial_cutoff="2024-02-09"))
    assert first == [{"a": 40, "b": 40}, {"a": 7, "b": 7}] and second == [{"a": 45}, {"a": 7}]


def test_scores_are_those_worked_out_by_hand():
    history = pd.DataFrame({"id": [*"aaabbb"], "time": [0, 1, 2] * 2, "y": [0, 2, 4, 5, 5, 5]})
    truth = pd.DataFrame({"id": [*"aabb"], "time": [3, 4] * 2, "y": [10, np.nan, 5, 5]})
    task = tasks.Task("2", 1, ["y"], {}, lambda: iter([tasks.Question(history, truth)]))
    deciles = {name: 10 * level for name, level in scores.DECILES.items()}
    cells = scores.scored_cells(task, [truth[["id", "time"]].assign(variable="y", **deciles)])
    # Only "a" has a scale, which is 2. Its decile k falls short by 10 - k, at the level k / 10.
    loss = 2 * np.mean([k / 10 * (10 - k) for k in range(1, 10)])
    assert scores.scores(cells) == pytest.approx({"SQL": loss / 2, "MASE": 2.5, "coverage": 2 / 3})
    assert worst_forecasts(cells).index[0] == (0, "a", "y")


def test_the_model_gets_each_role_and_no_query_holds_the_future(monkeypatch):
    calls = []

    class Model:
        def predict(self, history, at, quantiles):
            calls.append(list(at))

    monkeypatch.setattr(acssm_jax, "fit", lambda _, **options: calls.append(options) or Model())
    scores.forecasts(load(past=["visits"]))
    options, *queries = calls
    assert [options[x] for x in ("known", "past", "static")] == [["price"], ["visits"], ["region"]]
    assert options["horizon"] == "7d" and queries == [["id", "time", "price"]] * 2


def test_a_run_records_plots_goes_past_a_bad_task_and_resumes(capsys, monkeypatch):
    list_tasks(ENTRY | {"name": "bad", "targets": ["absent"]}, ENTRY)
    with pytest.raises(SystemExit):
        main(["--folder=.", "--record=out/record.json", "--plots=worst"])
    assert "no score for bad" in capsys.readouterr().err
    [entry] = json.loads(Path("out/record.json").read_text()).values()
    assert entry["SQL"] < entry["MASE"] < 0.3  # The last value has more than 1.
    assert Path("worst/shops-daily.png").read_bytes().startswith(b"\x89PNG")

    monkeypatch.setattr(scores, "forecasts", None)
    Path("theirs.csv").write_text("model_name,task_name,SQL,MASE\nchronos-2,shops/daily,2,4\n")
    main(["shops/daily", "--folder=.", "--record=out/record.json", "--published=theirs.csv"])
    row = f"| acssm | {entry['SQL'] / 2:.3f} | {entry['MASE'] / 4:.3f} |"
    assert row in capsys.readouterr().out


def test_the_summary_is_a_geometric_mean_and_a_loss_is_marked():
    published = record.read_published()
    theirs = published.loc[record.REFERENCE]
    rest = {"coverage": 0.8, "cpu_seconds": 1, "from": "here"}
    ours = {x: dict(theirs.loc[x] * k) | rest for x, k in (("walmart", 8), ("hospital", 0.5))}
    text = record.tables(ours, published)
    assert "| acssm | 2.000 | 2.000 |" in text and "8.00 (loss)" in text and "| 0.50 |" in text


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        ("--folder=nowhere", "not a list of tasks"),
        ("--folder=. shop", "Use shops/daily"),
        ("--folder=. --record=tasks.json", "another file"),
        ("--folder=. --published=tasks.json", "needs the columns"),
        ("--folder=. --page=nowhere.md", "a page to rewrite"),
        ("--benchmark=tasks.yaml", "pip install fev"),
    ],
)
def test_bad_options_are_refused_before_any_run(words, cure, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "fev", None)
    with pytest.raises(SystemExit):
        main(words.split())
    assert cure in capsys.readouterr().err and not Path("runs").exists()


def test_the_page_shows_the_stored_record():
    shutil.copy(PAGE, "page.md")
    main(["--no-run", f"--record={record.STORED}", "--page=page.md"])
    assert Path("page.md").read_text() == PAGE.read_text()


def test_fev_gives_the_same_windows_and_the_same_scores(tmp_path, monkeypatch):
    monkeypatch.setenv("HF_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    fev = pytest.importorskip("fev")
    entry = {"dataset_path": str(tmp_path / "shops.parquet"), "task_name": "shops", "horizon": 7}
    entry |= {"num_windows": 2, "window_step_size": 5, "target": "sold", "eval_metric": "SQL"}
    entry |= {"known_dynamic_columns": ["price"], "static_columns": ["region"]}
    entry |= {"extra_metrics": ["MASE"], "quantile_levels": list(scores.DECILES.values())}
    Path("tasks.yaml").write_text(json.dumps({"tasks": [entry]}))
    task = tasks.from_fev("tasks.yaml")["shops"]()
    assert lengths(task) == lengths(load()) and task[:4] == load()[:4]

    answers, _ = scores.forecasts(task)
    columns = {"predictions": "q50"} | {str(x): name for name, x in scores.DECILES.items()}
    predictions = [
        [{key: list(rows[x]) for key, x in columns.items()} for _, rows in answer.groupby("id")]
        for answer in answers
    ]
    theirs = fev.Task(**entry).evaluation_summary(predictions, "ours")
    ours = scores.scores(scores.scored_cells(task, answers))
    assert [ours["SQL"], ours["MASE"]] == pytest.approx([theirs["SQL"], theirs["MASE"]])
