import json

import chex
import jax
import pytest

from acssm_jax import InputError, condition, moments_scan
from experiments import benchmark
from experiments.benchmarks import scans, timing


def test_the_plain_rivals_solve_the_same_problems():
    args = scans.problem(2, 4, 3)
    pairs = [
        (jax.jit(scans.plain_moments)(*args[:4]), moments_scan(*args[:4])),
        (jax.jit(scans.plain_smoother)(*args), condition(*args).smoothed),
    ]
    for pair in pairs:
        chex.assert_trees_all_close(*pair, rtol=1e-4, atol=1e-5)


def test_the_quick_mode_writes_a_table_json_a_plot_and_a_trace(tmp_path, capsys):
    flags = ["--json", str(tmp_path / "out.json"), "--trace", str(tmp_path / "trace")]
    cases = ["--only", "moments_scan length 1x64|amortized", "--methods", "plain", "auto"]
    benchmark.main(["--quick", "--repeats", "2", *cases, *flags])
    found = json.loads((tmp_path / "out.json").read_text())
    assert [r["method"] for r in found["records"]] == ["plain", "auto", "train step", "predict"]
    for record in found["records"]:
        assert 0 < record["q25_ms"] <= record["median_ms"] <= record["q75_ms"]
        assert record["compile_seconds"] > 0 and record["peak_mb"] > 0
    assert found["libraries"]["jax"] == jax.__version__
    assert "amortized physionet" in capsys.readouterr().out
    assert (tmp_path / "out.png").exists() and any((tmp_path / "trace").rglob("*.xplane.pb"))


def test_a_case_too_large_for_the_host_is_skipped_before_it_runs(monkeypatch, capsys):
    monkeypatch.setattr(timing, "_host_gigabytes", lambda: 1e-6)
    benchmark.main(["--quick", "--only", "moments_scan length 1x64", "--methods", "auto"])
    assert "1x64x8: does not fit in memory" in capsys.readouterr().out


def test_a_filter_that_matches_nothing_lists_the_cases():
    with pytest.raises(InputError, match="condition length 1x1000000x8"):
        benchmark.main(["--only", "nothing"])


def test_each_methods_answer_is_checked_and_a_wrong_one_fails_the_run(monkeypatch, capsys):
    flags = ["--quick", "--repeats", "1", "--blocks", "--only", "moments_scan length 1x64|paths"]
    benchmark.main([*flags, "--methods", "pallas", "auto", "no-scan"])
    assert capsys.readouterr().out.count("pallas") == 1
    monkeypatch.setattr(scans, "plain_moments", scans.no_scan)
    with pytest.raises(SystemExit, match=r"(?s)answers are wrong.*1 x 64 x 8 +plain"):
        benchmark.main([*flags, "--methods", "plain"])
