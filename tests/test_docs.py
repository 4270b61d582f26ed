"""The code in the README, the docs and examples/ runs, and their links hold."""

import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from acssm_jax.cli import main as cli

ROOT = Path(__file__).parents[1]
PAGES = [x for x in (*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")) if "generated" not in x.parts]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


def run_python(*pages):
    names = {}
    exec("\n".join(block for page in pages for block in blocks(page, "python")), names)
    return names


@pytest.mark.filterwarnings("ignore::acssm_jax.TableWarning")
def test_the_readme_goes_from_a_csv_to_a_picture_and_python_takes_over(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example, forecast = re.findall("^acssm (.*)", "".join(blocks("README.md", "sh")), re.M)
    assert cli.main(shlex.split(example, comments=True)) == 0
    assert cli.main([*shlex.split(forecast), "--save", "model"]) == 0
    assert Path("forecast.png").read_bytes().startswith(b"\x89PNG")

    names = run_python(
        *(f"docs/how-to/{x}.md" for x in ("forecast", "explain", "evaluate", "save-and-stream"))
    )
    pd.testing.assert_frame_equal(names["ahead"], names["same"])
    np.testing.assert_allclose(pd.read_csv("forecast.csv")["q50"], names["ahead"]["q50"])
    assert names["now"]["mean"][0] == 11.5
    # The value a day earlier has 0.53 times the last value's error.
    assert names["scores"]["backtest"]["relative_mae"] < 0.45

    names = run_python("README.md")
    assert names["hourly"].notna().all(axis=None) and "q90" in names["ahead"]
    assert (names["slope"] < 0).all()


@pytest.mark.parametrize(
    ("name", "holds"),
    [
        ("shops_with_promotions", lambda lift, error: abs(lift - 0.8) < 0.1 and error < 0.07),
        ("patients_with_doses", lambda ratio, risk_gap: abs(ratio - 2) < 0.4 and risk_gap > 0.15),
        ("sensors_with_outages", lambda error, line_error: error < 0.5 * line_error),
    ],
)
def test_a_worked_example_finds_the_truth(name, holds, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert holds(**runpy.run_path(ROOT / f"examples/{name}.py")["main"]())
    assert next(tmp_path.glob("*.png")).read_bytes().startswith(b"\x89PNG")


def test_the_log_of_orders_gives_its_holidays_its_week_and_its_odd_days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(ROOT / "examples/orders_with_holidays.py")
    found = example["main"]()
    why, shut = found["why"], ["2025-04-18", "2025-04-21", "2025-05-01"]
    assert found["error"] < 0.12
    assert (why.loc[shut, "sold"] == 0).all() and (why.loc[shut, "holidays"] < -150).all()
    # 130 orders of two loaves on an average day, and half as many again on a Saturday.
    assert why.loc["2025-04-26", "week"] == pytest.approx(130, rel=0.2)
    assert example["ODD_DAYS"].keys() <= found["odd_days"] and len(found["odd_days"]) < 15
    assert len(list(tmp_path.glob("*.png"))) == 3


def test_the_guide_to_the_scans_runs():
    assert np.isfinite(run_python("docs/how-to/scans.md")["prediction"].mean).all()


def test_the_config_for_ones_own_data_loads():
    [code], names = (
        [x for x in blocks("docs/how-to/own-data.md", "python") if "get_config" in x],
        {},
    )
    exec(code, names)
    assert names["get_config"]("exact,strict").data.builder == "wells"


def test_the_tank_example_is_closer_to_the_truth_than_its_readings():
    assert runpy.run_path(ROOT / "examples/custom_model.py")["main"]() < 0.05


def test_the_gaussian_process_example_finds_its_kernel():
    found = runpy.run_path(ROOT / "examples/gaussian_process.py")["main"]()
    np.testing.assert_allclose(found, [2, 5, 0.3], rtol=0.2)


def prose(page):
    return re.sub(r"(?ms)^```.*?^```|^    [^\n]*", "", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall("(?m)^#+ (.*)", prose(page))
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_link_between_pages_holds():
    for page in PAGES:
        text = re.sub(r"`[^`\n]+`", "", prose(page))
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            assert not anchor or anchor in anchors(linked), f"{page.name} links to #{anchor}"


def test_the_readme_lists_every_page():
    readme = prose(ROOT / "README.md")
    names = [page.relative_to(ROOT).as_posix() for page in PAGES if page.name != "README.md"]
    assert not [name for name in names if f"({name})" not in readme]


def test_every_page_that_the_code_names_is_there():
    for package in ("acssm_jax", "datasets", "experiments"):
        for source in (ROOT / package).rglob("*.py"):
            for name in re.findall(r"docs/[\w/-]+\.md", source.read_text(encoding="utf-8")):
                assert (ROOT / name).exists(), f"{source.name} names {name}"
