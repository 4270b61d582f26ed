"""The tables that the sample models were fitted on, and the questions that they answered.

Add to it, and change nothing that is here. NumPy promises that `RandomState` never changes.
"""

import json
import warnings

import numpy as np
import pandas as pd

import acssm_jax

LEVELS = [0.005, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.35, 0.5]
LEVELS += [round(1 - level, 3) for level in LEVELS[-2::-1]]


def shops():
    """Days of shops that differ in size: counts, zeros, covariates of each type, and a label."""
    rng = np.random.RandomState(0)
    shop, day = np.divmod(np.arange(12 * 70), 70)
    price, offer = (2 + rng.rand(len(day))).round(2), rng.rand(len(day)) < 0.2
    sky = rng.choice(["sun", "rain", "snow"], len(day))
    demand = (
        1.4**shop * 30 * (1 + 0.4 * (day % 7 > 4) + 0.5 * offer - 0.2 * (sky == "rain")) / price
    )
    rows = pd.DataFrame(
        {
            "id": [f"s{k:02}" for k in shop],
            "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D"),
            "sold": (demand * np.exp(0.1 * rng.randn(len(day)))).round(),
            "waste": (rng.rand(len(day)) < 0.4) * (1 + rng.rand(len(day))).round(2),
            "price": price,
            "offer": offer,
            "sky": sky,
            "town": np.where(shop % 3, "north", "south"),
            "area": 40.0 + 7 * shop,
            "grade": np.where(shop % 2, "high", "low"),
        }
    )
    rows[["sold", "waste"]] = rows[["sold", "waste"]].mask(rng.rand(len(day), 2) < 0.1)
    return rows


def trial():
    """Subjects on their own uneven clocks: doses, a running total, a few levels, and a number."""
    rng = np.random.RandomState(1)
    subject, visit = np.divmod(np.arange(30 * 16), 16)
    time = (2.0 * visit + (visit > 0) * rng.rand(len(visit))).round(1)
    age = rng.randint(20, 80, 30)[subject]
    level = age / 10 * np.exp(-(time % 16) / 6) * np.exp(0.1 * rng.randn(len(visit)))
    return pd.DataFrame(
        {
            "id": [f"t{k:02}" for k in subject],
            "time": time,
            "level": np.where(rng.rand(len(visit)) < 0.15, np.nan, level.round(3)),
            "total": rng.rand(30, 16).cumsum(axis=1).ravel().round(2),
            "pain": (level / 2).round().clip(0, 2) / 2,
            "dose": 10.0 * (visit % 8 == 0),
            "age": age,
            "stay": (age / 8 + rng.randn(30)[subject]).round(1),
        }
    )


def meter():
    """Hours through a clock change, with a signed value and a covariate of many categories."""
    rng = np.random.RandomState(2)
    time = pd.date_range("2024-03-22", periods=230, freq="h", tz="Europe/Berlin")
    tariff = rng.randint(0, 14, len(time))
    load = 3 * np.sin(2 * np.pi * time.hour.to_numpy() / 24) + tariff / 5 + 0.3 * rng.randn(230)
    load = np.where(rng.rand(len(time)) < 0.05, np.nan, load.round(2))
    return pd.DataFrame(
        {"id": "m", "time": time, "load": load, "tariff": [f"t{k}" for k in tariff]}
    )


def rivers():
    """What the networks take: two variables with gaps, one of them a count."""
    return shops().groupby("id").head(30)[["id", "time", "sold", "waste"]]


def cafes():
    """What format 3 added: holidays, paydays, the eves of events, and a covariate that leads."""
    rng = np.random.RandomState(3)
    cafe, day = np.divmod(np.arange(2 * 430), 430)
    time = pd.DatetimeIndex(pd.Timestamp("2023-01-02") + pd.to_timedelta(day, "D"))
    match = np.where(rng.rand(len(day)) < 0.05, rng.choice(["home", "away"], len(day)), "none")
    booked = (20 * np.exp(0.3 * rng.randn(len(day)))).round()
    is_shut = time.strftime("%m-%d").isin(["01-01", "05-01", "10-03", "12-25", "12-26"])
    boost = 0.5 * (time.day == 1) + 0.4 * np.roll(match != "none", -1) + 0.3 * (day % 7 == 5)
    guests = (
        (1 + 3 * cafe) * np.roll(booked, 3) * np.exp(boost - is_shut + 0.05 * rng.randn(len(day)))
    )
    columns = {"guests": np.where(rng.rand(len(day)) < 0.03, np.nan, guests.round(1))}
    columns |= {"match": match, "booked": booked, "seats": 20 + 20 * cafe}
    return pd.DataFrame({"id": [f"c{k}" for k in cafe], "time": time, **columns})


# Each sample's table, and the keywords of its fit.
SAMPLES = {
    "shops": (
        shops,
        {"known": ["price", "offer", "sky"], "static": ["town", "area"], "outcome": "grade"},
    ),
    "trial": (trial, {"known": ["dose"], "static": ["age"], "outcome": "stay"}),
    "meter": (meter, {"known": ["tariff"], "time_zone": "Europe/Berlin"}),
    "cafes": (cafes, {"known": ["match"], "past": "booked", "static": "seats", "holidays": "DE"}),
    "exact": (rivers, {"model": "exact", "epochs": 5}),
    "amortized": (rivers, {"model": "amortized", "epochs": 5}),
}
FORMAT_2 = ["shops", "trial", "meter", "exact", "amortized"]


def split(name):
    """Of the first two series: a history, the row that follows it, and three later times."""
    table, options = SAMPLES[name]
    rows = table()
    rows = rows[rows["id"].isin(rows["id"].unique()[:2])]
    left = rows.groupby("id").cumcount(ascending=False)
    later = rows[left.isin([4, 3, 0])][["id", "time", *options.get("known", [])]]
    return rows[left > 5], rows[left == 5], later


def save(name, folder):
    """Fit a sample, and save it with a stream of its history."""
    table, options = SAMPLES[name]
    model = acssm_jax.fit(table(), id="id", time="time", quiet=True, **options)
    model.save(folder / name)
    if name != "amortized":
        live = acssm_jax.load(folder / name).stream()
        live.update(split(name)[0])
        live.save(folder / f"{name}.stream")


def cells(frame):
    frame = frame.astype({"time": str}) if "time" in frame else frame
    return json.loads(frame.to_json(orient="split", index=False))


def answers(name, folder):
    """What a saved sample answers."""
    model, (history, following, later) = acssm_jax.load(folder / name), split(name)
    with warnings.catch_warnings(action="ignore", category=acssm_jax.TableWarning):
        filled = model.impute(history, quantiles=LEVELS)
        found = {
            "predict": model.predict(history, later, quantiles=LEVELS),
            "short": model.predict(history.groupby("id").tail(2), later.tail(1), quantiles=LEVELS),
            "impute": filled[filled["std"] > 0].tail(8),
        }
        if "outcome" in SAMPLES[name][1]:
            levels = {"quantiles": LEVELS} if name == "trial" else {}
            found["outcome"] = model.outcome(history, **levels)
        if name == "cafes":
            found["new"] = model.predict(history.assign(guests=np.nan), later, quantiles=LEVELS)
            found["components"] = model.components(
                history, "6d", future=cafes()[["id", "time", "match"]]
            )
        if name != "amortized":
            live = model.stream(folder / f"{name}.stream")
            live.update(following)
            found["stream"] = live.predict(later, quantiles=LEVELS)
    return {"scores": model.scores} | {name: cells(frame) for name, frame in found.items()}
